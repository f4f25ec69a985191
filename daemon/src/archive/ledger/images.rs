//! The records of images. An image is a set of data sets that were copied together and go together:
//! a dump, a version of an aggregate or of a copy pool, or a backup of the control data sets. Its
//! data sets have no records of their own; its containers list them.

use std::cmp::Reverse;
use std::fmt;

use arcd_storage::Id;
use arcd_storage::clock::Moment;
use arcd_storage::container::Part;
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::{Container, DataSetRecord, GenerationGroup, Ledger, View};
use crate::foundation::failure::Result;
use crate::foundation::policy::Day;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum ImageKind {
    #[n(0)]
    Dump,
    #[n(1)]
    Aggregate,
    #[n(2)]
    Control,
    /// One volume of a version of a copy pool: a tree on disk, and no containers.
    #[n(3)]
    Tree,
}

/// An image, under its id.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Image {
    #[n(0)]
    pub id: Id,
    #[n(1)]
    pub kind: ImageKind,
    /// The volume, or the aggregate.
    #[n(2)]
    pub subject: String,
    /// When it was begun, or for the dump of a copy pool, when its version was.
    #[n(3)]
    pub created: Moment,
    #[n(4)]
    pub site: Id,
    /// What the copies of one dump in several classes have in common.
    #[n(5)]
    pub generation: Id,
    /// The class of a dump, or the volume on which a tree lies.
    #[n(6)]
    pub class: String,
    #[n(7)]
    pub expires: Option<Day>,
    /// The number of a version.
    #[n(8)]
    pub number: u32,
    #[n(9)]
    pub pool: Option<PoolVersion>,
    #[n(10)]
    pub tally: Tally,
    /// The run of the daemon that is making it, until it is whole.
    #[n(11)]
    pub unfinished: Option<Id>,
    /// The number of the request that made it.
    #[n(12)]
    pub request: Option<u64>,
    /// Its place in the sequence of all copies.
    #[n(13)]
    pub order: Option<Moment>,
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct PoolVersion {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub token: Option<String>,
    /// Whether all its volumes are as they were at one instant.
    #[n(2)]
    pub consistent: bool,
}

#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct Tally {
    /// Its containers, apart from its manifest.
    #[n(0)]
    pub parts: u64,
    #[n(1)]
    pub data_sets: u64,
    #[n(2)]
    pub bytes: u64,
    /// What it should hold and could not be read.
    #[n(3)]
    pub omitted: u64,
    /// When the last data set had been read.
    #[n(4)]
    pub ended: Option<Moment>,
}

/// Under an image's id and the number of a part, that part's container.
#[derive(Encode, Decode)]
#[cbor(transparent)]
pub struct ImagePart(#[n(0)] pub Id);

/// What is written on the medium once an image is whole.
#[derive(Clone, Encode, Decode)]
pub struct Manifest {
    #[n(0)]
    pub image: Image,
    #[n(1)]
    pub setting: Setting,
}

/// What must be known of the place where an image was made to recover it.
#[derive(Clone, Default, Encode, Decode)]
pub struct Setting {
    /// The volumes of an aggregate that hold data sets; its others hold files.
    #[n(0)]
    pub catalog_volumes: Vec<String>,
    #[n(1)]
    pub groups: Vec<(String, GenerationGroup)>,
    /// The names and contents of the SMS files.
    #[n(2)]
    pub sms: Vec<(String, ByteVec)>,
    #[n(3)]
    pub instructions: String,
    /// The catalog's records of the data sets in a tree.
    #[n(4)]
    pub cataloged: Vec<(ByteVec, DataSetRecord)>,
}

impl Image {
    /// The number of the part that holds the manifest.
    pub const MANIFEST: u64 = u64::MAX;

    /// What tells which of two came first, whatever the clock did between them.
    pub fn order(&self) -> Moment {
        self.order.unwrap_or(self.created)
    }

    pub fn is_of_pool(&self, name: &str) -> bool {
        self.pool.as_ref().is_some_and(|pool| pool.name == name)
    }
}

impl fmt::Display for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { subject, class, number, .. } = self;
        match (self.kind, &self.pool) {
            (ImageKind::Aggregate, _) => write!(f, "VERSION {number} OF AGGREGATE {subject}"),
            (ImageKind::Control, _) => write!(f, "BACKUP {number} OF THE CONTROL DATA SETS"),
            (ImageKind::Tree, Some(pool)) => {
                write!(f, "VERSION {number} OF {subject} IN COPY POOL {}", pool.name)
            }
            _ => write!(f, "THE {class} DUMP OF {subject}"),
        }
    }
}

pub(super) fn part_key(part: Part) -> Vec<u8> {
    [&part.image.0[..], &part.number.to_be_bytes()].concat()
}

impl Ledger {
    /// The whole images for which `wanted` holds, newest first.
    pub fn images(&self, wanted: impl Fn(&Image) -> bool) -> Result<Vec<Image>> {
        let all = self.scan::<Image>(&[]).values();
        let wanted = all.filter(|image| {
            image.as_ref().map_or(true, |image| image.unfinished.is_none() && wanted(image))
        });
        let mut images: Vec<_> = wanted.collect::<Result<_>>()?;
        images.sort_by_key(|image| Reverse((image.order(), image.id)));
        Ok(images)
    }

    /// The images, whole or not, that hold markers and not their data.
    pub fn pinning_images(&self) -> Result<Vec<Image>> {
        let mut all: Vec<Image> = self.scan(&[]).values().collect::<Result<_>>()?;
        all.retain(|image| matches!(image.kind, ImageKind::Dump | ImageKind::Tree));
        Ok(all)
    }

    /// The containers of an image in order, the manifest last.
    pub fn parts(&self, image: Id) -> Result<Vec<Container>> {
        self.scan(&image.0)
            .values()
            .map(|part| part.and_then(|ImagePart(id)| self.container(id)))
            .collect()
    }

    pub fn part(&self, part: Part) -> Result<Option<Id>> {
        Ok(self.get(&part_key(part))?.map(|ImagePart(id)| id))
    }
}
