//! RENAME.

use std::sync::Arc;

use arcd_parmlib::names::{Dsn, Reference};
use arcd_proto::v1;
use arcd_storage::Context;
use rustix::fs::RenameFlags;

use crate::archive::assessment::{self, Assessor};
use crate::archive::catalog::{assess, existing, full_name, generations, records, reserve};
use crate::archive::ledger::View;
use crate::archive::markers;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::rights::{self, Acting, Caller};
use crate::functions::data_sets::transfer;
use crate::primary::marker;
use crate::primary::walk::Found;
use crate::queue::hsm::Hsm;

/// Renames a data set. Its record, its migration copy and its backups follow.
pub fn rename(hsm: &Arc<Hsm>, caller: &Caller, old: &Reference, new: &Dsn) -> Result<v1::DataSet> {
    if old.member.is_some() {
        return Err(
            Cause::Unsupported.because("RENAME is for whole data sets; rename a member with mv")
        );
    }
    let reserved = reserve(hsm, new)?;
    generations::check_new(hsm, caller, new)?;
    let old = full_name(hsm, old)?;
    let name = existing(hsm, &old)?.name;
    let volume = Arc::clone(hsm.volumes().primary(&name.volser)?);
    records::pick_up(hsm, &volume)?;
    let lock = hsm.locks.acquire(&name, || {});
    let (found, to) =
        (existing(hsm, &old)?, Name::root(&name.volser).child(new.as_str().as_bytes()));
    if !caller.may_pass(&found.dir.guards)
        || !caller.may_unlink(&found.dir.permissions, found.status.uid)
    {
        return Err(rights::denied("rename it"));
    }
    let (from, into) = (found.dir.at(found.leaf()), found.dir.at(to.leaf()));
    Acting::as_caller(caller)?
        .run(|| Ok(hsm.disk.rename(from, into, RenameFlags::NOREPLACE).doing(|| "rename it")?))?;
    found.dir.sync(&*hsm.disk)?;
    let renamed = Found { name: to.clone(), ..found };
    if let Some(id) = marker::of(&renamed) {
        drop(markers::record_of(hsm, &renamed, id)?);
    } else {
        let measure = assessment::Measure::of(&renamed)?;
        hsm.ledger.update(|tx| {
            records::rename(hsm, tx, &name, &to, measure)?;
            tx.catalog(new, &to.volser)
        })?;
    }
    let config = hsm.config();
    let assessor = Assessor::new(hsm, &config, &volume);
    let (assessed, _) = assess(hsm, &assessor, &renamed)?;
    let classes = assessor.reconsider(&to, &assessed, "RENAME").map(|(classes, _)| classes);
    hsm.ledger.commit(|tx| {
        tx.change_record(&to, |record| {
            record.rolled_off = false;
            if let Some((old, new)) = record.classes.as_mut().zip(classes) {
                record.reclassed =
                    (old[2] != new[2]).then_some(assessor.today).or(record.reclassed);
                *old = new;
            }
        })
    })?;
    drop((lock, reserved));
    let stay = hsm.ledger.backup_set(&name)?.newest.map(|_| {
        format!("its backups stay under {old}, since {new} has versions of an earlier data set; back it up again")
    });
    transfer::conclude(hsm, caller, new, stay.into_iter().collect())
}
