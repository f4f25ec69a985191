//! The days on which a data set that nobody uses any more migrates, moves on and expires.

use arcd_parmlib::config::Technique;
use arcd_parmlib::sms::{Migrate, RolledOff, Transition};

use super::{Day, Rulebook, Rules};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Generation {
    /// With the number of newer ones.
    Active(u32),
    RolledOff,
}

#[derive(Clone, Copy, Debug)]
pub struct Facts {
    /// When arcd allocated it or first saw it.
    pub created: Day,
    /// When it came to its class from another.
    pub reclassed: Option<Day>,
    pub used: Day,
    pub transitioned: Option<Day>,
    pub expiry_date: Option<Day>,
    pub generation: Option<Generation>,
    /// Whether having rolled off is no reason to expire it.
    pub is_spared: bool,
    /// Whether its name ends in LIST, OUTLIST or LINKLIST.
    pub is_listing: bool,
    /// Whether SETMIG keeps space management off it.
    pub restricted: bool,
}

/// The rule by which a data set is deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    OwnDate,
    Class,
    RolledOff,
    Age,
    BackedUp,
    Listing,
}

impl Expiry {
    /// Its ACTION in the activity log.
    pub fn action(self) -> &'static str {
        match self {
            Self::OwnDate | Self::Class | Self::RolledOff => "EXPIRED",
            Self::Age => "DEL-AGE",
            Self::BackedUp => "DELETED",
            Self::Listing => "SCRATCH",
        }
    }

    pub fn rule(self) -> &'static str {
        match self {
            Self::OwnDate => "its expiry date",
            Self::Class => "the expiry of its class",
            Self::RolledOff => "rolled_off_action",
            Self::Age => "DELETEBYAGE",
            Self::BackedUp => "DELETEIFBACKEDUP",
            Self::Listing => "SCRATCHFREQUENCY",
        }
    }
}

/// Where a migrated data set lies, in the order in which it passes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stop {
    Ml1,
    Ml2,
    Cloud,
}

/// The highest migrates first.
pub type Priority = (u8, u64);

#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    pub migrate: Day,
    /// 2 for a rolled-off generation, 1 for one beyond those that stay on primary, and else 0.
    pub urgency: u8,
    pub level2: Day,
    pub cloud: Day,
    pub transition: Day,
    pub expire: Day,
    pub expiry: Expiry,
    /// Whether expiry waits for a backup of the data as it is.
    pub needs_backup: bool,
}

impl Schedule {
    pub fn stop_on(&self, day: Day) -> Stop {
        match (day >= self.cloud, day >= self.level2) {
            (true, _) => Stop::Cloud,
            (false, true) => Stop::Ml2,
            (false, false) => Stop::Ml1,
        }
    }

    /// Its size times the days for which it has been eligible, counting this one.
    pub fn priority(&self, bytes: u64, day: Day) -> Priority {
        (self.urgency, bytes.saturating_mul(u64::from(day.since(self.migrate)) + 1))
    }

    /// Whether it depends on the day when the data set was first seen.
    pub fn counts_from_creation(&self) -> bool {
        self.expire != Day::NEVER || self.transition != Day::NEVER
    }
}

impl Rulebook<'_> {
    pub fn schedule(&self, rules: &Rules<'_>, facts: &Facts) -> Schedule {
        let class = rules.class;
        let urgency = match facts.generation {
            Some(Generation::RolledOff) if class.rolled_off_action == Some(RolledOff::Migrate) => 2,
            Some(Generation::Active(newer)) => {
                class.gdg_elements_on_primary.is_some_and(|kept| newer >= kept.0).into()
            }
            _ => 0,
        };
        let migrate = match urgency {
            _ if class.migrate != Migrate::Both || facts.restricted => Day::NEVER,
            0 => facts.used + class.primary_days.0,
            _ => facts.used,
        };
        let transition = match class.transition {
            None => Day::NEVER,
            Some(Transition::DaysSinceCreation(days)) => facts.created + days.into(),
            Some(Transition::DaysSinceUse(days)) => facts.used + days.into(),
            Some(Transition::EveryDays(days)) => {
                facts.transitioned.unwrap_or(facts.created) + days.get().into()
            }
        };
        let (expire, expiry) = self.expiry(rules, facts);
        Schedule {
            migrate,
            urgency,
            level2: facts.used.after(class.level1_days.0),
            cloud: facts.used.after(class.level2_days.0),
            transition,
            expire,
            expiry,
            needs_backup: expiry == Expiry::BackedUp
                || (rules.is_managed() && rules.backs_up_with_volume()),
        }
    }

    fn expiry(&self, rules: &Rules<'_>, facts: &Facts) -> (Day, Expiry) {
        let class = rules.class;
        if rules.origin == super::Origin::Undefined {
            return (Day::NEVER, Expiry::Class);
        }
        // A file that was copied in with old times has not been idle here.
        let created = facts.created.max(facts.reclassed.unwrap_or(Day::LONG_AGO));
        let idle_from = facts.used.max(created);
        let own_date = facts.expiry_date.filter(|_| class.retention_limit.0 != Some(0));
        if facts.generation == Some(Generation::RolledOff)
            && class.rolled_off_action == Some(RolledOff::Expire)
            && !facts.is_spared
        {
            return (own_date.unwrap_or(created), Expiry::RolledOff);
        }
        if let Some(date) = own_date {
            return (if self.scratches_expired { date } else { Day::NEVER }, Expiry::OwnDate);
        }
        if rules.is_managed() {
            let conditions = [
                class.expire_after_days_non_usage.0.map(|days| idle_from + days),
                class.expire_after_days.0.map(|days| created + days),
                class.expire_after_date.map(|date| Day::from(date.0).max(created + 1)),
            ];
            return (conditions.into_iter().flatten().max().unwrap_or(Day::NEVER), Expiry::Class);
        }
        let (days, expiry) = match self.technique {
            _ if facts.restricted => (None, Expiry::Age),
            _ if facts.is_listing && self.list_days.is_some() => (self.list_days, Expiry::Listing),
            Technique::DeleteByAge(days) => (Some(days), Expiry::Age),
            Technique::DeleteIfBackedUp(days) => (Some(days), Expiry::BackedUp),
            Technique::Migrate(_) => (None, Expiry::Age),
        };
        (idle_from.after(days), expiry)
    }
}
