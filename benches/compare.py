#!/usr/bin/env python3
"""Times arcd beside restic, borg and tar with zstd. docs/performance.md gives the method."""

import argparse
import json
import os
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ARCD, HSEND = (shlex.quote(str(ROOT / "target/release" / name)) for name in ("arcd", "hsend"))
MEGABYTE = 1_000_000

Figures = dict[str, float]
Subject = Callable[[Path], Figures]


def shell(work: Path, command: str) -> None:
    environment = os.environ | {
        "ARCD_SITE": str(work / "site"),
        "RESTIC_PASSWORD": "benchmark",
        "RESTIC_CACHE_DIR": str(work / "cache"),
        "BORG_PASSPHRASE": "benchmark",
        "BORG_BASE_DIR": str(work / "cache"),
    }
    arguments = ["bash", "-eo", "pipefail", "-c", command]
    done = subprocess.run(arguments, cwd=work, env=environment, capture_output=True, check=False)
    if done.returncode != 0:
        sys.exit(f"{command} failed:\n{(done.stdout + done.stderr).decode(errors='replace')}")


def timed(work: Path, command: str) -> float:
    """The seconds until the command has ended and all that it wrote is on the disk."""
    os.sync()
    start = time.perf_counter()
    shell(work, command)
    os.sync()
    return time.perf_counter() - start


def megabytes(directory: Path) -> float:
    return sum(path.stat().st_size for path in directory.rglob("*") if path.is_file()) / MEGABYTE


def same(work: Path, one: str, other: str) -> None:
    shell(work, f"diff -rq --no-dereference -x .arcd-volume {one} {other}")


def warm(work: Path) -> None:
    shell(work, "tar -cf - data | cat > /dev/null")


@contextmanager
def daemon(work: Path, options: str = "", toml: str = "") -> Iterator[Callable[[], float]]:
    """Runs arcd on a new site; gives a function that returns its peak memory in MB."""
    shell(work, f"{ARCD} init site --files DATA01=data {options}")
    with (work / "site/arcd.toml").open("a") as description:
        description.write(toml)
    arguments = [*shlex.split(ARCD), "run", "site"]
    with subprocess.Popen(
        arguments, cwd=work, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:

        def peak() -> float:
            status = Path(f"/proc/{process.pid}/status").read_text()
            return int(status.split("VmHWM:")[1].split()[0]) * 1024 / MEGABYTE

        try:
            if not any(line.startswith("ARC0008I") for line in process.stdout or []):
                sys.exit("arcd did not start")
            yield peak
        finally:
            process.terminate()
            process.wait()
            (work / "data/.arcd-volume").unlink()


def arcd(work: Path) -> Figures:
    with daemon(work) as peak:
        figures = {
            "backup": timed(work, f"{HSEND} HBACKDS ./data RECURSE"),
            "backup again": timed(work, f"{HSEND} HBACKDS ./data RECURSE"),
            "recover": timed(work, f"{HSEND} HRECOVER ./data RECURSE 'NEWDIR(./out)'"),
            "stored MB": megabytes(work / "site/backup"),
            "migrate": timed(work, f"{HSEND} HMIGRATE ./data RECURSE"),
            "recall": timed(work, f"{HSEND} HRECALL ./data RECURSE"),
            "peak memory MB": peak(),
        }
    same(work, "data", "out")
    return figures


def peer(prepare: str, backup: str, again: str, recover: str) -> Subject:
    def measure(work: Path) -> Figures:
        shell(work, f"mkdir out; {prepare}")
        figures = {"backup": timed(work, backup), "stored MB": megabytes(work / "site")}
        if again:
            figures["backup again"] = timed(work, again)
        figures["recover"] = timed(work, f"cd out; {recover}")
        same(work, "data", "out/data")
        return figures

    return measure


PEERS: dict[str, Subject] = {
    "arcd": arcd,
    "restic": peer(
        "restic init -r site",
        "restic -r site backup data",
        "restic -r site backup data",
        "restic -r ../site restore latest --target .",
    ),
    "borg": peer(
        "borg init -e repokey site",
        "borg create -C zstd,3 site::one data",
        "borg create -C zstd,3 site::two data",
        "borg extract ../site::one",
    ),
    "tar + zstd": peer(
        "mkdir site",
        "tar -cf - data | zstd -q -3 -T2 -o site/data.tar.zst",
        "",
        "zstd -dc ../site/data.tar.zst | tar -xf -",
    ),
}


def compare(
    title: str, source: Path, scratch: Path, subjects: dict[str, Subject], runs: int
) -> None:
    """Prints the medians of runs in which the subjects take turns, each on a fresh copy."""
    samples: dict[str, dict[str, list[float]]] = {}
    # Nothing is removed until the end: ext4 is slow to create files just after removing many.
    with tempfile.TemporaryDirectory(dir=scratch) as everything:
        for run in range(runs):
            for index, (name, measure) in enumerate(subjects.items()):
                work = Path(everything, f"{run}-{index}")
                work.mkdir()
                shell(work, f"cp -a {shlex.quote(str(source))} data")
                warm(work)
                for figure, value in measure(work).items():
                    samples.setdefault(figure, {}).setdefault(name, []).append(value)
    print(f"\n| {title} | {' | '.join(subjects)} |\n|---|{'--:|' * len(subjects)}")
    for figure, by_subject in samples.items():
        digits = 0 if figure.endswith("MB") else 2
        medians = {name: statistics.median(values) for name, values in by_subject.items()}
        cells = [f"{medians[name]:.{digits}f}" if name in medians else "" for name in subjects]
        print(f"| {figure} | {' | '.join(cells)} |", flush=True)


def large_file(scratch: Path, gibibytes: int) -> None:
    """Passes one file, half of which compresses, through each function."""
    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        work = Path(directory)
        (work / "data").mkdir()
        with (work / "data/file").open("wb") as file:
            for block in range(gibibytes * 1024):
                file.write(os.urandom(1 << 19) + block.to_bytes(8, "little") * (1 << 16))
        figures = arcd(work)
    print(f"\nOne {gibibytes} GiB file: {json.dumps({k: round(v, 1) for k, v in figures.items()})}")


def migration(options: str, target: str) -> Subject:
    def measure(work: Path) -> Figures:
        with daemon(work, options):
            return {
                "migrate": timed(work, f"{HSEND} HMIGRATE ./data RECURSE '{target}'"),
                "recall": timed(work, f"{HSEND} HRECALL ./data RECURSE"),
            }

    return measure


def moves(work: Path) -> Figures:
    """Moves the same copies from medium to medium, beside cp of the same bytes."""
    with daemon(work):
        shell(work, f"{HSEND} HMIGRATE ./data RECURSE")
        steps = {
            "cp": "cp -r site/ml1 copy",
            "level 1 to tape": f"{HSEND} MIGRATE ML1 'DAYS(0)'",
            "recycle": f"{HSEND} RECYCLE 'VOLUME(T00001)' EXECUTE",
            "tape to cloud": f"{HSEND} MIGRATE ML2 'CLOUD(LOCAL)' EXECUTE",
        }
        figures = {}
        for name, command in steps.items():
            shell(work, "tar -cf - site/ml1 site/tape | cat > /dev/null")
            figures[name] = timed(work, command)
        return figures


TIERS: dict[str, Subject] = {
    "level 1": migration("", "ML1"),
    "tape": migration("", "ML2"),
    "directory cloud": migration("", "CLOUD(LOCAL)"),
    "level 1, encrypted": migration("--encrypt", "ML1"),
}


def disaster(work: Path) -> Figures:
    """Dumps and audits, each beside the ordinary way of reading or writing the same data."""
    with daemon(work):
        shell(work, f"{HSEND} DEFINE 'DUMPCLASS(ONE)'; tar -cf - data | zstd -q -3 -o data.zst")
        steps = {
            "backup to tape": f"{HSEND} HBACKDS ./data RECURSE 'TARGET(TAPE)'",
            "recover": f"{HSEND} HRECOVER ./data RECURSE 'NEWDIR(./out)'",
            "zstd -t": "zstd -q -t data.zst",
            "audit": f"{HSEND} AUDIT MEDIACONTROLS",
            "dump": f"{HSEND} BACKVOL 'VOLUMES(DATA01) DUMP(DUMPCLASS(ONE))'",
            "restore": f"mv data old; mkdir data; {HSEND} 'RECOVER * TOVOLUME(DATA01) FROMDUMP'",
        }
        figures = {}
        for name, command in steps.items():
            shell(work, "tar -cf - site/tape data.zst | cat > /dev/null")
            figures[name] = timed(work, command)
    same(work, "data", "old")
    return figures


POLICY = """
[management_classes.ALL]
primary_days = 30
level1_days = 90
expire_after_days_non_usage = 300

[[paths]]
pattern = "**/data"
management_class = "ALL"
"""
WINDOWS = """
SETSYS AUTOBACKUPSTART(0100 0200) AUTOEXPIREBV(Y)
SETSYS SECONDARYSPMGMTSTART(0300 0400) PRIMARYSPMGMTSTART(0400 0600)
"""


def measured(work: Path, name: str, operands: str) -> Figures:
    """The seconds and the peak memory of a subcommand of arcd."""
    start = time.perf_counter()
    arguments = [*shlex.split(ARCD), name, "site", *operands.split()]
    process = subprocess.Popen(arguments, cwd=work, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        sys.exit(f"{name} failed")
    return {name: time.perf_counter() - start, f"{name} peak MB": usage.ru_maxrss * 1024 / MEGABYTE}


def forecast(work: Path) -> Figures:
    return measured(work, "forecast", "--days 365 --cmd 01")


def small_files(work: Path, thousands: int) -> None:
    for folder in (work / f"data/{number}" for number in range(thousands)):
        folder.mkdir(parents=True)
        for number in range(1000):
            (folder / f"file-{number}").write_bytes(b"x")


def policy(scratch: Path, runs: int) -> None:
    """Space management that finds nothing to do, and a forecast, on a million files."""

    def median(command: str) -> float:
        return statistics.median(timed(work, command) for _ in range(runs))

    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        work, manage = Path(directory), f"{HSEND} MIGRATE 'VOLUME(DATA01)'"
        small_files(work, 1000)
        with daemon(work) as peak:
            member = (work / "site/parmlib/ARCCMD00").read_text()
            (work / "site/parmlib/ARCCMD01").write_text(member + WINDOWS)
            figures = {"find -size": median("find data -size +1M"), "pass": median(manage)}
            plain = figures | {"pass peak MB": peak()} | forecast(work)
            (work / "site/parmlib/sms.toml").write_text(POLICY)
            shell(work, f"{HSEND} SETSMS")
            figures = {"first pass": timed(work, manage), "pass": median(manage)}
            expiring = figures | {"pass peak MB": peak()} | forecast(work)
    for title, figures in (("no class", plain), ("a class that expires", expiring)):
        rounded = {name: round(value, 2) for name, value in figures.items()}
        print(f"\nA million files with {title}: {json.dumps(rounded)}")


def console(work: Path) -> Figures:
    """The milliseconds from a key to the screen that answers it, and the cost of watching."""
    tmux = ["tmux", "-S", str(work / "tmux.sock")]

    def ask(*arguments: str) -> str:
        return subprocess.check_output([*tmux, *arguments], text=True)

    def until(text: str, *arguments: str) -> float:
        start = time.perf_counter()
        ask(*arguments)
        while text not in ask("capture-pane", "-p"):
            time.sleep(0.005)
        return 1000 * (time.perf_counter() - start)

    def cpu_seconds(pid: str) -> float:
        fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    start = f"exec {HSEND} --site {shlex.quote(str(work / 'site'))} console"
    figures = {
        "first screen, ms": until("DATA01", "new-session", "-d", "-x", "80", "-y", "24", start),
        "first page, ms": until("data/0/file-0", "send-keys", "2"),
        "all found, ms": until("of 1000000 ╯", "send-keys", "g"),
        "last page, ms": until("data/999/file-999", "send-keys", "G"),
    }
    ask("send-keys", "1")
    pids = {
        "console": ask("display-message", "-p", "#{pane_pid}").strip(),
        "daemon": subprocess.check_output(["pgrep", "-nx", "arcd"], text=True).strip(),
    }
    before = {name: cpu_seconds(pid) for name, pid in pids.items()}
    time.sleep(30)
    for name, pid in pids.items():
        figures[f"idle {name}, % of a core"] = (cpu_seconds(pid) - before[name]) * 100 / 30
    ask("kill-server")
    return figures


def million(scratch: Path) -> None:
    """The console on a million migrated files, and then a rebuild from their containers."""
    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        work = Path(directory)
        small_files(work, 1000)
        with daemon(work):
            shell(work, f"cp data/.arcd-volume label; {HSEND} HMIGRATE ./data RECURSE")
            figures = console(work)
        shell(work, "cp label data/.arcd-volume; cd site; rm -r cds cds-backup journal")
        figures |= measured(work, "rebuild", "")
    rounded = {name: round(value, 1) for name, value in figures.items()}
    print(f"\nA million migrated files: {json.dumps(rounded)}")


def mount(scratch: Path, runs: int) -> None:
    """Reads and writes 2 GiB on a volume and through its mount, and opens migrated files."""
    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        work = Path(directory)
        with daemon(work, toml='[mounts.DATA01]\nat = "../view"\n'):
            samples: dict[str, list[float]] = {}
            for door in ["data", "view", "view", "data"] * runs:
                for action, operands in (
                    ("write", f"if=/dev/zero of={door}/large count=2048"),
                    ("read", f"if={door}/large of=/dev/null"),
                ):
                    seconds = timed(work, f"dd bs=1M {operands}")
                    samples.setdefault(f"{action} {door}, s", []).append(seconds)
                (work / "data/large").unlink()
            for number in range(1000):
                (work / f"data/{number}").write_bytes(os.urandom(1000).hex().encode() * 2)
            shell(work, f"{HSEND} HMIGRATE ./data RECURSE")
            for state in ("migrated", "resident"):
                for number in range(1000):
                    start = time.perf_counter()
                    (work / f"view/{number}").open("rb").close()
                    elapsed = 1000 * (time.perf_counter() - start)
                    samples.setdefault(f"open {state}, ms", []).append(elapsed)
    medians = {name: round(statistics.median(values), 3) for name, values in samples.items()}
    print(f"\nThe mount: {json.dumps(medians)}")


def main() -> None:
    parts = ["peers", "tiers", "memory", "policy", "mount", "disaster", "million"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append", help="run just this part")
    parser.add_argument("--runs", type=int, default=3, help="runs of which the median is taken")
    parser.add_argument("--scratch", type=Path, default=ROOT / "target", help="needs 40 GB")
    options = parser.parse_args()
    chosen = options.only or parts
    missing = [tool for tool in ("restic", "borg", "zstd") if not shutil.which(tool)]
    if missing and "peers" in chosen:
        sys.exit(f"{', '.join(missing)} not found; try: apt-get install restic borgbackup zstd")
    subprocess.run(["cargo", "build", "--release", "--quiet"], cwd=ROOT, check=True)
    sysroot = Path(subprocess.check_output(["rustc", "--print", "sysroot"], text=True).strip())
    for title, folder in (("large files", "lib"), ("small files", "share")):
        if "peers" in chosen:
            compare(title, sysroot / folder, options.scratch, PEERS, options.runs)
        if "tiers" in chosen:
            compare(title, sysroot / folder, options.scratch, TIERS, options.runs)
            compare(title, sysroot / folder, options.scratch, {"arcd": moves}, options.runs)
        if "disaster" in chosen:
            compare(title, sysroot / folder, options.scratch, {"arcd": disaster}, options.runs)
    if "memory" in chosen:
        large_file(options.scratch, 10)
    if "policy" in chosen:
        policy(options.scratch, options.runs)
    if "mount" in chosen:
        mount(options.scratch, options.runs)
    if "million" in chosen:
        million(options.scratch)


if __name__ == "__main__":
    main()
