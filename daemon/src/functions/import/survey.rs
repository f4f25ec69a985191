//! The first reading of an input: what it holds, and how much.

use std::io;

use arcd_parmlib::dataset::{Layout, Organisation, RecordFormat};
use arcd_parmlib::encoding::CodePage;
use arcd_storage::foreign::{self, Description, Fault, Kind, MemberEntry, Sink};

use crate::foundation::report::{Report, Row};
use crate::functions::data_sets::statistics::Statistics;

const MOST_MESSAGE_LINES: usize = 100;

#[derive(Default)]
pub struct Surveyed {
    pub description: Description,
    /// As its files will hold it, with a copy for each alias.
    pub size_bytes: u64,
    pub records: u64,
    longest: usize,
    members: u64,
}

impl Surveyed {
    pub fn is_library(&self) -> bool {
        self.organisation().has_members()
    }

    pub fn organisation(&self) -> Organisation {
        match self.description.kind {
            Kind::Partitioned => Organisation::Partitioned,
            Kind::Library => Organisation::Library,
            Kind::Sequential | Kind::Message => Organisation::Sequential,
        }
    }

    /// Its own, but with room for its longest record, and with blocks that a disk can have.
    pub fn layout(&self) -> Result<Layout, String> {
        let (shape, longest) =
            (self.description.shape, u32::try_from(self.longest).unwrap_or(u32::MAX));
        let format = RecordFormat::of_bits(shape.recfm);
        let (record, block) = match format.word().as_bytes()[0] {
            b'U' => (None, shape.block_bytes.max(longest)),
            // LRECL=X is written as a larger number.
            b'V' => {
                (Some(shape.record_bytes.min(32_767).max(longest + 4).max(5)), shape.block_bytes)
            }
            _ => (Some(shape.record_bytes), shape.block_bytes),
        };
        Layout::new(Some(format), record, Some(block))
            .or_else(|_| Layout::new(Some(format), record, None))
    }
}

pub struct Survey<'a> {
    pub files: Vec<Surveyed>,
    pub message: Vec<String>,
    current: Surveyed,
    /// How many names the member in hand has.
    names: u64,
    characters: [char; 256],
    /// Where it lists what it finds, if it does.
    listing: Option<&'a Report>,
    /// The members of the file in hand, which are listed after it.
    rows: Vec<Row>,
}

impl<'a> Survey<'a> {
    pub fn new(page: CodePage, listing: Option<&'a Report>) -> Self {
        let (files, message, current, rows) = Default::default();
        Self { files, message, current, names: 1, characters: page.characters(), listing, rows }
    }
}

impl Sink for Survey<'_> {
    fn begin(&mut self, file: &Description) -> io::Result<()> {
        (self.current, self.names) =
            (Surveyed { description: file.clone(), ..Surveyed::default() }, 1);
        Ok(())
    }

    fn member(&mut self, names: &[MemberEntry]) -> io::Result<()> {
        self.names = names.len() as u64;
        self.current.members += self.names;
        for entry in names.iter().filter(|_| self.listing.is_some()) {
            let (name, main) = (
                foreign::text_of(&entry.name, ""),
                entry.is_alias.then(|| foreign::text_of(&names[0].name, "")),
            );
            let changed = Statistics::of(&entry.user_data).map(|own| {
                format!(
                    " {:02}.{:02} {} {}",
                    own.version,
                    own.level,
                    own.changed.strftime("%F %T"),
                    own.user
                )
            });
            let line = format!(
                "  {name:8}{}{}",
                changed.unwrap_or_default(),
                main.as_ref().map(|main| format!(" ALIAS OF {main}")).unwrap_or_default()
            );
            self.rows.push(
                Row::new("input_member")
                    .line(line.trim_end())
                    .field("file", self.current.description.number)
                    .field("name", name)
                    .field("alias_of", main),
            );
        }
        Ok(())
    }

    fn record(&mut self, record: &[u8]) -> io::Result<()> {
        let own = &mut self.current;
        if own.description.kind == Kind::Message && self.message.len() < MOST_MESSAGE_LINES {
            self.message.push(
                record
                    .iter()
                    .take(255)
                    .map(|&code| self.characters[usize::from(code)])
                    .collect::<String>()
                    .trim_end()
                    .into(),
            );
        }
        let descriptor = if own.description.shape.recfm & foreign::recfm::UNDEFINED
            == foreign::recfm::VARIABLE
        {
            4
        } else {
            0
        };
        own.size_bytes += (record.len() as u64 + descriptor) * self.names;
        (own.records, own.longest) = (own.records + 1, own.longest.max(record.len()));
        Ok(())
    }

    fn end(&mut self) -> io::Result<()> {
        let own = std::mem::take(&mut self.current);
        if own.description.kind == Kind::Message {
            return Ok(());
        }
        let Layout { format, record_bytes, block_bytes } = own.layout().map_err(|why| {
            io::Error::other(Fault(format!("no data set here can have its records: {why}")))
        })?;
        let (Description { number, name, .. }, organisation) =
            (&own.description, own.organisation());
        let shown = if name.is_empty() { "*" } else { name };
        let members =
            if own.is_library() { format!(" MEMBERS={}", own.members) } else { String::new() };
        let row = Row::new("input_file")
            .line(format!("FILE={number} DSN={shown} DSORG={organisation} RECFM={format} LRECL={record_bytes} BLKSIZE={block_bytes} RECORDS={} SIZE={}{members}", own.records, own.size_bytes))
            .field("file", *number).field("name", name.as_str()).field("dsorg", organisation.word()).field("recfm", format.word()).field("lrecl", record_bytes).field("blksize", block_bytes)
            .field("records", own.records).field("size_bytes", own.size_bytes).field("members", own.members);
        self.listing.map(|report| report.rows(std::iter::once(row).chain(self.rows.drain(..))));
        Ok(self.files.push(own))
    }
}
