//! RECEIVE and TRANSMIT: data sets from and to the files of z/OS.
//!
//! RECEIVE reads its input twice. The first reading checks all of it and chooses every name, so a damaged
//! input creates nothing. In the second, each data set gets its name only when it is whole.

mod create;
mod survey;
mod transmit;

use std::fs::File;
use std::io::{self, BufReader, Seek};
use std::sync::Arc;

use arcd_parmlib::dataset::Layout;
use arcd_parmlib::messages::CATALOG_NOTE;
use arcd_parmlib::names::{Dsn, Target};
use arcd_parmlib::quote::printable;
use arcd_parmlib::request::{Input, Receive};
use arcd_proto::v1;
use arcd_storage::Context;
use arcd_storage::foreign::{self, Choice, Fault, Shape, Sink};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};

use self::survey::{Survey, Surveyed};
pub use self::transmit::transmit;
use super::data_sets::transfer;
use super::outdataset;
use crate::archive::catalog;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::report::Report;
use crate::foundation::rights::{Acting, Caller};
use crate::queue::hsm::Hsm;

fn failure(error: io::Error) -> Failure {
    error.downcast::<Fault>().map_or_else(Into::into, |fault| Cause::Unsupported.because(fault.0))
}

fn shape_of(layout: Layout) -> Shape {
    Shape {
        recfm: layout.format.bits(),
        record_bytes: layout.record_bytes,
        block_bytes: layout.block_bytes,
    }
}

fn open(hsm: &Arc<Hsm>, caller: &Caller, input: &Input) -> Result<File> {
    let reference = match input {
        Input::DataSet(reference) => reference.clone(),
        Input::File(path) => {
            match outdataset::resolved(hsm, caller, &Target::Path(path.clone()))? {
                Target::Name(dsn) => dsn.into(),
                other => {
                    let real = if let Target::Path(real) = &other { real } else { path };
                    let flags =
                        OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
                    // A link in /proc could lead to the daemon's own open files.
                    let open = || {
                        rustix::fs::openat2(
                            CWD,
                            real.as_path(),
                            flags,
                            Mode::empty(),
                            ResolveFlags::NO_MAGICLINKS,
                        )
                    };
                    let file = File::from(
                        Acting::as_caller(caller)?
                            .run(|| Ok(open().doing(|| format!("open {path}"))?))?,
                    );
                    return if file.metadata()?.is_file() {
                        Ok(file)
                    } else {
                        Err(Cause::Unsupported.because(format!("{path} is not a regular file")))
                    };
                }
            }
        }
    };
    let opened = transfer::open(hsm, caller, &reference)?;
    Ok(opened.source.parts[0]
        .file
        .as_ref()
        .ok_or_else(crate::primary::source::changed)?
        .try_clone()?)
}

/// The name that each file gets.
fn names(hsm: &Hsm, request: &Receive, files: &[Surveyed]) -> Result<Vec<Dsn>> {
    let mut names: Vec<Dsn> = Vec::new();
    for Surveyed { description, .. } in files {
        let (number, own) = (description.number, &description.name);
        let text = match (&request.new_name, &request.prefix) {
            (Some(name), _) if files.len() == 1 => name.to_string(),
            (Some(name), _) => format!("{name}.F{number:04}"),
            (None, _) if own.is_empty() => {
                return Err(
                    Cause::Unsupported.because(format!("file {number} has no name; give NEWNAME"))
                );
            }
            (None, Some(prefix)) => format!("{prefix}.{}", own.trim_start_matches('.')),
            (None, None) => own.clone(),
        };
        let cure = if files.len() == 1 {
            "give NEWNAME"
        } else {
            "give PREFIX or NEWNAME, or take it alone with FILENUMBER"
        };
        let refuse = |cause: Cause, why: &dyn std::fmt::Display| {
            cause.because(format!("file {number}: {why}; {cure}"))
        };
        let name = text.parse().map_err(|why| refuse(Cause::Unsupported, &why))?;
        if names.contains(&name) {
            return Err(refuse(Cause::Exists, &format!("an earlier file is called {name} too")));
        }
        catalog::check_free(hsm, &name).map_err(|why| refuse(why.cause, &why))?;
        names.push(name);
    }
    Ok(names)
}

/// Returns the data sets that it has made.
pub fn receive(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    report: &Report,
    request: &Receive,
) -> Result<Vec<v1::DataSet>> {
    let (mut file, given) = (open(hsm, caller, &request.input)?, &request.allocation);
    let assumed = (given.format.is_some() || given.record_bytes.is_some()).then(|| {
        let longest = given.format.filter(|format| format.word().starts_with('V')).map(|_| 32_756);
        Layout::new(given.format, given.record_bytes.or(longest), None)
    });
    let assumed = assumed.transpose().map_err(|why| Cause::Unsupported.because(why))?.map(shape_of);
    let choice = Choice { files: request.files.clone(), assumed };
    let mut read = |sink: &mut dyn Sink| {
        file.rewind()
            .and_then(|()| foreign::read(BufReader::with_capacity(256 << 10, &file), &choice, sink))
            .map_err(failure)
    };
    let mut survey = Survey::new(
        request.code_page.unwrap_or_else(|| hsm.site.code_page(None)),
        request.display.then_some(report),
    );
    read(&mut survey).map_err(|why| why.cause.because(format!("{why}. Nothing has been taken")))?;
    survey.message.iter().for_each(|line| {
        report.info(CATALOG_NOTE, format!("MESSAGE: {}", printable(line.as_bytes())));
    });
    let files = survey.files;
    if let Some(missing) = request
        .files
        .iter()
        .find(|number| files.iter().all(|own| own.description.number != **number))
    {
        return Err(Cause::NotFound.because(format!("it has no file {missing}")));
    }
    if files.is_empty() {
        return Err(Cause::NotFound.because("it holds no data set"));
    }
    if let Some(other) = files.iter().find(|own| {
        assumed.is_some_and(|assumed| {
            !own.is_library()
                && (own.description.shape.recfm, own.description.shape.record_bytes)
                    != (assumed.recfm, assumed.record_bytes)
        })
    }) {
        return Err(Cause::Unsupported.because(format!(
            "file {} says what its records are; RECFM and LRECL are for a tape without labels",
            other.description.number
        )));
    }
    if request.display {
        return Ok(Vec::new());
    }
    let mut creator = create::Creator::new(
        hsm,
        caller,
        report,
        request,
        names(hsm, request, &files)?.into_iter().zip(files),
    )?;
    let outcome = read(&mut creator);
    let made = creator.made;
    match outcome {
        Err(why) if !made.is_empty() => Err(why.cause.because(format!(
            "{why}. These are whole, and stay: {}",
            made.iter().map(|set| &*set.name).collect::<Vec<_>>().join(" ")
        ))),
        outcome => outcome.map(|()| made),
    }
}
