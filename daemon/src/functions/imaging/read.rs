//! Lists what an image holds, from the indexes of its containers.

use arcd_storage::Error;
use arcd_storage::container::{self, Header, Locator, Member, Purpose, Reader};
use arcd_storage::crypto::Key;
use arcd_storage::medium::Source;

use crate::archive::ledger::{Container, Image, Manifest, Notes, StoredCopy};
use crate::archive::{Archive, media};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{CopyId, Name};
use crate::functions::salvage;
use crate::primary::marker;
use crate::queue::job::Task;

/// A data set in an image, or a directory of a tree.
pub struct Packed {
    pub name: Name,
    pub copy: StoredCopy,
    pub notes: Notes,
    pub shares: crate::archive::chunks::Shares,
    /// The number of a backup version.
    pub version: u32,
    /// The migration copy, if it is a marker.
    pub marker: Option<CopyId>,
}

impl Packed {
    pub fn of(member: &Member, header: &Header, locator: Locator) -> Result<Self> {
        let copy = StoredCopy::of(member, header, locator)?;
        // Media may come from anywhere.
        let is_plain =
            |part: &[u8]| part != b".." && part != b"." && !part.contains(&0) && !part.is_empty();
        let is_beneath =
            member.path.is_empty() || member.path.split(|&byte| byte == b'/').all(is_plain);
        let volser = member.volser.parse().ok().filter(|_| is_beneath);
        let volser =
            volser.ok_or_else(|| Error::damaged("a copy", "its name leads out of its volume"))?;
        let marker = member.entries[0].link_target.as_deref().and_then(marker::parse);
        Ok(Self {
            shares: crate::archive::chunks::Shares::of(member),
            name: Name { volser, path: member.path.clone() },
            copy,
            notes: Notes::of(member)?,
            version: member.version,
            marker,
        })
    }
}

/// All that a container was written with.
pub fn members(archive: &Archive, container: &Container) -> Result<Vec<Packed>> {
    let (contents, source) = media::inspect(archive, container)?;
    if let Some(tear) =
        contents.tear.filter(|_| contents.members.len() < container.members as usize)
    {
        return Err(tear.into());
    }
    let mut reader = Reader::new(source, archive.media.key_of(container)?);
    reader.will_list(&contents.members);
    let read = |locator: &Locator| {
        Packed::of(
            &*reader.member(locator).map_err(media::read_failure)?,
            &container.header,
            *locator,
        )
    };
    contents.members.iter().map(read).collect()
}

/// Gives `each` what an image holds. A part that cannot be read is reported, and the rest are read.
pub fn for_each(
    task: Task<'_>,
    image: &Image,
    mut each: impl FnMut(Packed) -> Result<()>,
) -> Result<()> {
    for part in
        task.hsm.ledger.parts(image.id)?.iter().filter(|part| part.header.purpose == Purpose::Image)
    {
        match members(task.hsm, part) {
            Ok(all) => all.into_iter().try_for_each(&mut each)?,
            Err(failure) if failure.cause == Cause::Damaged => {
                task.job.fail(&[], &format!("A PART OF {image}"), &failure);
            }
            Err(failure) => return Err(failure),
        }
    }
    Ok(())
}

/// The manifest that a container holds.
pub fn manifest(
    source: Box<dyn Source>,
    members: &[Locator],
    key: Option<Key>,
) -> Result<Manifest> {
    Ok(arcd_storage::decode(
        &salvage::only_member(source, members, key)?,
        "the manifest of an image",
    )?)
}

/// Reads an image back, and checks every frame.
pub fn verify(archive: &Archive, image: &Image) -> Result<()> {
    archive.ledger.parts(image.id)?.iter().try_for_each(|part| {
        let (contents, mut source) = media::inspect(archive, part)?;
        Ok(contents.tear.map_or_else(|| container::verify(&mut *source, &contents.members), Err)?)
    })
}
