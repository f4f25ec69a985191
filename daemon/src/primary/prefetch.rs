//! Has the kernel read files before they are wanted, so that a disk gets many requests at once.

use std::io::IoSliceMut;
use std::num::NonZero;

use arcd_storage::container::FileKind;
use rustix::fs::{Advice, OFlags, ResolveFlags};
use rustix::io::ReadWriteFlags;

use super::dir::open_quietly;
use super::walk::Found;

/// Beyond this, the kernel's own reading ahead takes over.
const MOST_BYTES: u64 = 2 << 20;
/// After a file that was in the cache, so many are taken to be there too.
const FILES_TRUSTED: u32 = 32;

#[derive(Default)]
pub struct Prefetcher {
    trusted: u32,
}

impl Prefetcher {
    /// It is only advice, so a fault is left for the real read to find.
    pub fn expect(&mut self, found: &Found) {
        let Some(length) = NonZero::new(found.status.size.min(MOST_BYTES))
            .filter(|_| found.status.is(FileKind::Regular))
        else {
            return;
        };
        if self.trusted > 0 {
            self.trusted -= 1;
            return;
        }
        let (flags, resolve) = (
            OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY,
            ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV,
        );
        let Ok(file) = open_quietly(&*found.dir, found.leaf(), flags, resolve) else { return };
        let _ = rustix::fs::fadvise(&file, 0, Some(length), Advice::WillNeed);
        if rustix::io::preadv2(&file, &mut [IoSliceMut::new(&mut [0])], 0, ReadWriteFlags::NOWAIT)
            != Err(rustix::io::Errno::AGAIN)
        {
            self.trusted = FILES_TRUSTED;
        }
    }
}
