//! The versions of a copy pool that are on disk. Each volume's is a tree of plain files, in a
//! private directory of that volume or of a target.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arcd_parmlib::names::Volser;
use arcd_parmlib::quote::quoted;
use arcd_parmlib::recovery::Reflinks;
use arcd_storage::clock::{Clock, Moment, SystemClock};
use arcd_storage::container::Entry;
use arcd_storage::dasd::Label;
use arcd_storage::{Context, cds, disk};
use rustix::fs::{self, AtFlags};

use crate::archive::catalog::records;
use crate::archive::images::Pins;
use crate::archive::images::pool_trees::{MANIFEST, directory, holder, open_holder};
use crate::archive::ledger::{Image, Manifest, Tally};
use crate::archive::omissions;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::report::Mention;
use crate::foundation::rights::{Acting, Caller};
use crate::functions::coverage;
use crate::primary::attributes::{Handle, Status};
use crate::primary::dir::{self, Dir, Opener, shown};
use crate::primary::fill::{self, Filler, Supply};
use crate::primary::scope::Scope;
use crate::primary::source::{self, Options, Source};
use crate::primary::walk::{Found, Step, Walk};
use crate::primary::{Primary, marker, os};
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

/// A change is dated by a clock that may lag by this much.
pub const TICK: Duration = Duration::from_millis(20);
/// Past this many files with several names, further ones become separate files.
const MOST_LINKED_FILES: usize = 1_000_000;

/// A tree, as a volume.
pub fn view(hsm: &Hsm, image: &Image, volume: &Primary) -> Result<Arc<Primary>> {
    Ok(Primary::over(&volume.volser, directory(hsm, image)?, volume.holds_data_sets, hsm.site.id))
}

pub fn find(tree: &Primary, name: &Name) -> Result<Found> {
    let dir = Opener::new(Dir::open_root(&tree.root, false)?).open(name.parent_path())?;
    let status = dir
        .look_up(name.leaf())?
        .ok_or_else(|| Cause::Damaged.because("it has gone from the version"))?;
    Ok(Found { dir, name: name.clone(), status })
}

pub fn manifest(directory: &Path) -> Result<Manifest> {
    let path = directory.join(MANIFEST);
    Ok(cds::decode_value(&std::fs::read(&path).doing(|| format!("read {}", shown(&path)))?)?)
}

/// Checks that a tree has as many files and bytes as it was made with. It has no hashes.
pub fn check(hsm: &Hsm, image: &Image) -> Result<()> {
    let (root, volumes, mut found) = (directory(hsm, image)?, hsm.volumes(), (0, 0));
    manifest(&root)?;
    let Some(volume) = volumes.primary.get(image.subject.as_str()) else { return Ok(()) };
    for step in Walk::new(&Scope::whole(&view(hsm, image, volume)?, false), &Caller::daemon()) {
        match step {
            Step::DataSet(file) => {
                let source = Source::open(&file, Options { members: true, leased: false })?;
                found = (
                    found.0 + 1,
                    found.1 + source.entries.iter().map(|entry| entry.size).sum::<u64>(),
                );
            }
            Step::Failed(_, failure) => return Err(failure),
            Step::Directory(..) | Step::MountPoint(..) => {}
        }
    }
    let Tally { data_sets, bytes, .. } = image.tally;
    if found == (data_sets, bytes) {
        return Ok(());
    }
    Err(Cause::Damaged.because(format!(
        "it was made with {data_sets} file(s) of {bytes} bytes, and has {} of {}",
        found.0, found.1
    )))
}

/// The whole trees that lie on a volume, whether recorded or not.
pub fn discover(hsm: &Hsm, volser: &Volser) -> Vec<Image> {
    let paths =
        holder(hsm, volser.as_str()).ok().and_then(|pools| disk::list_directory(&pools).ok());
    let found = paths.iter().flatten().filter_map(|path| Some((path, manifest(path).ok()?.image)));
    found
        .filter(|(path, image)| directory(hsm, image).is_ok_and(|own| own == **path))
        .map(|(_, image)| image)
        .collect()
}

/// Makes a tree durable, and then says in it that it is whole.
pub fn seal(hsm: &Hsm, manifest: &Manifest, root: &Entry) -> Result<()> {
    let path = directory(hsm, &manifest.image)?;
    let dir = Dir::open_root(&path, false)?;
    Label::new(&manifest.image.subject, hsm.site.id).write(&*hsm.disk, &path)?;
    dir::sync(&*hsm.disk, std::iter::once(&dir), true)?;
    hsm.disk.replace_file(&path.join(MANIFEST), &cds::encode_value(manifest))?;
    Handle::Open(dir.as_fd()).apply(root, &mut Vec::new())?;
    dir.sync(&*hsm.disk)
}

/// Copies volumes into trees, and watches whether they keep still.
pub struct Copier<'a> {
    task: Task<'a>,
    filler: Filler<'a>,
    reflinks: Reflinks,
    /// Whether the applications have said that their open files are at rest.
    quiesced: bool,
    began: Moment,
    /// The first thing that may have changed since then.
    pub unsteady: Option<Name>,
}

/// A directory that is being copied.
struct Level {
    from: Found,
    to: Arc<Dir>,
}

impl<'a> Copier<'a> {
    pub fn new(task: Task<'a>, reflinks: Reflinks, quiesced: bool) -> Self {
        let began = SystemClock.now();
        std::thread::sleep(TICK);
        Self {
            task,
            filler: Filler::new(&*task.hsm.disk, Acting::Daemon, task.report()),
            reflinks,
            quiesced,
            began,
            unsteady: None,
        }
    }

    /// Whether blocks have been copied since the last call.
    pub fn take_copied(&mut self) -> bool {
        std::mem::take(&mut self.filler.copied)
    }

    fn watch(&mut self, name: &Name, source: &Source) {
        let has_changed = |status: &Status| {
            // Some file systems count in seconds, or in twos.
            let lag_nanos = if status.changed.nanos == 0 { 2_000_000_000 } else { 0 };
            Moment::from(status.changed).0.saturating_add(lag_nanos) > self.began.0
        };
        if self.unsteady.is_none()
            && (source.parts.iter().any(|part| has_changed(&part.status))
                || !source.is_unchanged()
                || (!self.quiesced && source.is_being_written()))
        {
            self.unsteady = Some(name.clone());
        }
    }

    /// Copies a volume, and returns the attributes of its root, which [`seal`] sets.
    pub fn copy(&mut self, volume: &Arc<Primary>, manifest: &mut Manifest) -> Result<Entry> {
        let (task, hsm, scope) = (self.task, self.task.hsm, Scope::whole(volume, false));
        Pins::add_later_copies(hsm, &volume.volser, &manifest.image)?;
        let root = fill::create_directory(
            &*hsm.disk,
            &open_holder(hsm, &manifest.image.class)?,
            manifest.image.id.to_string().as_bytes(),
        )?;
        let (mut levels, mut links, tally) =
            (Vec::<Level>::new(), HashMap::new(), &mut manifest.image.tally);
        for step in Walk::new(&scope, task.caller()) {
            task.check()?;
            tally.omitted +=
                u64::from(coverage::report(task, &scope, &step) == Some(omissions::Kind::Mount));
            let (found, is_directory) = match step {
                Step::Directory(found, _) => (found, true),
                Step::DataSet(found) if found.status.kind.is_some() => (found, false),
                Step::DataSet(_) | Step::MountPoint(..) => continue,
                Step::Failed(name, failure) => return Err(self.about(&name, &failure)),
            };
            while let Some(done) = levels.pop_if(|level| !level.from.name.contains(&found.name)) {
                self.close(&done)?;
            }
            let Some(parent) = levels.last().map(|level| Arc::clone(&level.to)) else {
                levels.push(Level { from: found, to: Arc::clone(&root) });
                continue;
            };
            if is_directory {
                levels.push(Level {
                    to: fill::create_directory(&*hsm.disk, &parent, found.leaf())?,
                    from: found,
                });
                continue;
            }
            if let Some(bytes) = self
                .data_set(&found, &parent, &mut links)
                .map_err(|failure| self.about(&found.name, &failure))?
            {
                (tally.data_sets, tally.bytes) = (tally.data_sets + 1, tally.bytes + bytes);
                task.done(&found.name, Mention::Quiet, bytes, 0);
                let record = records::of_data_set(hsm, &found.name)?;
                manifest
                    .setting
                    .cataloged
                    .extend(record.map(|record| (found.name.path.clone().into(), record)));
            }
        }
        tally.ended = Some(hsm.now());
        levels.iter().rev().try_fold(Entry::default(), |_, level| self.close(level))
    }

    fn about(&self, name: &Name, failure: &Failure) -> Failure {
        failure.cause.because(format!("{}: {failure}", quoted(&self.task.hsm.label(name))))
    }

    fn close(&mut self, level: &Level) -> Result<Entry> {
        let mut source = match Source::open_to_copy(&level.from, false) {
            Err(gone) if matches!(gone.cause, Cause::NotFound | Cause::Changed) => {
                self.unsteady.get_or_insert_with(|| level.from.name.clone());
                return Ok(Entry::default());
            }
            source => source?,
        };
        self.watch(&level.from.name, &source);
        if !level.from.name.path.is_empty() {
            self.filler.finish(Handle::Open(level.to.as_fd()), &source.entries[0])?;
        }
        Ok(source.entries.swap_remove(0))
    }

    /// Returns its size, unless it has gone.
    fn data_set(
        &mut self,
        found: &Found,
        to: &Arc<Dir>,
        links: &mut HashMap<u64, PathBuf>,
    ) -> Result<Option<u64>> {
        const ATTEMPTS: usize = 3;
        let (hsm, leaf) = (self.task.hsm, found.leaf());
        let _lock = hsm.locks.acquire(&found.name, || {});
        for _ in 0..ATTEMPTS {
            let Some(status) = found.dir.look_up(leaf)? else { return Ok(None) };
            let mut copy = || {
                let source = Source::open_to_copy(&Found { status, ..found.clone() }, true)?;
                // The birth time tells a file from one that has taken over its number meanwhile.
                let identity = source.parts[0].status.identity();
                let inode = source.entries[0]
                    .shared_inode
                    .map(|inode| crate::primary::attributes::mix(identity, inode));
                let first = inode.and_then(|inode| links.get(&inode));
                if first.is_none_or(|first| {
                    fs::linkat(fs::CWD, first, &**to, os(leaf), AtFlags::empty()).is_err()
                }) {
                    self.filler.fill(
                        to,
                        leaf,
                        &source.entries,
                        &mut Supply::Files(&source, self.reflinks),
                    )?;
                    links.extend(
                        inode
                            .filter(|_| links.len() < MOST_LINKED_FILES)
                            .map(|inode| (inode, to.path.join(os(leaf)))),
                    );
                }
                self.watch(&found.name, &source);
                Ok::<_, Failure>(source.entries.iter().map(|entry| entry.size).sum())
            };
            match copy() {
                Err(failure) if matches!(failure.cause, Cause::Changed | Cause::NotFound) => {
                    marker::discard(&*hsm.disk, to, leaf)?;
                }
                other => return other.map(Some),
            }
        }
        Err(source::changed())
    }
}
