//! TRANSMIT: writes data sets as an XMIT file or a labelled tape.

use std::io::{self, BufWriter, Read};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use arcd_parmlib::dataset::{Form, Layout};
use arcd_parmlib::messages::{ADVICE, CATALOG_NOTE};
use arcd_parmlib::names::{Reference, Target};
use arcd_parmlib::quote::printable;
use arcd_parmlib::request::Transmit;
use arcd_storage::container::FileKind;
use arcd_storage::foreign::{
    self, Content, Description, Each, Kind, MemberEntry, Sender, TapeWriter,
};

use crate::archive::catalog;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::Report;
use crate::foundation::rights::{self, Acting, Caller, READ, SEARCH};
use crate::functions::data_sets::transfer::{self, Opened};
use crate::functions::data_sets::{draft, statistics};
use crate::functions::outdataset;
use crate::primary::OWN_PREFIX;
use crate::primary::dir::Dir;
use crate::primary::source::{self, Options, Source};
use crate::queue::hsm::Hsm;

/// A data set, or one member as a sequential one.
struct Outgoing<'a> {
    caller: &'a Caller,
    description: Description,
    size_bytes: u64,
    layout: Layout,
    dir: Arc<Dir>,
    /// The file of each member, and its stamp.
    files: Vec<(Vec<u8>, u64)>,
    names: Vec<Vec<MemberEntry>>,
}

fn xattr<'s>(source: &'s Source, name: &[u8]) -> Option<&'s [u8]> {
    source.entries[0].xattrs.iter().find(|own| own.name == name).map(|own| &own.value[..])
}

impl<'a> Outgoing<'a> {
    fn of(
        hsm: &Arc<Hsm>,
        caller: &'a Caller,
        report: &Report,
        reference: &Reference,
    ) -> Result<Self> {
        let dsn = catalog::full_name(hsm, reference)?;
        let (found, record) = transfer::resident(hsm, caller, &dsn)?;
        let (layout, is_library) =
            (record.layout(), found.status.is(FileKind::Directory) && reference.member.is_none());
        let kind = if !is_library {
            Kind::Sequential
        } else if record.is_library == Some(true) {
            Kind::Library
        } else {
            Kind::Partitioned
        };
        let (dir, leaf) = if is_library {
            (found.dir.child(found.leaf())?, Vec::new())
        } else {
            transfer::file_of(&found, reference)?
        };
        if !caller.may_pass(&dir.guards)
            || (is_library && !caller.may(READ | SEARCH, &dir.permissions))
        {
            return Err(rights::denied("read it"));
        }
        if record.layout.is_none() {
            report.note(ADVICE, format!("{dsn} has no record format, so its bytes go as RECFM(U); for text, PUT it with TEXT first"));
        }
        let description =
            Description { number: 1, name: dsn.to_string(), kind, shape: super::shape_of(layout) };
        let mut outgoing = Self {
            caller,
            description,
            size_bytes: 0,
            layout,
            dir,
            files: Vec::new(),
            names: Vec::new(),
        };
        if is_library {
            outgoing.add_members()?;
        } else {
            let source = outgoing.open(&leaf)?;
            outgoing.add(leaf, &source, Vec::new());
        }
        Ok(outgoing)
    }

    fn open(&self, leaf: &[u8]) -> Result<Source> {
        let status = self.dir.look_up(leaf)?.filter(|status| status.is(FileKind::Regular));
        let status = status.ok_or_else(|| {
            Cause::NotFound.because(format!("{} is no regular file", printable(leaf)))
        })?;
        let source =
            Source::open_at(&self.dir, leaf, &status, Options { members: false, leased: false })?;
        if self.caller.may(READ, &source.entries[0].permissions) {
            Ok(source)
        } else {
            Err(rights::denied("read it"))
        }
    }

    fn add(&mut self, leaf: Vec<u8>, source: &Source, names: Vec<MemberEntry>) {
        self.size_bytes += source.entries[0].size;
        self.files.push((leaf, source.parts[0].status.stamp()));
        self.names.push(names);
    }

    fn add_members(&mut self) -> Result<()> {
        let mut aliases = Vec::new();
        for leaf in self.dir.list_all()?.into_iter().filter(|leaf| !leaf.starts_with(OWN_PREFIX)) {
            let (source, text) = (self.open(&leaf)?, printable(&leaf));
            let mut name = foreign::ebcdic(&text);
            name.resize(name.len().max(8), 0x40);
            let name = name
                .try_into()
                .ok()
                .filter(|name: &[u8; 8]| foreign::text_of(name, "") == text || text == "%40");
            let name = name.ok_or_else(|| {
                Cause::Unsupported
                    .because(format!("{text} is no member's name; rename it, or move it out"))
            })?;
            if xattr(&source, statistics::ADDRESSES).is_some() {
                return Err(Cause::Unsupported.because(format!("{text} is a load module, which holds addresses of the disk that it came from; send the file that it came in")));
            }
            let entry = MemberEntry {
                name,
                is_alias: false,
                addresses: 0,
                user_data: xattr(&source, statistics::USER_DATA).unwrap_or_default().into(),
            };
            match xattr(&source, statistics::ALIAS) {
                Some(main) => aliases.push((main.to_vec(), leaf, entry)),
                None => self.add(leaf, &source, vec![entry]),
            }
        }
        let mains = self.files.len();
        for (main, leaf, entry) in aliases {
            let source = self.open(&leaf)?;
            // An alias whose member has been changed or removed is a member of its own.
            match self.files[..mains].binary_search_by(|(own, _)| own.cmp(&main)) {
                Ok(index) if self.open(&main)?.digest()? == source.digest()? => {
                    self.names[index].push(MemberEntry { is_alias: true, ..entry });
                }
                _ => self.add(leaf, &source, vec![entry]),
            }
        }
        Ok(())
    }

    fn read(&self, member: usize, each: Each<'_>) -> Result<()> {
        let ((leaf, stamp), mut held) = (&self.files[member], Vec::new());
        let source = self.open(leaf)?;
        let runs = xattr(&source, statistics::BLOCKS).unwrap_or_default().as_chunks::<4>().0.iter();
        let lengths = runs.flat_map(|&[l0, l1, c0, c1]| {
            std::iter::repeat_n(
                usize::from(u16::from_be_bytes([l0, l1])),
                u16::from_be_bytes([c0, c1]).into(),
            )
        });
        if self.layout.format.is_undefined()
            && lengths.clone().sum::<usize>() as u64 == source.entries[0].size
            && lengths.clone().all(|length| length <= self.layout.block_bytes as usize)
        {
            let mut file = source.parts[0].file.as_deref().ok_or_else(source::changed)?;
            for length in lengths {
                held.resize(length, 0);
                file.read_exact(&mut held).and_then(|()| each(&held)).map_err(super::failure)?;
            }
        } else {
            // The converter gives whole records.
            Opened::new(source, self.layout).read(Form::Records, None, |bytes| {
                let mut rest = &bytes[..];
                while let Some((length, after)) = rest.split_first_chunk() {
                    let record;
                    (record, rest) = after.split_at(u32::from_be_bytes(*length) as usize);
                    each(record).map_err(super::failure)?;
                }
                Ok(())
            })?;
        }
        if self.dir.look_up(leaf)?.is_some_and(|now| now.stamp() == *stamp) {
            Ok(())
        } else {
            Err(source::changed())
        }
    }
}

impl Content for Outgoing<'_> {
    fn members(&self) -> &[Vec<MemberEntry>] {
        &self.names
    }

    fn records(&self, member: usize, each: Each<'_>) -> io::Result<()> {
        self.read(member, each).map_err(|why| {
            io::Error::other(why.cause.because(format!("{}: {why}", self.description.name)))
        })
    }
}

pub fn transmit(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    report: &Report,
    request: &Transmit,
) -> Result<()> {
    let Target::Path(path) =
        outdataset::resolved(hsm, caller, &Target::Path(request.file.clone()))?
    else {
        return Err(
            Cause::Unsupported.because("FILE would be a data set; write it elsewhere, and PUT it")
        );
    };
    let place = path.as_path().parent().zip(path.as_path().file_name());
    let is_own = |(_, leaf): &(_, &std::ffi::OsStr)| {
        leaf.as_bytes().starts_with(OWN_PREFIX) || hsm.site.keeps(path.as_path())
    };
    let (parent, leaf) = place
        .filter(|place| !is_own(place))
        .ok_or_else(|| Cause::NotEligible.because(format!("{path} belongs to arcd itself")))?;
    let dir = Acting::as_caller(caller)?.run(|| Dir::open_root(parent, false))?;
    let all: Vec<_> = request
        .data_sets
        .iter()
        .map(|reference| Outgoing::of(hsm, caller, report, reference))
        .collect::<Result<_>>()?;
    let now = hsm.local(hsm.now()).datetime();
    let write = |output: &mut draft::Output<'_>| {
        let output = BufWriter::with_capacity(256 << 10, output);
        let Some(volser) = &request.tape else {
            let from = [caller.login.to_ascii_uppercase().chars().take(8).collect(), "ARCD".into()];
            let to =
                request.addressee.clone().map_or_else(|| from.clone(), |(node, user)| [user, node]);
            let (sender, [one]) =
                (Sender { from, to, time: now.strftime("%Y%m%d%H%M%S").to_string() }, &all[..])
            else {
                return Err(io::Error::other(
                    Cause::Unsupported.because("an XMIT file holds one data set"),
                ));
            };
            return foreign::write_xmit(output, &sender, (&one.description, one.size_bytes), one);
        };
        let mut tape = TapeWriter::new(output, volser.as_str())?;
        all.iter()
            .try_for_each(|one| tape.add(&one.description, (now.year(), now.day_of_year()), one))?;
        tape.finish()
    };
    draft::write_file(hsm, caller, (&dir, leaf.as_bytes()), request.replace, |output| {
        write(output).map_err(super::failure)
    })
    .map_err(|why| why.cause.because(format!("{path}: {why}")))?;
    Ok(all.iter().for_each(|one| {
        report.info(CATALOG_NOTE, format!("{} HAS BEEN WRITTEN TO {path}", one.description.name));
    }))
}
