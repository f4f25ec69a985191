//! Requests that create, write and read data sets.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::dataset::{Form, Organisation, RecordFormat};
use crate::encoding::CodePage;
use crate::names::{AbsPath, ClassName, CloudName, Dsn, Mask, Reference, Volser};

#[derive(Clone, Debug)]
pub enum Catalog {
    Allocate(Reference, Allocation),
    Put(Transfer, Allocation),
    Get(Transfer),
    Rename(Reference, Dsn),
    /// With no definition, the group is deleted.
    Gdg(Dsn, Option<Gdg>),
    List(Vec<Mask>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allocation {
    /// The data, storage and management class that are asked for.
    pub classes: [Option<ClassName>; 3],
    pub organisation: Option<Organisation>,
    pub format: Option<RecordFormat>,
    pub record_bytes: Option<u32>,
    pub block_bytes: Option<u32>,
    pub space: Option<Space>,
    pub volume: Option<Volser>,
    pub expiry: Option<Expiry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub primary_tracks: u32,
    pub secondary_tracks: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    On(Date),
    Days(u32),
    Never,
}

/// The client does the local half of a transfer.
#[derive(Clone, Debug)]
pub struct Transfer {
    pub data_set: Reference,
    pub file: Option<AbsPath>,
    pub text: Option<CodePage>,
    pub replace: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Gdg {
    pub limit: u16,
    pub scratch: bool,
    pub empty: bool,
}

/// Sends data sets to a cloud as plain objects, or retrieves them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exchange {
    pub data_sets: Vec<Reference>,
    pub cloud: CloudName,
    /// An object's name. If it is empty or ends in `/`, the data set's name follows it.
    pub object: String,
    /// By default bytes when sending, and what the object's tags say when retrieving.
    pub form: Option<Form>,
    pub replace: bool,
    /// Set to retrieve: what a new data set gets in place of the tags' values.
    pub retrieve: Option<Allocation>,
}
