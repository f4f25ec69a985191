//! The second reading of an input, which makes its data sets.

use std::collections::VecDeque;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use arcd_parmlib::dataset::{Geometry, Layout};
use arcd_parmlib::encoding::CodePage;
use arcd_parmlib::messages::ATTRIBUTES_DIFFER;
use arcd_parmlib::names::Dsn;
use arcd_parmlib::request::{Allocation, Receive, Space};
use arcd_proto::v1;
use arcd_storage::foreign::{self, Description, Kind, MemberEntry, Sink};
use rustix::fs::XattrFlags;

use super::survey::Surveyed;
use crate::archive::catalog::allocate::{self, Plan};
use crate::archive::catalog::generations;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::report::Report;
use crate::foundation::rights::Caller;
use crate::functions::data_sets::draft::{Draft, Output};
use crate::functions::data_sets::{statistics, transfer};
use crate::primary::attributes::Status;
use crate::primary::dir::Dir;
use crate::primary::{os, source};
use crate::queue::hsm::Hsm;

/// No file system keeps a longer attribute.
const MOST_RUNS: usize = 16_000;
/// Each alias is an open file while its member is written.
const MOST_ALIASES: usize = 2000;

/// A data set that is being written.
struct Making<'a> {
    dsn: Dsn,
    expected: Surveyed,
    plan: Plan,
    layout: Layout,
    library: Option<Arc<Dir>>,
    /// The file in hand, or a member and its aliases.
    outputs: Vec<BufWriter<Output<'a>>>,
    /// The lengths of its undefined records, each with how often it is repeated.
    runs: Vec<[u16; 2]>,
    records: u64,
    lost: std::collections::BTreeSet<&'static str>,
    draft: Draft<'a>,
}

pub struct Creator<'a> {
    hsm: &'a Arc<Hsm>,
    caller: &'a Caller,
    report: &'a Report,
    request: &'a Receive,
    planned: VecDeque<(Dsn, Surveyed)>,
    making: Option<Making<'a>>,
    pub made: Vec<v1::DataSet>,
}

impl<'a> Creator<'a> {
    /// Fails if the routines refuse any of the data sets.
    pub fn new(
        hsm: &'a Arc<Hsm>,
        caller: &'a Caller,
        report: &'a Report,
        request: &'a Receive,
        planned: impl Iterator<Item = (Dsn, Surveyed)>,
    ) -> Result<Self> {
        let creator = Self {
            hsm,
            caller,
            report,
            request,
            planned: planned.collect(),
            making: None,
            made: Vec::new(),
        };
        creator.planned.iter().try_for_each(|(dsn, file)| creator.plan(dsn, file).map(drop))?;
        Ok(creator)
    }

    fn plan(&self, dsn: &Dsn, file: &Surveyed) -> Result<Plan> {
        let layout = file.layout().map_err(|why| Cause::Unsupported.because(why))?;
        let tracks =
            file.size_bytes.div_ceil(Geometry::D3390.track_bytes()).try_into().unwrap_or(u32::MAX);
        let allocation = Allocation {
            organisation: Some(file.organisation()),
            format: Some(layout.format),
            record_bytes: Some(layout.record_bytes).filter(|&bytes| bytes > 0),
            block_bytes: Some(layout.block_bytes),
            space: Some(Space { primary_tracks: tracks, secondary_tracks: 0 }),
            ..self.request.allocation.clone()
        };
        generations::check_new(self.hsm, self.caller, dsn)?;
        let mut plan = allocate::plan(self.hsm, self.caller, dsn, &allocation)
            .map_err(|why| why.cause.because(format!("{dsn}: {why}")))?;
        // The space has chosen the classes and the volume, and is no limit.
        (plan.record.space, plan.record.code_page) =
            (None, self.request.code_page.and_then(CodePage::number));
        Ok(plan)
    }

    fn start(&mut self, description: &Description) -> Result<()> {
        let (dsn, expected) = self
            .planned
            .pop_front()
            .filter(|(_, own)| own.description == *description)
            .ok_or_else(source::changed)?;
        let plan = self.plan(&dsn, &expected)?;
        let draft = Draft::begin(self.hsm, self.caller, &plan.volume.open()?)?;
        let library = plan.partitioned.then(|| draft.create_library()).transpose()?;
        let outputs = library
            .is_none()
            .then(|| draft.create(&draft.dir, &draft.hidden).map(buffered))
            .transpose()?
            .into_iter()
            .collect();
        let (layout, (runs, records, lost)) = (plan.record.layout(), Default::default());
        Ok(self.making = Some(Making {
            dsn,
            expected,
            plan,
            layout,
            library,
            outputs,
            runs,
            records,
            lost,
            draft,
        }))
    }

    fn conclude(&mut self, mut making: Making<'_>) -> Result<()> {
        let file = making.close()?;
        let Making { dsn, plan, draft, library, lost, .. } = &making;
        let status =
            library.as_ref().map(|library| draft.finish_library(library)).transpose()?.or(file);
        let status = status
            .filter(|_| making.records == making.expected.records)
            .ok_or_else(source::changed)?;
        draft.catalog(
            dsn,
            &Name::root(&plan.volume.volser).child(dsn.as_str().as_bytes()),
            &plan.record,
            &status,
        )?;
        lost.iter().for_each(|what| {
            self.report.warning(ATTRIBUTES_DIFFER, format!("{dsn} has all its data, but {what}"));
        });
        Ok(self.made.push(transfer::conclude(self.hsm, self.caller, dsn, plan.messages.clone())?))
    }
}

fn buffered(output: Output<'_>) -> BufWriter<Output<'_>> {
    BufWriter::with_capacity(64 << 10, output)
}

impl Making<'_> {
    fn close(&mut self) -> Result<Option<Status>> {
        let runs = std::mem::take(&mut self.runs);
        // Whole blocks and a last one that is shorter need no list.
        let is_full = |[length, _]: &[u16; 2]| u32::from(*length) == self.layout.block_bytes;
        let is_plain = runs.split_last().is_none_or(|(last, others)| {
            others.iter().all(is_full) && (is_full(last) || last[1] == 1)
        });
        let (list, mut status): (Vec<_>, _) =
            (runs.as_flattened().iter().flat_map(|half| half.to_be_bytes()).collect(), None);
        for mut output in std::mem::take(&mut self.outputs) {
            output.flush()?;
            if !is_plain
                && (runs.len() > MOST_RUNS || !set(output.get_ref(), statistics::BLOCKS, &list))
            {
                self.lost
                    .insert("its file system has no room for the lengths of its undefined records");
            }
            status = Some(output.get_ref().finish(None)?);
        }
        Ok(status)
    }

    fn member(&mut self, names: &[MemberEntry]) -> Result<()> {
        self.close()?;
        let library =
            self.library.clone().filter(|_| names.len() <= MOST_ALIASES).ok_or_else(|| {
                Cause::Unsupported.because("a member has more than 2,000 aliases")
            })?;
        let text = |entry: &MemberEntry| {
            Some(foreign::text_of(&entry.name, ""))
                .filter(|name| !name.is_empty())
                .unwrap_or("%40".into())
        };
        for entry in names {
            let (name, main) = (
                text(entry),
                names.first().filter(|main| !main.is_alias).map(text).unwrap_or_default(),
            );
            if name.contains('%') {
                self.lost.insert("some members' names hold odd bytes, which are written %XX");
            }
            let output = self.draft.create(&library, name.as_bytes())?;
            let extras = [
                (statistics::USER_DATA, &entry.user_data[..], !entry.user_data.is_empty()),
                (statistics::ALIAS, main.as_bytes(), entry.is_alias),
                (statistics::ADDRESSES, &[entry.addresses], entry.addresses > 0),
            ];
            if !extras
                .into_iter()
                .all(|(name, value, is_there)| !is_there || set(&output, name, value))
            {
                self.lost.insert("its file system takes no extended attributes, so its statistics are lost, and its aliases are plain members");
            }
            self.outputs.push(buffered(output));
        }
        Ok(())
    }
}

fn set(output: &Output<'_>, name: &[u8], value: &[u8]) -> bool {
    rustix::fs::fsetxattr(&output.file, os(name), value, XattrFlags::empty()).is_ok()
}

impl Sink for Creator<'_> {
    fn begin(&mut self, file: &Description) -> io::Result<()> {
        if file.kind == Kind::Message { Ok(()) } else { self.start(file).map_err(io::Error::other) }
    }

    fn member(&mut self, names: &[MemberEntry]) -> io::Result<()> {
        self.making.as_mut().map_or(Ok(()), |making| making.member(names).map_err(io::Error::other))
    }

    fn record(&mut self, record: &[u8]) -> io::Result<()> {
        let Some(Making { layout, outputs, runs, records, .. }) = &mut self.making else {
            return Ok(());
        };
        let length =
            u16::try_from(record.len() + 4).map_err(|_| io::Error::other(source::changed()))?;
        for output in outputs {
            layout
                .is_variable()
                .then(|| output.write_all(&(u32::from(length) << 16).to_be_bytes()))
                .transpose()?;
            output.write_all(record)?;
        }
        if layout.format.is_undefined() && runs.len() <= MOST_RUNS {
            match runs.last_mut() {
                Some([own, count]) if *own == length - 4 && *count < u16::MAX => *count += 1,
                _ => runs.push([length - 4, 1]),
            }
        }
        Ok(*records += 1)
    }

    fn end(&mut self) -> io::Result<()> {
        self.making.take().map_or(Ok(()), |making| self.conclude(making).map_err(io::Error::other))
    }
}
