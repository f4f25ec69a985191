//! Creates, writes and reads data sets and members. A write goes to a hidden file, with the caller's
//! rights, and takes the name only when it is whole and synced.

use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use arcd_parmlib::dataset::{Converter, Form, Layout, Organisation};
use arcd_parmlib::messages::ATTRIBUTES_DIFFER;
use arcd_parmlib::names::{Dsn, Reference, Target};
use arcd_parmlib::request::{Allocation, Recall, Selection, Work};
use arcd_proto::v1;
use arcd_storage::container::{Digest, Entry, FileKind};
use arcd_storage::{Context, Id};
use rustix::fs::{Mode, RenameFlags};

use crate::archive::assessment::{self, Measure};
use crate::archive::catalog::{allocate, generations, records};
use crate::archive::destroy::files::Displaced;
use crate::archive::ledger::{DataSetRecord, Intent, View};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::rights::{self, Acting, Caller, READ, WRITE};
use crate::functions::data_sets::groups;
use crate::primary::attributes::{Handle, Status};
use crate::primary::dir::Dir;
use crate::primary::source::{self, Options, Source};
use crate::primary::walk::Found;
use crate::primary::{fill, marker};
use crate::queue::hsm::Hsm;

const CHUNK_BYTES: usize = 256 << 10;
/// How long a transfer waits for a client that sends or reads nothing.
pub const PATIENCE: std::time::Duration = std::time::Duration::from_mins(10);
const FILE_MODE: u32 = 0o640;
const DIRECTORY_MODE: u32 = 0o750;

/// Gives the next bytes, or `None` at the end.
pub type Input<'a> = &'a mut dyn FnMut() -> Result<Option<Vec<u8>>>;

pub struct Put<'a> {
    pub data_set: &'a Reference,
    pub allocation: &'a Allocation,
    pub form: Form,
    pub replace: bool,
    /// The digest that the data must have until now, if any is demanded.
    pub expected: Option<Digest>,
}

/// Who writes, and where the data come from.
struct Writer<'a> {
    hsm: &'a Hsm,
    caller: &'a Caller,
    form: Form,
    input: Input<'a>,
    /// What the new file could not take over from the old one.
    dropped: Vec<String>,
}

pub fn stalled() -> crate::foundation::failure::Failure {
    Cause::Unsupported.because("the transfer broke off, so nothing is written")
}

/// A data set on its volume with its record, once it has been recalled if need be.
pub fn resident(hsm: &Arc<Hsm>, caller: &Caller, dsn: &Dsn) -> Result<(Found, DataSetRecord)> {
    let mut found = crate::archive::catalog::existing(hsm, dsn)?;
    if !caller.may_pass(&found.dir.guards) {
        return Err(rights::denied("enter its volume"));
    }
    if marker::of(&found).is_some() {
        let recall =
            Recall { selection: Selection::of(Target::Name(dsn.clone())), ..Recall::default() };
        hsm.queue.perform(hsm, caller, Work::Recall(recall)).map_err(|why| {
            why.cause.because(format!("{dsn} is migrated, and its recall failed: {why}"))
        })?;
        found = crate::archive::catalog::existing(hsm, dsn)?;
    }
    if !assessment::holds_data(&found) {
        return Err(
            Cause::Unsupported.because(format!("{dsn} is neither a regular file nor a directory"))
        );
    }
    if hsm
        .ledger
        .get::<DataSetRecord>(&found.name.key())?
        .is_none_or(|record| record.identity != found.status.identity())
    {
        records::pick_up(hsm, hsm.volumes().primary(&found.name.volser)?)?;
    }
    records::of_file(hsm, &hsm.ledger, &found.name, &found.status).map(|record| (found, record))
}

/// The directory and the name of the file that holds the data of a data set or of its member.
pub fn file_of(found: &Found, reference: &Reference) -> Result<(Arc<Dir>, Vec<u8>)> {
    match (&reference.member, found.status.is(FileKind::Directory)) {
        (None, false) => Ok((Arc::clone(&found.dir), found.leaf().to_vec())),
        (Some(member), true) => Ok((found.dir.child(found.leaf())?, member.as_str().into())),
        (None, true) => {
            Err(Cause::Unsupported.because("it is partitioned; name a member as NAME(MEMBER)"))
        }
        (Some(_), false) => {
            Err(Cause::Unsupported.because("it is not partitioned, and so has no members"))
        }
    }
}

impl Writer<'_> {
    /// Runs `work` with a hidden name in `dir`, which is cleared afterwards or after a crash.
    fn with_hidden<T>(
        &mut self,
        dir: &Arc<Dir>,
        work: impl FnOnce(&mut Self, &[u8]) -> Result<T>,
    ) -> Result<T> {
        let (hsm, intent) = (self.hsm, Id::generate());
        if !self.caller.may_pass(&dir.guards) {
            return Err(rights::denied("enter its directory"));
        }
        fill::check_may_hide(dir)?;
        hsm.ledger.commit(|tx| Ok(tx.put(&intent.0, &hsm.filling(std::iter::once(dir)))))?;
        let hidden = marker::hidden_fill(intent, 0, None);
        let outcome = work(self, &hidden);
        if Acting::as_caller(self.caller)
            .and_then(|acting| acting.run(|| marker::discard(&*hsm.disk, dir, &hidden)))
            .is_ok()
        {
            hsm.ledger.update(|tx| Ok(tx.remove::<Intent>(&intent.0)))?;
        }
        outcome
    }

    /// Writes the input to a new file. `besides` is the size of the data set's other members, and
    /// `old` the file whose owner, mode and attributes it takes over.
    fn write(
        &mut self,
        dir: &Dir,
        leaf: &[u8],
        name: &Name,
        record: &DataSetRecord,
        besides: u64,
        old: Option<&Entry>,
    ) -> Result<Status> {
        let (hsm, acting, layout) = (self.hsm, Acting::as_caller(self.caller)?, record.layout());
        let volume = Arc::clone(hsm.volumes().primary(&name.volser)?);
        let (geometry, free_bytes) = (
            crate::archive::catalog::geometry(&hsm.config(), &volume),
            assessment::space(&volume)?.free_bytes,
        );
        let file = acting.run(|| fill::create_file(&*hsm.disk, dir, leaf))?;
        let mut converter = Converter::new(layout, self.form.writing());
        let mut length = 0;
        loop {
            let next = (self.input)()?;
            let bytes = converter.convert(next.as_deref().unwrap_or_default(), next.is_none());
            let bytes = bytes.map_err(|why| Cause::Unsupported.because(why))?;
            let end = length + bytes.len() as u64;
            if let Some(most) =
                record.most_tracks().filter(|&most| layout.tracks(geometry, besides + end) > most)
            {
                return Err(Cause::NoRoom
                    .because(format!("it would pass the {most} tracks that its SPACE allows")));
            }
            if end > free_bytes {
                return Err(Cause::NoRoom.because(format!("volume {} is full", name.volser)));
            }
            acting.run(|| Ok(hsm.disk.write_at(&file, &bytes, length).doing(|| "write it")?))?;
            length = end;
            if next.is_none() {
                break;
            }
        }
        let written = Status::of(&file).doing(|| "examine it")?;
        acting.run(|| match old {
            Some(old) => {
                let entry =
                    Entry { accessed: written.modified, modified: written.modified, ..old.clone() };
                Handle::Open(file.as_fd()).apply(&entry, &mut self.dropped).map(drop)
            }
            None => Ok(rustix::fs::fchmod(&file, Mode::from_raw_mode(FILE_MODE))
                .doing(|| "set its mode")?),
        })?;
        hsm.disk.sync(file.as_fd()).doing(|| "sync it")?;
        Ok(written)
    }

    fn give_name(&self, dir: &Arc<Dir>, hidden: &[u8], leaf: &[u8]) -> Result<()> {
        let disk = &*self.hsm.disk;
        Acting::as_caller(self.caller)?.run(|| {
            Ok(disk
                .rename(dir.at(hidden), dir.at(leaf), RenameFlags::NOREPLACE)
                .doing(|| "give it its name")?)
        })?;
        dir.sync(disk)
    }

    /// Returns what the routines wrote.
    fn create(
        &mut self,
        dsn: &Dsn,
        reference: &Reference,
        allocation: &Allocation,
        has_data: bool,
    ) -> Result<Vec<String>> {
        let (hsm, acting) = (self.hsm, Acting::as_caller(self.caller)?);
        crate::archive::catalog::check_free(hsm, dsn)?;
        generations::check_new(hsm, self.caller, dsn)?;
        let organisation = allocation
            .organisation
            .or(reference.member.as_ref().map(|_| Organisation::Partitioned));
        let plan = allocate::plan(
            hsm,
            self.caller,
            dsn,
            &Allocation { organisation, ..allocation.clone() },
        )?;
        if plan.partitioned != reference.member.is_some() && (has_data || !plan.partitioned) {
            return Err(Cause::Unsupported
                .because("a partitioned data set, and no other, is written as NAME(MEMBER)"));
        }
        let (root, name) =
            (plan.volume.open()?, Name::root(&plan.volume.volser).child(dsn.as_str().as_bytes()));
        self.with_hidden(&root, |this, hidden| {
            let status = if plan.partitioned {
                let inner = acting.run(|| fill::create_directory(&*hsm.disk, &root, hidden))?;
                if let Some(member) = &reference.member {
                    this.write(&inner, member.as_str().as_bytes(), &name, &plan.record, 0, None)?;
                }
                acting.run(|| {
                    Ok(rustix::fs::fchmod(&*inner, Mode::from_raw_mode(DIRECTORY_MODE))
                        .doing(|| "set its mode")?)
                })?;
                inner.sync(&*hsm.disk).map(|()| inner.status)?
            } else {
                this.write(&root, hidden, &name, &plan.record, 0, None)?
            };
            let _locks =
                (crate::archive::catalog::reserve(hsm, dsn)?, hsm.locks.acquire(&name, || {}));
            this.give_name(&root, hidden, name.leaf())?;
            hsm.ledger.commit(|tx| {
                tx.put(
                    &name.key(),
                    &DataSetRecord { identity: status.identity(), ..plan.record.clone() },
                );
                tx.catalog(dsn, &name.volser)
            })
        })?;
        Ok(plan.messages)
    }

    fn overwrite(
        &mut self,
        found: &Found,
        record: &DataSetRecord,
        request: &Put<'_>,
    ) -> Result<()> {
        let (hsm, (dir, leaf)) = (self.hsm, file_of(found, request.data_set)?);
        let before = dir.look_up(&leaf)?;
        let old = before
            .map(|status| {
                Source::open_at(&dir, &leaf, &status, Options { members: false, leased: false })
            })
            .transpose()?;
        // Otherwise a guess at its data could be tested.
        if request.expected.is_some()
            && old.as_ref().is_some_and(|old| {
                !self.caller.may_pass(&dir.guards)
                    || !self.caller.may(READ, &old.entries[0].permissions)
            })
        {
            return Err(rights::denied("read it"));
        }
        if request.expected.is_some()
            && old.as_ref().map(Source::digest).transpose()? != request.expected
        {
            return Err(Cause::Changed.because("it has been changed since it was read"));
        }
        let (source, old) = (old.as_ref(), old.as_ref().map(|source| &source.entries[0]));
        if let Some(old) = old {
            if old.kind != FileKind::Regular || !self.caller.may(WRITE, &old.permissions) {
                return Err(rights::denied("write it"));
            }
            if old.size > 0 && !request.replace {
                return Err(Cause::Exists.because("it holds data; add REPLACE to overwrite that"));
            }
        }
        let Allocation { format, record_bytes, .. } = request.allocation;
        let Layout { format: own_format, record_bytes: own_bytes, .. } = record.layout();
        if format.is_some_and(|format| format != own_format)
            || record_bytes.is_some_and(|bytes| bytes != own_bytes)
        {
            return Err(Cause::Unsupported
                .because(format!("it exists with RECFM({own_format}) LRECL({own_bytes})")));
        }
        let besides =
            Measure::of(found)?.size.saturating_sub(before.map_or(0, |status| status.size));
        self.with_hidden(&dir, |this, hidden| {
            let status = this.write(&dir, hidden, &found.name, record, besides, old)?;
            let _lock = hsm.locks.acquire(&found.name, || {});
            let is_there =
                found.dir.look_up(found.leaf())?.is_some_and(|now| now.is_same_file(&found.status));
            if !is_there {
                return Err(source::changed());
            }
            let (disk, old) = (&*hsm.disk, Displaced::if_unwritten(&dir, &leaf, source)?);
            Acting::as_caller(this.caller)?.run(|| {
                Ok(old.replace(disk, &dir, hidden, &leaf, &status).doing(|| "give it its name")?)
            })?;
            dir.sync(disk)?;
            let identity =
                if request.data_set.member.is_some() { found.status } else { status }.identity();
            hsm.ledger.commit(|tx| {
                let record = records::of_file(hsm, tx, &found.name, &found.status)?;
                Ok(tx.put(
                    &found.name.key(),
                    &DataSetRecord { identity, used: Some(hsm.now()), ..record },
                ))
            })
        })
    }
}

/// Describes a data set that has been created, once its group has made room for it.
pub fn conclude(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    dsn: &Dsn,
    mut messages: Vec<String>,
) -> Result<v1::DataSet> {
    let rolled = dsn.generation().map(|(base, _)| groups::roll(hsm, caller, &base)).transpose()?;
    messages.extend(rolled.into_iter().flatten().map(|old| format!("{old} HAS ROLLED OFF")));
    Ok(v1::DataSet { messages, ..crate::archive::catalog::describe(hsm, dsn)? })
}

pub fn allocate(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    reference: &Reference,
    allocation: &Allocation,
) -> Result<v1::DataSet> {
    let dsn = crate::archive::catalog::full_name(hsm, reference)?;
    let messages =
        Writer { hsm, caller, form: Form::Bytes, input: &mut || Ok(None), dropped: Vec::new() }
            .create(&dsn, reference, allocation, false)?;
    conclude(hsm, caller, &dsn, messages)
}

pub fn put(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    request: &Put<'_>,
    input: Input<'_>,
) -> Result<v1::DataSet> {
    let (dsn, mut writer) = (
        crate::archive::catalog::full_name(hsm, request.data_set)?,
        Writer { hsm, caller, form: request.form, input, dropped: Vec::new() },
    );
    if crate::archive::catalog::find(hsm, &dsn)?.is_none() {
        let messages = writer.create(&dsn, request.data_set, request.allocation, true)?;
        return conclude(hsm, caller, &dsn, messages);
    }
    let (found, record) = resident(hsm, caller, &dsn)?;
    writer.overwrite(&found, &record, request)?;
    let Allocation { classes, space, volume, expiry, .. } = request.allocation;
    let ignored = classes.iter().any(Option::is_some)
        || space.is_some()
        || volume.is_some()
        || expiry.is_some();
    let mut messages = Vec::from_iter(
        ignored
            .then(|| "it exists, and so keeps its classes, space, volume and expiry date".into()),
    );
    if !writer.dropped.is_empty() {
        let text = format!("{} is written without {}", request.data_set, writer.dropped.join(", "));
        tracing::warn!(user = caller.login, "{ATTRIBUTES_DIFFER} {text}");
        messages.push(text);
    }
    // The data may complete a generation that was allocated empty.
    if found.status.size == 0 || request.data_set.member.is_some() {
        return conclude(hsm, caller, &dsn, messages);
    }
    Ok(v1::DataSet { messages, ..crate::archive::catalog::describe(hsm, &dsn)? })
}

/// A data set or member that is open for reading.
pub struct Opened {
    pub source: Source,
    pub layout: Layout,
}

/// Opens a data set or member, recalling it if need be. That counts as a use.
pub fn open(hsm: &Arc<Hsm>, caller: &Caller, reference: &Reference) -> Result<Opened> {
    let (found, record) =
        resident(hsm, caller, &crate::archive::catalog::full_name(hsm, reference)?)?;
    let (dir, leaf) = file_of(&found, reference)?;
    if !caller.may_pass(&dir.guards) {
        return Err(rights::denied("read it"));
    }
    let status = dir.look_up(&leaf)?.filter(|status| status.is(FileKind::Regular));
    let status =
        status.ok_or_else(|| Cause::NotFound.because(format!("there is no {reference}")))?;
    let source = Source::open_at(&dir, &leaf, &status, Options { members: false, leased: false })?;
    if !caller.may(READ, &source.entries[0].permissions) {
        return Err(rights::denied("read it"));
    }
    hsm.ledger
        .update(|tx| tx.change_record(&found.name, |record| record.used = Some(hsm.now())))?;
    Ok(Opened { source, layout: record.layout() })
}

impl Opened {
    /// Gives `send` the data, or only some of its records.
    pub fn read(
        &self,
        form: Form,
        records: Option<Range<u64>>,
        mut send: impl FnMut(Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let Some(file) = &self.source.parts[0].file else { return Ok(()) };
        let mut converter = Converter::new(self.layout, form.reading()).only(records);
        let (mut buffer, mut offset) = (vec![0; CHUNK_BYTES], 0);
        loop {
            let length = file.read_at(&mut buffer, offset)?;
            offset += length as u64;
            send(
                converter
                    .convert(&buffer[..length], length == 0)
                    .map_err(|why| Cause::Damaged.because(why))?,
            )?;
            if length == 0 {
                return Ok(());
            }
        }
    }
}
