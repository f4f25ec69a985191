//! Lists directories for a mount in place.
//!
//! The kernel caches listings and may go on with one under another daemon. So an offset must mean the same
//! place whatever has been removed before it, and nothing is kept between calls.

use std::mem::MaybeUninit;
use std::sync::Arc;

use fuser::FileType;
use rustix::fs::{self, OFlags, RawDir, ResolveFlags, SeekFrom};

use super::cache::Cache;
use crate::primary::attributes::mix;
use crate::primary::dir::open_quietly;
use crate::primary::walk::Found;
use crate::servers::mount::Result;
use crate::servers::mount::nodes::ROOT;
use crate::servers::mount::process::Process;
use crate::servers::mount::view::{Item, Shown};

/// An entry of a listing.
pub struct Listed<'a> {
    pub leaf: &'a [u8],
    /// The offset of the next.
    pub next: u64,
    pub number: u64,
    pub kind: FileType,
    /// Absent for `.` and `..`.
    pub item: Option<Item>,
}

impl Shown {
    fn listed<'a>(&self, node: u64, leaf: &'a [u8], next: u64, item: Option<Item>) -> Listed<'a> {
        let (number, kind) = match &item {
            Some(item) => (
                self.nodes
                    .lock()
                    .id_at(&(node, leaf.to_vec()))
                    .filter(|_| item.found().status.appearance.is_none())
                    .unwrap_or(item.number()),
                item.attributes(0).kind,
            ),
            None if leaf == b"." => (node, FileType::Directory),
            None => (self.nodes.lock().parent(node).unwrap_or(ROOT), FileType::Directory),
        };
        Listed { leaf, next, number, kind, item }
    }

    /// Gives `add` each entry from an offset on, until it returns true.
    pub fn list_in_place(
        &self,
        cache: &Cache,
        process: &Process,
        (node, offset): (u64, u64),
        mut add: impl FnMut(Listed<'_>) -> bool,
    ) -> Result<()> {
        if node != ROOT && self.volume()?.holds_data_sets {
            return self.list_members(process, node, offset, add);
        }
        let (dir, name) =
            (self.directory_of(cache, node)?, self.item(process, node)?.found().name.clone());
        let own = open_quietly(&*dir, b".", OFlags::DIRECTORY, ResolveFlags::empty())?;
        fs::seek(&own, SeekFrom::Start(offset))?;
        let mut buffer = vec![MaybeUninit::uninit(); 8 << 10];
        let mut entries = RawDir::new(&own, &mut buffer);
        while let Some(entry) = entries.next().transpose()? {
            let leaf = entry.file_name().to_bytes();
            let item = if leaf == b"." || leaf == b".." {
                None
            } else {
                let name = name.child(leaf);
                let Some(status) = dir.look_up(leaf)?.filter(|_| !self.hides(&name)) else {
                    continue;
                };
                let found = Found {
                    status: self.seen(dir.handle(leaf), status),
                    dir: Arc::clone(&dir),
                    name,
                };
                Some(self.item_of(found)?)
            };
            if add(self.listed(node, leaf, entry.next_entry_cookie(), item)) {
                break;
            }
        }
        Ok(())
    }

    /// A partitioned data set may be recalled in mid-listing, so its offsets are hashes of its names.
    fn list_members(
        &self,
        process: &Process,
        node: u64,
        offset: u64,
        mut add: impl FnMut(Listed<'_>) -> bool,
    ) -> Result<()> {
        let names = match self.item(process, node)? {
            Item::Migrated(marked) => {
                self.index(&marked)?.entries[1..].iter().map(|entry| entry.path.clone()).collect()
            }
            item => item.found().dir.child(item.found().leaf())?.list_all()?,
        };
        let hashed = |leaf: Vec<u8>| {
            (leaf.iter().fold(0, |hash, &byte| mix(hash, byte.into())) >> 2 | 4, leaf)
        };
        let mut names: Vec<_> = [(1, b".".into()), (2, b"..".into())]
            .into_iter()
            .chain(names.into_iter().map(hashed))
            .filter(|(next, _)| *next > offset)
            .collect();
        names.sort_unstable();
        for (next, leaf) in names {
            let item =
                match (next > 2).then(|| self.child(process, &(node, leaf.clone()))).transpose() {
                    Err(fault) if fault.0 == rustix::io::Errno::NOENT => continue,
                    item => item?,
                };
            if add(self.listed(node, &leaf, next, item)) {
                break;
            }
        }
        Ok(())
    }
}
