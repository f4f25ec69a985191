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
