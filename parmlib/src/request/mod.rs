//! Typed requests, in which command text and RPCs meet.

mod catalog;
mod functions;
mod interchange;
mod library;
mod listing;
mod media;
pub mod recovery;
pub mod report;
mod snapshots;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::config::{
    Authority, Cycle, CycleKind, Function, KeyRanges, Migratability, Pool, Subject, VolumeRole,
};
use crate::names::{AbsPath, ClassName, KeyLabel, Target, Volser};
use crate::recovery::{Audit, BackupAggregate, DumpClass, Protection, Repair};
use crate::settings::{Changes, Daily};

pub use self::catalog::*;
pub use self::functions::*;
pub use self::interchange::*;
pub use self::library::*;
pub use self::listing::*;
pub use self::media::*;
pub use self::snapshots::*;

/// What a command asks for. Later releases add variants, so match it with a wildcard.
#[derive(Clone, Debug)]
pub enum Request {
    /// Work for the queue.
    Work(Work),
    /// ADDVOL, DEFINE, SETMIG or AUTH.
    Define(Vec<Definition>),
    /// KEY CREATE.
    CreateKey(KeyLabel),
    /// A command of the catalog.
    Catalog(Catalog),
    /// EXPLAIN.
    Explain(Selection),
    /// Whether to put the SMS configuration in force, or only to check it.
    Activate(bool),
    /// KEY DELETE.
    DeleteKey(KeyLabel),
    /// SETSYS.
    Set(Changes),
    /// HOLD.
    Hold {
        /// The functions to hold.
        functions: Vec<Function>,
        /// Whether running work goes on to its end.
        finish_running: bool,
    },
    /// RELEASE.
    Release(Vec<Function>),
    /// DELVOL.
    DeleteVolume(VolumeRemoval),
    /// CANCEL.
    Cancel(RequestFilter),
    /// QUERY, with the place that OUTDATASET gives.
    Query(Vec<Query>, Option<Target>),
    /// With the place that OUTDATASET gives.
    List(Listing, Option<Target>),
    /// LOG, with its text.
    Log(String),
    /// HELP, with its topic.
    Help(Vec<String>),
    /// FIXCDS, with the place that OUTDATASET gives.
    Repair(Repair, Option<Target>),
    /// UPDATEC.
    ReplayJournal,
    /// REPORT, with the place that OUTDATASET gives.
    Report(crate::report::Reporting, Option<Target>),
    /// LIBRARY.
    Library(LibraryRequest),
    /// SWAPLOG.
    SwapLog,
    /// The number of a question, and whether the answer is yes.
    Reply(u64, bool),
    /// A command about snapshots that needs no queue, with the place that OUTDATASET gives.
    Snapshots(SnapshotRequest, Option<Target>),
    /// The switch of the backup tapes that HOLD can ask for.
    SwitchTapes,
    /// STOP.
    Stop {
        /// Whether another host may take over this one's roles.
        promote: bool,
    },
    /// LIST HOST.
    Host {
        /// The host.
        host: crate::names::HostId,
        /// Whether a host that has stopped is forgotten.
        reset: bool,
        /// Where the listing goes, if not to the caller.
        output: Option<Target>,
    },
    /// A backup or a recovery whose paths are given in DFSMShsm's way.
    Unix(Work, UnixFiles),
    /// ALTERPRI: the requests, and whether they go first or last.
    Prioritise(RequestFilter, bool),
    /// HOLD or RELEASE that names aggregates.
    HoldAggregates {
        /// Each function with its aggregate.
        aggregates: Vec<(Function, ClassName)>,
        /// Whether they are held, and not released.
        holds: bool,
        /// The rest of the command.
        rest: Box<Request>,
    },
    /// UPDTCDS: gives the dumps of a copy pool's version another expiry date.
    DumpExpiry {
        /// The pool.
        pool: ClassName,
        /// The version.
        version: u32,
        /// Only its dumps of this class.
        class: Option<ClassName>,
        /// With none, they never expire.
        date: Option<Date>,
    },
}

/// The data sets that a function works on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Selection {
    /// The names, masks and paths.
    pub targets: Vec<Target>,
    /// Whether a directory stands for all below it.
    pub recurse: bool,
    /// The patterns of EXCLUDE.
    pub exclude: Vec<String>,
    /// Look for data set names on this volume only.
    pub volume: Option<Volser>,
    /// Report each data set of a directory, and not only the totals.
    pub verbose: bool,
}

/// A request that goes through the queue. Its JSON is stored, so its names are a format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Work {
    /// MIGRATE of data sets.
    Migrate(Migrate),
    /// RECALL.
    Recall(Recall),
    /// DELETE.
    Delete(Delete),
    /// BACKDS.
    Backup(Backup),
    /// BACKVOL.
    BackupVolumes(BackupVolumes),
    /// RECOVER.
    Recover(Recover),
    /// BDELETE.
    DeleteVersions(DeleteVersions),
    /// ALTERDS.
    Alter(Alter),
    /// FREEVOL, or MIGRATE of a whole level.
    Move(Move),
    /// SCRATCH.
    Scratch {
        /// The data sets.
        selection: Selection,
        /// Whether an expiry date that has not come is overridden.
        purge: bool,
    },
    /// MIGRATE of volumes.
    Manage(Manage),
    /// EXPIREBV.
    ExpireVersions(ExpireVersions),
    /// What the scheduler starts.
    Automatic(Automatic),
    /// RECYCLE.
    Recycle(Recycle),
    /// TAPECOPY.
    CopyTapes(CopyTapes),
    /// TAPEREPL.
    ReplaceTapes(ReplaceTapes),
    /// KEY ROTATE.
    RotateKey {
        /// The key whose containers are wrapped anew.
        from: KeyLabel,
        /// The key to wrap them under, if not a new value of the same.
        to: Option<KeyLabel>,
    },
    /// UPLOAD or DOWNLOAD.
    Exchange(Exchange),
    /// Dumps, aggregates, copy pools and audits.
    Protect(Protection),
    /// BACKDS with operands for its snapshots.
    BackupTrees(Backup, TreeOptions),
    /// BACKVOL with operands for its snapshots.
    BackupVolumeTrees(BackupVolumes, TreeOptions),
    /// RECOVER with SNAPSHOT, MIRROR or DISPLAY.
    RecoverSnapshot(Recover, FromSnapshot),
    /// EXPIREBV SNAPSHOTS.
    ExpireSnapshots(ExpireSnapshots),
    /// REPLICATE.
    Replicate(Replicate),
    /// SCRUB.
    Scrub {
        /// Whether it reads everything, and not only a night's share.
        all: bool,
    },
    /// KEY ROTATE with REENCRYPT.
    Reencrypt {
        /// The key whose data are encrypted anew.
        from: KeyLabel,
        /// The key to encrypt them under.
        to: KeyLabel,
    },
    /// MIGRATE with CONVERT, MOVE or TRANSITION.
    Relocate(Selection, Relocation),
    /// AUDIT with RESUME.
    ResumeAudit(Audit),
}

/// The operands of REPLICATE.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Replicate {
    /// The replica, if not all.
    pub name: Option<crate::names::ReplicaName>,
    /// Whether it only shows the lag, and the data that have one copy.
    pub display: bool,
    /// Whether the replica's directory is a new and empty one, which is to be labelled.
    pub relabel: bool,
    /// Whether the replica drops what the site no longer has before it has caught up.
    pub prune: bool,
}

impl Selection {
    /// One name, mask or path, with nothing else.
    pub fn of(target: Target) -> Self {
        Self { targets: vec![target], ..Self::default() }
    }
}

impl Work {
    /// Where its listing goes, if not to the caller.
    pub fn output(&self) -> Option<&Target> {
        match self {
            Self::ExpireVersions(ExpireVersions { output, .. })
            | Self::ExpireSnapshots(ExpireSnapshots { output, .. })
            | Self::Recycle(Recycle { output, .. })
            | Self::ResumeAudit(Audit { output, .. })
            | Self::Protect(
                Protection::Audit(Audit { output, .. })
                | Protection::BackupAggregate(BackupAggregate { output, .. }),
            ) => output.as_ref(),
            _ => None,
        }
    }

    /// The data sets that it names, if it names any.
    pub fn selection(&self) -> Option<&Selection> {
        match self {
            Self::Migrate(Migrate { selection, .. })
            | Self::Recall(Recall { selection, .. })
            | Self::Delete(Delete { selection, .. })
            | Self::Backup(Backup { selection, .. })
            | Self::BackupTrees(Backup { selection, .. }, _)
            | Self::RecoverSnapshot(Recover { selection, .. }, _)
            | Self::Recover(Recover { selection, .. })
            | Self::DeleteVersions(DeleteVersions { selection, .. })
            | Self::Scratch { selection, .. }
            | Self::Relocate(selection, _)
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
    /// ADDVOL.
    Volume {
        /// The volume.
        volser: Volser,
        /// Its kind of device.
        unit: Option<String>,
        /// What it is for.
        role: VolumeRole,
        /// Set if it is dumped automatically, or for a dump tape. With no class, any.
        dump_classes: Option<Vec<ClassName>>,
    },
    /// DEFINE DUMPCLASS.
    DumpClass(ClassName, DumpClass),
    /// DEFINE MIGRATIONLEVEL2.
    KeyRanges(KeyRanges),
    /// DEFINE SWITCHTAPES.
    TapeSwitch(crate::config::TapeSwitch),
    /// DEFINE of a cycle.
    Cycle(CycleKind, Cycle),
    /// DEFINE POOL or VOLUMEPOOL.
    Pool(Pool),
    /// SETMIG.
    Migratability(Vec<Subject>, Migratability),
    /// AUTH of a user. `None` revokes it.
    Authority(String, Option<Authority>),
    /// SCHEDULE of a directory. `None` deletes it.
    Schedule(AbsPath, Option<Box<Schedule>>),
}

/// One piece of the work that the daemon starts by itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Automatic {
    /// For the window that opened on `date`: a volume, or with none the part that is about no volume.
    Window {
        /// The automatic function.
        function: Daily,
        /// The day on which the window opened.
        date: Date,
        /// The volume.
        volume: Option<Volser>,
    },
    /// Interval or on-demand migration, if the volume is this many percent full.
    Relief {
        /// The volume.
        volume: Volser,
        /// The percent full from which it is relieved.
        from_percent: u8,
    },
    /// The backup that SCHEDULE has set for a directory.
    Scheduled {
        /// The directory.
        path: AbsPath,
        /// The day on which it was due.
        date: Date,
    },
}
