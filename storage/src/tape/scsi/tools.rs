//! Work on a drive without a site: reading its tapes, copying one to or from a file, and trying it out.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::cartridge::Real;
use super::content::Content;
use super::drive::Medium;
use super::mounting::{Need, Want};
use super::port::{Kind, Port};
use super::{Attendant, BLOCK_BYTES, Devices, Robot, writing};
use crate::disk::{Disk, RealDisk};
use crate::tape::device::{Cartridge, End, Found, Walk};
use crate::tape::label::{self, Label};
use crate::tape::simulated::TapeFile;
use crate::tape::{Survey, Tape, Urgency, Usage};
use crate::{Context, Error, Id, Result};

const STEP_BYTES: usize = 4 * BLOCK_BYTES;
const TEST_SERIAL: &str = "ARCDTT";

/// Whether a path names a device and no file.
pub fn is_device(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| {
        metadata.file_type().is_char_device() || metadata.file_type().is_socket()
    })
}

impl Survey {
    /// Takes in the tapes in some drives, and if a changer is among the devices, all that it holds.
    /// Returns the faults.
    pub fn add_devices(&mut self, paths: &[PathBuf], attendant: Attendant) -> Vec<Error> {
        let (mut changers, drives): (Vec<_>, Vec<_>) =
            paths.iter().cloned().partition(|path| Port::open(path, Kind::Changer).is_ok());
        if drives.is_empty() || changers.len() > 1 {
            return vec![Error::Unavailable(
                "give at least one drive, and at most one changer".into(),
            )];
        }
        let robot = match Robot::new(Devices::new(drives, changers.pop()), None) {
            Ok(robot) => robot,
            Err(fault) => return vec![fault],
        };
        robot.set_attendant(attendant);
        let (before, mut faults) = (self.tape_count(), robot.survey(self, &[]));
        let none = || Error::Unavailable("these devices have no tape of arcd's".into());
        faults.extend((faults.is_empty() && self.tape_count() == before && before == 0).then(none));
        faults
    }
}

fn lone(device: &Path) -> Result<Arc<Robot>> {
    let robot = Robot::new(Devices::new(vec![device.into()], None), None)?;
    robot.set_attendant(Box::new(|_| false));
    Ok(robot)
}

/// Labels the cartridge in a lone drive, if `may_go` lets what it holds go.
fn label_lone(
    robot: &Arc<Robot>,
    labels: &[Label; 3],
    may_go: impl Fn(&Content, Medium) -> Result<()>,
) -> Result<(Real, Medium)> {
    let (tape, _) =
        label::tape_of(labels).ok_or_else(|| Error::damaged("the label", "it is not arcd's"))?;
    let real = Real::new(robot, &tape.volser, tape.id, Urgency::Write);
    let medium = robot.with(
        real.user,
        Want { may_ask: false, ..Want::to_write(&tape.volser, Need::NoneOf(&|_| false)) },
        |drive, loaded| {
            may_go(&loaded.content, loaded.medium)?;
            loaded.volser.clone_from(&tape.volser);
            robot.relabel(drive, loaded, labels).map(|()| loaded.medium)
        },
    )?;
    Ok((real, medium))
}

fn not_blank(content: &Content) -> Error {
    Error::Unavailable(format!(
        "the cartridge holds {content}, so nothing has been written; use a blank one"
    ))
}

/// What [`copy_tape`] has copied.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Copied {
    /// The tape's serial.
    pub volser: String,
    /// The size of its data.
    pub data_bytes: u64,
}

fn open_source(path: &Path) -> Result<Found> {
    let found = if is_device(path) {
        let robot = lone(path)?;
        robot.look_around()?;
        let volser = robot.state.lock().bays[0].volser.clone();
        robot.identify(&volser.unwrap_or_default())?
    } else {
        TapeFile::identify(path)?
    };
    found.ok_or_else(|| {
        Error::Unavailable(format!("{} has no tape with data of arcd's", path.display()))
    })
}

/// Hands `each` the data of a tape in order, in pieces of which none reaches over the start of a container.
fn each_piece(
    cartridge: &dyn Cartridge,
    tape: &Tape,
    starts: &[End],
    mut each: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let bounds: Vec<_> =
        [End::EMPTY].into_iter().chain(starts.iter().copied()).chain([tape.end]).collect();
    let mut buffer = vec![0; STEP_BYTES];
    for [from, to] in bounds.array_windows() {
        let length = to.data_bytes().saturating_sub(from.data_bytes());
        for position in (0..length).step_by(STEP_BYTES) {
            let piece = &mut buffer[..usize::try_from(length - position)
                .map_or(STEP_BYTES, |rest| rest.min(STEP_BYTES))];
            cartridge.read(tape.address(*from), position, piece).and_then(|()| each(piece))?;
        }
    }
    Ok(())
}

fn hash_of(found: &Found) -> Result<blake3::Hash> {
    let (Walk { starts, end, .. }, mut hasher) = (found.cartridge.walk()?, blake3::Hasher::new());
    each_piece(&*found.cartridge, &Tape { end, ..found.tape.clone() }, &starts, |piece| {
        Ok(_ = hasher.update(piece))
    })?;
    Ok(hasher.finalize())
}

/// Copies a tape of arcd's between drives and AWSTAPE files, and reads the copy back.
///
/// # Errors
/// If `to` is a file that exists or a cartridge that holds data, or the copy fails or differs.
pub fn copy_tape(from: &Path, to: &Path) -> Result<Copied> {
    let source = open_source(from)?;
    let block_bytes = is_device(to).then(|| u32::try_from(BLOCK_BYTES).ok()).flatten();
    let [volume, first, second] = source.labels;
    let labels = [volume, first, label::with_block_length(second, block_bytes)];
    let write = |target: &dyn Cartridge| {
        let (mut survey, mut hasher, mut end) =
            (Survey::default(), blake3::Hasher::new(), End::EMPTY);
        let (id, walk) = (source.tape.id, source.cartridge.walk()?);
        let is_continued = walk.is_continued;
        survey.insert(source, walk);
        let (cartridge, tape, starts) = survey
            .true_starts(id)
            .ok_or_else(|| Error::damaged(from.display(), "it cannot be surveyed"))?;
        each_piece(cartridge, tape, &starts, |piece| {
            hasher.update(piece);
            target.append(end, piece).map(|after| end = after)
        })?;
        target
            .seal(end, label::closing_of([first, labels[2]], end, is_continued))
            .and_then(|()| target.sync())?;
        Ok::<_, Error>((hasher.finalize(), end))
    };
    let differs = || Error::damaged(to.display(), "it does not read back as it was written");
    let end = if block_bytes.is_some() {
        let robot = lone(to)?;
        let may_go = |content: &Content, _| {
            if matches!(content, Content::Blank | Content::Scratch(_)) {
                Ok(())
            } else {
                Err(not_blank(content))
            }
        };
        let (real, _) = label_lone(&robot, &labels, may_go)?;
        let (hash, end) = write(&real)?;
        let copy = robot.identify(real.volser())?.ok_or_else(differs)?;
        (hash_of(&copy)? == hash).then_some(end).ok_or_else(differs)?
    } else {
        let creating = || format!("create {}", to.display());
        to.symlink_metadata()
            .map_or(Ok(()), |_| Err(std::io::Error::from(rustix::io::Errno::EXIST)))
            .doing(creating)?;
        // It gets its name only once it is whole.
        let directory =
            to.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let (draft, disk) = (
            tempfile::NamedTempFile::new_in(directory).doing(creating)?,
            Arc::new(RealDisk) as Arc<dyn Disk>,
        );
        let (hash, end) = write(&TapeFile::create(&disk, draft.path(), (&labels, None), None)?)?;
        (hash_of(&open_source(draft.path())?)? == hash).then_some(()).ok_or_else(differs)?;
        draft.persist_noclobber(to).doing(creating)?;
        disk.sync_directory(directory).map(|()| end)?
    };
    Ok(Copied { volser: label::serial(&volume), data_bytes: end.data_bytes() })
}

/// Data that no drive can compress, and that differ at every position.
fn pattern(seed: Id, position: u64, buffer: &mut [u8]) {
    let mut stream = blake3::Hasher::new().update(&seed.0).finalize_xof();
    stream.set_position(position);
    stream.fill(buffer);
}

fn rate(bytes: u64, since: Instant) -> String {
    format!("{} MB/s", u128::from(bytes) / since.elapsed().as_micros().max(1))
}

/// Tries what arcd needs of a drive on a blank cartridge, with about `bytes` of data, and leaves it blank.
/// `say` is told the name and the result of each step.
///
/// # Errors
/// If the cartridge is not blank, or a step fails.
pub fn test_drive(device: &Path, bytes: u64, say: &mut dyn FnMut(&str, String)) -> Result<()> {
    let robot = lone(device)?;
    let tape = Tape {
        block_bytes: u32::try_from(BLOCK_BYTES).ok(),
        data_set: "ARCD.TEST".into(),
        ..Tape::empty(Id::generate(), TEST_SERIAL, Usage::Ml2, "TEST", 0)
    };
    let (real, medium) =
        label_lone(&robot, &label::opening(&tape, TEST_SERIAL), |content, medium| match content {
            _ if medium.is_worm => Err(Error::Unavailable(
                "a test would use up this WORM cartridge; use another kind".into(),
            )),
            Content::Blank => Ok(()),
            // A test that was cut short has left it.
            Content::Tape { labels, .. }
                if label::tape_of(labels).is_some_and(|(old, _)| {
                    (&old.volser, &old.unit) == (&tape.volser, &tape.unit)
                }) =>
            {
                Ok(())
            }
            _ => Err(not_blank(content)),
        })?;
    say("drive", robot.state.lock().bays[0].model.clone().unwrap_or_default());
    say(
        "capacity",
        medium
            .capacity_bytes
            .map_or("not told; arcd writes until the drive warns of the end".into(), |bytes| {
                format!("{} GB", bytes / 1_000_000_000)
            }),
    );
    say("labels", "written and read back".into());
    exercise(&real, &tape, bytes, say)?;
    let want = Want { may_ask: false, ..Want::to_write(TEST_SERIAL, Need::Tape(tape.id)) };
    let (locates, alerts) = robot.with(real.user, want, |drive, loaded| {
        let found = (drive.tells_position && drive.can_locate, drive.alerts()?);
        writing::write_labels(drive, loaded, &[]).map(|()| found)
    })?;
    say(
        "positioning",
        if locates { "by LOCATE" } else { "by rewinding and spacing, which is slow" }.into(),
    );
    let hardware = robot.hardware(&[]);
    let mut troubles: Vec<_> = hardware
        .drives
        .into_iter()
        .flat_map(|drive| drive.alerts.into_iter().chain(drive.offline))
        .collect();
    troubles.extend(
        robot
            .cards
            .get(TEST_SERIAL)
            .errors
            .into_iter()
            .chain(alerts.iter().flatten().map(|(_, text)| text.clone())),
    );
    say(
        "alerts",
        match (&troubles[..], alerts) {
            ([], None) => "the drive has no TapeAlert".into(),
            ([], Some(_)) => "none".into(),
            _ => troubles.join("; "),
        },
    );
    say("cartridge", "blank again".into());
    if troubles.is_empty() {
        Ok(())
    } else {
        Err(Error::Unavailable("the drive has warned of trouble".into()))
    }
}

/// Writes a stream, appends over its closing labels, and reads it all back, in order and out of order.
fn exercise(real: &Real, tape: &Tape, bytes: u64, say: &mut dyn FnMut(&str, String)) -> Result<()> {
    /// A block of an odd length, and more than half full.
    const APPENDED_BYTES: usize = 200_001;
    let (mut expected, mut end, began) = (vec![0; STEP_BYTES], End::EMPTY, Instant::now());
    let commit = |end| {
        real.seal(end, label::closing(tape, TEST_SERIAL, end, false)).and_then(|()| real.sync())
    };
    while end.data_bytes() < bytes.max(1) && !real.is_near_end() {
        pattern(tape.id, end.data_bytes(), &mut expected);
        end = real.append(end, &expected)?;
    }
    commit(end)?;
    let (streamed, early) = (
        end.data_bytes(),
        if real.is_near_end() { ", up to the warning of the tape's end" } else { "" },
    );
    say("write", format!("{} MB at {}{early}", streamed / 1_000_000, rate(streamed, began)));
    pattern(tape.id, streamed, &mut expected);
    end = real.append(end, &expected[..APPENDED_BYTES])?;
    commit(end)?;
    say("append", "written over the closing labels".into());
    let (mut read, began) = (vec![0; STEP_BYTES], Instant::now());
    let mut compare = |position, length: usize| {
        pattern(tape.id, position, &mut expected[..length]);
        real.read(0, position, &mut read[..length])?;
        let differs = || {
            Error::damaged(
                "the tape",
                format!("the data at byte {position} are not those that were written"),
            )
        };
        (read[..length] == expected[..length]).then_some(()).ok_or_else(differs)
    };
    (0..streamed).step_by(STEP_BYTES).try_for_each(|position| compare(position, STEP_BYTES))?;
    say("read", format!("the same data, at {}", rate(streamed, began)));
    [streamed / 2, streamed, 0, streamed - 1]
        .into_iter()
        .try_for_each(|position| compare(position, APPENDED_BYTES))?;
    Ok(say("seek", "the same data, forwards and backwards".into()))
}
