//! Checks that each snapshot still has the entries that it was made with (invariant 9).

use super::{Auditor, Fault};
use crate::archive::Archive;
use crate::archive::ledger::{Segment, Snapshot, Tree, View};
use crate::archive::media::Pool;
use crate::archive::snapshots::{self, segments};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::functions::snapshots::{adopt, publish};

impl Auditor<'_> {
    /// Looks for records of snapshots on the media that the control data sets have not taken in.
    pub(super) fn unused_segments(&self) -> Result<()> {
        let count = adopt::count_unused(self.task.hsm)?;
        if count > 0 {
            let text = format!("{count} record(s) of snapshots on the media have not been read");
            self.mendable(Fault::Unrecorded, b"SNAPSHOTS", &text, || {
                match adopt::run(self.task.hsm)?.pop() {
                    Some(warning) => Err(Cause::Damaged.because(warning)),
                    None => Ok("their snapshots are recorded".into()),
                }
            });
        }
        Ok(())
    }

    pub(super) fn snapshots(&self) -> Result<()> {
        let hsm = self.task.hsm;
        for tree in hsm.ledger.all::<Tree>(&[])? {
            self.task.check()?;
            let all = hsm.ledger.all::<Snapshot>(&tree.id.0)?;
            for (snapshot, found) in all.iter().zip(adopt::count(hsm, &tree, &all)?.0) {
                if found.sum != snapshot.census.sum
                    && hsm.ledger.get::<Snapshot>(&snapshot.key())?.is_some()
                {
                    let text = format!(
                        "snapshot {} no longer has the entries that it was made with; `arcd rebuild --from-media` reads them anew",
                        snapshots::dated(hsm, snapshot)
                    );
                    self.report(Fault::Index, &hsm.label(&tree.root), &text, None);
                }
            }
        }
        Ok(())
    }
}

/// Supersedes a segment that cannot be read by a new base.
pub(super) fn write_anew(archive: &Archive, name: &Name, pool: &Pool) -> Result<String> {
    for tree in archive.ledger.all::<Tree>(&[])? {
        let is_this = |own: &Segment| segments::name_of(&tree.root.volser, own.id) == *name;
        if archive.ledger.all(&tree.id.0)?.iter().any(is_this) {
            let _lock = archive.locks.acquire(&snapshots::lock_name(&tree.root, tree.owner), || {});
            archive.ledger.update(|tx| tx.change_tree(&tree, |tree| tree.needs_base = true))?;
            publish::write(archive, &tree, Some(pool), None)?;
        }
    }
    // One that belongs to no tree is of no use.
    archive.ledger.commit(|tx| {
        crate::archive::ownership::check_current(archive, tx)?;
        tx.change_backups(name, |_, versions| versions.clear())
    })?;
    Ok("it is written anew from the control data sets".into())
}
