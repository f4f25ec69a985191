//! Shows names, which are bytes, as text that is harmless on a terminal and works as input.

use std::fmt::Write;

/// Whether an operand is a path rather than a data set name.
pub fn is_path(text: &[u8]) -> bool {
    text.starts_with(b"/") || text.starts_with(b"./") || text.starts_with(b"../")
}

/// Whether a word is TSO's `NAME/PASSWORD`, which in capitals is more likely than a path.
pub(crate) fn has_password(text: &[u8]) -> bool {
    let parts = str::from_utf8(text).ok().and_then(|text| text.split_once('/'));
    parts.is_some_and(|(name, password)| {
        let is_plain = |c: char| c.is_ascii_uppercase() || c.is_ascii_digit();
        name.contains('.')
            && name.chars().all(|c| is_plain(c) || c == '.')
            && password.chars().all(is_plain)
    })
}

/// Any bytes as one value of a command.
pub(crate) fn always_quoted(text: &[u8]) -> String {
    format!("$'{}'", escape(text, true))
}

/// Controls, and the characters that hide or reorder the text around them.
fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The name bare, as `'name'` or as `$'name'`. Both arcd and bash read each form back.
pub fn quoted(name: &[u8]) -> String {
    let bare = |c: char| c.is_alphanumeric() || "/._-+@#%:=".contains(c);
    match std::str::from_utf8(name) {
        Ok(text) if text.chars().all(bare) && !text.ends_with(['-', '+']) => text.to_owned(),
        Ok(text) if !text.contains(|c| c == '\'' || is_unprintable(c)) => format!("'{text}'"),
        _ => format!("$'{}'", escape(name, true)),
    }
}

/// Any text, with what is not printable escaped.
pub fn printable(text: &[u8]) -> String {
    escape(text, false)
}

fn escape(text: &[u8], in_quotes: bool) -> String {
    let mut out = String::with_capacity(text.len());
    let hex = |out: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(out, "\\x{byte:02x}");
        }
    };
    for chunk in text.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\n' => out.push_str("\\n"),
                '\t' => out.push_str("\\t"),
                '\\' | '\'' if in_quotes => out.extend(['\\', c]),
                c if is_unprintable(c) => hex(&mut out, c.encode_utf8(&mut [0; 4]).as_bytes()),
                c => out.push(c),
            }
        }
        hex(&mut out, chunk.invalid());
    }
    out
}

/// The bytes that the inside of `$'...'` stands for.
pub(crate) fn unescape(mut text: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    loop {
        let (byte, rest) = match text {
            [] => return Some(out),
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', b't', rest @ ..] => (b'\t', rest),
            [b'\\', byte @ (b'\\' | b'\''), rest @ ..] => (*byte, rest),
            [b'\\', b'x', high, low, rest @ ..] => (hex::decode([*high, *low]).ok()?[0], rest),
            [b'\\', ..] => return None,
            [byte, rest @ ..] => (*byte, rest),
        };
        out.push(byte);
        text = rest;
    }
}
