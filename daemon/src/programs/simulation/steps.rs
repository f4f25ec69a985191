//! Chooses each step and what goes wrong in it, and carries it out.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use arcd_parmlib::dataset::Form;
use arcd_parmlib::request::{Allocation, Automatic, Work};
use arcd_parmlib::settings::Daily;
use rustix::io::Errno;

use super::machine::Fault;
use super::model::{Effect, Held};
use super::users::{Call, Race, Raced};
use super::{DAY_NANOS, Trial, USER_MODES};
use crate::archive::ledger::{ImageKind, View};
use crate::background::cleanup;
use crate::foundation::rights::Caller;
use crate::functions::data_sets::transfer::{self, Put};

/// `data` and `more` hold data sets, and `tree` files. The class of `tree/d` and `data/C` expires.
pub const PATHS: [&str; 6] = ["data/A", "data/B", "data/C", "more/A", "tree/d/e/f", "tree/g"];

/// The commands that change neither what a path holds nor which versions there are. `@` is a path.
pub const MOVES: [&str; 24] = [
    "HMIGRATE @",
    "HMIGRATE @ ML2",
    "HMIGRATE @ CLOUD(LOCAL)",
    "HMIGRATE (./data ./tree) RECURSE",
    "HMIGRATE (./data ./tree) RECURSE ML2",
    "HRECALL @",
    "HRECALL @",
    "HRECALL @",
    "HRECALL (./data ./tree) RECURSE",
    "MIGRATE ML1 DAYS(0)",
    "FREEVOL MIGRATIONVOLUME(ML1001) AGE(0)",
    "FREEVOL CLOUD(LOCAL) AGE(0) TARGETLEVEL(ML1)",
    "FREEVOL BACKUPVOLUME(BACK01) AGE(0) TARGETLEVEL(SPILL(TAPE))",
    "RECYCLE VOLUME(T00001) EXECUTE",
    "RECYCLE ALL EXECUTE PERCENTVALID(100)",
    "TAPECOPY ALL",
    "TAPEREPL ORIGINALVOLUMES(T00001)",
    "DELVOL T00003 MIGRATION",
    "BACKVOL CDS",
    "AUDIT ALL MEDIACONTROLS FIX",
    "EXPIREBV EXECUTE",
    "EXPIREBV SNAPSHOTS KEEP(LAST(3)) EXECUTE",
    "KEY ROTATE(DEFAULT)",
    "FRBACKUP COPYPOOL(DB) DUMPONLY(DUMPCLASS(AWAY))",
];

const FAULTS: [Fault; 8] = [
    Fault::Kill,
    Fault::Kill,
    Fault::PowerCut,
    Fault::PowerCut,
    Fault::PowerCut,
    Fault::Error(Errno::IO),
    Fault::Error(Errno::NOSPC),
    Fault::Full,
];

pub enum Deed {
    Command(String),
    Upkeep,
    SecondarySpaceManagement,
    /// PUT of a data set, with REPLACE.
    Put(&'static str, Vec<u8>),
    /// RECEIVE of a data set from a tape without labels.
    Receive(&'static str, Vec<u8>),
    Mount(Call, &'static str),
}

pub struct Step {
    pub deed: Deed,
    pub effect: Effect,
    /// Whether it has no reason to fail but a fault.
    pub must_work: bool,
    /// What a program may do to its path meanwhile.
    pub races: &'static [Race],
}

impl Step {
    pub fn of(text: impl Into<String>, effect: Effect) -> Self {
        Self { deed: Deed::Command(text.into()), effect, must_work: true, races: &[] }
    }

    fn racing(self, races: &'static [Race]) -> Self {
        Self { races, ..self }
    }

    pub fn maybe(self) -> Self {
        Self { must_work: false, ..self }
    }
}

/// The other path that has the same data set name, if there is one.
fn twin_of(name: &str) -> Option<&'static str> {
    PATHS.into_iter().find(|other| *other != name && other[4..] == name[4..])
}

impl Trial {
    pub(super) fn pick<T: Copy>(&mut self, all: &[T]) -> T {
        all[self.dice.usize(..all.len())]
    }

    pub(super) fn is_free(&self, name: &str) -> bool {
        [Some(name), twin_of(name)].into_iter().flatten().all(|n| self.model.holds(n).is_none())
    }

    fn pass_days(&mut self, days: i64) {
        self.clock.0.fetch_add(days * DAY_NANOS, Relaxed);
        self.story.push(format!("{days} day(s) pass"));
    }

    /// Takes one step, and returns whether the power is to be cut.
    pub(super) fn step(&mut self) -> Result<bool> {
        let name = self.pick(&PATHS);
        let name = twin_of(name).filter(|twin| self.model.holds(twin).is_some()).unwrap_or(name);
        let step = match self.model.holds(name) {
            None if self.dice.u8(..3) > 0 => self.write(name).map(|()| None)?,
            None => self.step_on_vacancy(name)?,
            Some(_) => match self.dice.u8(..13) {
                10 | 11 => self.live(name).map(|()| None)?,
                12 if self.path(name).is_symlink() => self.step_through_a_mount(name),
                0..5 => self.step_on(name)?,
                5..7 => self.step_on_site()?,
                _ => Some(Step::of(self.pick(&MOVES), Effect::None).maybe()),
            },
        };
        step.map_or(Ok(false), |step| self.take(step, name))
    }

    /// What the newest version of a path holds.
    pub(super) fn newest(&self, name: &str) -> Result<Option<Held>> {
        // A marker that has moved brings its versions along.
        self.follow_markers();
        Ok(self.versions_of(name)?.first().map(Held::from))
    }

    fn put(&mut self, name: &'static str) -> Step {
        let bytes = self.noise();
        let mode = self.model.holds(name).map_or(USER_MODES[0], |held| held.mode);
        let held = Held { digest: blake3::hash(&bytes).into(), mode };
        Step {
            deed: Deed::Put(name, bytes),
            ..Step::of("", Effect::Leaves(vec![(name, Some(held))]))
        }
    }

    fn step_on_vacancy(&mut self, name: &'static str) -> Result<Option<Step>> {
        Ok(match self.newest(name)? {
            Some(held) => {
                let effect = Effect::Leaves(vec![(name, Some(held))]);
                Some(Step::of("HRECOVER @", effect).racing(&[Race::Replace]))
            }
            None if name.starts_with("tree") => None,
            None => Some(match self.put(name) {
                Step { deed: Deed::Put(name, bytes), effect, .. } if self.dice.bool() => {
                    Step { deed: Deed::Receive(name, bytes), ..Step::of("", effect) }
                }
                put => put,
            }),
        })
    }

    fn step_on(&mut self, name: &'static str) -> Result<Option<Step>> {
        use Race::{AddMember, Append, ChangeMode, LateAppend, Replace};
        let (is_marker, is_library) = (self.path(name).is_symlink(), self.path(name).is_dir());
        let (is_data_set, gone) = (!name.starts_with("tree"), Effect::Leaves(vec![(name, None)]));
        Ok(Some(match (self.dice.u8(..12), is_marker) {
            (0, _) => return self.rename(name).map(|()| None),
            (1, false) => return self.remove(name).map(|()| None),
            (2 | 3, false) => return self.write(name).map(|()| None),
            (1, true) => Step::of("HDELETE @", gone).racing(&[Replace]),
            // Only the marker that a copy is recorded under can move it.
            (2 | 3, true) => match twin_of(name).filter(|_| self.model.copied.is_empty()) {
                Some(twin) => {
                    let text = format!("HRECALL @ VOLUME({})", super::volser_of(twin));
                    Step::of(text, Effect::Moves([name, twin]))
                }
                None => return Ok(None),
            },
            (4, _) if is_data_set => Step::of("SCRATCH @", gone).racing(if is_library {
                &[Append]
            } else {
                &[Replace, Append]
            }),
            (5, _) if is_data_set => {
                let Some(to) = self.free_beside(name) else { return Ok(None) };
                Step::of(format!("RENAME {} {}", &name[5..], &to[5..]), Effect::Moves([name, to]))
            }
            (6, _) => {
                let Some(newest) = self.newest(name)? else { return Ok(None) };
                self.model.open.supersedes = is_marker;
                Step::of("HRECOVER @ REPLACE", Effect::Leaves(vec![(name, Some(newest))]))
            }
            (7, _) if self.newest(name)?.is_some() && self.dice.bool() => {
                self.release_versions(name, 0)?;
                let (own, ledger) = (super::check::name_of(name)?, &self.daemon.ledger);
                self.model.deleted.extend(
                    ledger
                        .all_versions(&own, &ledger.backup_set(&own)?)?
                        .iter()
                        .map(|own| own.copy.digest),
                );
                Step::of("HBDELETE @ ALL", Effect::None)
            }
            (7, false) if is_data_set && !is_library => self.put(name),
            (_, true) => Step::of("HRECALL @", Effect::None).racing(&[Replace]),
            (_, false) => {
                let text = self.pick(&MOVES[..3]);
                Step::of(text, Effect::None).racing(if is_library {
                    &[Append, LateAppend, AddMember]
                } else {
                    &[Replace, Append, LateAppend, ChangeMode]
                })
            }
        }))
    }

    /// Stops counting on all but the newest `kept` versions of a path.
    fn release_versions(&mut self, name: &str, kept: usize) -> Result<()> {
        let versions = self.versions_of(name)?;
        Ok(versions.iter().skip(kept).for_each(|copy| _ = self.model.versions.remove(&copy.digest)))
    }

    /// Stops counting on the versions that the next backup may roll off.
    pub(super) fn expect_roll_off(&mut self) -> Result<()> {
        self.follow_markers();
        PATHS.iter().try_for_each(|name| self.release_versions(name, super::VERSIONS - 1))
    }

    fn step_on_site(&mut self) -> Result<Option<Step>> {
        let images =
            |kind, prefix, moves| Effect::Images { kind, of: self.model.snapshot(prefix), moves };
        let due = || {
            let mut due = self.model.snapshot("tree/d");
            due.extend(self.model.snapshot("data/C"));
            Effect::Expires(due)
        };
        Ok(Some(match self.dice.fork().u8(..18) {
            0..5 => {
                self.expect_roll_off()?;
                let target = self.pick(&["DASD", "DASD", "TAPE", "CLOUD(LOCAL)"]);
                let text = format!("HBACKDS (./data ./more ./tree) RECURSE TARGET({target})");
                Step::of(text, Effect::Saves)
            }
            5 => {
                let days = self.pick(&[-2, -2, 1, 4, 30]);
                self.pass_days(days);
                Step { deed: Deed::Upkeep, ..Step::of("", Effect::None) }
            }
            roll @ 6..9 => {
                // Days count from when a file was first seen, and a cut makes every file new.
                let step = Step::of("MIGRATE PRIMARY DAYS(20)", due()).maybe();
                self.execute("MIGRATE PRIMARY DAYS(9999)")?;
                let days = self.pick(&[5, 30]);
                self.pass_days(days);
                match roll {
                    6 => {
                        self.model.open.has_grace = true;
                        Step { deed: Deed::SecondarySpaceManagement, ..step }
                    }
                    _ => step.racing(&[Race::Append, Race::Replace]),
                }
            }
            9 => {
                let effect = images(ImageKind::Dump, "data", false);
                let class = self.pick(&["WEEK", "AWAY", "WEEK AWAY"]);
                Step::of(format!("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS({class}))"), effect)
            }
            10 => Step::of("FRBACKUP COPYPOOL(DB)", images(ImageKind::Tree, "tree", false)),
            11 if !self.model.snapshot("tree").is_empty() => {
                let moves = self.dice.fork().bool();
                let effect = images(ImageKind::Aggregate, "tree", moves);
                let place = self.pick(&["", " CLOUD(LOCAL)"]);
                Step::of(
                    format!("ABACKUP APP EXECUTE{place}{}", if moves { " MOVE" } else { "" }),
                    effect,
                )
            }
            12 | 13 => return self.mirror_a_snapshot(),
            _ => return self.recovery_of_an_image(),
        }))
    }

    /// Deletes all that an image has, and recovers that.
    fn recovery_of_an_image(&mut self) -> Result<Option<Step>> {
        let kinds = self.model.promised.clone();
        let Some(kind) = self.dice.choice(kinds) else { return Ok(None) };
        let newest = self.newest_image(kind)?;
        let Some(snapshot) = newest.and_then(|id| self.model.images.get(&id)).cloned() else {
            return Ok(None);
        };
        for &name in snapshot.keys() {
            for name in [Some(name), twin_of(name)].into_iter().flatten() {
                if self.path(name).is_symlink() {
                    self.story.push(format!("HDELETE ./{name}"));
                    self.execute(&format!("HDELETE ./{name}"))?;
                    self.model.set(name, None);
                } else if self.model.holds(name).is_some() {
                    self.remove(name)?;
                }
            }
        }
        let text = match kind {
            ImageKind::Tree => "FRRECOV COPYPOOL(DB)",
            ImageKind::Aggregate => "ARECOVER AGGREGATE(APP) EXECUTE",
            _ => "RECOVER * TOVOLUME(DATA01) FROMDUMP",
        };
        let effect =
            Effect::Leaves(snapshot.into_iter().map(|(name, held)| (name, Some(held))).collect());
        Ok(Some(Step::of(text, effect)))
    }

    pub(super) fn take(&mut self, step: Step, name: &'static str) -> Result<bool> {
        let Step { mut deed, effect, must_work, races } = step;
        if let Deed::Command(text) = &mut deed {
            *text = text.replace('@', &format!("./{name}"));
        }
        let most_calls = self.pick(&[4, 8, 16, 40]);
        let (mut after_calls, raced) = (self.dice.u32(..most_calls), Raced::default());
        let is_resident = self.path(name).exists();
        let race = self.dice.choice(races).filter(|race| is_resident || **race == Race::Replace);
        let plan = match (self.dice.u8(..7), race) {
            (0, _) => None,
            (1..4, Some(&race)) => {
                after_calls = self.dice.u32(..most_calls.min(14));
                let racer = self.racer(race, name, &raced)?;
                self.machine.meddle(racer, after_calls);
                Some(format!("{race:?} of {name}"))
            }
            _ => {
                let fault = self.pick(&FAULTS);
                self.machine.plan(fault, after_calls);
                Some(fault.to_string())
            }
        };
        let title = match &deed {
            Deed::Command(text) => text.clone(),
            Deed::Upkeep => "upkeep".into(),
            Deed::SecondarySpaceManagement => "secondary space management".into(),
            Deed::Put(name, _) => format!("PUT {name}"),
            Deed::Receive(name, _) => format!("RECEIVE {name}"),
            Deed::Mount(call, name) => format!("{call:?} of {name} through a mount"),
        };
        let plan = plan.map(|plan| format!(" [{plan} after {after_calls} call(s)]"));
        self.story.push(title + plan.as_deref().unwrap_or_default());
        let outcome = self.perform(deed)?;
        let _ = self.daemon.ledger.store().maintain();
        let was_disturbed = self.machine.was_disturbed();
        if let Err(why) = &outcome {
            ensure!(was_disturbed || !must_work, "it fails by itself: {why}");
        }
        let is_plain = matches!(effect, Effect::None | Effect::Saves);
        self.model.apply(effect, outcome.is_ok() && !self.machine.is_off());
        if let Some(held) = raced.lock().take() {
            self.model.set(name, Some(held));
            self.model.open.leaving.remove(name);
            self.model.open.supersedes = true;
        }
        if plan.is_none() && is_plain {
            self.note_snapshots()?;
        }
        Ok(plan.is_some() || !is_plain)
    }

    /// The inner error is the command's.
    pub(super) fn perform(&self, deed: Deed) -> Result<Result<(), String>> {
        let (hsm, own) = (&self.daemon, Caller::daemon());
        let outcome = match deed {
            Deed::Command(text) => {
                let (code, said) = self.execute(&text)?;
                return Ok(if code <= arcd_proto::code::WARNING { Ok(()) } else { Err(said) });
            }
            Deed::Mount(call, name) => {
                return Ok(self.call(call, name).map_err(|error| error.to_string()));
            }
            Deed::Receive(name, bytes) => {
                let (path, volser) = (self.path("input.aws"), super::volser_of(name));
                std::fs::write(&path, bare_tape(&bytes)?)?;
                let text = format!(
                    "RECEIVE FILE('{}') NEWNAME({}) VOLUME({volser})",
                    path.display(),
                    &name[5..]
                );
                return self.perform(Deed::Command(text));
            }
            Deed::Upkeep => cleanup::tidy(hsm),
            Deed::SecondarySpaceManagement => {
                let (function, date) = (Daily::Secondary, hsm.local(hsm.now()).date());
                let work = Work::Automatic(Automatic::Window { function, date, volume: None });
                hsm.queue.perform(hsm, &own, work)
            }
            Deed::Put(name, bytes) => {
                let volume = Some(super::volser_of(name).parse()?);
                let put = Put {
                    data_set: &name[5..].parse()?,
                    allocation: &Allocation { volume, ..Allocation::default() },
                    form: Form::Bytes,
                    replace: true,
                    expected: None,
                    carried: None,
                };
                let mut bytes = Some(bytes);
                transfer::put(hsm, &own, &put, &mut || Ok(bytes.take())).map(drop)
            }
        };
        Ok(outcome.map_err(|failure| failure.text))
    }
}

/// An AWS tape whose one file has these bytes.
fn bare_tape(bytes: &[u8]) -> Result<Vec<u8>> {
    let (mut tape, mut before) = (Vec::new(), 0);
    for block in bytes.chunks(20_000).chain([&[][..]; 2]) {
        let (length, flags) =
            (u16::try_from(block.len())?, if block.is_empty() { 0x40 } else { 0xA0 });
        tape.extend([length, before, flags].into_iter().flat_map(u16::to_le_bytes));
        tape.extend(block);
        before = length;
    }
    Ok(tape)
}
