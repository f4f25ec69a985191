//! Requests that create, write and read data sets.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::dataset::{Form, Organisation, RecordFormat};
use crate::encoding::CodePage;
use crate::names::{AbsPath, ClassName, CloudName, Dsn, Mask, Reference, Volser};

/// A command of the catalog.
#[derive(Clone, Debug)]
pub enum Catalog {
    /// ALLOCATE.
    Allocate(Reference, Allocation),
    /// PUT, with the attributes of a data set that is new.
    Put(Transfer, Allocation),
    /// GET.
    Get(Transfer),
    /// RENAME, from the first name to the second.
    Rename(Reference, Dsn),
    /// With no definition, the group is deleted.
    Gdg(Dsn, Option<Gdg>),
    /// LISTCAT. With no mask, all.
    List(Vec<Mask>),
    /// ALLOCATE with LIKE or CODEPAGE: the model, and the code page.
    AllocateWith(Reference, Allocation, Option<Dsn>, Option<CodePage>),
    /// PUT of blocks that have their descriptors.
    PutBlocks(Transfer, Allocation),
    /// LISTDS, and whether it lists the members.
    Describe(Vec<Reference>, bool),
    /// DEFINE GDG, which changes no group that exists.
    DefineGroup(Dsn, Gdg),
    /// ALTER.
    Alter(Reference, Alteration),
    /// IDCAMS's DELETE.
    Delete(Entries, Deletion),
    /// IDCAMS's LISTCAT.
    ListEntries(Entries),
    /// RECEIVE.
    Receive(Box<super::Receive>),
    /// TRANSMIT.
    Transmit(super::Transmit),
}

/// What a statement of IDCAMS is about.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Entries {
    /// Data sets, members and groups.
    pub names: Vec<Reference>,
    /// The masks of others.
    pub masks: Vec<Mask>,
    /// Whether it means only groups, or only data sets.
    pub groups: Option<bool>,
}

/// How far IDCAMS's DELETE goes.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Deletion {
    /// Whether an expiry date that has not come is overridden.
    pub purge: bool,
    /// Whether a group goes with its generations.
    pub force: bool,
}

/// What ALTER changes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alteration {
    /// The name of the data set or the member.
    pub new_name: Option<Reference>,
    /// The storage class, and the management class.
    pub classes: [Option<ClassName>; 2],
    /// The expiry date.
    pub expiry: Option<Expiry>,
    /// Whether the expiry date is taken away.
    pub drops_expiry: bool,
    /// The code page of its text.
    pub code_page: Option<CodePage>,
    /// A group's limit.
    pub limit: Option<u16>,
    /// A group's SCRATCH.
    pub scratch: Option<bool>,
    /// A group's EMPTY.
    pub empty: Option<bool>,
}

/// The attributes that a new data set asks for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allocation {
    /// The data, storage and management class that are asked for.
    pub classes: [Option<ClassName>; 3],
    /// DSORG.
    pub organisation: Option<Organisation>,
    /// RECFM.
    pub format: Option<RecordFormat>,
    /// LRECL.
    pub record_bytes: Option<u32>,
    /// BLKSIZE.
    pub block_bytes: Option<u32>,
    /// SPACE.
    pub space: Option<Space>,
    /// The volume.
    pub volume: Option<Volser>,
    /// Its expiry date.
    pub expiry: Option<Expiry>,
}

/// The space of a data set, in tracks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// The first amount.
    pub primary_tracks: u32,
    /// The amount by which it may grow, 15 times.
    pub secondary_tracks: u32,
}

/// When a data set expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    /// On this day.
    On(Date),
    /// After so many days.
    Days(u32),
    /// Never.
    Never,
}

/// The client does the local half of a transfer.
#[derive(Clone, Debug)]
pub struct Transfer {
    /// The data set or member.
    pub data_set: Reference,
    /// The client's file, if not standard input or output.
    pub file: Option<AbsPath>,
    /// The code page of the records, if they are converted from or to UTF-8 lines.
    pub text: Option<CodePage>,
    /// Whether what is there is overwritten.
    pub replace: bool,
}

/// The definition of a generation data group.
#[derive(Clone, Copy, Debug)]
pub struct Gdg {
    /// The generations that are active at once.
    pub limit: u16,
    /// Whether a generation that rolls off is deleted.
    pub scratch: bool,
    /// Whether all the older ones roll off when the limit is passed.
    pub empty: bool,
}

/// Sends data sets to a cloud as plain objects, or retrieves them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exchange {
    /// The data sets or members.
    pub data_sets: Vec<Reference>,
    /// The cloud that has the bucket.
    pub cloud: CloudName,
    /// An object's name. If it is empty or ends in `/`, the data set's name follows it.
    pub object: String,
    /// By default bytes when sending, and what the object's tags say when retrieving.
    pub form: Option<Form>,
    /// Whether what is there is overwritten.
    pub replace: bool,
    /// Set to retrieve: what a new data set gets in place of the tags' values.
    pub retrieve: Option<Allocation>,
}
