//! Listings that a client pages through at will.
//!
//! A listing is a walk whose names go to a temporary file as it meets them, so the first page is
//! there at once. Only an offset and a key to sort by stay in memory for each. What a page says of
//! its data sets is looked up when it is asked for.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arcd_parmlib::config::Function;
use arcd_parmlib::request::Selection;
use arcd_proto::v1::{self, Order};
use arcd_storage::Context;
use arcd_storage::clock::Moment;
use arcd_storage::container::FileKind;
use parking_lot::{Condvar, Mutex};

use super::Entry;
use crate::archive::assessment::{self, Measure};
use crate::archive::directories::Directories;
use crate::archive::ledger::{BackupSet, InStep, StoredCopy, View};
use crate::archive::{Archive, catalog, markers};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::rights::Caller;
use crate::primary::marker;
use crate::primary::scope::Scope;
use crate::primary::walk::{Found, Step, Walk};

const MOST_PER_USER: usize = 3;
const MOST_IN_ALL: usize = 16;
const LIFE: Duration = Duration::from_mins(10);
/// How long a page waits for the walk to reach it.
const PATIENCE: Duration = Duration::from_millis(100);
const NAMES_AT_ONCE: usize = 256;

#[derive(Default)]
pub struct Listings {
    open: Mutex<BTreeMap<u64, (Instant, Arc<Listing>)>>,
    last_number: AtomicU64,
}

struct Listing {
    owner: u32,
    order: Order,
    names: File,
    rows: Mutex<Rows>,
    grown: Condvar,
}

#[derive(Default)]
struct Rows {
    /// The key of each, and where its name is.
    places: Vec<(u64, u64)>,
    /// Set once the walk has ended, and they are in order.
    outcome: Option<Result<()>>,
}

impl Listings {
    pub fn forget_idle(&self) {
        self.open.lock().retain(|_, (used, _)| used.elapsed() < LIFE);
    }

    fn begin(
        &self,
        archive: &Arc<Archive>,
        caller: &Caller,
        request: &v1::BrowseRequest,
    ) -> Result<u64> {
        let (volumes, filter) =
            (archive.volumes(), Some(request.filter.clone()).filter(|filter| !filter.is_empty()));
        // What a pattern would exclude is what it matches.
        let pair = |scope: Scope| {
            Ok((
                filter
                    .as_ref()
                    .map(|filter| scope.clone().excluding(&volumes, std::slice::from_ref(filter)))
                    .transpose()?,
                scope,
            ))
        };
        let scopes: Vec<_> = super::scopes(archive, &Selection::default())?
            .into_iter()
            .map(pair)
            .collect::<Result<_>>()?;
        let names = tempfile::tempfile_in(archive.site.home().join("log"))
            .doing(|| "make a temporary file")?;
        let listing = Arc::new(Listing {
            owner: caller.uid,
            order: request.order(),
            names,
            rows: Mutex::default(),
            grown: Condvar::new(),
        });
        let (number, mut open) = (self.last_number.fetch_add(1, Relaxed) + 1, self.open.lock());
        let own: Vec<_> = open
            .iter()
            .filter(|(_, (_, other))| other.owner == caller.uid)
            .map(|(number, _)| *number)
            .collect();
        own.iter().rev().skip(MOST_PER_USER - 1).for_each(|old| drop(open.remove(old)));
        if open.len() >= MOST_IN_ALL && !caller.is_admin() {
            return Err(
                Cause::NoRoom.because("too many listings are open; try again in a few minutes")
            );
        }
        open.insert(number, (Instant::now(), Arc::clone(&listing)));
        let (archive, caller) = (Arc::clone(archive), caller.clone());
        std::thread::spawn(move || {
            let outcome = listing.fill(&archive, &caller, &scopes);
            let mut rows = listing.rows.lock();
            if listing.order != Order::Name {
                rows.places.sort_unstable();
            }
            rows.outcome = Some(outcome);
            listing.grown.notify_all();
        });
        Ok(number)
    }

    pub fn page(
        &self,
        archive: &Arc<Archive>,
        caller: &Caller,
        request: &v1::BrowseRequest,
        most: usize,
    ) -> Result<v1::BrowseResponse> {
        if archive.config().holder(Function::List).is_some() {
            return Err(Cause::Held.because("LIST is held; RELEASE LIST first"));
        }
        let number = if request.listing == 0 {
            self.begin(archive, caller, request)?
        } else {
            request.listing
        };
        let listing = self
            .open
            .lock()
            .get_mut(&number)
            .filter(|(_, listing)| listing.owner == caller.uid)
            .map(|(used, listing)| {
                *used = Instant::now();
                Arc::clone(listing)
            });
        let listing = listing.ok_or_else(|| {
            Cause::NotFound.because("that listing has been closed; begin another")
        })?;
        let (offset, mut rows) =
            (usize::try_from(request.offset).unwrap_or(usize::MAX), listing.rows.lock());
        let is_ordered = |rows: &Rows| rows.outcome.is_some() || listing.order == Order::Name;
        listing.grown.wait_while_for(
            &mut rows,
            |rows| {
                rows.outcome.is_none()
                    && !(is_ordered(rows) && rows.places.len() >= offset.saturating_add(most))
            },
            PATIENCE,
        );
        let (complete, total) =
            (rows.outcome.clone().transpose()?.is_some(), rows.places.len() as u64);
        let places: Vec<_> = rows
            .places
            .iter()
            .skip(offset)
            .take(if is_ordered(&rows) { most } else { 0 })
            .map(|(_, place)| *place)
            .collect();
        drop(rows);
        let mut directories = Directories::new(archive);
        let data_sets = places
            .into_iter()
            .map(|place| describe(archive, caller, &mut directories, &listing.name_at(place)?))
            .collect::<Result<_>>()?;
        Ok(v1::BrowseResponse { listing: number, total, complete, data_sets })
    }
}

impl Listing {
    fn fill(
        self: &Arc<Self>,
        archive: &Archive,
        caller: &Caller,
        scopes: &[(Option<Scope>, Scope)],
    ) -> Result<()> {
        let (mut bytes, mut places, mut written) = (Vec::new(), Vec::new(), 0);
        let mut add = |row: Option<(u64, &Name)>| {
            if let Some((key, name)) = row {
                let name = name.key();
                places.push((key, written + bytes.len() as u64));
                bytes.extend((name.len() as u64).to_le_bytes().into_iter().chain(name));
            }
            if row.is_none() || places.len() >= NAMES_AT_ONCE {
                self.names.write_all_at(&bytes, written).doing(|| "write a temporary file")?;
                written += std::mem::take(&mut bytes).len() as u64;
                self.rows.lock().places.append(&mut places);
                self.grown.notify_all();
            }
            Ok::<_, Failure>(())
        };
        for (without, scope) in scopes {
            let (mut saved, mut directories) = (
                InStep::new(archive.ledger.scan::<BackupSet>(&scope.key_prefix())),
                Directories::new(archive),
            );
            let matches =
                |name: &Name| without.as_ref().is_none_or(|without| !without.covers(name));
            // The walk ends with a step that meets the names that are left.
            for step in Walk::new(scope, caller).map(Some).chain([None]) {
                if Arc::strong_count(self) == 1 {
                    return Ok(());
                }
                let (mut gone, name) = (Vec::new(), step.as_ref().map(Step::name));
                saved.advance_to(name.unwrap_or(&scope.name.child(&[0xff; 256])), |name| {
                    gone.push(name);
                })?;
                for name in gone.iter().filter(|name| matches(name)) {
                    let row = describe(archive, caller, &mut directories, name)?;
                    if row.state == "DELETED" {
                        add(Some((self.key(row.size_bytes, Moment(row.last_used_at)), name)))?;
                    }
                }
                if let Some(Step::DataSet(found)) = step
                    && matches(&found.name)
                    && let Some(key) = self.key_of(archive, caller, &found)
                {
                    add(Some((key, &found.name)))?;
                }
            }
        }
        add(None)
    }

    fn key(&self, size: u64, used: Moment) -> u64 {
        let used = used.0.cast_unsigned() ^ (1 << 63);
        match self.order {
            Order::Name => 0,
            Order::Largest => !size,
            Order::Oldest => used,
            Order::Newest => !used,
        }
    }

    /// `None` if it is not listed.
    fn key_of(&self, archive: &Archive, caller: &Caller, found: &Found) -> Option<u64> {
        let id = marker::of(found);
        ((id.is_some() || assessment::holds_data(found))
            && catalog::is_visible(archive, caller, found))
        .then_some(())?;
        match id {
            _ if self.order == Order::Name => Some(0),
            Some(id) => markers::record_of(archive, found, id)
                .ok()
                .map(|(_, migration)| self.key(migration.copy.size, migration.last_used)),
            None => Measure::of(found).ok().map(|measure| self.key(measure.size, measure.touched)),
        }
    }

    fn name_at(&self, place: u64) -> Result<Name> {
        let mut length = [0; 8];
        self.names.read_exact_at(&mut length, place)?;
        let mut key = vec![0; usize::try_from(u64::from_le_bytes(length)).unwrap_or(0)];
        self.names.read_exact_at(&mut key, place + 8)?;
        Name::from_key(&key).ok_or_else(|| Cause::Io.because("a temporary file is damaged"))
    }
}

/// A name as it is now.
fn describe(
    archive: &Archive,
    caller: &Caller,
    directories: &mut Directories<'_>,
    name: &Name,
) -> Result<v1::BrowsedDataSet> {
    let mut row = v1::BrowsedDataSet {
        name: archive.label(name),
        path: archive.path_of(name),
        volume: name.volser.to_string(),
        state: "GONE".into(),
        ..Default::default()
    };
    let Ok(place) = directories.look_up(name) else { return Ok(row) };
    let backups = if let Some(found) = place.found.clone() {
        let Some(entry) = Entry::of(archive, found)?
            .filter(|entry| catalog::is_visible(archive, caller, &entry.found))
        else {
            return Ok(row);
        };
        (row.size_bytes, row.last_used_at) = match &entry.migrated {
            Some((migration, _)) => (migration.copy.size, migration.last_used.0),
            None => Measure::of(&entry.found)
                .map(|measure| (measure.size, measure.touched.0))
                .unwrap_or_default(),
        };
        (row.state, row.backup_is_current) = (entry.tier().into(), entry.has_current_backup());
        entry.backups
    } else {
        let set = archive.ledger.backup_set(name)?;
        let is_listed = |copy: &&StoredCopy| {
            (copy.kind == FileKind::Regular || archive.dsn_of(name).is_some())
                && markers::may_read(caller, copy, &place)
        };
        let Some(copy) = set.newest.as_ref().map(|newest| &newest.copy).filter(is_listed) else {
            return Ok(row);
        };
        (row.state, row.size_bytes, row.last_used_at) =
            ("DELETED".into(), copy.size, Moment::from(copy.modified).0);
        set
    };
    (row.versions, row.backed_up_at) = (
        backups.older + u32::from(backups.newest.is_some()),
        backups.newest.map(|newest| newest.copy.copied.0),
    );
    Ok(row)
}
