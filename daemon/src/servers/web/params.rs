//! The fields of addresses and forms. A value is bytes, since a file's name need not be text.

use std::fmt::Write;

use arcd_parmlib::names::AbsPath;
use arcd_parmlib::request::Which;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

use super::visit::Trouble;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_');
const MOST_FIELDS: usize = 32;

/// The fields of a request. An empty one counts as absent.
#[derive(Default)]
pub struct Params(Vec<(Vec<u8>, Vec<u8>)>);

/// Bytes as plain ASCII, which an address or a hidden field carries unchanged.
pub fn encoded(bytes: &[u8]) -> String {
    percent_encode(bytes, ESCAPED).to_string()
}

impl Params {
    pub fn parse(text: &[u8]) -> Self {
        let decode = |part: &[u8]| {
            let spaced: Vec<_> =
                part.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
            percent_decode(&spaced).collect::<Vec<_>>()
        };
        let field = |pair: &[u8]| {
            let at = pair.iter().position(|&byte| byte == b'=')?;
            let (name, value) = (decode(&pair[..at]), decode(&pair[at + 1..]));
            // A browser would change the line ends and the bytes that are no text in a hidden field, so
            // its value is encoded once more, and its name ends in a dot.
            Some(match name.strip_suffix(b".") {
                Some(name) => (name.to_vec(), percent_decode(&value).collect()),
                None => (name, value),
            })
        };
        Self(text.split(|&byte| byte == b'&').take(MOST_FIELDS).filter_map(field).collect())
    }

    pub fn bytes(&self, name: &str) -> Option<&[u8]> {
        let found = self.0.iter().find(|(own, _)| own == name.as_bytes());
        found.map(|(_, value)| &value[..]).filter(|value| !value.is_empty())
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.bytes(name)?).ok()
    }

    /// A field that must be valid if it is there.
    pub fn parsed<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>, Trouble> {
        let parse = |bytes| str::from_utf8(bytes).ok()?.parse().ok();
        let invalid = || Trouble::invalid(format!("the {name} in this request is not valid"));
        self.bytes(name).map(|bytes| parse(bytes).ok_or_else(invalid)).transpose()
    }

    pub fn optional_path(&self, name: &str) -> Result<Option<AbsPath>, Trouble> {
        self.bytes(name)
            .map(|bytes| AbsPath::new(bytes, None).map_err(Trouble::invalid))
            .transpose()
    }

    pub fn path(&self) -> Result<AbsPath, Trouble> {
        self.optional_path("path")?.ok_or_else(|| Trouble::invalid("this request names no file"))
    }

    pub fn snapshot(&self) -> Result<Option<Which>, Trouble> {
        self.parsed("snapshot")
    }
}

/// An address within the console.
#[derive(Clone)]
pub struct Link(String);

impl Link {
    pub fn to(route: &str) -> Self {
        Self(route.into())
    }

    pub fn of(route: &str, path: &[u8]) -> Self {
        Self::to(route).with("path", path)
    }

    /// An address that a request has given. One that could lead to another site leads to the start.
    pub fn given(text: Option<&str>) -> Self {
        let is_own = |text: &&str| {
            text.starts_with('/')
                && !text.starts_with("//")
                && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
        };
        Self::to(text.filter(is_own).unwrap_or("/"))
    }

    /// Adds a field, unless it is empty.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        if !value.as_ref().is_empty() {
            let separator = if self.0.contains('?') { '&' } else { '?' };
            let _ = write!(self.0, "{separator}{name}={}", encoded(value.as_ref()));
        }
        self
    }
}

impl std::fmt::Display for Link {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl maud::Render for Link {
    fn render_to(&self, buffer: &mut String) {
        self.0.render_to(buffer);
    }
}

pub fn bytes_of(path: &AbsPath) -> &[u8] {
    path.as_path().as_os_str().as_encoded_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_survives_an_address_and_a_hidden_field() {
        let all: Vec<u8> = (0..=255).collect();
        let link = Link::of("", &all).with("hidden.", encoded(&all)).to_string();
        let params = Params::parse(&link.as_bytes()[1..]);
        assert_eq!([params.bytes("path"), params.bytes("hidden")], [Some(&all[..]); 2]);
    }

    #[test]
    fn a_given_address_never_leaves_the_console() {
        for text in ["//elsewhere", "/\\elsewhere", "/\t/elsewhere", "https://elsewhere", ""] {
            assert_eq!(Link::given(Some(text)).to_string(), "/");
        }
        assert_eq!(Link::given(Some("/files?path=/a")).to_string(), "/files?path=/a");
    }
}
