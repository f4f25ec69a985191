//! What identifies a data set, and what identifies one copy of it.

use std::fmt;
use std::str::FromStr;

use arcd_parmlib::names::Volser;
use arcd_storage::Id;
use arcd_storage::container::Base;

/// A place on a primary volume.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub volser: Volser,
    /// Components joined by `/`; empty for the volume itself.
    pub path: Vec<u8>,
}

/// `path` and then `leaf`.
pub fn join(path: &[u8], leaf: &[u8]) -> Vec<u8> {
    if path.is_empty() || leaf.is_empty() {
        [path, leaf].concat()
    } else {
        [path, b"/", leaf].concat()
    }
}

/// The directory part and the last component.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    path.iter().rposition(|&b| b == b'/').map_or((&[], path), |at| (&path[..at], &path[at + 1..]))
}

/// What follows `directory` in `path`, if `path` is it or is below it.
pub fn below<'a>(path: &'a [u8], directory: &[u8]) -> Option<&'a [u8]> {
    match path.strip_prefix(directory)? {
        rest if rest.is_empty() || directory.is_empty() => Some(rest),
        rest => rest.strip_prefix(b"/"),
    }
}

pub fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&b| b == b'/').filter(|component| !component.is_empty())
}

impl Name {
    pub fn root(volser: &Volser) -> Self {
        Self { volser: volser.clone(), path: Vec::new() }
    }

    pub fn child(&self, leaf: &[u8]) -> Self {
        Self { volser: self.volser.clone(), path: join(&self.path, leaf) }
    }

    pub fn parent_path(&self) -> &[u8] {
        split(&self.path).0
    }

    /// The directory that holds it, unless it is its volume.
    pub fn parent(&self) -> Option<Self> {
        (!self.path.is_empty())
            .then(|| Self { volser: self.volser.clone(), path: self.parent_path().into() })
    }

    /// This name, and then each directory above it.
    pub fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(Some(self.clone()), Self::parent)
    }

    pub fn leaf(&self) -> &[u8] {
        split(&self.path).1
    }

    pub fn contains(&self, other: &Self) -> bool {
        self.volser == other.volser && below(&other.path, &self.path).is_some()
    }

    /// What the keys of this name and of all below it begin with. Each component ends in a NUL,
    /// so keys sort as a walk meets them: a directory, then its contents by name.
    pub fn tree_key(&self) -> Vec<u8> {
        let mut key = Vec::with_capacity(self.path.len() + 32);
        for part in std::iter::once(self.volser.as_str().as_bytes()).chain(components(&self.path)) {
            key.extend_from_slice(part);
            key.push(0);
        }
        key
    }

    /// What the keys of this name alone begin with.
    pub fn key(&self) -> Vec<u8> {
        let mut key = self.tree_key();
        key.push(0);
        key
    }

    /// The name with which `key` begins.
    pub fn from_key(key: &[u8]) -> Option<Self> {
        let mut parts = key.split(|&b| b == 0).take_while(|part| !part.is_empty());
        let volser = std::str::from_utf8(parts.next()?).ok()?.parse().ok()?;
        Some(Self { volser, path: parts.collect::<Vec<_>>().join(&b'/') })
    }
}

/// A copy: a member of a stream. It stays the same wherever the copy moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CopyId {
    pub stream: Id,
    pub ordinal: u32,
}

impl From<&Base> for CopyId {
    fn from(base: &Base) -> Self {
        Self { stream: base.stream, ordinal: base.ordinal }
    }
}

impl CopyId {
    pub fn key(self) -> Vec<u8> {
        [&self.stream.0[..], &self.ordinal.to_be_bytes()].concat()
    }

    pub fn from_key(key: &[u8]) -> Option<Self> {
        let (stream, ordinal) = key.split_first_chunk()?;
        Some(Self { stream: Id(*stream), ordinal: u32::from_be_bytes(*ordinal.as_array()?) })
    }
}

/// Stores each of these as its key.
macro_rules! stored_as_key {
    ($($kind:ty),*) => {$(
        impl<C> minicbor::Encode<C> for $kind {
            fn encode<W: minicbor::encode::Write>(&self, encoder: &mut minicbor::Encoder<W>, _: &mut C) -> Result<(), minicbor::encode::Error<W::Error>> {
                encoder.bytes(&self.key())?.ok()
            }
        }

        impl<'b, C> minicbor::Decode<'b, C> for $kind {
            fn decode(decoder: &mut minicbor::Decoder<'b>, _: &mut C) -> Result<Self, minicbor::decode::Error> {
                Self::from_key(decoder.bytes()?).ok_or_else(|| minicbor::decode::Error::message("it is no key"))
            }
        }
    )*};
}

stored_as_key!(Name, CopyId);

impl fmt::Display for CopyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.stream, self.ordinal)
    }
}

impl FromStr for CopyId {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (stream, ordinal) = text.split_once('-').ok_or(())?;
        Ok(Self { stream: stream.parse().map_err(drop)?, ordinal: ordinal.parse().map_err(drop)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(path: &str) -> Name {
        Name { volser: "DATA01".parse().unwrap(), path: path.into() }
    }

    #[test]
    fn keys_sort_as_a_walk_meets_the_names() {
        let walked = ["", "a", "a/z", "a b", "a.txt", "b"].map(name);
        assert!(walked.is_sorted_by_key(Name::key));
        assert!(walked.iter().all(|own| Name::from_key(&own.key()).as_ref() == Some(own)));
    }

    #[test]
    fn a_directory_contains_no_sibling_that_begins_like_it() {
        assert!(name("a").contains(&name("a/b")) && name("").contains(&name("a")));
        assert!(!name("a").contains(&name("ab")));
        assert!(!name("ab").key().starts_with(&name("a").tree_key()));
    }
}
