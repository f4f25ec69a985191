//! What users do on an ordinary day, with the daemon's commands and their faults in between.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{lchown, symlink};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use arcd_storage::container::Digest;

use super::model::{Effect, Held};
use super::steps::{Deed, MOVES, PATHS, Step};
use super::{Trial, VERSIONS, users};
use crate::foundation::rights::Caller;

/// Enough for a backup to take their rewriting for unusual.
const MANY_FILES: usize = 20;
/// A user who may not read the files.
const STRANGER: u32 = 60_001;
/// The generation data group, which lies beside the other data sets.
pub const GROUP: &str = "more/GROUP";
/// A change is dated by a clock that may lag by this much.
const TICK: Duration = Duration::from_millis(12);

impl Trial {
    /// One of the acts of users and operators, if it suits what `name` holds.
    pub(super) fn live(&mut self, name: &'static str) -> Result<()> {
        let (is_marker, is_file) = (self.path(name).is_symlink(), self.path(name).is_file());
        match self.dice.u8(..12) {
            0..4 if is_marker => self.copy_marker(name),
            0 => self.recall_a_copied_marker(),
            1 | 2 if is_file => self.write_while_a_recovery_waits(name),
            3 | 4 if is_file => self.recover_over_an_open_file(name),
            5 => self.rewrite_everything(),
            6 => self.leave_a_generation_empty(),
            7 | 8 => self.run_a_clone(),
            9 | 10 => self.put_back_old_records(),
            _ => self.resume_a_backup(),
        }
    }

    /// Runs a command that has no reason to fail, with no fault.
    pub(super) fn order(&mut self, text: &str) -> Result<()> {
        self.story.push(text.into());
        let (code, said) = self.execute(text)?;
        ensure!(code <= arcd_proto::code::WARNING, "it fails by itself: {said}");
        Ok(())
    }

    /// Takes a step that may meet a fault, and checks the site after it.
    fn risk(&mut self, step: Step) -> Result<()> {
        let name = self.pick(&PATHS);
        if self.take(step, name)? { self.cut_and_check() } else { Ok(()) }
    }

    fn any_command(&mut self) -> Result<()> {
        let text = self.pick(&MOVES);
        self.risk(Step::of(text, Effect::None).maybe())
    }

    /// `cp -a`, and perhaps `chown -R`, as when a tree is handed over.
    fn copy_marker(&mut self, name: &'static str) -> Result<()> {
        let (copy, held) = (format!("zone/copy{}", self.story.len()), self.model.holds(name));
        self.story.push(format!("cp -a {name} {copy}"));
        symlink(fs::read_link(self.path(name))?, self.path(&copy))?;
        self.machine.sync_path(&self.path(&copy))?;
        self.model.copied.extend(held.map(|held| (copy.clone(), held.digest)));
        // Only root can. A power cut gives it back, since the machine keeps no owners.
        if self.dice.bool() && lchown(self.path(&copy), Some(STRANGER), Some(STRANGER)).is_ok() {
            self.story.push(format!("chown {copy}"));
        }
        if self.dice.bool() {
            self.risk_on(Step::of("HDELETE @", Effect::Leaves(vec![(name, None)])), name)
        } else {
            Ok(())
        }
    }

    fn risk_on(&mut self, step: Step, name: &'static str) -> Result<()> {
        self.take(step, name).and_then(|_| self.cut_and_check())
    }

    fn recall_a_copied_marker(&mut self) -> Result<()> {
        let Some((copy, digest)) = self.model.copied.pop_first() else { return Ok(()) };
        let (path, own) = (self.path(&copy), Caller::daemon());
        lchown(&path, Some(own.uid), Some(own.gid))?;
        self.order(&format!("HRECALL ./{copy}"))?;
        ensure!(users::read(&path, b"")?.digest == digest, "{copy} comes back with other data");
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))?;
        Ok(self.machine.sync_path(&path)?)
    }

    fn write_while_a_recovery_waits(&mut self, name: &'static str) -> Result<()> {
        if self.newest(name)?.is_none() {
            return Ok(());
        }
        self.order("HOLD RECOVER")?;
        self.order(&format!("NOWAIT HRECOVER ./{name} REPLACE"))?;
        std::thread::sleep(TICK);
        self.write(name)?;
        // Files are dated by the real clock, so after a restart only that can be compared with a request's.
        if self.clock.0.load(Relaxed) > 0 || self.dice.bool() {
            self.order("RELEASE RECOVER")?;
            self.wait_until_idle()?;
        }
        self.cut_and_check()
    }

    fn resume_a_backup(&mut self) -> Result<()> {
        self.expect_roll_off()?;
        self.order("HOLD BACKUP")?;
        self.order("NOWAIT HBACKDS (./data ./more ./tree) RECURSE")?;
        self.model.apply(Effect::Saves, true);
        self.restart(|| Ok(()))?;
        self.check()
    }

    fn recover_over_an_open_file(&mut self, name: &'static str) -> Result<()> {
        self.story.push(format!("HRECOVER {name} REPLACE while it is open"));
        let (path, added) = (self.path(name), b"written later");
        let (held, mut file) =
            (users::read(&path, added)?, File::options().append(true).open(&path)?);
        self.execute(&format!("HRECOVER ./{name} REPLACE"))?;
        file.write_all(added)?;
        drop(file);
        self.machine.sync_path(&path)?;
        self.model.set(name, Some(held));
        self.cut_and_check()
    }

    /// Overwrites many files before each of more backups than there are versions, as ransomware does.
    fn rewrite_everything(&mut self) -> Result<()> {
        let mut first: Vec<Digest> = Vec::new();
        for round in 0..=VERSIONS {
            self.story.push("rewrite zone/many".into());
            fs::create_dir_all(self.path("zone/many"))?;
            for number in 0..MANY_FILES {
                let (path, bytes) =
                    (self.path(&format!("zone/many/{number}")), self.dice.u128(..).to_le_bytes());
                let _ = fs::remove_file(&path);
                users::write(&path, &bytes)?;
                self.machine.sync_path(&path)?;
                first.extend((round == 0).then(|| Digest::from(blake3::hash(&bytes))));
            }
            if round > 0 && self.dice.bool() {
                self.risk(Step::of("HBACKDS ./zone/many RECURSE", Effect::None))?;
            }
            self.order("HBACKDS ./zone/many RECURSE")?;
            self.model.versions.extend(&first);
        }
        self.cut_and_check()?;
        self.model.versions.retain(|digest| !first.contains(digest));
        self.order("RELEASE EXPIRY")?;
        self.order("HBDELETE ./zone/many RECURSE ALL")?;
        fs::remove_dir_all(self.path("zone/many"))?;
        Ok(self.machine.sync_path(&self.path("zone/many"))?)
    }

    /// A job allocates the next generation and dies, and a later one writes a further generation.
    fn leave_a_generation_empty(&mut self) -> Result<()> {
        let (base, [old, new]) = (&GROUP[5..], [self.noise(), self.noise()]);
        let put = |bytes: &[u8]| Step {
            deed: Deed::Put("more/GROUP(+1)", bytes.into()),
            ..Step::of("", Effect::None)
        };
        self.order(&format!("GDG {base} LIMIT(1) SCRATCH"))?;
        self.story.push(format!("PUT {base}(+1)"));
        self.perform(put(&old).deed)?.map_err(anyhow::Error::msg)?;
        self.order(&format!("ALLOCATE {base}(+1) VOLUME(MORE01)"))?;
        self.wait_until_idle()?;
        self.check_generations(&[&old])?;
        self.any_command()?;
        self.risk(put(&new))?;
        self.wait_until_idle()?;
        self.check_generations(&[&old, &new])?;
        self.order(&format!("SCRATCH {base}.*"))
    }

    fn check_generations(&self, allowed: &[&[u8]]) -> Result<()> {
        let mut all = arcd_storage::disk::list_directory(&self.path("more"))?
            .into_iter()
            .filter(|path| self.is_generation(path));
        ensure!(
            all.any(|path| fs::read(path).is_ok_and(|bytes| allowed.contains(&&bytes[..]))),
            "the group has no whole generation"
        );
        Ok(())
    }

    pub(super) fn is_generation(&self, path: &std::path::Path) -> bool {
        path.to_string_lossy().starts_with(&*self.path(GROUP).to_string_lossy())
    }

    /// A call through a mount on a migrated file, with what it leaves.
    pub(super) fn step_through_a_mount(&mut self, name: &'static str) -> Option<Step> {
        let Held { mode, .. } =
            self.model.holds(name).filter(|held| super::USER_MODES.contains(&held.mode))?;
        let beside = self
            .free_beside(name)
            .filter(|other| self.path(other).parent().is_some_and(std::path::Path::is_dir));
        let roll = self.dice.u8(..4);
        // A crash between a marker's end and the record of that leaves the copy, which is the safe side.
        self.model.open.supersedes = roll.is_multiple_of(2);
        let (call, effect) = match (roll, beside) {
            (0, _) => (users::Call::Remove, Effect::Leaves(vec![(name, None)])),
            (1, Some(other)) => (users::Call::Rename(other), Effect::Moves([name, other])),
            (2, _) => {
                let empty = Held { digest: blake3::hash(&[]).into(), mode };
                (users::Call::Truncate, Effect::Leaves(vec![(name, Some(empty))]))
            }
            _ => (users::Call::Read, Effect::None),
        };
        Some(Step { deed: Deed::Mount(call, name), ..Step::of("", effect) })
    }
}
