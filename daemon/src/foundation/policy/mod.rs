//! What should happen to a data set, and on which day. Nothing here does I/O or reads a clock, so
//! space management, DEBUG, EXPLAIN and the forecast all get the same answers.

pub mod calendar;
mod day;
pub mod retention;
mod schedule;
pub mod window;

use arcd_parmlib::acs::{Case, Stage};
use arcd_parmlib::config::{Config, PrimaryRole, Technique, Volume};
use arcd_parmlib::names::{ClassName, Volser};
use arcd_parmlib::sms::{
    AutoMigrate, CommandBackup, Days, ManagementClass, Migrate, StorageGroup, Within,
};

pub use self::day::Day;
pub use self::schedule::{Expiry, Facts, Generation, Priority, Schedule, Stop};

/// The data, storage and management class, each empty if there is none.
pub type Classes = [String; 3];

/// The policy of one primary volume.
pub struct Rulebook<'c> {
    pub config: &'c Config,
    pub group: Option<(&'c ClassName, &'c StorageGroup)>,
    role: Option<PrimaryRole>,
    added: Option<&'c Volume>,
    restricted: bool,
    technique: Technique,
    /// SETSYS and ADDVOL in the form of a class, for data sets that have none.
    unclassed: ManagementClass,
    standard: ManagementClass,
    /// For a class that is no longer defined: all stays as it is.
    undefined: ManagementClass,
    scratches_expired: bool,
    list_days: Option<u32>,
}

/// What gave a data set its management class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin<'r> {
    Catalog,
    Pattern(&'r str),
    Routines,
    Group,
    Undefined,
    /// It has none.
    Volume,
}

/// The policy of one data set.
pub struct Rules<'r> {
    pub classes: Classes,
    pub class: &'r ManagementClass,
    pub origin: Origin<'r>,
}

impl Rules<'_> {
    pub fn is_managed(&self) -> bool {
        self.origin != Origin::Volume
    }

    /// The name that is recorded with backups, if it has a class.
    pub fn class_name(&self) -> Option<String> {
        self.is_managed().then(|| self.classes[2].clone())
    }

    pub fn backs_up_with_volume(&self) -> bool {
        self.class.auto_backup && self.class.command_backup != CommandBackup::None
    }
}

impl<'c> Rulebook<'c> {
    /// `technique` stands in for the volume's own.
    pub fn new(config: &'c Config, volser: &Volser, technique: Option<Technique>) -> Self {
        let (settings, role) = (&config.settings, config.primary_role(volser));
        let technique = technique.unwrap_or(role.unwrap_or(PrimaryRole::DEFAULT).technique);
        let (migrate, days) = match technique {
            Technique::Migrate(days) => (Migrate::Both, days.unwrap_or_else(|| settings.days())),
            _ => (Migrate::Command, 0),
        };
        let keeping = ManagementClass {
            retain_days_only: Days(None),
            retain_days_extra: Days(None),
            ..ManagementClass::default()
        };
        let level1_days = if settings.migrates_direct() { 0 } else { settings.level1_days() };
        Self {
            config,
            group: config.sms.group_of(volser),
            role,
            added: config.volumes.get(volser),
            restricted: config.restricts_volume(volser),
            technique,
            unclassed: ManagementClass {
                migrate,
                primary_days: Within(days),
                level1_days: Days(Some(level1_days)),
                backup_frequency: Within(settings.frequency_days()),
                versions_exists: Within(settings.versions()),
                versions_deleted: Within(settings.versions()),
                ..keeping.clone()
            },
            standard: ManagementClass::default(),
            undefined: ManagementClass {
                migrate: Migrate::Command,
                level1_days: Days(None),
                versions_exists: Within(100),
                versions_deleted: Within(100),
                ..keeping
            },
            scratches_expired: settings.scratches_expired(),
            list_days: settings.list_days(),
        }
    }

    /// High and low, in percent.
    pub fn thresholds(&self) -> Option<(u8, u8)> {
        let percent = |value: u32| u8::try_from(value).unwrap_or(100);
        match self.group {
            Some((_, group)) => {
                Some((percent(group.high_threshold.0), percent(group.low_threshold.0)))
            }
            None => self.role?.thresholds,
        }
    }

    pub fn manages_space(&self) -> bool {
        let by_role = self.role.is_some_and(|role| role.auto_migrate);
        !self.restricted
            && self.group.map_or(by_role, |(_, group)| group.auto_migrate != AutoMigrate::N)
    }

    pub fn backs_up(&self) -> bool {
        self.group
            .map_or(self.role.is_some_and(|role| role.auto_backup), |(_, group)| group.auto_backup)
    }

    /// The classes in which it is dumped automatically, if it is. With none, it is in all.
    pub fn dump_classes(&self) -> Option<&'c [ClassName]> {
        match self.group {
            Some((_, group)) => group.auto_dump.then_some(&group.dump_classes[..]),
            None => self.added?.dump_classes.as_deref(),
        }
    }

    pub fn priority(&self) -> u32 {
        self.group.map_or(0, |(_, group)| group.priority.0)
    }

    pub fn guaranteed_backup_days(&self) -> Option<u32> {
        self.group?.1.guaranteed_backup_frequency.0
    }

    /// How full the volume must be for the hourly check to start migration, if there is one.
    pub fn interval_percent(&self) -> Option<u8> {
        let (high, low) = self.thresholds().filter(|_| self.manages_space())?;
        match self.group.map(|(_, group)| group.auto_migrate) {
            Some(AutoMigrate::I) => Some(high.midpoint(low)),
            Some(AutoMigrate::P) => None,
            _ => (self.config.settings.interval_migration() && self.on_demand_percent().is_none())
                .then_some(high),
        }
    }

    /// The same for on-demand migration.
    pub fn on_demand_percent(&self) -> Option<u8> {
        let watched = self.group?.1.auto_migrate == AutoMigrate::Y
            && self.config.settings.on_demand_migration();
        self.thresholds().filter(|_| watched && self.manages_space()).map(|(high, _)| high)
    }

    pub fn runs_routines(&self) -> bool {
        self.group.is_some() && !self.config.sms.routines.is_empty()
    }

    /// The rules that go with these classes.
    fn rules_of(&self, mut classes: Classes, origin: Origin<'c>) -> Rules<'_> {
        let (class, origin) = match self.config.sms.management_class(&classes[2]) {
            _ if origin == Origin::Volume => (&self.unclassed, origin),
            Some((name, class)) => {
                name.as_str().clone_into(&mut classes[2]);
                (class, origin)
            }
            None if classes[2].is_empty() => (&self.standard, origin),
            None => (&self.undefined, Origin::Undefined),
        };
        Rules { classes, class, origin }
    }

    /// The rules of the class that is recorded with a name's backups.
    pub fn rules_of_backups(&self, class: Option<String>) -> Rules<'_> {
        let origin = if class.is_some() { Origin::Catalog } else { Origin::Volume };
        self.rules_of([String::new(), String::new(), class.unwrap_or_default()], origin)
    }

    /// The rules of a data set: by a pattern, else by the classes in its catalog record, else by the
    /// routines or the default class if the volume is in a group. A transition outranks a pattern.
    pub fn classify(
        &self,
        stored: Option<&Classes>,
        transitioned: bool,
        case: &mut Case<'_>,
    ) -> Rules<'_> {
        let sms = &self.config.sms;
        let mut classes = stored.cloned().unwrap_or_default();
        let mut origin = match self.group {
            _ if !classes[1].is_empty() || !classes[2].is_empty() => Origin::Catalog,
            Some(_) => Origin::Group,
            None => Origin::Volume,
        };
        if stored.is_none() && self.runs_routines() {
            case.environment = "CONVERT";
            let outcome = sms.routines.run(case.clone(), Stage::Data, false);
            if outcome.refusal.is_none() {
                let [data, storage, management, _] = outcome.classes;
                origin = if management.is_empty() { origin } else { Origin::Routines };
                classes = [data, storage, management];
            }
        }
        if let Some(rule) = sms.path_rule(&case.path) {
            rule.data_class.iter().for_each(|name| classes[0] = name.get_ref().to_string());
            if let Some(name) = rule.management_class.as_ref().filter(|_| !transitioned) {
                (classes[2], origin) = (name.get_ref().to_string(), Origin::Pattern(&rule.pattern));
            }
        }
        self.rules_of(classes, origin)
    }

    /// Asks the routines again, and gives the classes and the storage groups.
    pub fn reconsider(
        &self,
        classes: &Classes,
        case: &mut Case<'_>,
        environment: &'static str,
    ) -> Option<(Classes, String)> {
        case.environment = environment;
        case.classes[..3].clone_from_slice(classes);
        let first = if environment == "RENAME" { Stage::Management } else { Stage::Storage };
        let outcome = self.config.sms.routines.run(case.clone(), first, false);
        let [data, storage, management, groups] = outcome.classes;
        outcome.refusal.is_none().then_some(([data, storage, management], groups))
    }
}
