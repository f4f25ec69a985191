//! What RECALL and RECOVER share: fill hidden files from copies, sync them, and move them in.
//!
//! Wanted copies are gathered and sorted by where they lie. Then, a batch at a time, this thread
//! prepares them and a helper for each core fills them, while another thread syncs, places and records the
//! batch before.

mod parents;
mod place;
mod prepare;
mod preview;
mod target;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use arcd_parmlib::messages;
use arcd_parmlib::recovery::Reflinks;
use arcd_storage::container::{Digest, Entry, FileKind};
use arcd_storage::tape::Urgency;
use arcd_storage::{Context, Id};
use parking_lot::Mutex;
use rustix::fs::AtFlags;

use self::prepare::Preparer;
use crate::archive::ledger::{DataSetRecord, Intent, StoredCopy, View};
use crate::archive::media::{self, CopyReader};
use crate::archive::mover::pipeline;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::locks::Lock;
use crate::foundation::name::Name;
use crate::foundation::report::Mention;
use crate::foundation::rights::Acting;
use crate::functions::imaging;
use crate::primary::attributes::{Handle, Status};
use crate::primary::dir::{Dir, SYNCED_SINGLY};
use crate::primary::fill::{Filled, Filler, Supply};
use crate::primary::source::{self, Options, Source};
use crate::primary::{Primary, marker, os};
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

pub use self::preview::Preview;
pub use self::target::{Root, Spot, Target};

const MOST_GATHERED: usize = 50_000;
const BATCH_FILES: usize = 4096;
const BATCH_BYTES: u64 = 256 << 20;
/// Past this many files with several names, further ones come back as separate files.
const MOST_LINKED_FILES: usize = 1_000_000;
/// Fewer files and bytes than these are not worth a second thread.
const SHARED_FILES: usize = 32;
const SHARED_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placing {
    OverMarker,
    /// Whatever has the name is left alone (invariant 3).
    Create,
    Replace,
    /// Only make sure that a directory exists.
    Directory,
    /// Give a directory its attributes, if it was just created or if `replace`.
    Attributes {
        replace: bool,
    },
}

/// What a copy is, and so what is recorded and said once it is in place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Recall,
    /// The data set moves to another volume, and its marker goes.
    RecallElsewhere,
    /// The data set stays migrated.
    Fetch,
    Version {
        unserialized: bool,
        stamp: Option<u64>,
    },
    /// Only a marker of the copy is made.
    Marker,
}

pub struct Want<'a> {
    pub task: Task<'a>,
    pub name: Name,
    pub mention: Mention,
    pub copy: StoredCopy,
    pub to: Spot,
    pub placing: Placing,
    pub as_caller: bool,
    pub origin: Origin,
    /// The catalog's record that a version had.
    pub cataloged: Option<Box<DataSetRecord>>,
    /// The version of a copy pool that has the file under its name. Then `copy` only describes it.
    pub tree: Option<(Arc<Primary>, Reflinks)>,
}

/// What the names of one file have in common.
type LinkKey = (u64, Digest, [u8; 16]);
/// Where each file with several names has been restored first.
type Links = Mutex<HashMap<LinkKey, Option<(Spot, Status)>>>;

impl<'a> Want<'a> {
    fn acting(&self) -> Result<Acting<'a>> {
        if self.as_caller { Acting::as_caller(self.task.caller()) } else { Ok(Acting::Daemon) }
    }

    fn link_key(&self) -> Option<LinkKey> {
        Some((self.copy.shared_inode?, self.copy.digest, self.copy.shape))
    }
}

/// A want whose directory is open and whose name is locked.
struct Item<'a> {
    want: Want<'a>,
    acting: Acting<'a>,
    dir: Arc<Dir>,
    /// What has the name now.
    existing: Option<Status>,
    /// Another name of the same file that is in place already.
    link: Option<(Arc<Dir>, Vec<u8>, Status)>,
    _lock: Option<Lock<'a>>,
}

impl Item<'_> {
    fn leaf(&self) -> &[u8] {
        crate::foundation::name::split(&self.want.to.path).1
    }

    fn hidden(&self, intent: Id, index: usize) -> Vec<u8> {
        marker::hidden_fill(
            intent,
            index,
            (self.want.placing == Placing::OverMarker).then(|| self.want.copy.id()),
        )
    }
}

/// A hidden file, and what could not be restored of it.
type Outcome = Result<(Filled, Vec<String>)>;

struct Batch<'a> {
    intent: Id,
    items: Vec<(Item<'a>, Outcome)>,
    /// Dropped once the batch is in place, for whoever waits on that.
    placed: Option<crossbeam_channel::Sender<()>>,
}

pub struct Restorer<'a, 's> {
    hsm: &'a Hsm,
    gathered: Vec<Want<'a>>,
    /// Further names of files that have not been placed yet.
    later_names: Vec<Want<'a>>,
    /// Where the containers of those lie on tape, if they do.
    tape_orders: HashMap<Id, Option<(Id, u64)>>,
    preparer: Preparer<'a>,
    items: Vec<Item<'a>>,
    links: &'s Links,
    send: &'s dyn Fn(Batch<'a>),
}

/// Restores what `gather` adds, and returns when all of it is in place or has failed.
pub fn run<'a, T>(hsm: &'a Hsm, gather: impl FnOnce(&mut Restorer<'a, '_>) -> T) -> T {
    let (links, mut result) = (Links::default(), None);
    pipeline(
        |send| {
            let (gathered, later_names, tape_orders, items) = Default::default();
            let preparer = Preparer::new(hsm);
            let mut restorer = Restorer {
                hsm,
                gathered,
                later_names,
                tape_orders,
                preparer,
                items,
                links: &links,
                send,
            };
            let gathered = gather(&mut restorer);
            restorer.drain();
            result = Some((gathered, restorer.preparer.unlocked));
        },
        |batches| batches.for_each(|batch| place::finish(hsm, batch, &links)),
    );
    let (gathered, unlocked) = result.expect("the pipeline runs its producer");
    unlocked.lock_again(hsm);
    gathered
}

impl<'a> Restorer<'a, '_> {
    pub fn add(&mut self, want: Want<'a>) {
        if want.placing == Placing::Directory {
            return self
                .preparer
                .directory(&want)
                .unwrap_or_else(|failure| want.task.fail(&want.name, &failure));
        }
        if self.tape_order(&want).is_some() && !want.task.may_read_tape() {
            return;
        }
        want.task.report().found(want.copy.size);
        let is_later_name = want.link_key().is_some_and(|key| {
            let mut links = self.links.lock();
            let known = links.contains_key(&key);
            if !known && links.len() < MOST_LINKED_FILES {
                links.insert(key, None);
            }
            known
        });
        if is_later_name { &mut self.later_names } else { &mut self.gathered }.push(want);
        if self.gathered.len() + self.later_names.len() >= MOST_GATHERED {
            self.drain();
        }
    }

    fn tape_order(&mut self, want: &Want<'_>) -> Option<(Id, u64)> {
        let copy = Some(&want.copy).filter(|_| want.origin != Origin::Marker)?;
        let look_up = || media::tape_order(&self.hsm.ledger.container(copy.container).ok()?);
        *self.tape_orders.entry(copy.container).or_insert_with(look_up)
    }

    fn drain(&mut self) {
        self.later_names.iter().for_each(|want| self.preparer.note_if_in_place(want, self.links));
        let gathered = std::mem::take(&mut self.gathered);
        self.restore(gathered);
        if !self.later_names.is_empty() {
            let (placed, wait) = crossbeam_channel::bounded(0);
            (self.send)(Batch { intent: Id::default(), items: Vec::new(), placed: Some(placed) });
            let _ = wait.recv();
            let later_names = std::mem::take(&mut self.later_names);
            self.restore(later_names);
        }
        self.tape_orders.clear();
    }

    fn restore(&mut self, mut wants: Vec<Want<'a>>) {
        wants.sort_by_cached_key(|want| {
            (self.tape_order(want), want.copy.container, want.copy.locator.ordinal)
        });
        // Several tasks may each have two batches of directories open.
        let most_dirs = (source::descriptor_limit() / 64).clamp(4, 512);
        let (mut bytes, mut dirs) = (0, 0);
        for want in wants {
            if !matches!(want.placing, Placing::Attributes { .. }) && want.task.must_stop() {
                continue;
            }
            let locked =
                want.to.name().filter(|_| !matches!(want.placing, Placing::Attributes { .. }));
            let lock = locked.map(|name| self.hsm.locks.acquire(&name, || self.fill()));
            let (task, name) = (want.task, want.name.clone());
            match self.preparer.item(want, lock, self.links) {
                Ok(Some(item)) => {
                    dirs += usize::from(
                        self.items.last().is_none_or(|last| !Arc::ptr_eq(&last.dir, &item.dir)),
                    );
                    bytes += item.want.copy.size;
                    self.items.push(item);
                }
                Ok(None) => {}
                Err(failure) => task.fail(&name, &failure),
            }
            if self.items.len() >= BATCH_FILES || bytes >= BATCH_BYTES || dirs >= most_dirs {
                (bytes, dirs) = (0, 0);
                self.fill();
            }
        }
        self.fill();
    }

    /// Fills the prepared items and passes them on.
    fn fill(&mut self) {
        let (hsm, items) = (self.hsm, std::mem::take(&mut self.items));
        if items.is_empty() {
            return;
        }
        // A tape is read from start to end, by one thread.
        let on_tape = items.iter().any(|item| self.tape_order(&item.want).is_some());
        let intent = Id::generate();
        let noted = OnceLock::new();
        let keep_open = items.len() <= SYNCED_SINGLY;
        let fill_run = |(first, run): (usize, &[Item<'a>])| -> Vec<Outcome> {
            let mut copy_reader = CopyReader::new(hsm, Urgency::Recall).planning(
                run.iter()
                    .filter(|item| item.want.origin != Origin::Marker)
                    .map(|item| &item.want.copy),
            );
            // While the intent is being synced.
            if let Some(Item { want, .. }) =
                run.first().filter(|item| !on_tape && item.want.origin == Origin::Recall)
            {
                copy_reader.prefetch(&want.copy);
            }
            let noted: &Result<()> = noted.wait();
            let fill = |(index, item): (usize, &Item<'_>)| {
                noted.clone()?;
                let mut outcome = fill_one(&mut copy_reader, item, &item.hidden(intent, index))?;
                outcome.0.file.take_if(|_| !keep_open);
                Ok(outcome)
            };
            (first..).zip(run).map(fill).collect()
        };
        let outcomes: Vec<_> = std::thread::scope(|threads| {
            let _release = Release(&noted);
            let runs = if on_tape { vec![(0, &items[..])] } else { share_out(&items) };
            let helpers: Vec<_> =
                runs.into_iter().map(|run| threads.spawn(move || fill_run(run))).collect();
            noted.get_or_init(|| note_intent(hsm, intent, &items));
            let join = |helper: std::thread::ScopedJoinHandle<'_, _>| {
                helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            helpers.into_iter().flat_map(join).collect()
        });
        (self.send)(Batch {
            intent,
            items: items.into_iter().zip(outcomes).collect(),
            placed: None,
        });
    }
}

/// Lets the helpers that wait for an intent go, if a panic has kept it from being noted.
struct Release<'a>(&'a OnceLock<Result<()>>);

impl Drop for Release<'_> {
    fn drop(&mut self) {
        self.0.get_or_init(|| Err(Cause::Io.because("arcd could not start a thread")));
    }
}

/// Divides items into a run for each core, of about equal cost. Returns each with its first index.
fn share_out<'i, 'a>(items: &'i [Item<'a>]) -> Vec<(usize, &'i [Item<'a>])> {
    /// Creating a file costs about as much as writing this many bytes.
    const FILE_BYTES: u64 = 64 << 10;
    let bytes: u64 = items.iter().map(|item| item.want.copy.size).sum();
    let cores = if items.len() < SHARED_FILES && bytes < SHARED_BYTES { 1 } else { cores() };
    let share = (bytes + FILE_BYTES * items.len() as u64).div_ceil(cores);
    let (mut runs, mut first, mut cost) = (Vec::new(), 0, 0);
    for (index, item) in items.iter().enumerate() {
        cost += item.want.copy.size + FILE_BYTES;
        if cost >= share || index + 1 == items.len() {
            runs.push((first, &items[first..=index]));
            (first, cost) = (index + 1, 0);
        }
    }
    runs
}

fn cores() -> u64 {
    const MOST: u64 = 8;
    std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64).min(MOST)
}

fn note_intent(hsm: &Hsm, id: Id, items: &[Item<'_>]) -> Result<()> {
    let recalls = items.iter().filter(|item| item.want.origin == Origin::Recall);
    let recalling = recalls.map(|item| item.want.copy.id().key().into()).collect();
    let going = |origin| {
        let wants = items.iter().map(|item| &item.want).filter(|want| want.origin == origin);
        Some(
            wants
                .filter_map(|want| {
                    Some((want.copy.id().key().into(), want.to.name()?.key().into()))
                })
                .collect(),
        )
    };
    let (moving, marking) = (going(Origin::RecallElsewhere), going(Origin::Marker));
    let intent =
        Intent { recalling, moving, marking, ..hsm.filling(items.iter().map(|item| &item.dir)) };
    hsm.ledger.commit(|tx| Ok(tx.put(&id.0, &intent)))
}

fn fill_one(copy_reader: &mut CopyReader<'_>, item: &Item<'_>, hidden: &[u8]) -> Outcome {
    let Item { want, dir, acting, .. } = item;
    let disk = &*want.task.hsm.disk;
    let mut filler = Filler::new(disk, *acting, want.task.report());
    let in_tree = |tree: &Primary, members| {
        Source::open(&imaging::tree::find(tree, &want.name)?, Options { members, leased: false })
    };
    if matches!(want.placing, Placing::Attributes { .. }) {
        let entry = match &want.tree {
            Some((tree, _)) => in_tree(tree, false)?.entries.swap_remove(0),
            None => copy_reader.fetch(&want.copy)?.0.entries[0].clone(),
        };
        let status = filler.finish(Handle::Open(std::os::fd::AsFd::as_fd(&**dir)), &entry)?;
        return Ok((Filled { status, file: None }, filler.dropped));
    }
    want.task.check()?;
    if let Some((from, leaf, status)) = &item.link
        && acting.run(|| {
            Ok(rustix::fs::linkat(&**from, os(leaf), &**dir, os(hidden), AtFlags::empty()).is_ok())
        })?
    {
        if dir
            .look_up(hidden)?
            .is_some_and(|linked| linked.is_same_file(status) && !linked.is(FileKind::Directory))
        {
            return Ok((Filled { status: *status, file: None }, Vec::new()));
        }
        marker::discard(disk, dir, hidden)?;
    }
    if want.origin == Origin::Marker {
        let StoredCopy { permissions, modified, .. } = want.copy.clone();
        let original = Entry { permissions, modified, accessed: modified, ..Entry::default() };
        marker::create(disk, dir, hidden, want.copy.id(), &original).doing(|| "make its marker")?;
        return Ok((Filled { status: Status::at(&**dir, hidden)?, file: None }, Vec::new()));
    }
    if let Some((tree, reflinks)) = &want.tree {
        let source = in_tree(tree, true)?;
        return Ok((
            filler.fill(dir, hidden, &source.entries, &mut Supply::Files(&source, *reflinks))?,
            filler.dropped,
        ));
    }
    let mut copy = want.copy.clone();
    loop {
        let filled = copy_reader.fetch(&copy).and_then(|(member, reader, locator)| {
            let filled = filler.fill(
                dir,
                hidden,
                &member.entries,
                &mut Supply::Copy(&mut reader.data(&member, &locator)),
            );
            reader
                .take_notes()
                .into_iter()
                .for_each(|note| want.task.report().warning(messages::READ_FROM_ALTERNATE, note));
            filled
        });
        // A copy that moves while it is read may be removed from where it was.
        match filled.as_ref().err().and_then(|_| copy_reader.moved(&copy)) {
            Some(now) => marker::discard(disk, dir, hidden).map(|()| copy = now)?,
            None => return Ok((filled?, filler.dropped)),
        }
    }
}
