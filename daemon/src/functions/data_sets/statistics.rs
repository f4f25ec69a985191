//! What a member has besides its data. It lies in extended attributes, so that every copy has it too.

use arcd_storage::foreign;
use jiff::civil::{Date, DateTime};

/// The user data of its directory entry, as they came.
pub const USER_DATA: &[u8] = b"user.arcd.directory";
/// Set on a member whose user data hold addresses on its original disk.
pub const ADDRESSES: &[u8] = b"user.arcd.addresses";
/// On an alias, which is a copy of its member: that one's name, or nothing if the library lacked it.
pub const ALIAS: &[u8] = b"user.arcd.alias";
/// The lengths of its undefined records: pairs of a length and a count, of two bytes each.
pub const BLOCKS: &[u8] = b"user.arcd.blocks";

/// ISPF's statistics.
pub struct Statistics {
    pub version: u8,
    pub level: u8,
    pub created: Date,
    pub changed: DateTime,
    pub lines: u32,
    pub first_lines: u32,
    pub changed_lines: u32,
    pub user: String,
}

/// Says that the counts of lines follow the user, with four bytes each.
const EXTENDED: u8 = 0x20;

fn decimal(packed: u8) -> Option<i8> {
    (packed >> 4 <= 9 && packed & 15 <= 9)
        .then(|| ((packed >> 4) * 10 + (packed & 15)).cast_signed())
}

fn packed(number: i16) -> u8 {
    u8::try_from(number / 10 % 10 * 16 + number % 10).unwrap_or(0)
}

/// From the digits `0cyydddF`.
fn date(digits: &[u8]) -> Option<Date> {
    let [century, year, tens, ones] =
        [digits[0], digits[1], digits[2], digits[3] >> 4].map(|byte| decimal(byte).map(i16::from));
    Date::new(1900 + 100 * century? + year?, 1, 1)
        .ok()?
        .with()
        .day_of_year(tens? * 10 + ones?)
        .build()
        .ok()
}

impl Statistics {
    pub fn of(data: &[u8]) -> Option<Self> {
        [30, 40].contains(&data.len()).then_some(())?;
        let count = |index: usize| {
            let bytes = if data.len() == 40 && data[2] & EXTENDED != 0 {
                &data[28 + 4 * index..][..4]
            } else {
                &data[14 + 2 * index..][..2]
            };
            bytes.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte))
        };
        let time =
            jiff::civil::Time::new(decimal(data[12])?, decimal(data[13])?, decimal(data[3])?, 0)
                .ok()?;
        Some(Self {
            version: data[0],
            level: data[1],
            created: date(&data[4..8])?,
            changed: date(&data[8..12])?.to_datetime(time),
            lines: count(0),
            first_lines: count(1),
            changed_lines: count(2),
            user: foreign::text_of(&data[20..28], ""),
        })
    }
}

/// Notes in a member's statistics, if it has any, that a user has written it anew.
pub fn note_change(data: &mut [u8], now: DateTime, lines: u64, login: &str) {
    if Statistics::of(data).is_none() {
        return;
    }
    let day = now.day_of_year();
    (data[1], data[3]) = ((data[1].min(98)) + 1, packed(now.second().into()));
    data[8..14].copy_from_slice(&[
        packed(now.year() / 100 - 19),
        packed(now.year() % 100),
        packed(day / 10),
        packed(day % 10) << 4 | 15,
        packed(now.hour().into()),
        packed(now.minute().into()),
    ]);
    data[14..16].copy_from_slice(&u16::try_from(lines).unwrap_or(u16::MAX).to_be_bytes());
    data.get_mut(28..32).into_iter().for_each(|long| {
        long.copy_from_slice(&u32::try_from(lines).unwrap_or(u32::MAX).to_be_bytes());
    });
    let user =
        foreign::ebcdic(&login.to_ascii_uppercase()).into_iter().chain(std::iter::repeat(0x40));
    data[20..28].iter_mut().zip(user).for_each(|(byte, own)| *byte = own);
}
