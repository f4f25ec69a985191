//! What users, operators and time do to the site, and what the model makes of it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use arcd_storage::container::Digest;
use rustix::io::Errno;

use super::machine::Fault;
use super::{Trial, USER_MODE};
use crate::janitor;

const NAMES: [&str; 5] = ["A", "B", "C", "D", "E"];
const DAY_NANOS: i64 = 86_400_000_000_000;

/// The commands that change neither what a name holds nor which versions there are. `@` is a name.
const MOVES: [&str; 19] = [
    "HMIGRATE @",
    "HMIGRATE @ ML2",
    "HMIGRATE @ CLOUD(LOCAL)",
    "HMIGRATE ./data RECURSE",
    "HMIGRATE ./data RECURSE ML2",
    "HRECALL @",
    "HRECALL @",
    "HRECALL ./data RECURSE",
    "MIGRATE VOLUME(DATA01) DAYS(0)",
    "FREEVOL MIGRATIONVOLUME(ML1001) AGE(0)",
    "FREEVOL CLOUD(LOCAL) AGE(0) TARGETLEVEL(ML1)",
    "FREEVOL BACKUPVOLUME(BACK01) AGE(0) TARGETLEVEL(SPILL(TAPE))",
    "RECYCLE VOLUME(T00001) EXECUTE",
    "RECYCLE ALL EXECUTE PERCENTVALID(100)",
    "TAPECOPY ALL",
    "BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(WEEK))",
    "BACKVOL CDS",
    "EXPIREBV EXECUTE",
    "KEY ROTATE(DEFAULT)",
];

enum Effect {
    None,
    Saves,
    /// The name comes to hold this.
    Leaves(Option<Digest>),
}

impl Trial {
    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.root.join("data").join(name)
    }

    fn pick<T: Copy>(&mut self, all: &[T]) -> T {
        all[self.dice.usize(..all.len())]
    }

    fn holds(&self, name: &str) -> Option<Digest> {
        *self.model.files.get(name)?.first()?
    }

    /// Takes one step, and returns whether the power is to be cut.
    pub(super) fn step(&mut self, story: &mut Vec<String>) -> Result<bool> {
        let (name, roll) = (self.pick(&NAMES), self.dice.u8(..20));
        if matches!(roll, 7 | 8 | 12) {
            // These steps go by the versions of a name, which a marker that has moved brings along.
            self.follow_markers()?;
        }
        let (is_marker, newest) =
            (self.path(name).is_symlink(), self.versions_of(name)?.first().map(|copy| copy.digest));
        let (text, effect) = match roll {
            _ if self.holds(name).is_none() && roll < 12 => {
                return self.as_user(name, 0, story).map(|()| false);
            }
            0..2 => {
                return self
                    .as_user(name, if is_marker { 1 } else { self.dice.clone().u8(..4) }, story)
                    .map(|()| false);
            }
            2 => {
                let days = self.pick(&[-2, 1, 4, 30]);
                self.clock.0.fetch_add(days * DAY_NANOS, Relaxed);
                story.push(format!("{days} day(s) pass"));
                (String::new(), Effect::None)
            }
            3..6 => (
                format!(
                    "HBACKDS ./data RECURSE TARGET({})",
                    self.pick(&["DASD", "TAPE", "CLOUD(LOCAL)"])
                ),
                Effect::Saves,
            ),
            6 if is_marker => ("HDELETE @".into(), Effect::Leaves(None)),
            6 => ("SCRATCH @".into(), Effect::Leaves(None)),
            7 | 12 if newest.is_some() && !is_marker => {
                ("HRECOVER ./data/@ REPLACE".into(), Effect::Leaves(newest))
            }
            8 => {
                self.versions_of(name)?
                    .iter()
                    .for_each(|copy| _ = self.model.versions.remove(&copy.digest));
                ("HBDELETE ./data/@ ALL".into(), Effect::None)
            }
            _ => (self.pick(&MOVES).into(), Effect::None),
        };
        if text.starts_with("HRECALL @") && self.holds(name).is_none() {
            // It would bring back a data set whose marker has just left that name.
            return Ok(false);
        }
        let faults = [
            None,
            Some(Fault::PowerCut),
            Some(Fault::PowerCut),
            Some(Fault::PowerCut),
            Some(Fault::Error(Errno::IO)),
            Some(Fault::Error(Errno::NOSPC)),
            Some(Fault::Full),
        ];
        let (text, most_calls) = (text.replace('@', name), self.pick(&[4, 8, 16, 40]));
        let fault = self.pick(&faults).map(|fault| (fault, self.dice.u32(..most_calls)));
        let planned =
            fault.map(|(fault, after_calls)| format!(" [{fault} after {after_calls} call(s)]"));
        story.push(
            if text.is_empty() { "upkeep" } else { &text }.to_owned()
                + &planned.unwrap_or_default(),
        );
        fault.inspect(|&(fault, after_calls)| self.machine.plan(fault, after_calls));
        let code = if text.is_empty() {
            janitor::tidy(&self.hsm).map_or(8, |()| 0)
        } else {
            self.execute(&text)?.0
        };
        let _ = self.hsm.ledger.store().maintain();

        let is_acknowledged = code == 0 && !self.machine.is_off();
        match effect {
            Effect::Saves if is_acknowledged => {
                self.model.versions.extend(self.model.files.values().flatten().flatten());
            }
            Effect::Leaves(new) => {
                let old = Some(self.holds(name)).filter(|_| !is_acknowledged);
                self.model.files.insert(name.into(), [new].into_iter().chain(old).collect());
                return Ok(fault.is_some() || !is_acknowledged);
            }
            Effect::Saves | Effect::None => {}
        }
        Ok(fault.is_some())
    }

    /// Renames a file or marker for 1, deletes it for 2, and otherwise writes it.
    fn as_user(&mut self, name: &str, action: u8, story: &mut Vec<String>) -> Result<()> {
        let (path, free) =
            (self.path(name), NAMES.into_iter().find(|other| self.holds(other).is_none()));
        let left = match (action, free) {
            (1, Some(other)) => {
                story.push(format!("mv {name} {other}"));
                fs::rename(&path, self.path(other))?;
                self.model.files.insert(other.into(), vec![self.holds(name)]);
                None
            }
            (1, None) => return Ok(()),
            (2, _) => {
                story.push(format!("rm {name}"));
                fs::remove_file(&path).map(|()| None)?
            }
            _ => {
                let mut bytes = vec![0; self.pick(&[20, 3000, 40_000, 100_000])];
                self.dice.fill(&mut bytes);
                story.push(format!("write {name}"));
                // A new file, since a write within one tick of the clock would go unseen here.
                let _ = fs::remove_file(&path);
                fs::write(&path, &bytes)?;
                fs::set_permissions(&path, fs::Permissions::from_mode(USER_MODE))?;
                Some(blake3::hash(&bytes).into())
            }
        };
        self.model.files.insert(name.into(), vec![left]);
        Ok(self.machine.sync_path(&path)?)
    }
}
