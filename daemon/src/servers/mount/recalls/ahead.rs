//! Fetches ahead for a program that works through a directory or a tree.
//!
//! After its nth recall in a row, a program gets up to n² more of the files that share the container or
//! the tape of the last one. So opening a few files costs little, and ten thousand take some thirty waits.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arcd_storage::Id;
use parking_lot::Mutex;

use crate::archive::directories::Directories;
use crate::archive::ledger::{Migration, View};
use crate::archive::{markers, media};
use crate::foundation::name::Name;
use crate::foundation::rights::Caller;
use crate::primary::dir::Dir;
use crate::primary::marker;
use crate::queue::hsm::Hsm;
use crate::queue::recall_limits::{Amount, Program};
use crate::servers::mount::view::{Marked, Shown};

/// So many recalls in one directory show that a program works through it.
const RECALLS_IN_DIRECTORY: u64 = 3;
/// So many in any show that it works through the tree that holds the last two directories.
const RECALLS_IN_TREE: u64 = 8;
/// A longer pause ends a row of recalls.
const PAUSE: Duration = Duration::from_secs(30);
const MOST_FILES: u64 = 10_000;
const MOST_BYTES: u64 = 1 << 30;
const MOST_DIRECTORIES: usize = 1000;
const MOST_RECORDS_READ: usize = 50_000;

#[derive(Clone)]
struct Walker {
    last: Instant,
    directory: Name,
    /// The directory that holds that one and the one before it.
    tree: Name,
    in_directory: u64,
    in_all: u64,
    /// After a search that found nothing, the next comes at this count.
    next_search: u64,
}

/// By user and program.
#[derive(Default)]
pub(super) struct Walkers(Mutex<HashMap<(u32, String), Walker>>);

impl Walkers {
    fn step(&self, who: (u32, String), directory: Name) -> Walker {
        let mut all = self.0.lock();
        all.retain(|_, walker| walker.last.elapsed() < PAUSE);
        let new = || Walker {
            last: Instant::now(),
            directory: directory.clone(),
            tree: directory.clone(),
            in_directory: 0,
            in_all: 0,
            next_search: 0,
        };
        let walker = all.entry(who).or_insert_with(new);
        if walker.directory != directory {
            walker.tree = directory
                .ancestors()
                .find(|above| above.contains(&walker.directory))
                .unwrap_or_else(|| directory.clone());
            (walker.directory, walker.in_directory) = (directory, 0);
        }
        (walker.last, walker.in_directory, walker.in_all) =
            (Instant::now(), walker.in_directory + 1, walker.in_all + 1);
        walker.clone()
    }
}

/// The tape that has a container, or else the container itself.
fn medium_of(hsm: &Hsm, container: Id) -> Id {
    hsm.ledger
        .container(container)
        .ok()
        .as_ref()
        .and_then(media::tape_order)
        .map_or(container, |(tape, _)| tape)
}

#[derive(Default)]
struct Plan {
    names: Vec<Name>,
    bytes: u64,
    directories: Vec<Arc<Dir>>,
}

impl Shown {
    /// Queues what the program will probably open after `marked`, which it has just got.
    pub(super) fn fetch_ahead(
        &self,
        marked: &Marked,
        (caller, program): (&Caller, &Program),
        allowance: Amount,
    ) {
        let (hsm, rules) = (&self.hsm, &self.hsm.site.description.recalls);
        let Some(directory) = marked.found.name.parent().filter(|_| rules.fetch_ahead) else {
            return;
        };
        let who = (caller.uid, program.name().to_owned());
        let walker = self.recalls.walkers.step(who.clone(), directory);
        if (walker.in_directory < RECALLS_IN_DIRECTORY && walker.in_all < RECALLS_IN_TREE)
            || walker.in_all < walker.next_search
        {
            return;
        }
        let most = Amount {
            files: walker.in_all.saturating_pow(2).min(MOST_FILES).min(allowance.files),
            bytes: allowance.bytes.min(MOST_BYTES),
        };
        let Plan { names, bytes, directories } = self.plan(marked, caller, &walker, most);
        if names.is_empty() {
            self.recalls
                .walkers
                .0
                .lock()
                .entry(who)
                .and_modify(|own| own.next_search = own.in_all + own.in_all / 8);
            return;
        }
        hsm.signals.recall_limits.charge(
            rules,
            (caller, program),
            Amount { files: names.len() as u64, bytes },
            hsm.now(),
        );
        let _ = hsm
            .volumes()
            .primary(&walker.tree.volser)
            .map(|volume| self.recalls.room.take(volume, bytes));
        directories.iter().for_each(|dir| self.frozen.begin(dir));
        let (report, frozen) = (self.submit(caller, &names), Arc::clone(&self.frozen));
        let _ = std::thread::Builder::new().name("ahead".into()).spawn(move || {
            while report.as_ref().is_ok_and(|report| !report.ends_within(Duration::from_hours(1))) {
            }
            directories.iter().for_each(|dir| frozen.end(dir));
        });
    }

    fn plan(&self, marked: &Marked, caller: &Caller, walker: &Walker, most: Amount) -> Plan {
        let (hsm, is_in_tree) = (&*self.hsm, walker.in_all >= RECALLS_IN_TREE);
        let below = |top: &Name| hsm.ledger.scan::<Migration>(&top.tree_key());
        let own = below(&walker.directory)
            .named()
            .flatten()
            .take(MOST_RECORDS_READ)
            .filter(|(name, _)| is_in_tree || name.parent_path() == walker.directory.path);
        // The directories after this one come first, since many programs go in the order of names.
        let rest = below(&walker.tree).after(&walker.directory.tree_key()).named().chain(
            below(&walker.tree).named().take_while(|row| {
                row.as_ref().is_ok_and(|(name, _)| name.key() < walker.directory.key())
            }),
        );
        let rest = rest
            .flatten()
            .take(if is_in_tree { MOST_RECORDS_READ } else { 0 })
            .filter(|(name, _)| !walker.directory.contains(name));
        let (medium, mut media) = (medium_of(hsm, marked.migration.copy.container), HashMap::new());
        let (mut plan, mut directories) = (Plan::default(), Directories::new(hsm));
        for (name, migration) in own.chain(rest).filter(|(_, migration)| migration.is_current()) {
            let copy = &migration.copy;
            if plan.names.len() as u64 >= most.files || plan.directories.len() >= MOST_DIRECTORIES {
                break;
            }
            if *media.entry(copy.container).or_insert_with(|| medium_of(hsm, copy.container))
                != medium
                || plan.bytes.saturating_add(copy.size) > most.bytes
                || self.under_way(&name).is_some()
            {
                continue;
            }
            let Ok(place) = directories.look_up(&name) else { continue };
            if place.found.as_ref().and_then(marker::of) == Some(copy.id())
                && markers::may_read(caller, copy, &place)
            {
                if plan.directories.last().is_none_or(|last| !Arc::ptr_eq(last, &place.dir)) {
                    plan.directories.push(place.dir);
                }
                plan.bytes += copy.size;
                plan.names.push(name);
            }
        }
        plan
    }
}
