//! BACKDS STDIN: makes a version, and a snapshot of it alone, from data that a client sends.

use std::io::Read;

use arcd_parmlib::request::BackupTarget;
use arcd_parmlib::sms::CommandBackup;
use arcd_storage::clock::Moment;
use arcd_storage::container::{Entry, FileKind, FileTime, Permissions};

use super::taking::{self, Closing, Taking};
use super::upkeep;
use crate::archive::assessment::{Assessor, Measure};
use crate::archive::chunks::{Borrowing, Matcher, Search};
use crate::archive::directories::{Directories, Place};
use crate::archive::ledger::{
    BackupSet, Item, Notes, RollOff, SavedFile, Snapshot, StoredCopy, View,
};
use crate::archive::media::Pool;
use crate::archive::mover::{Batch, Description, Loaded, Profile};
use crate::archive::{destroy, snapshots};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::Rules;
use crate::foundation::rights::{self, Caller};
use crate::functions::backup::roll_off;
use crate::functions::{backup_is_off, make_room, shared_data};
use crate::queue::Lane;
use crate::queue::hsm::Hsm;

/// What a stream is taken to need, since its length is not known. It makes a cloud's parts large
/// enough for ten times as much.
const EXPECTED_BYTES: u64 = 64 << 30;

pub struct Request {
    pub path: arcd_parmlib::names::AbsPath,
    pub target: Option<BackupTarget>,
    pub retain_days: Option<u32>,
    pub tag: Option<String>,
}

struct Received(StoredCopy, Borrowing);

impl Loaded for Received {
    fn copy(&mut self) -> Option<&mut StoredCopy> {
        Some(&mut self.0)
    }
}

/// A version under a name is as good as a file there, so it takes the right to make one.
fn check_place(hsm: &Hsm, caller: &Caller, name: &Name) -> Result<Place> {
    let place = Directories::new(hsm).look_up(name)?;
    let newest = hsm.ledger.backup_set(name)?.newest.map(|newest| newest.copy);
    if place.found.as_ref().is_some_and(|found| found.status.is(FileKind::Directory)) {
        return Err(Cause::Unsupported.because("it is a directory; name a file in it"));
    }
    let mut owners = newest
        .iter()
        .map(|copy| copy.permissions.uid)
        .chain(place.found.iter().map(|found| found.status.uid));
    let may_write =
        caller.may_pass(&place.dir.guards) && caller.may_unlink(&place.dir.permissions, caller.uid);
    if !caller.is_admin() && (!may_write || owners.any(|owner| owner != caller.uid)) {
        return Err(rights::denied("make a version of that name"));
    }
    Ok(place)
}

fn check_class(caller: &Caller, rules: &Rules<'_>, set: &BackupSet) -> Result<()> {
    let is_allowed = rules.class.command_backup == CommandBackup::Both
        || (rules.class.command_backup == CommandBackup::Admin && caller.is_admin());
    if !is_allowed || set.keep.unwrap_or(rules.class.versions_exists.0) == 0 {
        return Err(Cause::NotEligible
            .because("its class allows no such backup, or it is set to keep 0 versions"));
    }
    Ok(())
}

fn roll_off_surplus(
    hsm: &Hsm,
    caller: &Caller,
    (assessor, rules): (&Assessor<'_>, &Rules<'_>),
    name: &Name,
) -> Result<()> {
    let surplus = RollOff {
        keep: rules.class.versions_exists.0,
        owner: (!caller.is_admin()).then_some(caller.uid),
        run: hsm.run,
        is_rewritten: false,
    };
    if destroy::check_rules_apply(hsm, &hsm.ledger).is_ok() {
        hsm.ledger.update(|tx| roll_off::trim(hsm, tx, &assessor.book, name, &surplus))?;
    }
    Ok(())
}

/// The file that a stream is recovered as.
fn entry_of(caller: &Caller, size: u64, now: Moment) -> Entry {
    let permissions = Permissions { uid: caller.uid, gid: caller.gid, mode: 0o600, acl: None };
    let modified = FileTime { seconds: now.seconds(), nanos: 0 };
    Entry { size, permissions, modified, accessed: modified, ..Entry::default() }
}

/// Reads `data` to its end. If that fails, nothing is recorded.
pub fn receive(
    hsm: &Hsm,
    caller: &Caller,
    request: Request,
    data: &mut dyn Read,
) -> Result<(StoredCopy, Snapshot)> {
    crate::archive::hosts::refresh(hsm)?;
    let (config, requested, name) =
        (hsm.config(), hsm.now(), snapshots::name_of_path(hsm, &request.path)?);
    let pool = Pool::for_backup(hsm, &config, request.target.as_ref(), true);
    let lane = if pool.is_tape() { Lane::TapeBackup } else { Lane::DataSetBackup };
    lane.hold(&config)
        .or_else(|| (!config.settings.backup_enabled()).then(backup_is_off))
        .map_or(Ok(()), Err)?;
    let guards = check_place(hsm, caller, &name)?.dir.guards.clone();
    let assessor = Assessor::new(hsm, &config, hsm.volumes().primary(&name.volser)?);
    let measure =
        Measure { files: 1, size: 0, allocated: 0, touched: requested, owner: caller.uid };
    let (rules, set) = (assessor.assess(&name, measure, None).rules, hsm.ledger.backup_set(&name)?);
    check_class(caller, &rules, &set)?;
    // A stream cannot be read twice, so what it finds stored must not be trimmed meanwhile.
    let (report, untrimmed) =
        (crate::foundation::report::Report::default(), hsm.ledger.keep_lent());
    let notes = Notes {
        retain_days: request.retain_days,
        class: rules.class_name(),
        is_stream: Some(true),
        ..Notes::default()
    };
    let (number, mut data, mut batch) =
        (set.last_number.saturating_add(1), Some(data), Batch::default());
    let previous = set.newest.map(|own| own.copy);
    let expected = if matches!(pool, Pool::Cloud { .. }) {
        EXPECTED_BYTES
    } else {
        previous.as_ref().map_or(0, |own| own.locator.stored_bytes)
    };
    batch.push(
        Profile::new(hsm, &config.settings, pool.clone(), None, assessor.key(&rules)),
        (),
        expected,
        1,
    );
    let mut matcher = Matcher::new(hsm);
    matcher.begin_version(previous.as_ref());
    let shipment = batch.ship(hsm, make_room, |(), packer| {
        let data = data.take().ok_or_else(|| {
            Cause::NoRoom.because("the disk was full, and a stream cannot be read twice; try again")
        })?;
        let size = packer.write_version(
            (caller.uid, None),
            data,
            (&mut matcher, Search::Share),
            &report,
        )?;
        let entries = [entry_of(caller, size, hsm.now())];
        let description = Description {
            name: &name,
            version: number,
            made: None,
            entries: &entries,
            guards: &guards,
            earlier_saving: None,
            notes: notes.clone(),
        };
        let copy = packer.describe(description)?;
        let borrowing = packer.borrowing(&mut matcher, &copy);
        Ok(Received(copy, borrowing))
    });
    let lock = taking::lock(hsm, caller, &name, || Ok(()))?;
    let (taking, landing) = (Taking::begin(hsm, caller, &name)?, hsm.media.landing.read());
    let (containers, mut outcomes) = shipment.land();
    let Received(copy, borrowing) =
        outcomes.pop().ok_or_else(|| Cause::Io.because("nothing was written"))?.1?;
    let is_recorded = hsm.ledger.commit(|tx| {
        containers.into_iter().for_each(|container| tx.add_container(container));
        if !borrowing.still_holds(tx)? {
            return Ok(false);
        }
        hsm.dsn_of(&name).map_or(Ok(()), |dsn| tx.catalog(&dsn, &name.volser))?;
        tx.insert_version(&name, copy.clone(), number, notes)?;
        borrowing.record(tx, copy.id());
        taking
            .record(tx, [(name.clone(), Some(Item::Saved(SavedFile::of(&copy, false))))])
            .map(|()| true)
    })?;
    drop((landing, untrimmed));
    if !is_recorded {
        return Err(Cause::Changed.because(
            "a version that has some of the same data has just been moved; send the stream again",
        ));
    }
    let snapshot = taking.complete(
        hsm,
        Closing { requested, tag: request.tag, guards, pool: &pool, key: assessor.key(&rules) },
    )?;
    drop(lock);
    roll_off_surplus(hsm, caller, (&assessor, &rules), &name)?;
    shared_data::heal(hsm, &report, &matcher.damaged);
    upkeep::settle_soon(hsm);
    shared_data::free_space(hsm);
    crate::functions::replicas::after_backup(hsm, &report, &|| true);
    Ok((copy, snapshot))
}
