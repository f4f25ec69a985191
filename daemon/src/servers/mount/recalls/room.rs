//! Finds or makes room on a volume for a recall.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arcd_parmlib::names::Volser;
use arcd_parmlib::request::{Automatic, Work};
use arcd_storage::container::Entry;
use parking_lot::Mutex;
use rustix::io::Errno;

use crate::archive::assessment;
use crate::foundation::policy::Rulebook;
use crate::foundation::report::Report;
use crate::foundation::rights::Caller;
use crate::primary::Primary;
use crate::servers::mount::Result;
use crate::servers::mount::process::Process;
use crate::servers::mount::view::{Marked, Shown};

/// What a recall leaves free for other programs: a hundredth of the volume, and at most this.
const MOST_RESERVED_BYTES: u64 = 1 << 30;
/// A volume with a capacity of its own has to be walked, so its room is known for this long.
const ESTIMATE_LIFE: Duration = Duration::from_secs(10);

/// When each volume was measured, and the bytes that recalls may still take there.
#[derive(Default)]
pub(super) struct Estimates(Mutex<BTreeMap<Volser, (Instant, u64)>>);

fn reserve(total_bytes: u64) -> u64 {
    (total_bytes / 100).min(MOST_RESERVED_BYTES)
}

impl Estimates {
    /// Takes so many bytes. Returns those that are left, or else the free bytes that it would need.
    pub fn take(&self, volume: &Arc<Primary>, bytes: u64) -> Result<std::result::Result<u64, u64>> {
        let mut all = self.0.lock();
        let is_good = |(when, room): &&mut (Instant, u64)| {
            volume.capacity_bytes.is_some() && when.elapsed() < ESTIMATE_LIFE && *room >= bytes
        };
        if let Some((_, room)) = all.get_mut(&volume.volser).filter(is_good) {
            *room -= bytes;
            return Ok(Ok(*room));
        }
        let space = assessment::space(volume)?;
        let (needed, room) = (bytes.saturating_add(reserve(space.total_bytes)), space.free_bytes);
        all.insert(volume.volser.clone(), (Instant::now(), room.saturating_sub(needed)));
        // Some file systems do not say how large they are.
        Ok(if space.total_bytes == 0 {
            Ok(u64::MAX)
        } else {
            room.checked_sub(needed).ok_or(needed)
        })
    }
}

impl Shown {
    /// Returns the bytes that further recalls may take.
    pub(super) fn make_room(&self, process: &Process, marked: &Marked) -> Result<u64> {
        let (hsm, volser) = (&self.hsm, &marked.found.name.volser);
        let volume = Arc::clone(hsm.volumes().primary(volser)?);
        if let Ok(left) = self.recalls.room.take(&volume, marked.migration.copy.size)? {
            return Ok(left);
        }
        // Holes take no room.
        let bytes = self.index(marked)?.entries.iter().map(Entry::data_bytes).sum();
        let needed = match self.recalls.room.take(&volume, bytes)? {
            Ok(left) => return Ok(left),
            Err(needed) => needed,
        };
        let could_fit = assessment::space_given(&volume, 0)?.total_bytes >= needed;
        if could_fit && Rulebook::new(&hsm.config(), volser, None).manages_space() {
            let (report, relief) = (
                Arc::<Report>::default(),
                Automatic::Relief { volume: volser.clone(), from_percent: 0 },
            );
            // One at a time, since a second relief of a volume would end at once.
            let _alone = self
                .lock(process, &crate::foundation::name::Name::root(volser).child(b".arcd-room"))?;
            hsm.signals.wanted_room.lock().insert(volser.clone(), needed);
            let queued = hsm.queue.submit(
                hsm,
                Caller::daemon(),
                Work::Automatic(relief),
                Some(Arc::clone(&report)),
            );
            let relieved =
                queued.map_err(Into::into).and_then(|_| super::wait(process, &report, || false));
            hsm.signals.wanted_room.lock().remove(volser);
            relieved?;
        }
        self.recalls.room.take(&volume, bytes)?.map_err(|_| Errno::NOSPC.into())
    }
}
