//! The data of a file or a directory, for a caller who may read them.

use std::io::Write;
use std::os::unix::fs::FileExt;

use arcd_parmlib::names::AbsPath;
use arcd_parmlib::request::Which;
use arcd_storage::container::FileKind;

use super::directory::reach;
use super::not_there;
use crate::archive::ledger::{Gap, Item, Snapshot, StoredCopy, View};
use crate::archive::markers;
use crate::archive::snapshots::{self, Sight};
use crate::commands::Call;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{CopyId, Name};
use crate::foundation::rights::READ;
use crate::functions::snapshots::export;
use crate::primary::attributes::Status;
use crate::primary::marker;
use crate::primary::source::{Options, Source};
use crate::queue::Lane;

const CHUNK_BYTES: usize = 256 << 10;

/// Which data of a path are meant.
pub enum Edition {
    /// The file as it is now. A migrated one is read from its copy, and stays migrated.
    Present,
    Version(CopyId),
    Snapshot(Which),
}

/// Data that the caller has been found to be entitled to.
pub enum Contents {
    Resident(Box<Source>),
    Copy(Box<StoredCopy>),
    /// All at and below a name, as a tar archive.
    Tree(Name, Box<Snapshot>),
}

fn of_copy(copy: StoredCopy) -> Result<Contents> {
    (copy.kind == FileKind::Regular).then(|| Contents::Copy(copy.into())).ok_or_else(not_regular)
}

fn not_regular() -> crate::foundation::failure::Failure {
    Cause::Unsupported.because("it is no regular file; download it from a snapshot, as an archive")
}

fn check_lane(call: Call<'_>, lane: Lane) -> Result<()> {
    let config = call.daemon.config();
    let is_off = lane == Lane::Recover && !config.settings.backup_enabled();
    lane.hold(&config).or_else(|| is_off.then(crate::functions::backup_is_off)).map_or(Ok(()), Err)
}

fn present(call: Call<'_>, path: &AbsPath) -> Result<Contents> {
    let (_, place) = reach(call, path)?;
    let found = place.found.as_ref().ok_or_else(not_there)?;
    if let Some(id) = marker::of(found) {
        let record = markers::entitled_record(call.daemon, found, id).ok();
        let copy = record
            .map(|(_, migration)| migration.copy)
            .filter(|copy| markers::may_read(call.caller, copy, &place));
        let copy = copy.ok_or_else(not_there)?;
        return check_lane(call, Lane::Recall).and_then(|()| of_copy(copy));
    }
    // Opening a file disturbs whoever has a lease on it, so the right to it is checked before too.
    if !crate::archive::catalog::is_visible(call.daemon, call.caller, found) {
        return Err(not_there());
    } else if !found.status.is(FileKind::Regular) {
        return Err(not_regular());
    }
    let source = Source::open(found, Options { members: false, leased: false })?;
    let may_read = call.caller.may(READ, &source.entries[0].permissions);
    may_read
        .then(|| Contents::Resident(source.into()))
        .ok_or_else(|| crate::foundation::rights::denied("read it"))
}

impl Contents {
    pub fn find(call: Call<'_>, path: &AbsPath, edition: &Edition) -> Result<Self> {
        let daemon = call.daemon;
        crate::archive::hosts::refresh(daemon)?;
        match edition {
            Edition::Present => present(call, path),
            Edition::Version(id) => {
                check_lane(call, Lane::Recover)?;
                let (name, place) = reach(call, path)?;
                let versions = daemon.ledger.versions(&name, &daemon.ledger.backup_set(&name)?)?;
                let mut copies = versions.into_iter().map(|version| version.copy);
                let copy = copies
                    .find(|copy| copy.id() == *id && markers::may_read(call.caller, copy, &place));
                of_copy(copy.ok_or_else(not_there)?)
            }
            Edition::Snapshot(which) => {
                check_lane(call, Lane::Recover)?;
                let name = snapshots::name_of_path(daemon, path)?;
                let snapshot = snapshots::choose(daemon, call.caller, &name, which)?;
                let sight = Sight::new(daemon, call.caller, &snapshot);
                let entry = sight.existing(&name)?;
                if entry.saved().is_some_and(|own| own.kind == FileKind::Regular) {
                    return of_copy(sight.version(&entry)?.copy);
                }
                Ok(Self::Tree(name, snapshot.clone().into()))
            }
        }
    }

    /// The number of names that an archive would lack, and the paths of the first `most`.
    pub fn gaps(&self, call: Call<'_>, most: usize) -> Result<(u64, Vec<Vec<u8>>)> {
        let (mut count, mut paths) = (0, Vec::new());
        let Self::Tree(name, snapshot) = self else { return Ok((count, paths)) };
        for row in Sight::new(call.daemon, call.caller, snapshot).visit(name)? {
            let (name, entry) = row?;
            if entry.is_lost || (entry.saved().is_none() && entry.item != Item::Gap(Gap::Excluded))
            {
                count += 1;
                paths.extend((paths.len() < most).then(|| call.daemon.path_of(&name)));
            }
        }
        Ok((count, paths))
    }

    /// Writes the data. It fails if an archive lacks more names than the caller has been told of, or
    /// if a resident file changes meanwhile.
    pub fn write(&self, call: Call<'_>, known_gaps: u64, out: &mut dyn Write) -> Result<()> {
        match self {
            Self::Copy(copy) => export::contents(call.daemon, copy, out),
            Self::Resident(source) => write_resident(source, out),
            Self::Tree(name, snapshot) => {
                let (sight, mut gaps, mut last) =
                    (Sight::new(call.daemon, call.caller, snapshot), 0, String::new());
                export::tar(&sight, name, out, &mut |why| (gaps, last) = (gaps + 1, why))?;
                if gaps > known_gaps { Err(Cause::NoCopy.because(last)) } else { Ok(()) }
            }
        }
    }
}

fn write_resident(source: &Source, out: &mut dyn Write) -> Result<()> {
    let part = &source.parts[0];
    let Some(file) = &part.file else { return Ok(()) };
    let (mut buffer, mut offset) = (vec![0; CHUNK_BYTES], 0);
    loop {
        let length = file.read_at(&mut buffer, offset)?;
        // Checked after each read, so that a file which keeps growing is not followed for ever.
        if Status::of(&**file)?.stamp() != part.status.stamp() {
            return Err(Cause::Changed.because("it was changed while it was read"));
        } else if length == 0 {
            return Ok(());
        }
        out.write_all(&buffer[..length])?;
        offset += length as u64;
    }
}
