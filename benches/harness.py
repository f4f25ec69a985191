"""Runs and measures programs."""

import json
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ARCD, HSEND = (shlex.quote(str(ROOT / "target/release" / name)) for name in ("arcd", "hsend"))
MEGABYTE = 1_000_000

Figures = dict[str, float]
Subject = Callable[[Path], Figures]


def shell(work: Path, command: str) -> Figures:
    """Runs a command, and returns what it and its children have used."""
    environment = os.environ | {
        "ARCD_SITE": str(work / "site"),
        "RESTIC_PASSWORD": "benchmark",
        "RESTIC_CACHE_DIR": str(work / "cache"),
        "RUSTIC_PASSWORD": "benchmark",
        "RUSTIC_CACHE_DIR": str(work / "cache"),
        "BORG_PASSPHRASE": "benchmark",
        "BORG_BASE_DIR": str(work / "cache"),
    }
    arguments = ["bash", "-eo", "pipefail", "-c", command]
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(
            arguments, cwd=work, env=environment, stdout=output, stderr=output
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode != 0:
            output.seek(0)
            sys.exit(f"{command} failed:\n{output.read().decode(errors='replace')}")
    return {"CPU": usage.ru_utime + usage.ru_stime, "MB": usage.ru_maxrss * 1024 / MEGABYTE}


def used(work: Path, command: str) -> Figures:
    """Adds the seconds until the command has ended and all that it wrote is on the disk."""
    os.sync()
    start = time.perf_counter()
    usage = shell(work, command)
    os.sync()
    return usage | {"seconds": time.perf_counter() - start}


def timed(work: Path, command: str) -> float:
    return used(work, command)["seconds"]


def show(title: str, figures: Figures) -> None:
    rounded = {name: round(value, 2) for name, value in figures.items()}
    print(f"\n{title}: {json.dumps(rounded)}", flush=True)


def megabytes(directory: Path) -> float:
    return sum(path.stat().st_size for path in directory.rglob("*") if path.is_file()) / MEGABYTE


def same(work: Path, one: str, other: str) -> None:
    shell(work, f"diff -rq --no-dereference -x .arcd-volume {one} {other}")


def warm(work: Path) -> None:
    shell(work, "tar -cf - data | cat > /dev/null")


@dataclass
class Daemon:
    pid: int

    def peak(self) -> float:
        """Its peak memory, in MB."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / MEGABYTE

    def cpu(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def running(work: Path, *options: str) -> Iterator[Daemon]:
    arguments = [*shlex.split(ARCD), "run", "site", *options]
    with subprocess.Popen(
        arguments, cwd=work, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        try:
            if not any(line.startswith("ARC0008I") for line in process.stdout or []):
                sys.exit("arcd did not start")
            yield Daemon(process.pid)
        finally:
            process.terminate()


@contextmanager
def daemon(work: Path, options: str = "", toml: str = "") -> Iterator[Daemon]:
    """Runs arcd on a new site."""
    shell(work, f"{ARCD} init site --files DATA01=data {options}")
    with (work / "site/arcd.toml").open("a") as description:
        description.write(toml)
    with running(work) as process:
        yield process


def compare(
    title: str, source: Path, scratch: Path, subjects: Mapping[str, Subject], runs: int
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
        digits = 0 if figure.endswith("memory MB") else 2
        medians = {name: statistics.median(values) for name, values in by_subject.items()}
        cells = [f"{medians[name]:.{digits}f}" if name in medians else "" for name in subjects]
        print(f"| {figure} | {' | '.join(cells)} |", flush=True)
