"""Several hosts on PostgreSQL, whose URL is in ARCD_BENCH_POSTGRES."""

import json
import os
import random
import shlex
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from harness import (
    ARCD,
    HSEND,
    MEGABYTE,
    Figures,
    Subject,
    daemon,
    running,
    shell,
    timed,
)


def shared_site(work: Path) -> None:
    shell(work, f"{ARCD} init site --files DATA01=data --encrypt")
    with (work / "site/arcd.toml").open("a") as description:
        description.write(f'[plex]\nurl = "{os.environ["ARCD_BENCH_POSTGRES"]}"\n')
    shell(work, f"{ARCD} move-cds site postgres")


def cycle(work: Path, hsend: str) -> Figures:
    figures = {}
    for verb in ("HBACKDS", "HMIGRATE", "HRECALL"):
        answer = [*shlex.split(hsend), "--json", "QUERY", "CDS"]
        before = json.loads(subprocess.check_output(answer, cwd=work).splitlines()[1])
        figures[verb] = timed(work, f"{hsend} {verb} ./data RECURSE")
        after = json.loads(subprocess.check_output(answer, cwd=work).splitlines()[1])
        figures[f"{verb} commits"] = after["commits"] - before["commits"]
        figures[f"{verb} database MB"] = after["database_bytes"] / MEGABYTE
    return figures


def on_sled(work: Path) -> Figures:
    with daemon(work, "--encrypt"):
        return cycle(work, f"{HSEND} --site site")


def on_postgres(work: Path) -> Figures:
    shared_site(work)
    with running(work):
        return cycle(work, f"{HSEND} --site site/hosts/1")


STORES: dict[str, Subject] = {"sled": on_sled, "PostgreSQL": on_postgres}


def storm(scratch: Path, hosts: str) -> float:
    """The seconds for 360 shuffled recalls from 18 tapes, at a drive a host and 1.5 s a mount."""
    with tempfile.TemporaryDirectory(dir=scratch) as directory, ExitStack() as stack:
        work = Path(directory)
        shared_site(work)
        first = f"{HSEND} --site site/hosts/1"
        paths = [work / f"data/{tape}/{number}" for tape in range(18) for number in range(20)]
        for path in paths:
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(os.urandom(10_000))
        with running(work):
            shell(
                work,
                f"{first} SETSYS 'PARTIALTAPE(MARKFULL)'; "
                f"for tape in data/*/; do {first} HMIGRATE ./$tape RECURSE ML2; done",
            )
        shell(work, r"sed -i 's/^drives.*/drives = 1\nmount_delay_ms = 1500/' site/arcd.toml")
        shell(work, "echo 'SETSYS COMMONQUEUE(RECALL(CONNECT(STORM)))' >> site/parmlib/ARCCMD00")
        shell(work, "echo 'HOLD COMMONQUEUE(RECALL(SELECTION))' >> site/parmlib/ARCCMD00")
        for host in hosts:
            stack.enter_context(running(work, "--host", host))
        random.Random(1).shuffle(paths)
        (work / "storm").write_text("".join(f"NOWAIT HRECALL {path}\n" for path in paths))
        shell(work, f"{first} - < storm")
        start = time.perf_counter()
        shell(
            work,
            "; ".join(f"{HSEND} --site site/hosts/{host} RELEASE COMMONQUEUE" for host in hosts),
        )
        while any(path.is_symlink() for path in paths):
            time.sleep(0.05)
        return time.perf_counter() - start


def takeover(scratch: Path) -> float:
    """The seconds from the kill of a host until another has done its 100 requests."""
    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        work, first = Path(directory), f"{HSEND} --site site/hosts/1"
        shared_site(work)
        paths = [work / f"data/{number}" for number in range(100)]
        for path in paths:
            path.write_bytes(os.urandom(10_000))
        (work / "requests").write_text("".join(f"NOWAIT HMIGRATE {path}\n" for path in paths))
        with running(work) as victim, running(work, "--host", "2"):
            shell(work, f"{first} HOLD MIGRATION; {first} - < requests")
            start = time.perf_counter()
            os.kill(victim.pid, 9)
            while not all(path.is_symlink() for path in paths):
                time.sleep(0.05)
            return time.perf_counter() - start
