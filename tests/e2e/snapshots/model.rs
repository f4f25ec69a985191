//! Random histories, in which every kept snapshot must recover to exactly the tree that was saved.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use crate::support::*;

const NAMES: [&str; 4] = ["a", "b", "c c", "d"];

struct History {
    site: Site,
    dice: fastrand::Rng,
    /// What each marker stands for, by its target.
    migrated: BTreeMap<String, Node>,
    saved: Vec<(String, Snapshot)>,
}

impl History {
    fn path(&mut self) -> PathBuf {
        let depth = self.dice.usize(1..4);
        std::iter::once("data")
            .chain((0..depth).map(|_| NAMES[self.dice.usize(..NAMES.len())]))
            .collect()
    }

    /// The tree as it would be if all were recalled.
    fn tree(&self) -> Snapshot {
        let real = |node: Node| self.migrated.get(&node.contents).cloned().unwrap_or(node);
        self.site.snapshot("data").into_iter().map(|(path, node)| (path, real(node))).collect()
    }

    fn command(&self, verb: &str, path: &PathBuf, operand: &str) {
        self.site.command(HSEND).arg(verb).arg(self.site.path(path)).arg(operand).output().unwrap();
    }

    fn change(&mut self) {
        let (relative, other) = (self.path(), self.path());
        let (path, other) = (self.site.path(&relative), self.site.path(other));
        let remove = || fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
        match self.dice.u8(..12) {
            0..5 => {
                let _ = (fs::create_dir_all(path.parent().unwrap()), remove());
                // Few contents come again and again, the large ones at any offset.
                let size = [0, 10, 9000, 9000, 200_000, 1_500_000][self.dice.usize(..6)];
                let skipped = if size > 200_000 { self.dice.usize(..size / 2) } else { 0 };
                let _ = fs::write(&path, &noise(self.dice.u64(..3), size)[skipped..]);
            }
            5 => drop(remove()),
            6 | 7 => drop(fs::rename(&path, &other)),
            8 if !path.is_symlink() && path.exists() => {
                set_mode(&path, 0o700 | self.dice.u32(..0o100));
            }
            8 => drop(std::os::unix::fs::symlink("nowhere", &path)),
            9 => self.command("HRECALL", &relative, "RECURSE"),
            _ => {
                let before = self.tree();
                self.command("HMIGRATE", &relative, "RECURSE");
                for (path, node) in self
                    .site
                    .snapshot("data")
                    .into_iter()
                    .filter(|(_, node)| node.contents.contains("MIGRAT"))
                {
                    self.migrated.insert(node.contents, before[&path].clone());
                }
            }
        }
    }

    fn round(&mut self) {
        (0..self.dice.u8(..10)).for_each(|_| self.change());
        let target = ["", "", "TARGET(TAPE)", "TARGET(CLOUD(LOCAL))"][self.dice.usize(..4)];
        self.saved.push((self.site.snap(target), self.tree()));
        match self.dice.u8(..9) {
            0 => {
                self.site.ok("EXPIREBV SNAPSHOTS KEEP(LAST(4)) EXECUTE");
                self.saved.drain(..self.saved.len().saturating_sub(4));
            }
            1 | 2 if self.saved.len() > 1 => {
                let (id, _) = self.saved.remove(self.dice.usize(..self.saved.len()));
                self.site.ok(&format!("SNAPSHOT {id} DELETE"));
            }
            3 => {
                self.site.stop();
                self.site.arcd("rebuild site --from-media");
                self.site.start();
            }
            4 => drop(self.site.hsend("RECYCLE ALL EXECUTE PERCENTVALID(100)")),
            5 => self.check(),
            6 => drop(self.site.ok(&format!(
                "FREEVOL BACKUPVOLUME(BACK01) AGE(0) TARGETLEVEL({})",
                ["CLOUD(LOCAL)", "SPILL(TAPE)"][self.dice.usize(..2)]
            ))),
            _ => {}
        }
    }

    fn check(&self) {
        assert_eq!(
            self.site.snapshot_ids(),
            self.saved.iter().map(|(id, _)| id.clone()).collect::<Vec<_>>()
        );
        self.saved.iter().for_each(|(id, tree)| assert_eq!(self.site.recovered(id), *tree, "{id}"));
        for [(first, old), (second, new)] in self.saved.array_windows() {
            let is_like = |one: &Node, other: &Node| {
                one == other
                    || (one.contents == "directory"
                        && *one == Node { modified: one.modified, ..other.clone() })
            };
            let gone =
                old.keys().filter(|path| !new.contains_key(*path)).map(|path| ("removed", path));
            let changed = new.iter().filter_map(|(path, node)| match old.get(path) {
                None => Some(("added", path)),
                Some(was) => (!is_like(was, node)).then_some(("modified", path)),
            });
            let mut expected: Vec<_> = gone
                .chain(changed)
                .map(|(change, path)| format!("{change} data/{}", path.display()))
                .collect();
            expected.sort();
            assert_eq!(
                self.site.changes(&format!("COMPARE ./data SNAPSHOT({first}) WITH({second})")),
                expected
            );
        }
    }
}

#[test]
fn every_kept_snapshot_recovers_to_the_tree_that_was_saved() {
    for seed in seeds(4) {
        eprintln!("seed {seed}");
        let mut site = Site::stopped();
        site.append("site/parmlib/ARCCMD00", "SETSYS VERSIONS(2) REWRITEPERCENT(0)\n");
        site.start();
        let mut history = History {
            site,
            dice: fastrand::Rng::with_seed(seed),
            migrated: BTreeMap::new(),
            saved: Vec::new(),
        };
        (0..20).for_each(|_| history.round());
        history.check();
        history.site.hsend("AUDIT ALL MEDIACONTROLS").lacks("snapshot");
    }
}
