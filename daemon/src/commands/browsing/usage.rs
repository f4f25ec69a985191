//! How much each directory holds and how long that has been idle, from one walk of the volumes.

use std::cell::Cell;
use std::collections::BTreeMap;

use arcd_parmlib::config::Function;
use arcd_parmlib::request::Selection;

use crate::archive::inventory;
use crate::commands::Call;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;

/// Past this many directories the smaller half is forgotten. Those above them still count their data.
const MOST_DIRECTORIES: usize = 100_000;

#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub files: u64,
    pub bytes: u64,
    /// The sum of each file's size times its idle days.
    byte_days: u128,
}

/// What lies in and below a directory.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub all: Amount,
    /// The part that has not migrated.
    pub resident: Amount,
}

#[derive(Default)]
pub struct Usages {
    /// By the keys of their names, so in the order of a walk.
    directories: BTreeMap<Vec<u8>, (Name, Usage)>,
    /// The volumes and directories that could not be read.
    pub left_out: u64,
}

impl Amount {
    fn add(&mut self, other: Self) {
        self.files += other.files;
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.byte_days += other.byte_days;
    }

    /// What is left once `part` is taken away.
    #[must_use]
    pub fn without(self, part: Self) -> Self {
        Self {
            files: self.files.saturating_sub(part.files),
            bytes: self.bytes.saturating_sub(part.bytes),
            byte_days: self.byte_days.saturating_sub(part.byte_days),
        }
    }

    /// The days since the average byte was last used.
    pub fn idle_days(self) -> u32 {
        u32::try_from(self.byte_days / u128::from(self.bytes.max(1))).unwrap_or(u32::MAX)
    }
}

impl Usage {
    fn add(&mut self, other: Self) {
        self.all.add(other.all);
        self.resident.add(other.resident);
    }
}

/// Adds up files that come in the order of a walk.
#[derive(Default)]
struct Adder {
    /// The directory of the last file, after those above it.
    open: Vec<(Name, Usage)>,
    done: BTreeMap<Vec<u8>, (Name, Usage)>,
}

impl Adder {
    /// Closes the directories that do not hold `next`.
    fn close(&mut self, next: Option<&Name>, most: usize) {
        while let Some((name, usage)) =
            self.open.pop_if(|(open, _)| next.is_none_or(|next| !open.contains(next)))
        {
            self.open.last_mut().into_iter().for_each(|(_, above)| above.add(usage));
            self.done.insert(name.tree_key(), (name, usage));
            if self.done.len() > most {
                let mut sizes: Vec<_> = self.done.values().map(|(_, own)| own.all.bytes).collect();
                let middle = *sizes.select_nth_unstable(most / 2).1;
                self.done.retain(|_, (name, own)| own.all.bytes > middle || name.path.is_empty());
            }
        }
    }

    fn add(&mut self, file: &Name, usage: Usage, most: usize) {
        self.close(Some(file), most);
        let is_new = |above: &Name| self.open.last().is_none_or(|(open, _)| open != above);
        let new: Vec<_> = file.ancestors().skip(1).take_while(is_new).collect();
        self.open.extend(new.into_iter().rev().map(|name| (name, Usage::default())));
        self.open.last_mut().into_iter().for_each(|(_, own)| own.add(usage));
    }
}

impl Usages {
    pub fn measure(call: Call<'_>) -> Result<Self> {
        if !call.caller.is_admin() {
            return Err(
                Cause::Denied.because("only an administrator may see all users' directories")
            );
        }
        super::check_not_held(call, Function::Report)?;
        let (mut adder, left_out) = (Adder::default(), Cell::new(0));
        let leave_out = |_: &_, _: &_| left_out.update(|count| count + 1);
        inventory::assess_each(
            call.daemon,
            &Selection::default(),
            leave_out,
            |entry, assessed| {
                let (bytes, idle) =
                    (assessed.measure.size, call.daemon.days_since(assessed.last_used));
                let all =
                    Amount { files: 1, bytes, byte_days: u128::from(bytes) * u128::from(idle) };
                let resident = if entry.migrated.is_none() { all } else { Amount::default() };
                adder.add(&entry.found.name, Usage { all, resident }, MOST_DIRECTORIES);
                true
            },
        )?;
        adder.close(None, MOST_DIRECTORIES);
        Ok(Self { directories: adder.done, left_out: left_out.get() })
    }

    pub fn of(&self, directory: &Name) -> Option<Usage> {
        self.directories.get(&directory.tree_key()).map(|(_, usage)| *usage)
    }

    /// The directories in `parent`, or with none the volumes.
    pub fn inside(&self, parent: Option<&Name>) -> Vec<&(Name, Usage)> {
        let prefix = parent.map(Name::tree_key).unwrap_or_default();
        let below = self
            .directories
            .range(prefix.clone()..)
            .take_while(|(key, _)| key.starts_with(&prefix));
        below.map(|(_, own)| own).filter(|(name, _)| name.parent().as_ref() == parent).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_directories_are_forgotten_and_still_count_above() {
        let (root, mut adder) = (Name::root(&"DATA01".parse().unwrap()), Adder::default());
        for size in 1..=100u64 {
            let all = Amount { files: 1, bytes: size, byte_days: u128::from(size) * 7 };
            adder.add(
                &root.child(format!("a/{size:03}/file").as_bytes()),
                Usage { all, resident: all },
                10,
            );
            assert!(adder.done.len() <= 10);
        }
        adder.close(None, 10);
        let usages = Usages { directories: adder.done, left_out: 0 };
        let whole = usages.of(&root.child(b"a")).unwrap().all;
        assert_eq!((whole.files, whole.bytes, whole.idle_days()), (100, 5050, 7));
        assert!(
            usages.of(&root.child(b"a/100")).is_some()
                && usages.of(&root.child(b"a/001")).is_none()
        );
        assert_eq!(usages.inside(Some(&root)).len(), 1);
    }
}
