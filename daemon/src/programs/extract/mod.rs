//! `arcd extract`: gets files out of containers and tapes, with no site and no daemon.

mod holders;
mod snapshots;

pub use self::snapshots::ExtractedSnapshot;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arcd_parmlib::quote::{printable, quoted};
use arcd_storage::clock::Moment;
use arcd_storage::container::{
    self, Base, Contents, Entry, FileKind, Header, Holders, Lender, Locator, Purpose, Reader,
};
use arcd_storage::dasd::FileSource;
use arcd_storage::disk::{self, Disk, ReadOnlyDisk, RealDisk};
use arcd_storage::keyring::Keyring;
use arcd_storage::medium::Source;
use arcd_storage::parity::Mending;
use arcd_storage::tape::{Segment, Survey};
use arcd_storage::{Context, Id};
use rustix::fs::RenameFlags;

use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::{self, CopyId, Name};
use crate::foundation::report::Report;
use crate::foundation::rights::Acting;
use crate::functions::imaging::Packed;
use crate::functions::salvage::Rewraps;
use crate::primary::attributes::Handle;
use crate::primary::dir::{self, Dir, Opener, shown};
use crate::primary::fill::{Filler, Supply};
use crate::primary::{marker, os};

/// A data set that was found.
#[derive(Debug, serde::Serialize)]
pub struct Extracted {
    /// Its volume, and its path there, quoted as in a command.
    pub name: String,
    /// The id of the copy.
    pub copy: String,
    /// Why the copy was made.
    pub purpose: &'static str,
    /// The size of its data.
    pub size_bytes: u64,
    /// When the copy was made.
    pub copied: String,
    /// Whether it is only a marker, whose data lie in another container.
    pub marker: bool,
    /// Where it has been put, if anywhere.
    pub written: Option<String>,
}

enum Origin {
    File(PathBuf),
    Tape(Vec<Segment>),
}

fn open_file(path: &Path) -> arcd_storage::Result<Box<dyn Source>> {
    Ok(Mending::around(
        FileSource::open(path.into())?,
        path.metadata().map_or(0, |metadata| metadata.len()),
    ))
}

struct Extractor<'a> {
    survey: Survey,
    keys: &'a Keyring,
    holders: Holders<holders::Given<'a>>,
    opener: Option<Opener>,
    /// Where a version may find its bases.
    containers: &'a [(Header, &'a Origin, u64)],
    /// The directories of trees, which get their attributes at the end.
    directories: BTreeMap<Vec<u8>, Entry>,
    /// The copies of a snapshot that have not been met yet. Without it every copy is taken.
    wanted: Option<snapshots::Wanted>,
    each: &'a mut dyn FnMut(Result<Extracted, String>),
}

/// Reads `files`, and with `to` puts each data set at `to/VOLSER/PATH`. The newest copy of a name
/// gets that name, and any other gets its id added; nothing is overwritten. `each` is told of each
/// data set and each fault.
///
/// # Errors
/// If `to` cannot be created or synced.
pub fn extract(
    files: &[PathBuf],
    to: Option<&Path>,
    keys: &Path,
    each: &mut dyn FnMut(Result<Extracted, String>),
) -> anyhow::Result<()> {
    with_containers(files, to, keys, each, |extractor| Ok(extractor.everything()))
}

/// Like [`extract`], for the files of one snapshot. `id` may be its first digits, or `LATEST`.
///
/// # Errors
/// As for [`extract`], or if the snapshot is not among these containers.
pub fn extract_snapshot(
    files: &[PathBuf],
    id: &str,
    to: Option<&Path>,
    keys: &Path,
    each: &mut dyn FnMut(Result<Extracted, String>),
) -> anyhow::Result<()> {
    with_containers(files, to, keys, each, |extractor| {
        extractor.wanted = Some(extractor.wanted_by(id)?);
        extractor.everything();
        for (copy, names) in extractor.wanted.take().into_iter().flatten() {
            names.iter().for_each(|name| {
                (extractor.each)(Err(format!(
                    "{}: its copy, {copy}, is in none of these containers",
                    snapshots::shown(name)
                )));
            });
        }
        Ok(())
    })
}

/// The snapshots that `files` have the records of, oldest first. `failed` is told of each fault.
pub fn list_snapshots(
    files: &[PathBuf],
    keys: &Path,
    failed: &mut dyn FnMut(String),
) -> Vec<ExtractedSnapshot> {
    let mut each =
        |found: Result<Extracted, String>| found.err().into_iter().for_each(&mut *failed);
    with_containers(files, None, keys, &mut each, |extractor| Ok(extractor.segments().describe()))
        .unwrap_or_default()
}

/// Runs `work` with the containers in `files`, the newest first.
fn with_containers<T>(
    files: &[PathBuf],
    to: Option<&Path>,
    keys: &Path,
    each: &mut dyn FnMut(Result<Extracted, String>),
    work: impl FnOnce(&mut Extractor<'_>) -> Result<T>,
) -> anyhow::Result<T> {
    let root = to
        .map(|to| {
            disk::create_private_directory(to)
                .map_err(Failure::from)
                .and_then(|()| Dir::open_root(to, false))
        })
        .transpose()?;
    let keys = Keyring::new(keys.to_owned(), Arc::new(ReadOnlyDisk));
    let mut extractor = Extractor {
        survey: Survey::default(),
        keys: &keys,
        holders: Holders::new(holders::Given::new(&[], &keys)),
        opener: root.clone().map(Opener::new),
        containers: &[],
        directories: BTreeMap::new(),
        wanted: None,
        each,
    };
    let mut origins = Vec::new();
    let (devices, files): (Vec<_>, Vec<_>) =
        files.iter().cloned().partition(|path| arcd_storage::tape::is_device(path));
    if !devices.is_empty() {
        let faults = extractor.survey.add_devices(&devices, super::attendant::on_terminal());
        faults.iter().for_each(|fault| (extractor.each)(Err(fault.to_string())));
    }
    for path in &files {
        match path.extension() {
            Some(ending) if ending.eq_ignore_ascii_case("aws") => extractor
                .survey
                .add(path)
                .unwrap_or_else(|fault| (extractor.each)(Err(fault.to_string()))),
            _ => origins.push((
                Origin::File(path.clone()),
                path.metadata().map_or(0, |metadata| metadata.len()),
            )),
        }
    }
    origins.extend(
        extractor
            .survey
            .containers()
            .into_iter()
            .map(|segments| (segments.iter().map(|segment| segment.length).sum(), segments))
            .map(|(length, segments)| (Origin::Tape(segments), length)),
    );
    let mut containers = Vec::new();
    for (origin, length) in &origins {
        let header = extractor
            .open(origin)
            .and_then(|mut source| Ok(container::header(&mut *source, *length)?));
        containers.extend(extractor.check(header).map(|header| (header, origin, *length)));
    }
    containers.sort_by_key(|(header, ..)| header.container);
    let mut rewraps = Rewraps::default();
    for (_, origin, length) in
        containers.iter().filter(|(header, ..)| header.purpose == Purpose::Keys)
    {
        let record = extractor
            .open(origin)
            .and_then(|source| crate::functions::salvage::key_record(source, *length));
        rewraps.add(extractor.check(record).unwrap_or_default());
    }
    containers.retain(|(header, ..)| !matches!(header.purpose, Purpose::Keys | Purpose::Manifest));
    for (header, ..) in &mut containers {
        *header = rewraps.applied(header, extractor.keys);
    }
    // A dump of a copy pool is as old as the version that it was made from.
    containers.sort_by_cached_key(|(header, origin, length)| {
        Reverse((extractor.age(header, origin, *length).ok().flatten(), header.container))
    });
    let done = work(&mut Extractor {
        containers: &containers,
        holders: Holders::new(holders::Given::new(&containers, &keys)),
        each: &mut *extractor.each,
        ..extractor
    })?;
    dir::sync(&RealDisk, root.iter(), true)?;
    Ok(done)
}

impl Extractor<'_> {
    fn everything(&mut self) {
        let (containers, mut markers) = (self.containers, Vec::new());
        for (header, origin, length) in containers {
            let read = self.container(header, origin, *length);
            markers.push(self.check(read).unwrap_or_default());
        }
        // A marker leads nowhere here, so it gets only a name that no data wants.
        for ((header, origin, _), markers) in
            containers.iter().zip(markers).filter(|(_, markers)| !markers.is_empty())
        {
            let read = self.members(header, origin, &markers);
            self.check(read);
        }
        self.finish();
    }

    fn check<T>(&mut self, outcome: Result<T>) -> Option<T> {
        outcome.map_err(|failure| (self.each)(Err(printable(failure.text.as_bytes())))).ok()
    }

    fn open(&self, origin: &Origin) -> Result<Box<dyn Source>> {
        match origin {
            Origin::File(path) => Ok(open_file(path)?),
            Origin::Tape(segments) => Ok(Mending::around(
                self.survey.open(segments),
                segments.iter().map(|segment| segment.length).sum(),
            )),
        }
    }

    fn contents(
        &self,
        header: &Header,
        origin: &Origin,
        length: u64,
    ) -> Result<(Contents, Reader)> {
        let mut source = self.open(origin)?;
        let contents = container::inspect(&mut *source, length, |_| {
            crate::functions::salvage::key_of(header, self.keys)
        })?;
        Ok((contents, Reader::new(source, crate::functions::salvage::key_of(header, self.keys)?)))
    }

    fn lender(&self, base: &Base) -> Result<Lender> {
        let open = |(header, origin, length): &(Header, &Origin, u64)| {
            let (contents, mut reader) = self.contents(header, origin, *length).ok()?;
            let locator =
                contents.members.iter().find(|locator| locator.ordinal == base.ordinal)?;
            reader.member(locator).ok().map(|member| Lender::new(reader, member, locator))
        };
        let found = self
            .containers
            .iter()
            .filter(|(header, ..)| header.stream == base.stream)
            .find_map(open);
        found.ok_or_else(|| {
            Cause::NoCopy.because(format!(
                "it has only what changed since copy {}; give that container too",
                CopyId::from(base)
            ))
        })
    }

    /// When the first copy in a container was made.
    fn age(&self, header: &Header, origin: &Origin, length: u64) -> Result<Option<Moment>> {
        let (contents, mut reader) = self.contents(header, origin, length)?;
        contents.members.first().map(|first| Ok(reader.member(first)?.copied)).transpose()
    }

    /// Extracts all but the markers, and returns those.
    fn container(&mut self, header: &Header, origin: &Origin, length: u64) -> Result<Vec<Locator>> {
        let (contents, mut reader) = self.contents(header, origin, length)?;
        let (markers, data): (Vec<_>, Vec<_>) = contents.members.into_iter().partition(|locator| {
            reader.member(locator).is_ok_and(|member| {
                Packed::of(&member, header, *locator).is_ok_and(|packed| packed.marker.is_some())
            })
        });
        self.members(header, origin, &data)?;
        self.check(contents.tear.map_or(Ok(()), |tear| Err(tear.into())));
        Ok(markers)
    }

    fn members(&mut self, header: &Header, origin: &Origin, members: &[Locator]) -> Result<()> {
        let mut reader =
            Reader::new(self.open(origin)?, crate::functions::salvage::key_of(header, self.keys)?);
        for locator in members {
            let names = self.names_of(&mut reader, header, locator);
            for name in self.check(names).unwrap_or_default() {
                let found = self.member(&mut reader, header, locator, &name);
                if let Some(found) = self.check(found).flatten() {
                    (self.each)(Ok(found));
                }
            }
        }
        Ok(())
    }

    /// The names that a member is to get.
    fn names_of(
        &mut self,
        reader: &mut Reader,
        header: &Header,
        locator: &Locator,
    ) -> Result<Vec<Name>> {
        let Packed { name, copy, .. } = Packed::of(&*reader.member(locator)?, header, *locator)?;
        Ok(match &mut self.wanted {
            Some(_) if crate::archive::ledger::is_lent_name(&name) => Vec::new(),
            Some(wanted) => wanted.remove(&copy.id()).unwrap_or_default(),
            None if crate::archive::snapshots::segments::is_segment(&name)
                || crate::archive::ledger::is_lent_name(&name) =>
            {
                Vec::new()
            }
            None => vec![name],
        })
    }

    fn member(
        &mut self,
        reader: &mut Reader,
        header: &Header,
        locator: &Locator,
        name: &Name,
    ) -> Result<Option<Extracted>> {
        let member = reader.member(locator)?;
        let Packed { copy, notes, .. } = Packed::of(&member, header, *locator)?;
        let path = name::join(name.volser.as_str().as_bytes(), &name.path);
        if copy.kind == FileKind::Directory
            && member.entries.len() == 1
            && notes.cataloged.is_none()
        {
            self.directories.entry(path).or_insert_with(|| member.entries[0].clone());
            return Ok(None);
        }
        let lenders: Result<_> = member
            .bases()
            .iter()
            .filter(|_| self.opener.is_some())
            .map(|base| self.lender(base))
            .collect();
        let write = |opener: &mut Opener| {
            reader.lend(lenders?);
            let (dir, report) = (enter(opener, name::split(&path).0)?, Report::default());
            let mut leaf = name.leaf().to_vec();
            if dir.look_up(&leaf)?.is_some() {
                leaf =
                    [&leaf[..leaf.len().min(200)], format!(".{}", copy.id()).as_bytes()].concat();
            }
            if dir.look_up(&leaf)?.is_none() {
                let hidden = marker::hidden_fill(Id::generate(), 0, None);
                let filled = Filler::new(&RealDisk, Acting::Daemon, &report).fill(
                    &dir,
                    &hidden,
                    &member.entries,
                    &mut Supply::Copy(&mut match member.sharing {
                        Some(_) => {
                            self.holders.data((header.stream, header.container), &member, locator)
                        }
                        None => reader.data(&member, locator),
                    }),
                );
                filled
                    .and_then(|_| {
                        Ok(RealDisk
                            .rename(dir.at(&hidden), dir.at(&leaf), RenameFlags::NOREPLACE)
                            .doing(|| "give it its name")?)
                    })
                    .inspect_err(|_| drop(marker::discard(&RealDisk, &dir, &hidden)))?;
            }
            Ok(shown(&dir.path.join(os(&leaf))))
        };
        let written = self.opener.as_mut().map(write).transpose().map_err(|failure: Failure| {
            failure.cause.because(format!("{}: {failure}", quoted(&path)))
        })?;
        let purpose = match header.purpose {
            Purpose::Migration => "migration",
            Purpose::Backup => "backup",
            _ => "image",
        };
        let copied =
            jiff::Timestamp::from_second(copy.copied.seconds()).unwrap_or_default().to_string();
        Ok(Some(Extracted {
            name: quoted(&path),
            copy: copy.id().to_string(),
            purpose,
            size_bytes: copy.size,
            copied,
            marker: member
                .entries
                .first()
                .and_then(|whole| marker::parse(whole.link_target.as_ref()?))
                .is_some(),
            written,
        }))
    }

    fn finish(&mut self) {
        let Some(mut opener) = self.opener.take() else { return };
        for (path, entry) in std::mem::take(&mut self.directories).iter().rev() {
            let finished = enter(&mut opener, path)
                .and_then(|dir| Handle::Open(dir.as_fd()).apply(entry, &mut Vec::new()));
            self.check(finished);
        }
    }
}

/// Opens a directory, creating what is missing for its owner alone.
fn enter(opener: &mut Opener, path: &[u8]) -> Result<Arc<Dir>> {
    opener.open_or(path, |parent, missing, _| {
        let leaf = name::split(missing).1;
        rustix::fs::mkdirat(&**parent, os(leaf), rustix::fs::Mode::RWXU)
            .doing(|| format!("create {}", quoted(missing)))?;
        parent.child(leaf)
    })
}
