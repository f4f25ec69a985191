//! BACKDS NEWNAME: makes one data set a version of another name.

use arcd_parmlib::names::Target;
use arcd_parmlib::request::Backup;
use arcd_storage::clock::Moment;
use arcd_storage::container::FileKind;
use jiff::civil::DateTime;

use crate::archive::assessment::{self, Assessor};
use crate::archive::catalog::{self, records};
use crate::archive::directories::Directories;
use crate::archive::ledger::{Notes, StoredCopy, View};
use crate::archive::media::Pool;
use crate::archive::mover::{Batch, Description, Loaded, Profile};
use crate::archive::targets;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::report::Mention;
use crate::foundation::rights;
use crate::functions::{make_room, versions};
use crate::primary::marker;
use crate::primary::scope::{self, Reach, Scope};
use crate::primary::source::{self, Source};
use crate::queue::job::Task;

struct Copied(StoredCopy);

impl Loaded for Copied {
    fn copy(&mut self) -> Option<&mut StoredCopy> {
        Some(&mut self.0)
    }
}

pub fn run(
    task: Task<'_>,
    request: &Backup,
    (new, made): &(Target, Option<DateTime>),
    pool: Pool,
) -> Result<()> {
    let (hsm, config) = (task.hsm, task.hsm.config());
    if !task.caller().is_admin() {
        return Err(rights::denied("make a version of another name"));
    }
    let scopes: Vec<_> = task.scopes(&request.selection).collect();
    let [scope @ Scope { reach: Reach::One, .. }] = &scopes[..] else {
        return Err(Cause::Unsupported.because("NEWNAME is for one data set"));
    };
    let name = match new {
        Target::Name(dsn) if scope.volume.holds_data_sets => {
            match targets::locate(hsm, &catalog::volumes(hsm).iter().collect::<Vec<_>>(), dsn) {
                Err(unknown) if unknown.cause == Cause::NotFound => {
                    Name::root(&scope.name.volser).child(dsn.as_str().as_bytes())
                }
                found => found?,
            }
        }
        Target::Path(path) => scope::name_of_path(&hsm.volumes(), path.as_path())?,
        _ => {
            return Err(Cause::Unsupported.because("NEWNAME is a path, or for a data set one name"));
        }
    };
    let (_lock, mut directories) = (hsm.locks.acquire(&name, || {}), Directories::new(hsm));
    if directories.look_up(&name)?.found.is_some_and(|found| marker::of(&found).is_none()) {
        return Err(Cause::Exists.because("the new name must be free, or migrated"));
    }
    let found = directories.look_up(&scope.name)?.found.filter(|found| {
        found.status.is(FileKind::Regular)
            || (scope.volume.holds_data_sets && assessment::holds_data(found))
    });
    let found =
        found.ok_or_else(|| Cause::NotFound.because("it is no data set on its primary volume"))?;
    let made = made.map(|made| {
        Moment::from_unix(versions::end_of(hsm, made.date(), Some(made.time())).seconds(), 0)
    });
    if made.is_some_and(|made| made > hsm.now()) {
        return Err(Cause::NotEligible.because("DATE lies in the future"));
    }
    let (assessor, cataloged) =
        (Assessor::new(hsm, &config, &scope.volume), records::of_data_set(hsm, &found.name)?);
    let (rules, mut batch) = (assessor.resident(&found)?.rules, Batch::default());
    batch.push(
        Profile::new(hsm, &config.settings, pool, None, assessor.key(&rules)),
        (),
        found.status.size,
        1,
    );
    let notes = Notes {
        cataloged,
        retain_days: request.retain_days,
        class: rules.class_name(),
        ..Notes::default()
    };
    let number = hsm.ledger.backup_set(&name)?.last_number.saturating_add(1);
    let shipment = batch.ship(hsm, make_room, |(), packer| {
        let source = Source::open_to_copy(&found, true)?;
        packer.write(&source.entries, &mut source.data(), task.report())?;
        if source.is_being_written() || !source.is_unchanged() {
            return Err(source::changed());
        }
        packer
            .describe(Description {
                name: &name,
                version: number,
                made,
                entries: &source.entries,
                guards: &found.dir.guards,
                earlier_saving: None,
                notes: notes.clone(),
            })
            .map(Copied)
    });
    let _landing = hsm.media.landing.read();
    let (containers, mut outcomes) = shipment.land();
    let Copied(copy) = outcomes.pop().ok_or_else(source::changed)?.1?;
    let (size, stored_bytes) = (copy.size, copy.locator.stored_bytes);
    hsm.ledger.commit(|tx| {
        containers.into_iter().for_each(|container| tx.add_container(container));
        hsm.dsn_of(&name).map_or(Ok(()), |dsn| tx.catalog(&dsn, &name.volser))?;
        tx.insert_version(&name, copy, number, notes)
    })?;
    Ok(task.done(&name, Mention::Named, size, stored_bytes))
}
