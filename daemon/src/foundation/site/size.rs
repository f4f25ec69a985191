//! Sizes as people write them: bytes with a unit, or a disk model.

use std::str::FromStr;

use arcd_parmlib::dataset::{Geometry, TRACKS_PER_CYLINDER};
use serde::{Deserialize, Serialize};

const TRACK_BYTES_3390: u64 = Geometry::D3390.track_bytes();
const TRACK_BYTES_3380: u64 = Geometry::D3380.track_bytes();

/// Each model with its cylinders and bytes a track.
const MODELS: [(&str, u64, u64); 9] = [
    ("3380-J", 885, TRACK_BYTES_3380),
    ("3380-E", 1770, TRACK_BYTES_3380),
    ("3380-K", 2655, TRACK_BYTES_3380),
    ("3390-1", 1113, TRACK_BYTES_3390),
    ("3390-2", 2226, TRACK_BYTES_3390),
    ("3390-3", 3339, TRACK_BYTES_3390),
    ("3390-9", 10_017, TRACK_BYTES_3390),
    ("3390-27", 32_760, TRACK_BYTES_3390),
    ("3390-54", 65_520, TRACK_BYTES_3390),
];

/// A capacity, as a number of bytes or as a model of disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "String")]
pub struct Size {
    /// The number of bytes.
    pub bytes: u64,
    text: String,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a size such as \"500MiB\" or \"3390-9\"")]
enum Written {
    Number(u64),
    Text(String),
}

impl Size {
    pub(crate) const TRACK_BYTES: u64 = TRACK_BYTES_3390;
    pub(crate) const CYLINDER_BYTES: u64 = TRACK_BYTES_3390 * TRACKS_PER_CYLINDER;

    pub(crate) fn geometry(&self) -> Geometry {
        if self.text.starts_with("3380-") { Geometry::D3380 } else { Geometry::D3390 }
    }

    /// A size that names no model of disk.
    pub fn of_bytes(bytes: u64) -> Self {
        Self { bytes, text: bytes.to_string() }
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let model = MODELS.iter().find(|(model, ..)| model.eq_ignore_ascii_case(text));
        let bytes = match model {
            Some((_, cylinders, track)) => Some(cylinders * TRACKS_PER_CYLINDER * track),
            // A bare 3390 means a disk, and would be taken for 3390 bytes.
            None if ["3380", "3390"].contains(&text) => None,
            None => text.parse::<bytesize::ByteSize>().ok().map(|size| size.0),
        };
        match bytes {
            Some(bytes @ 1..) => Ok(Self { bytes, text: text.to_owned() }),
            _ => Err(format!(
                "{text:?} is not a size such as 500MiB or 2TB, or a model such as 3390-9"
            )),
        }
    }
}

impl TryFrom<Written> for Size {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        match written {
            Written::Number(bytes) => bytes.to_string().parse(),
            Written::Text(text) => text.parse(),
        }
    }
}

impl From<Size> for String {
    fn from(size: Size) -> Self {
        size.text
    }
}
