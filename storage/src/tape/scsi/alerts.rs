//! `TapeAlert`: the flags by which a drive tells of its own health and of its cartridge's.

use super::port::number;

/// What a flag calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Calls {
    /// The cartridge is to be emptied and not used again.
    Retiring,
    /// The drive is to be taken offline.
    Repair,
    Cleaning,
    Attention,
}

/// The flags of SSC that ask for more than the failed command has said already.
const FLAGS: [(&[u8], Calls, &str); 22] = [
    (&[1, 2], Calls::Attention, "it needs many retries, and has slowed down"),
    (&[4], Calls::Retiring, "its data are at risk"),
    (&[5], Calls::Retiring, "a read has failed"),
    (&[6], Calls::Retiring, "a write has failed"),
    (&[7, 19], Calls::Retiring, "it is at or near the end of its life"),
    (&[8], Calls::Retiring, "it is not fit for data"),
    (&[13, 14], Calls::Retiring, "its tape has snapped or its mechanism has failed"),
    (&[15], Calls::Retiring, "its memory chip has failed"),
    (&[18, 51], Calls::Retiring, "its directory is corrupt"),
    (&[20], Calls::Cleaning, "it needs cleaning now"),
    (&[21], Calls::Cleaning, "it is due for cleaning"),
    (&[22, 23], Calls::Attention, "the cleaning cartridge is used up or of the wrong kind"),
    (&[25, 32, 57], Calls::Attention, "its connection has a fault"),
    (&[26, 35, 36], Calls::Attention, "it is too hot or too damp, or its fan has failed"),
    (&[27, 28, 37], Calls::Attention, "its power supply has a fault"),
    (&[29, 39], Calls::Attention, "it is due for maintenance"),
    (&[30, 31], Calls::Repair, "its hardware has failed"),
    (&[34, 58], Calls::Attention, "its firmware has had a fault"),
    (&[38], Calls::Repair, "it expects its hardware to fail"),
    (&[52, 53, 54], Calls::Retiring, "its system area cannot be read or written"),
    (&[55, 56], Calls::Attention, "it has failed to load or unload a cartridge"),
    (&[59], Calls::Retiring, "it fails the WORM integrity check"),
];

/// The flags that are set in log page 2Eh, in words.
pub(super) fn parse(page: &[u8]) -> Vec<(Calls, String)> {
    let length = number(page, 2..4).and_then(|length| usize::try_from(length).ok()).unwrap_or(0);
    let is_ours = page.first().is_some_and(|code| code & 0x3F == 0x2E);
    let (mut rest, mut found) = (
        page.get(4..page.len().min(4 + length)).filter(|_| is_ours).unwrap_or_default(),
        Vec::new(),
    );
    while let [high, flag, _, length, value @ ..] = rest {
        let is_set = *high == 0 && *length > 0 && value.first().is_some_and(|value| value & 1 == 1);
        let known = FLAGS.iter().find(|(flags, ..)| is_set && flags.contains(flag));
        found.extend(known.map(|(_, calls, text)| (*calls, format!("{text} (TapeAlert {flag})"))));
        rest = value.get(usize::from(*length)..).unwrap_or_default();
    }
    found
}
