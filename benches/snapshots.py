"""Many snapshots of a large tree."""

import random
import statistics
import tempfile
from pathlib import Path

from harness import HSEND, daemon, megabytes, running, shell, show, timed

PER_DIRECTORY = 1000


def history(scratch: Path, files: int, nights: int) -> None:
    """Changes a random hundredth of the files before each backup, and then looks at the past."""
    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        work, dice = Path(directory), random.Random(1)

        def write(number: int, night: int) -> None:
            (work / f"data/{number // PER_DIRECTORY}/{number}").write_text(f"{night}")

        def milliseconds(command: str) -> float:
            return 1000 * statistics.median(
                timed(work, f"{HSEND} {command} > /dev/null") for _ in range(5)
            )

        for number in range(files):
            if number % PER_DIRECTORY == 0:
                (work / f"data/{number // PER_DIRECTORY}").mkdir(parents=True)
            write(number, 0)
        backup = f"{HSEND} backup ./data"
        with daemon(work) as process:
            figures, seconds = {"first backup, s": timed(work, backup)}, []
            shell(work, f"{HSEND} snapshots | cut -c-12 > first")
            for night in range(1, nights):
                for number in dice.sample(range(files), files // 100):
                    write(number, night)
                seconds.append(timed(work, backup))
            figures["last ten backups, s"] = statistics.median(seconds[-10:])
            before = megabytes(work / "site/backup")
            figures["unchanged backup, s"] = timed(work, backup)
            figures["its bytes"] = (megabytes(work / "site/backup") - before) * 1e6
            figures["peak MB while backing up"] = process.peak()
            shell(work, f"{HSEND} snapshots | cut -c-12 | tail -3 | head -1 > late")
        with running(work) as process:
            for name, command in {
                "LIST": "snapshots",
                "BROWSE of the newest": "ls ./data/0",
                "BROWSE of the oldest": "ls ./data/0 --snapshot $(<first)",
                "COMPARE of no change": "diff ./data --snapshot previous --with latest",
                "COMPARE of one night": "diff ./data --snapshot $(<late) --with latest",
                "COMPARE of all nights": "diff ./data --snapshot $(<first) --with latest",
                "FIND": "find 12345",
            }.items():
                figures[f"{name}, ms"] = milliseconds(command)
            figures["peak MB while looking"] = process.peak()
            figures["expiry of all but 30, s"] = timed(
                work, f"{HSEND} forget --keep-last 30 --execute"
            )
            figures["peak MB after expiry"] = process.peak()
    show(f"{nights} snapshots of {files} files", figures)
