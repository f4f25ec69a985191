"""A million files, and ten million records."""

import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import (
    ARCD,
    HSEND,
    MEGABYTE,
    Daemon,
    Figures,
    daemon,
    megabytes,
    running,
    shell,
    show,
    timed,
)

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
        with daemon(work) as process:
            member = (work / "site/parmlib/ARCCMD00").read_text()
            (work / "site/parmlib/ARCCMD01").write_text(member + WINDOWS)
            figures = {"find -size": median("find data -size +1M"), "pass": median(manage)}
            plain = figures | {"pass peak MB": process.peak()} | forecast(work)
            (work / "site/parmlib/sms.toml").write_text(POLICY)
            shell(work, f"{HSEND} SETSMS")
            figures = {"first pass": timed(work, manage), "pass": median(manage)}
            expiring = figures | {"pass peak MB": process.peak()} | forecast(work)
    for title, figures in (("no class", plain), ("a class that expires", expiring)):
        show(f"A million files with {title}", figures)


def console(work: Path, process: Daemon) -> Figures:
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

    start = f"exec {HSEND} --site {shlex.quote(str(work / 'site'))} console"
    figures = {
        "first screen, ms": until("DATA01", "new-session", "-d", "-x", "80", "-y", "24", start),
        "first page, ms": until("data/0/file-0", "send-keys", "2"),
        "all found, ms": until("of 1000000 ╯", "send-keys", "g"),
        "last page, ms": until("data/999/file-999", "send-keys", "G"),
    }
    ask("send-keys", "1")
    both = {"console": Daemon(int(ask("display-message", "-p", "#{pane_pid}"))), "daemon": process}
    before = {name: one.cpu() for name, one in both.items()}
    time.sleep(30)
    for name, one in both.items():
        figures[f"idle {name}, % of a core"] = (one.cpu() - before[name]) * 100 / 30
    ask("kill-server")
    return figures


def million(scratch: Path) -> None:
    """The console on a million migrated files, and then a rebuild from their containers."""
    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        work = Path(directory)
        small_files(work, 1000)
        with daemon(work) as process:
            shell(work, f"{HSEND} HMIGRATE ./data RECURSE")
            figures = console(work, process)
        shell(work, "cd site; rm -r cds cds-backup journal")
        figures |= measured(work, "rebuild", "")
    show("A million migrated files", figures)


def growth(scratch: Path) -> None:
    """From 100,000 files to a million, and by five versions of each to 10 million records."""
    for thousands, rounds in ((100, 30), (1000, 7)):
        with tempfile.TemporaryDirectory(dir=scratch) as directory:
            work = Path(directory)
            small_files(work, thousands)
            with daemon(work, "--encrypt") as process:
                shell(work, f"{HSEND} SETSYS 'VERSIONS(5)'")
                for number in range(1, rounds + 1):
                    seconds = timed(work, f"{HSEND} HBACKDS ./data RECURSE TOTAL")
                    copies = min(number, 5) * thousands * 1000
                    stored = sum(
                        megabytes(work / "site" / name) for name in ("cds", "journal", "cds-backup")
                    )
                    figures = {
                        "microseconds a file": seconds * 1000 / thousands,
                        "peak MB": process.peak(),
                        "bytes a copy": stored * MEGABYTE / copies,
                    }
                    show(f"{thousands},000 files, round {number}", figures)
                lists = "".join(
                    f"HLIST ./data/{n % thousands}/file-{n * 7 % 1000} BCDS\n"
                    for n in range(0, 9000, 9)
                )
                (work / "lists").write_text(lists)
                figures = {"a point LIST, ms": timed(work, f"{HSEND} - < lists")}
                os.kill(process.pid, 9)
            start = time.perf_counter()
            with running(work):
                show("Then", figures | {"restart after a kill": time.perf_counter() - start})
