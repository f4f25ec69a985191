#!/usr/bin/env python3
"""Shows that `arcd simulate` can fail: removes each sync and each recheck in turn.

It builds a copy of the tree in which ARCD_MUTANT turns off one of them, and runs that for each.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CALLERS = ("storage/src", "daemon/src")
# These serve no function that the simulation runs, or are the means of the others.
LEFT_OUT = re.compile(r"/(simulation|salvage|mount|plex|access|postgres|site)/|ledger/mod.rs")
# A sync whose value is used also finishes a container, and cannot be left out.
SYNC = re.compile(
    r"(?:ledger\s*\.commit|(?:ledger|store|disk|(?<!container = )self|volume|alternate|cartridge"
    r"|\bc|dir|done|holder|inner(?=\.sync\(&))\s*\.sync"
    r"|\.sync_directory|disk\.sync_file_system|dir::sync)(?=\()"
)

# A file of daemon/src, a text in it, and what that becomes; OFF is true for the mutant.
RECHECKS = [
    (
        "functions/migrate/stages.rs",
        "if !source.is_unchanged() {",
        "if !OFF && !source.is_unchanged() {",
    ),
    (
        "functions/migrate/release.rs",
        "if self.source.is_unchanged() && is_original(leaf) {",
        "if OFF || self.source.is_unchanged() && is_original(leaf) {",
    ),
    (
        "functions/migrate/release.rs",
        "if is_original(&hidden) =>",
        "if OFF || is_original(&hidden) =>",
    ),
    ("functions/migrate/release.rs", "if !parts.all(", "if !OFF && !parts.all("),
    (
        "archive/destroy/files.rs",
        "if !same || !part.lease.as_ref().is_some_and(Lease::holds) {",
        "if !OFF && (!same || !part.lease.as_ref().is_some_and(Lease::holds)) {",
    ),
    ("functions/migrate/release.rs", "&& !was_only_read(", "&& !OFF && !was_only_read("),
    (
        "functions/migrate/release.rs",
        "if marker::read(dir, leaf) == Some(id) {",
        "if OFF || marker::read(dir, leaf) == Some(id) {",
    ),
    (
        "primary/marker.rs",
        "if read(dir, leaf) != Some(id) {\n        return Err(",
        "if !OFF && read(dir, leaf) != Some(id) {\n        return Err(",
    ),
    ("primary/marker.rs", "if read(dir, hidden) ==", "if OFF || read(dir, hidden) =="),
    (
        "primary/marker.rs",
        "if read(dir, leaf) != Some(id) {\n        return Ok(",
        "if !OFF && read(dir, leaf) != Some(id) {\n        return Ok(",
    ),
    ("primary/marker.rs", "if read(dir, hidden) !=", "if !OFF && read(dir, hidden) !="),
    ("functions/scratch.rs", "if status.stamp() !=", "if !OFF && status.stamp() !="),
    ("functions/scratch.rs", "if precondition != Pre", "if !OFF && precondition != Pre"),
    ("functions/scratch.rs", "if !source.is_unchanged() {", "if !OFF && !source.is_unchanged() {"),
    ("archive/destroy/files.rs", "let is_same = dir", "let is_same = OFF || dir"),
    ("archive/destroy/files.rs", "let is_idle = source", "let is_idle = OFF || source"),
    (
        "archive/destroy/files.rs",
        "dir.at(leaf), RenameFlags::NOREPLACE",
        "dir.at(leaf), if OFF { RenameFlags::empty() } else { RenameFlags::NOREPLACE }",
    ),
    ("archive/destroy/mod.rs", "&& !pins.hold(&name, &old)", "&& (OFF || !pins.hold(&name, &old))"),
    ("archive/marker_search.rs", "if lock.is_some()", "if !OFF && lock.is_some()"),
]

# The same for the safeguards against what users and operators do.
SAFEGUARDS = [
    (
        "archive/marker_search.rs",
        "marked.entry(id).or_insert_with(|| Some(found.name.clone()));",
        "if !OFF { marked.entry(id).or_insert_with(|| Some(found.name.clone())); }",
    ),
    (
        "archive/ownership/home.rs",
        "is_copy && is_shared(holder)",
        "!OFF && is_copy && is_shared(holder)",
    ),
    ("functions/backup/roll_off.rs", "if files < enough {", "if !OFF && files < enough {"),
    ("queue/job/task.rs", "is_later(status) || (", "!OFF && is_later(status) || ("),
    (
        "archive/destroy/files.rs",
        "if open.cause == Cause::InUse",
        "if !OFF && open.cause == Cause::InUse",
    ),
    ("archive/catalog/generations.rs", "if !group.scratch {", "if OFF || !group.scratch {"),
    (
        "functions/delete.rs",
        "let grace_days = hsm.config().settings.grace_days();",
        "let grace_days = if OFF { 0 } else { hsm.config().settings.grace_days() };",
    ),
]

# Says each mutant's number once, when its line is first reached.
SWITCH = """
thread_local!(pub static JUST_SKIPPED: std::cell::Cell<bool> = false.into());
pub fn off(number: usize) -> bool {
    use std::sync::{LazyLock, Once};
    static CHOSEN: LazyLock<Option<usize>> =
        LazyLock::new(|| std::env::var("ARCD_MUTANT").ok()?.parse().ok());
    static SAID: [Once; 1000] = [const { Once::new() }; 1000];
    SAID[number].call_once(|| eprintln!("reached {number}"));
    JUST_SKIPPED.set(JUST_SKIPPED.get() || *CHOSEN == Some(number));
    *CHOSEN == Some(number)
}
"""

# The chance of a cut just after one given sync is small, so a planned cut is moved there.
MACHINE = "daemon/src/programs/simulation/machine.rs"
CALL = "fn call(&mut self, is_write: bool) -> io::Result<()> {"
AIM = """
if arcd_storage::JUST_SKIPPED.take() && let Some((Fault::PowerCut, left)) = &mut self.planned {
    *left = self.dice.u32(..6);
}
"""


def unless(name: str, parameters: str, result: str) -> str:
    """A twin of a method, which does nothing if its first argument is true."""
    arguments = ", ".join(re.findall(r"(\w+):", parameters))
    return (
        f"pub fn {name}_unless(&self, off: bool, {parameters}) -> {result}<()> "
        f"{{ if off {{ Ok(()) }} else {{ self.{name}({arguments}) }} }}"
    )


PLAIN_SYNC = unless("sync", "", "Result")
ADDITIONS = {
    "storage/src/lib.rs": SWITCH,
    "storage/src/disk.rs": "impl dyn Disk + '_ {"
    + unless("sync", "file: BorrowedFd", "io::Result")
    + unless("sync_file_system", "file: BorrowedFd", "io::Result")
    + unless("sync_directory", "path: &Path", "Result")
    + "}",
    "storage/src/cds/mod.rs": f"impl dyn Store + '_ {{ {PLAIN_SYNC} }}",
    "storage/src/cds/local.rs": f"impl LocalStore {{ {PLAIN_SYNC} }}",
    "storage/src/dasd.rs": f"impl Volume {{ {PLAIN_SYNC} }}",
    "storage/src/tape/cartridge.rs": "impl Cartridge {"
    + unless("sync", "disk: &dyn Disk", "Result")
    + "}",
    "daemon/src/archive/ledger/mod.rs": f"impl Ledger {{ {PLAIN_SYNC}"
    + "pub fn commit_unless<T>(&self, off: bool, work: impl FnOnce(&mut Tx) -> Result<T>)"
    + "-> Result<T> { if off { self.update(work) } else { self.commit(work) } } }",
    "daemon/src/primary/dir.rs": "pub fn sync_unless<'a>(off: bool, disk: &dyn Disk,"
    + "dirs: impl Iterator<Item = &'a Arc<Dir>>, contents: bool) -> Result<()>"
    + "{ if off { Ok(()) } else { sync(disk, dirs, contents) } } impl Dir {"
    + unless("sync", "disk: &dyn Disk", "Result")
    + "}",
}


@dataclass
class Mutant:
    kind: str
    path: str
    start: int
    end: int
    text: str
    line: int


def find() -> list[Mutant]:
    mutants = []

    def add(kind: str, path: str, source: str, start: int, end: int, text: str) -> None:
        mutants.append(Mutant(kind, path, start, end, text, source.count("\n", 0, start) + 1))

    for file in sorted(file for folder in CALLERS for file in (ROOT / folder).rglob("*.rs")):
        path, source = str(file.relative_to(ROOT)), file.read_text()
        for call in [] if LEFT_OUT.search(path) else SYNC.finditer(source):
            add("sync", path, source, call.end(), call.end() + 1, "_unless(OFF, ")
    edits = [("recheck", *edit) for edit in RECHECKS] + [("safeguard", *e) for e in SAFEGUARDS]
    for kind, name, old, new in edits:
        path = f"daemon/src/{name}"
        source = (ROOT / path).read_text()
        if source.count(old) != 1:
            sys.exit(f"{path} has {old!r} {source.count(old)} times; bring RECHECKS up to date")
        add(kind, path, source, source.index(old), source.index(old) + len(old), new)
    if CALL not in (ROOT / MACHINE).read_text():
        sys.exit(f"{MACHINE} has changed; bring CALL up to date")
    return mutants


def build(mutants: list[Mutant], tree: Path) -> Path:
    names = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT)
    for old in tree.glob("*/src/**/*.rs"):
        if not (ROOT / old.relative_to(tree)).exists():
            old.unlink()
    for name in names.decode().splitlines():
        source = (ROOT / name).read_bytes()
        if name.startswith(CALLERS):
            text, crate = source.decode(), "crate" if name.startswith("storage") else "arcd_storage"
            own = [pair for pair in enumerate(mutants) if pair[1].path == name]
            for number, mutant in sorted(own, key=lambda pair: -pair[1].start):
                new = mutant.text.replace("OFF", f"{crate}::off({number})")
                text = text[: mutant.start] + new + text[mutant.end :]
            text = text.replace(CALL, CALL + AIM) if name == MACHINE else text
            source = (text + ADDITIONS.get(name, "")).encode()
        copy = tree / name
        if not copy.exists() or copy.read_bytes() != source:
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(source)
    subprocess.run(["cargo", "build", "--quiet", "--release", "--bin=arcd"], cwd=tree, check=True)
    return tree / "target/release/arcd"


def simulate(arcd: Path, number: int | None, seeds: int) -> tuple[str, set[int]]:
    """The first failure, if there is one, and the mutants whose lines were reached."""
    scratch, reached = tempfile.mkdtemp(), set[int]()
    with subprocess.Popen(
        [str(arcd), "simulate", f"--seeds={seeds}", "--threads=16"],
        env=os.environ | {"ARCD_MUTANT": str(number), "TMPDIR": scratch},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        failure = ""
        for line in process.stdout or []:
            reached.update(int(number) for number in re.findall(r"reached (\d+)", line))
            if found := re.search(r"seed \d+: .*", line):
                failure = found[0]
                process.kill()
                break
    shutil.rmtree(scratch, ignore_errors=True)
    return failure, reached


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--list", action="store_true", help="only name the mutants")
    parser.add_argument("--seeds", type=int, default=100, help="the most for each (default 100)")
    parser.add_argument("--only", default="", metavar="REGEX", help="those whose label matches")
    options, mutants = parser.parse_args(), find()
    labels = [f"{mutant.kind} {mutant.path}:{mutant.line}" for mutant in mutants]
    if options.list:
        return print(*labels, sep="\n")
    arcd = build(mutants, ROOT / "target/mutants")
    failure, reached = simulate(arcd, None, options.seeds)
    if failure:
        sys.exit(f"it fails with nothing removed: {failure}")
    for number, label in enumerate(labels):
        if re.search(options.only, label):
            failure = simulate(arcd, number, options.seeds)[0] if number in reached else ""
            verdict = "caught" if failure else "MISSED" if number in reached else "NOT REACHED"
            print(f"{label}: {verdict} {failure:.90}".strip(), flush=True)


if __name__ == "__main__":
    main()
