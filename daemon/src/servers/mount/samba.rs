//! Tells Samba that a migrated file is offline, in the attribute where it keeps a file's DOS flags.

pub(super) const DOS_XATTR: &[u8] = b"user.DOSATTRIB";

const OFFLINE: u32 = 0x1000;
/// Version 4 of Samba's record, whose first flag says that only its DOS flags are valid. Those say "archive".
const PLAIN: [u8; 32] = [
    0, 0, 4, 0, 4, 0, 0, 0, 1, 0, 0, 0, 0x20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
    0,
];

/// Sets the flag in a record: a text with its NUL, the version twice, and then the version's own fields.
fn set_offline(record: &mut [u8]) -> Option<()> {
    let version_at = (record.iter().position(|&byte| byte == 0)? + 1).next_multiple_of(2);
    let fields_at = (version_at + 4).next_multiple_of(4);
    // From version 3 on, the first field says which of the others are valid.
    let flags_at = fields_at + if *record.get(version_at)? == 1 { 0 } else { 4 };
    let flags = record.get_mut(flags_at..)?.first_chunk_mut::<4>()?;
    *flags = (u32::from_le_bytes(*flags) | OFFLINE).to_le_bytes();
    Some(())
}

/// The attribute of a migrated file that has this one of its own, or none.
pub(super) fn offline(own: Option<Vec<u8>>) -> Vec<u8> {
    let mut record = own.unwrap_or_else(|| PLAIN.into());
    set_offline(&mut record);
    record
}
