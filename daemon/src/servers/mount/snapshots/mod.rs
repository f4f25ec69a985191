//! The read-only mount that has a directory for each snapshot.
//!
//! The kernel is told to keep no name and no status, so each call is judged by its caller's rights.

mod reading;
mod tree;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_channel::Sender;
use fuser::{
    FileHandle, FileType, FopenFlags, Generation, INodeNo, LockOwner, OpenFlags, ReplyAttr,
    ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, Request,
};
use parking_lot::Mutex;
use rustix::io::Errno;

use self::reading::Wanted;
use self::tree::{Listing, Shown};
use super::calls::answer;
use super::process::Process;
use super::{Fault, Result};
use crate::foundation::rights::Caller;
use crate::primary::os;
use crate::queue::hsm::Hsm;

/// Each open file has a thread.
const MOST_OPEN_FILES: usize = 256;

pub struct Calls {
    shown: Shown,
    handles: AtomicU64,
    files: Mutex<HashMap<u64, Sender<Wanted>>>,
    /// With the number of names that each has given.
    listings: Mutex<HashMap<u64, (u64, Listing)>>,
}

fn caller(request: &Request) -> Caller {
    Process::of(request).caller
}

impl Calls {
    pub fn new(hsm: &Arc<Hsm>) -> Self {
        Self {
            shown: Shown::new(hsm),
            handles: 1.into(),
            files: Mutex::default(),
            listings: Mutex::default(),
        }
    }

    fn open_file(&self, caller: &Caller, node: u64) -> Result<u64> {
        let (place, hsm) = (self.shown.place(node)?, Arc::clone(&self.shown.hsm));
        let copy = self.shown.status(caller, node).and_then(|_| self.shown.copy(caller, &place))?;
        let (mut files, handle) = (self.files.lock(), self.handles.fetch_add(1, Relaxed));
        if files.len() >= MOST_OPEN_FILES {
            return Err(Errno::NFILE.into());
        }
        let (sender, reads) = crossbeam_channel::unbounded();
        std::thread::Builder::new()
            .name("snapshot".into())
            .spawn(move || reading::serve(&hsm, &copy, &place.member, &reads))?;
        files.insert(handle, sender);
        Ok(handle)
    }

    fn list(
        &self,
        caller: &Caller,
        node: u64,
        handle: u64,
        offset: u64,
        reply: &mut ReplyDirectory,
    ) -> Result<()> {
        const DOTS: [&str; 2] = [".", ".."];
        let kept = self
            .listings
            .lock()
            .remove(&handle)
            .filter(|(given, _)| *given == offset && offset > 0);
        let (mut given, mut listing) =
            kept.map_or_else(|| self.shown.list(caller, node).map(|listing| (0, listing)), Ok)?;
        let is_new = given == 0;
        let mut take = |own: u64, leaf: &[u8], kind| {
            let is_full = given >= offset && reply.add(INodeNo(own), given + 1, kind, os(leaf));
            given += u64::from(!is_full);
            is_full
        };
        if is_new {
            DOTS.iter().for_each(|dots| _ = take(node, dots.as_bytes(), FileType::Directory));
        }
        self.shown.go_on(caller, node, &mut listing, |leaf, kind| {
            take(tree::node_of(node, leaf), leaf, kind)
        })?;
        self.listings.lock().insert(handle, (given, listing));
        Ok(())
    }
}

impl fuser::Filesystem for Calls {
    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        answer!(reply, self.shown.look_up(&caller(request), parent.0, name.as_bytes()), status => reply.entry(&Duration::ZERO, &status, Generation(0)));
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.shown.forget(node.0, lookups);
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.shown.status(&caller(request), node.0), status => reply.attr(&Duration::ZERO, &status));
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let target = self.shown.place(node.0).and_then(|place| {
            let index = self.shown.index(&caller(request), &place)?;
            Ok(index
                .entries
                .iter()
                .find(|own| own.path == place.member)
                .and_then(|own| own.link_target.clone())
                .ok_or(Errno::INVAL)?)
        });
        answer!(reply, target, target => reply.data(&target));
    }

    fn open(&self, request: &Request, node: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        answer!(reply, self.open_file(&caller(request), node.0), handle => reply.opened(FileHandle(handle), FopenFlags::empty()));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // A reply that is dropped gives EIO.
        self.files.lock().get(&handle.0).map(|reads| reads.send(Wanted { offset, size, reply }));
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.files.lock().remove(&handle.0);
        reply.ok();
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(self.handles.fetch_add(1, Relaxed)), FopenFlags::empty());
    }

    fn readdir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        answer!(reply, self.list(&caller(request), node.0, handle.0, offset, &mut reply), () => reply.ok());
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.listings.lock().remove(&handle.0);
        reply.ok();
    }
}
