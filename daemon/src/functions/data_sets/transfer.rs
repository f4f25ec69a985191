//! Creates, writes and reads data sets and members. A write goes to a hidden file, with the caller's
//! rights, and takes the name only when it is whole and synced.

use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use arcd_parmlib::dataset::{Converter, Form, Layout, Organisation};
use arcd_parmlib::encoding::CodePage;
use arcd_parmlib::messages::ATTRIBUTES_DIFFER;
use arcd_parmlib::names::{Dsn, Reference, Target};
use arcd_parmlib::request::{Allocation, Recall, Selection, Work};
use arcd_proto::v1;
use arcd_storage::Context;
use arcd_storage::container::{Digest, Entry, FileKind, Permissions, Xattr};
use rustix::fs::Mode;

use super::draft::{Draft, FILE_MODE};
use super::statistics;
use crate::archive::assessment::{self, Measure};
use crate::archive::catalog::{allocate, generations, records};
use crate::archive::destroy::files::Displaced;
use crate::archive::ledger::{DataSetRecord, View};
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

/// Gives the next bytes, or `None` at the end.
pub type Input<'a> = &'a mut dyn FnMut() -> Result<Option<Vec<u8>>>;

pub struct Put<'a> {
    pub data_set: &'a Reference,
    pub allocation: &'a Allocation,
    pub form: Form,
    pub replace: bool,
    /// The digest that the data must have until now, if any is demanded.
    pub expected: Option<Digest>,
    /// The extended attributes of what it is a copy of, which has the statistics to keep.
    pub carried: Option<&'a [Xattr]>,
}

/// Who writes, and where the data come from.
struct Writer<'a> {
    hsm: &'a Hsm,
    caller: &'a Caller,
    form: Form,
    input: Input<'a>,
    /// What the new file could not take over from the old one.
    dropped: Vec<String>,
    carried: Option<&'a [Xattr]>,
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
    /// The code page in which it writes to a data set, if it writes text.
    fn code_page(&self, record: &DataSetRecord) -> Option<CodePage> {
        match self.form {
            Form::Text(CodePage::Own) => Some(self.hsm.site.code_page(record.code_page)),
            Form::Text(page) => Some(page),
            _ => None,
        }
    }

    /// The extended attributes of the file that replaces one with `old`.
    fn xattrs(&self, old: &[Xattr], lines: u64) -> Vec<Xattr> {
        let is_of_data = |xattr: &Xattr| {
            [statistics::ALIAS, statistics::BLOCKS, statistics::ADDRESSES]
                .contains(&&xattr.name[..])
        };
        let mut all: Vec<_> = old.iter().filter(|xattr| !is_of_data(xattr)).cloned().collect();
        if let Some(carried) = self.carried {
            all.retain(|xattr| xattr.name != statistics::USER_DATA);
            all.extend(
                carried
                    .iter()
                    .filter(|xattr| {
                        [statistics::USER_DATA, statistics::BLOCKS, statistics::ADDRESSES]
                            .contains(&&xattr.name[..])
                    })
                    .cloned(),
            );
        } else if let Some(data) = all.iter_mut().find(|xattr| xattr.name == statistics::USER_DATA)
        {
            statistics::note_change(
                &mut data.value,
                self.hsm.local(self.hsm.now()).datetime(),
                lines,
                &self.caller.login,
            );
        }
        all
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
        let mut converter =
            Converter::new(layout, self.code_page(record).map_or(self.form, Form::Text).writing());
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
        let xattrs = self.xattrs(old.map_or(&[], |old| &old.xattrs), converter.records());
        let new = Entry {
            permissions: Permissions { mode: FILE_MODE, ..written.permissions(None) },
            ..Entry::default()
        };
        acting.run(|| {
            if old.is_none() && xattrs.is_empty() {
                return Ok(rustix::fs::fchmod(&file, Mode::from_raw_mode(FILE_MODE))
                    .doing(|| "set its mode")?);
            }
            let entry = Entry {
                accessed: written.modified,
                modified: written.modified,
                xattrs,
                ..old.cloned().unwrap_or(new)
            };
            Handle::Open(file.as_fd()).apply(&entry, &mut self.dropped).map(drop)
        })?;
        hsm.disk.sync(file.as_fd()).doing(|| "sync it")?;
        Ok(written)
    }

    /// Returns what the routines wrote.
    fn create(
        &mut self,
        dsn: &Dsn,
        reference: &Reference,
        allocation: &Allocation,
        has_data: bool,
    ) -> Result<Vec<String>> {
        let hsm = self.hsm;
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
        let record = DataSetRecord {
            code_page: self.code_page(&plan.record).and_then(CodePage::number),
            ..plan.record
        };
        let draft = Draft::begin(hsm, self.caller, &root)?;
        let status = if plan.partitioned {
            let inner = draft.create_library()?;
            if let Some(member) = &reference.member {
                self.write(&inner, member.as_str().as_bytes(), &name, &record, 0, None)?;
            }
            draft.finish_library(&inner)?
        } else {
            self.write(&root, &draft.hidden, &name, &record, 0, None)?
        };
        draft.catalog(dsn, &name, &record, &status)?;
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
        let draft = Draft::begin(hsm, self.caller, &dir)?;
        let status = self.write(&dir, &draft.hidden, &found.name, record, besides, old)?;
        let _lock = hsm.locks.acquire(&found.name, || {});
        if !found.dir.look_up(found.leaf())?.is_some_and(|now| now.is_same_file(&found.status)) {
            return Err(source::changed());
        }
        let (disk, old) = (&*hsm.disk, Displaced::if_unwritten(&dir, &leaf, source)?);
        draft.acting.run(|| {
            Ok(old
                .replace(disk, &dir, &draft.hidden, &leaf, &status)
                .doing(|| "give it its name")?)
        })?;
        dir.sync(disk)?;
        let is_member = request.data_set.member.is_some();
        let identity = if is_member { found.status } else { status }.identity();
        // A library's other members stay in the code page that they have.
        let written = self
            .code_page(record)
            .filter(|_| !is_member || (besides == 0 && record.code_page.is_none()))
            .and_then(CodePage::number);
        hsm.ledger.commit(|tx| {
            let record = records::of_file(hsm, tx, &found.name, &found.status)?;
            Ok(tx.put(
                &found.name.key(),
                &DataSetRecord {
                    identity,
                    used: Some(hsm.now()),
                    code_page: written.or(record.code_page),
                    ..record
                },
            ))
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
    allocate_in(hsm, caller, reference, allocation, None)
}

/// The same for one whose text will be in a certain code page.
pub fn allocate_in(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    reference: &Reference,
    allocation: &Allocation,
    page: Option<CodePage>,
) -> Result<v1::DataSet> {
    let (dsn, form) =
        (crate::archive::catalog::full_name(hsm, reference)?, page.map_or(Form::Bytes, Form::Text));
    let mut writer =
        Writer { hsm, caller, form, input: &mut || Ok(None), dropped: Vec::new(), carried: None };
    let messages = writer.create(&dsn, reference, allocation, false)?;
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
        Writer {
            hsm,
            caller,
            form: request.form,
            input,
            dropped: Vec::new(),
            carried: request.carried,
        },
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
    own_code_page: Option<u16>,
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
    Ok(Opened { source, layout: record.layout(), own_code_page: record.code_page })
}

impl Opened {
    pub fn new(source: Source, layout: Layout) -> Self {
        Self { source, layout, own_code_page: None }
    }

    pub fn code_page(&self, hsm: &Hsm) -> CodePage {
        hsm.site.code_page(self.own_code_page)
    }

    /// A form with its code page chosen. What a Linux program has written is text as it is.
    pub fn settled(&self, hsm: &Hsm, form: Form) -> Form {
        let is_utf8 = || {
            let mut head = [0; 4096];
            let length = self.source.parts[0]
                .file
                .as_ref()
                .and_then(|file| file.read_at(&mut head, 0).ok())
                .unwrap_or(0);
            std::str::from_utf8(&head[..length])
                .err()
                .is_none_or(|error| error.error_len().is_none() && length == head.len())
        };
        match form {
            Form::Text(CodePage::Own)
                if self.layout.format.is_undefined()
                    && self.own_code_page.is_none()
                    && is_utf8() =>
            {
                Form::Bytes
            }
            Form::Text(CodePage::Own) => Form::Text(self.code_page(hsm)),
            _ => form,
        }
    }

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
