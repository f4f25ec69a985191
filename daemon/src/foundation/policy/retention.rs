//! The days on which backup versions expire.

use arcd_parmlib::sms::ManagementClass;

use super::Day;

/// The RETAINDAYS that means for ever.
const FOR_EVER: u32 = 99_999;

#[derive(Clone, Copy, Debug)]
pub struct Kept {
    pub made: Day,
    pub retain_days: Option<u32>,
}

impl Kept {
    /// The day on which its RETAINDAYS ends, if it has that.
    pub fn retained_until(self) -> Option<Day> {
        self.retain_days.map(|days| self.made.after(Some(days).filter(|&days| days < FOR_EVER)))
    }
}

/// The limits on the versions of one data set.
#[derive(Clone, Copy, Debug)]
pub struct Retention {
    /// When the data set was found to be gone.
    deleted: Option<Day>,
    most: usize,
    only_days: Option<u32>,
    extra_days: Option<u32>,
    /// The first day that counts towards the age of a version.
    counts_from: Day,
}

impl Retention {
    /// `keep` is the number that ALTERDS has set.
    pub fn of_class(class: &ManagementClass, keep: Option<u32>, deleted: Option<Day>) -> Self {
        let most = if deleted.is_some() {
            class.versions_deleted.0
        } else {
            keep.unwrap_or(class.versions_exists.0)
        };
        Self {
            deleted,
            most: most as usize,
            only_days: class.retain_days_only.0,
            extra_days: class.retain_days_extra.0,
            counts_from: Day::LONG_AGO,
        }
    }

    /// Without a class: all versions stay until `days` after the deletion.
    pub fn unclassed(days: Option<u32>, deleted: Option<Day>) -> Self {
        Self {
            deleted,
            most: usize::MAX,
            only_days: days,
            extra_days: None,
            counts_from: Day::LONG_AGO,
        }
    }

    /// The same for a data set that has come to its class from another, if it has.
    pub fn reclassed(self, day: Option<Day>) -> Self {
        Self { counts_from: day.unwrap_or(Day::LONG_AGO), ..self }
    }

    /// The day on which a version goes, given how many are newer and when the newest was made.
    pub fn last_day(self, version: Kept, newer: usize, newest: Day) -> Day {
        if newer == 0 && self.deleted.is_none() {
            return Day::NEVER;
        }
        let as_extra = match newer {
            _ if newer >= self.most => Day::LONG_AGO,
            0 => Day::NEVER,
            1 => newest.max(self.counts_from).after(self.extra_days),
            _ => version.made.max(self.counts_from).after(self.extra_days),
        };
        let usual =
            as_extra.min(self.deleted.map_or(Day::NEVER, |deleted| deleted.after(self.only_days)));
        // The data set may have been deleted on the strength of its newest version.
        version
            .retained_until()
            .map_or(usual, |until| if newer == 0 { until.max(usual) } else { until })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn day(number: u32) -> Day {
        Day::LONG_AGO + 10_000 + number
    }

    fn made(number: u32) -> Kept {
        Kept { made: day(number), retain_days: None }
    }

    fn usual(deleted: Option<Day>) -> Retention {
        Retention::of_class(&ManagementClass::default(), Some(3), deleted)
    }

    #[test]
    fn the_newest_version_of_a_file_that_exists_never_expires() {
        let brief = Kept { made: day(0), retain_days: Some(0) };
        assert_eq!(usual(None).last_day(brief, 0, day(0)), Day::NEVER);
    }

    #[test]
    fn the_second_version_ages_from_the_newest_and_older_ones_from_their_own_day() {
        assert_eq!(usual(None).last_day(made(1), 1, day(9)), day(39));
        assert_eq!(usual(None).last_day(made(1), 2, day(9)), day(31));
        assert_eq!(usual(None).last_day(made(1), 3, day(9)), Day::LONG_AGO);
    }

    #[test]
    fn a_new_class_starts_the_days_anew() {
        assert_eq!(usual(None).reclassed(Some(day(50))).last_day(made(1), 2, day(9)), day(80));
    }

    #[test]
    fn retaindays_never_shortens_the_last_version_of_a_deleted_file() {
        let brief = Kept { made: day(0), retain_days: Some(1) };
        assert_eq!(usual(Some(day(5))).last_day(brief, 0, day(0)), day(65));
        assert_eq!(usual(Some(day(5))).last_day(brief, 1, day(0)), day(1));
    }
}
