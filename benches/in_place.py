"""A mount in place against the bare disk. It needs root."""

import os
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from harness import HSEND, daemon, shell, show, timed

GIT = "git -c user.name=bench -c user.email=bench@example.invalid"


def make_tree(root: Path, directories: int) -> None:
    """A hundred files of 2 KB in each directory."""
    for directory in range(directories):
        parent = root / f"{directory // 25}/{directory}"
        parent.mkdir(parents=True)
        for number in range(100):
            (parent / f"{number}.txt").write_text(os.urandom(1000).hex())
            os.utime(parent / f"{number}.txt", (1e9, 1e9))


def seconds(work: Path, command: str) -> float:
    """Without a sync, which would hide the mount's share."""
    start = time.perf_counter()
    shell(work, command)
    return time.perf_counter() - start


def stats(path: Path) -> float:
    name, start = os.fsencode(path), time.perf_counter()
    for _ in range(200_000):
        os.stat(name)
    return time.perf_counter() - start


def resident(work: Path, runs: int) -> None:
    def against_bare(title: str, measure: Callable[[str, int], float]) -> None:
        turns = [(measure("bare", run), measure("data", run)) for run in range(runs)]
        bare, mounted = (statistics.median(column) for column in zip(*turns, strict=True))
        show(title, {"bare s": bare, "in place s": mounted, "ratio": mounted / bare})

    def unpack(door: str, run: int) -> float:
        os.sync()
        return seconds(work, f"mkdir {door}/{run} && tar -C {door}/{run} -xf tree.tar")

    def write(door: str, _: int) -> float:
        return timed(work, f"dd if=/dev/zero of={door}/large bs=1M count=2048")

    make_tree(work / "tree", 500)
    shell(work, "mkdir bare; tar -C tree -cf tree.tar .")
    against_bare("Unpacking 50,000 files", unpack)
    shell(work, f"cd bare/0; git init -q; git add .; {GIT} -c gc.auto=0 commit -qm one")
    shell(work, "git -C bare/0 repack -adq; cp -a bare/0/.git data/0; git -C data/0 status")
    time.sleep(2)
    shell(work, "git -C data/0 status; git -C bare/0 status")
    against_bare("git status", lambda door, _: seconds(work, f"git -C {door}/0 status"))
    against_bare("200,000 stats", lambda door, _: stats(work / door / "0/0/0/0.txt"))
    against_bare("Writing 2 GiB", write)
    read = "dd if={}/large of=/dev/null bs=1M"
    against_bare("Reading 2 GiB", lambda door, _: seconds(work, read.format(door)))


def migrated(work: Path, runs: int) -> None:
    make_tree(work / "data/small", 100)
    for level in ("ML1", "ML2"):
        migrate = f"sleep 0.2; {HSEND} HMIGRATE ./data/small RECURSE {level}"
        copy, turns = f"cp -a data/small {level}", []
        for run in range(runs):
            shell(work, migrate)
            first = timed(work, f"{HSEND} HRECALL ./data/small RECURSE; {copy}-a{run}")
            # Another name each time, since arcd remembers a program that has just walked a tree.
            shell(work, f"{migrate}; cp /bin/cp cp-{level}{run}")
            turns.append((first, timed(work, f"./cp-{level}{run} -a data/small {level}-b{run}")))
            shell(work, f"diff -r {level}-a{run} {level}-b{run}")
        first, second = (statistics.median(column) for column in zip(*turns, strict=True))
        figures = {"HRECALL and cp s": first, "cp alone s": second, "ratio": second / first}
        show(f"10,000 small files on {level}", figures)


def in_place(scratch: Path, runs: int) -> None:
    for measure in (resident, migrated):
        with tempfile.TemporaryDirectory(dir=scratch) as directory:
            with daemon(Path(directory), "--in-place") as process:
                measure(Path(directory), runs)
                show("The daemon's peak", {"MB": process.peak()})
