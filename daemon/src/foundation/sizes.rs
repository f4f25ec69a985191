//! Sizes as people read them.

/// A size for people, such as `1.5 GiB`.
pub fn size_text(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}
