//! Typed requests, in which command text and RPCs meet.

mod catalog;
mod functions;
mod listing;
mod media;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

pub use self::catalog::*;
pub use self::functions::*;
pub use self::listing::*;
pub use self::media::*;
use crate::config::{
    Authority, Cycle, CycleKind, Function, KeyRanges, Migratability, Pool, Subject, VolumeRole,
};
use crate::names::{ClassName, KeyLabel, Target, Volser};
use crate::recovery::{Audit, BackupAggregate, DumpClass, Protection, Repair};
use crate::settings::{Changes, Daily};

#[derive(Clone, Debug)]
pub enum Request {
    /// Work for the queue.
    Work(Work),
    Define(Vec<Definition>),
    CreateKey(KeyLabel),
    Catalog(Catalog),
    Explain(Selection),
    /// Whether to put the SMS configuration in force, or only to check it.
    Activate(bool),
    DeleteKey(KeyLabel),
    Set(Changes),
    Hold {
        functions: Vec<Function>,
        finish_running: bool,
    },
    Release(Vec<Function>),
    DeleteVolume(VolumeRemoval),
    Cancel(RequestFilter),
    Query(Vec<Query>, Option<Target>),
    /// With the place that OUTDATASET gives.
    List(Listing, Option<Target>),
    Log(String),
    Help(Vec<String>),
    Repair(Repair, Option<Target>),
    /// UPDATEC.
    ReplayJournal,
    Report(crate::report::Reporting, Option<Target>),
    SwapLog,
    /// The number of a question, and whether the answer is yes.
    Reply(u64, bool),
    SwitchTapes,
    Stop {
        promote: bool,
    },
    /// LIST HOST.
    Host {
        host: crate::names::HostId,
        reset: bool,
        output: Option<Target>,
    },
}

/// The data sets that a function works on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Selection {
    pub targets: Vec<Target>,
    pub recurse: bool,
    pub exclude: Vec<String>,
    /// Look for data set names on this volume only.
    pub volume: Option<Volser>,
    /// Report each data set of a directory, and not only the totals.
    pub verbose: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Work {
    Migrate(Migrate),
    Recall(Recall),
    Delete(Delete),
    Backup(Backup),
    BackupVolumes(BackupVolumes),
    Recover(Recover),
    DeleteVersions(DeleteVersions),
    Alter(Alter),
    Move(Move),
    Scratch { selection: Selection, purge: bool },
    Manage(Manage),
    ExpireVersions(ExpireVersions),
    Automatic(Automatic),
    Recycle(Recycle),
    CopyTapes(CopyTapes),
    ReplaceTapes(ReplaceTapes),
    RotateKey { from: KeyLabel, to: Option<KeyLabel> },
    Exchange(Exchange),
    Protect(Protection),
}

impl Selection {
    pub fn of(target: Target) -> Self {
        Self { targets: vec![target], ..Self::default() }
    }
}

impl Work {
    /// Where its listing goes, if not to the caller.
    pub fn output(&self) -> Option<&Target> {
        match self {
            Self::ExpireVersions(ExpireVersions { output, .. })
            | Self::Recycle(Recycle { output, .. })
            | Self::Protect(
                Protection::Audit(Audit { output, .. })
                | Protection::BackupAggregate(BackupAggregate { output, .. }),
            ) => output.as_ref(),
            _ => None,
        }
    }

    pub fn selection(&self) -> Option<&Selection> {
        match self {
            Self::Migrate(Migrate { selection, .. })
            | Self::Recall(Recall { selection, .. })
            | Self::Delete(Delete { selection, .. })
            | Self::Backup(Backup { selection, .. })
            | Self::Recover(Recover { selection, .. })
            | Self::DeleteVersions(DeleteVersions { selection, .. })
            | Self::Scratch { selection, .. }
            | Self::Protect(Protection::RecoverPool(crate::recovery::RecoverPool {
                selection,
                ..
            }))
            | Self::Alter(Alter { selection, .. }) => Some(selection),
            _ => None,
        }
    }
}

/// A change to the configuration that may outlive the daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Definition {
    Volume {
        volser: Volser,
        unit: Option<String>,
        role: VolumeRole,
        /// Set if it is dumped automatically, or for a dump tape. With no class, any.
        dump_classes: Option<Vec<ClassName>>,
    },
    DumpClass(ClassName, DumpClass),
    KeyRanges(KeyRanges),
    TapeSwitch(crate::config::TapeSwitch),
    Cycle(CycleKind, Cycle),
    Pool(Pool),
    Migratability(Vec<Subject>, Migratability),
    Authority(String, Option<Authority>),
}

/// One piece of the work that the daemon starts by itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Automatic {
    /// For the window that opened on `date`: a volume, or with none the part that is about no volume.
    Window { function: Daily, date: Date, volume: Option<Volser> },
    /// Interval or on-demand migration, if the volume is this many percent full.
    Relief { volume: Volser, from_percent: u8 },
}
