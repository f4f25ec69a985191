//! IBM standard tape labels: 80 EBCDIC bytes each.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::simulated::BLOCK_BYTES;
use super::{End, Tape, Usage};
use crate::Id;

pub(super) const LABEL_BYTES: usize = 80;
pub(super) type Label = [u8; LABEL_BYTES];

const NAME_COLUMNS: usize = 17;
/// The expiry date that means never.
const NEVER: &str = " 99365";
const PUNCTUATION: [(u8, u8); 6] =
    [(b' ', 0x40), (b'.', 0x4B), (b'$', 0x5B), (b'-', 0x60), (b'#', 0x7B), (b'@', 0x7C)];

/// The EBCDIC of a character that a label may hold.
fn ebcdic(c: u8) -> u8 {
    match c {
        b'A'..=b'I' => 0xC1 + (c - b'A'),
        b'J'..=b'R' => 0xD1 + (c - b'J'),
        b'S'..=b'Z' => 0xE2 + (c - b'S'),
        b'0'..=b'9' => 0xF0 + (c - b'0'),
        _ => PUNCTUATION.iter().find(|(ascii, _)| *ascii == c).map_or(0x6F, |(_, code)| *code),
    }
}

fn label(text: &str) -> Label {
    std::array::from_fn(|column| ebcdic(text.as_bytes().get(column).copied().unwrap_or(b' ')))
}

/// Some columns of a label, counted from 1, as text.
pub(super) fn field(label: &[u8], columns: std::ops::RangeInclusive<usize>) -> String {
    let ascii =
        |code: &u8| (b' '..=b'Z').find(|&c| ebcdic(c) == *code && *code != 0x6F).unwrap_or(b'?');
    let bytes = label.get(columns.start() - 1..*columns.end()).unwrap_or_default();
    bytes.iter().map(ascii).map(char::from).collect::<String>().trim_end().to_owned()
}

/// Where the standard leaves room, it has the ids of the tape and of the one before.
fn volume(volser: &str, tape: Option<&Tape>) -> Label {
    let id = |id: Option<Id>| id.map(|id| id.to_string().to_uppercase()).unwrap_or_default();
    label(&format!(
        "VOL1{volser:6} {:30}{:10}{}",
        id(tape.and_then(|tape| tape.previous)),
        "ARCD",
        id(tape.map(|tape| tape.id))
    ))
}

fn usage_text(usage: Usage) -> String {
    match usage {
        Usage::Ml2 => "M".into(),
        Usage::Daily(day) => format!("B{}", day.map(|day| day.to_string()).unwrap_or_default()),
        Usage::Spill => "S".into(),
        Usage::Dump(class) => format!("D{}", class.as_str()),
    }
}

/// The tape that these labels describe, marked full and without its end, and whether they are an alternate's.
pub(super) fn tape_of([volume, first, second]: &[Label; 3]) -> Option<(Tape, bool)> {
    let usage = field(second, 49..=57);
    let usage = match usage.split_at_checked(1)? {
        ("M", _) => Usage::Ml2,
        ("B", day) => Usage::Daily(day.parse().ok()),
        ("S", _) => Usage::Spill,
        (_, class) => Usage::Dump(super::Class::new(class)),
    };
    let tape = Tape {
        previous: field(volume, 12..=35).parse().ok(),
        data_set: field(first, 5..=21),
        first_volser: field(first, 22..=27),
        sequence: field(first, 28..=31).parse().ok()?,
        marks: [super::Mark::Full].into(),
        ..Tape::empty(
            field(volume, 52..=75).parse().ok()?,
            &field(volume, 5..=10),
            usage,
            &field(second, 58..=65),
            0,
        )
    };
    Some((tape, field(second, 66..=66) == "A"))
}

/// VOL1, HDR1 and their like.
pub(super) fn kind(label: &[u8]) -> String {
    field(label, 1..=4)
}

/// The serial in a VOL1 label.
pub(super) fn serial(label: &[u8]) -> String {
    field(label, 5..=10)
}

/// Whether it is a VOL1 label that arcd has written.
pub(super) fn is_own(label: &[u8]) -> bool {
    kind(label) == "VOL1" && field(label, 42..=51) == "ARCD"
}

/// A label with `text` from a column on.
fn with(mut label: Label, column: usize, text: &str) -> Label {
    label[column - 1..].iter_mut().zip(text.bytes()).for_each(|(own, c)| *own = ebcdic(c));
    label
}

/// The labels of a tape that holds nothing.
pub(super) fn scratch(volser: &str) -> [Label; 2] {
    [volume(volser, None), label(&format!("HDR1{:076}", 0))]
}

/// The labels at the start of one of a tape's cartridges.
pub(super) fn opening(tape: &Tape, volser: &str) -> [Label; 3] {
    let [first, second] = headers(tape, volser != tape.volser);
    [volume(volser, Some(tape)), first, second]
}

/// The labels at its end.
pub(super) fn closing(tape: &Tape, volser: &str, end: End, is_continued: bool) -> [Label; 2] {
    closing_of(headers(tape, volser != tape.volser), end, is_continued)
}

/// The closing labels that go with HDR1 and HDR2.
pub(super) fn closing_of(headers: [Label; 2], end: End, is_continued: bool) -> [Label; 2] {
    let [first, second] =
        headers.map(|header| with(header, 1, if is_continued { "EOV" } else { "EOF" }));
    let (low, high) = (end.blocks % 1_000_000, end.blocks / 1_000_000 % 10_000);
    let high = if high == 0 { String::new() } else { format!("{high:04}") };
    [with(with(first, 55, &format!("{low:06}")), 77, &high), second]
}

/// HDR2 for blocks of this length, or else a simulated tape's. Long ones have a field of their own.
pub(super) fn with_block_length(second: Label, block_bytes: Option<u32>) -> Label {
    let (short, long) =
        block_bytes.map_or((BLOCK_BYTES, String::new()), |bytes| (0, format!("{bytes:010}")));
    with(with(second, 6, &format!("{short:05}")), 71, &format!("{long:10}"))
}

/// The two labels that describe a tape's one file.
fn headers(tape: &Tape, is_alternate: bool) -> [Label; 2] {
    let (prefix, rest) = tape.data_set.split_once('.').unwrap_or(("", &tape.data_set));
    let name = format!("{prefix}{}.{rest}", if is_alternate { ".COPY" } else { "" });
    let name = &name[name.len().saturating_sub(NAME_COLUMNS)..];
    let day = Timestamp::from_second(tape.created.seconds()).unwrap_or_default();
    let day = day.to_zoned_datetime(TimeZone::UTC).date();
    let created = format!(
        "{}{:02}{:03}",
        (day.year() / 100 - 20).clamp(0, 9),
        day.year() % 100,
        day.day_of_year()
    );
    let (first, sequence) = (&tape.first_volser, tape.sequence % 10_000);
    let continued = u8::from(tape.sequence > 1);
    let [first, second] = [
        format!("HDR1{name:17}{first:6}{sequence:04}0001{:6}{created}{NEVER}0000000ARCD", ""),
        format!(
            "HDR2U{BLOCK_BYTES:05}000000{continued}{:31}{:9}{:8}{}",
            "ARCD",
            usage_text(tape.usage),
            tape.unit,
            if is_alternate { "A" } else { "" }
        ),
    ]
    .map(|text| label(&text));
    [first, with_block_length(second, tape.block_bytes)]
}

/// The block count of an EOF1 label.
pub(super) fn blocks(label: &[u8]) -> Option<u64> {
    let high = field(label, 77..=80).parse().unwrap_or(0u64);
    (field(label, 1..=4) == "EOF1")
        .then(|| Some(high * 1_000_000 + field(label, 55..=60).parse::<u64>().ok()?))?
}
