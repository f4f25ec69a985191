"""arcd beside other backup programs."""

import os
import random
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from harness import (
    HSEND,
    Daemon,
    Figures,
    Subject,
    daemon,
    megabytes,
    same,
    shell,
    show,
    timed,
    used,
    warm,
)


def step(work: Path, name: str, command: str, process: Daemon | None = None) -> Figures:
    before = process.cpu() if process else 0
    usage = used(work, command)
    cpu = usage["CPU"] + (process.cpu() - before if process else 0)
    return {
        name: usage["seconds"],
        f"{name} CPU": cpu,
        f"{name} memory MB": process.peak() if process else usage["MB"],
    }


def arcd(work: Path) -> Figures:
    with daemon(work, "--encrypt") as process:
        figures = step(work, "backup", f"{HSEND} HBACKDS ./data RECURSE", process)
        figures["stored MB"] = megabytes(work / "site/backup")
        figures["backup again"] = timed(work, f"{HSEND} HBACKDS ./data RECURSE")
        figures |= step(
            work, "recover", f"{HSEND} HRECOVER ./data RECURSE 'NEWDIR(./out)'", process
        )
    same(work, "data", "out")
    return figures


def migration(work: Path) -> Figures:
    """Migration and recall, beside what they are to be compared with."""
    shell(work, "cp -a data spare")
    with daemon(work, "--encrypt"):
        figures = {
            "backup": timed(work, f"{HSEND} HBACKDS ./data RECURSE"),
            "recover": timed(work, f"{HSEND} HRECOVER ./data RECURSE 'NEWDIR(./out)'"),
            "migrate": timed(work, f"{HSEND} HMIGRATE ./data RECURSE"),
            "recall": timed(work, f"{HSEND} HRECALL ./data RECURSE"),
        }
    same(work, "data", "out")
    return figures | {"rm -r": timed(work, "rm -r spare")}


@dataclass
class Peer:
    prepare: str
    backup: str
    recover: str
    is_incremental: bool = True

    def __call__(self, work: Path) -> Figures:
        shell(work, f"mkdir out; {self.prepare}")
        figures = step(work, "backup", self.backup) | {"stored MB": megabytes(work / "site")}
        if self.is_incremental:
            figures["backup again"] = timed(work, self.backup)
        shell(work, "tar -cf - site | cat > /dev/null")
        figures |= step(work, "recover", f"cd out; {self.recover}")
        same(work, "data", "out/data")
        return figures


OTHERS = {
    "restic": Peer(
        "restic init -r site",
        "restic -r site backup data",
        "restic -r ../site restore latest --target .",
    ),
    "rustic": Peer(
        "rustic -r site init", "rustic -r site backup data", "rustic -r ../site restore latest ."
    ),
    "borg": Peer(
        "borg init -e repokey site",
        "borg create -C zstd,3 site::$(date +%s%N) data",
        "borg extract ../site::$(borg list --short --last 1 ../site)",
    ),
    "tar + zstd": Peer(
        "mkdir site",
        "tar -cf - data | zstd -q -3 -T2 -o site/data.tar.zst",
        "zstd -dc ../site/data.tar.zst | tar -xf -",
        is_incremental=False,
    ),
}
if not shutil.which("rustic"):
    del OTHERS["rustic"]
PEERS: dict[str, Subject] = {"arcd": arcd, **OTHERS}


def business_records(directory: Path) -> None:
    """Eight files of 200-byte EBCDIC records, with text, zoned and packed fields; 400 MB in all."""
    dice = random.Random(1)

    def words(count: int, width: int) -> list[bytes]:
        syllables = [first + vowel for first in "BDGKLMNPRSTV" for vowel in "AEIOU"]
        made = ("".join(dice.choices(syllables, k=dice.randint(2, 6))) for _ in range(count))
        return [word.ljust(width).encode("cp037") for word in made]

    columns = [words(5000, 30), words(800, 20), words(20000, 40), words(300, 20), words(8, 60)]
    directory.mkdir()
    for file in range(8):
        with (directory / f"LEDGER.PART{file}").open("wb") as output:
            fields = zip(*(dice.choices(column, k=250_000) for column in columns), strict=True)
            for number, text in enumerate(fields):
                zoned = f"{file:02}{number:012}2026{dice.randint(1, 12):02}{dice.randint(1, 28):02}"
                packed = bytes.fromhex(f"{int(dice.expovariate(1e-5)):015}C")
                output.write(zoned.encode("cp037") + b"".join(text) + packed)


def half_compressible(path: Path, mebibytes: int) -> None:
    path.parent.mkdir(exist_ok=True)
    with path.open("wb") as file:
        for block in range(mebibytes):
            file.write(os.urandom(1 << 19) + block.to_bytes(8, "little") * (1 << 16))


def large_file(scratch: Path, gibibytes: int) -> None:
    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        half_compressible(Path(directory, "data/file"), gibibytes * 1024)
        show(f"One {gibibytes} GiB file", arcd(Path(directory)))


def changed(work: Path, backup: str, store: str) -> Figures:
    """What a new version of `data/file` takes, after updates in place and after an insertion."""
    shell(work, backup)
    with (work / "data/file").open("r+b") as file:
        size = file.seek(0, os.SEEK_END)
        file.write(os.urandom(1 << 20))
        for tenth in range(10):
            file.seek(size // 10 * tenth + 12345)
            file.write(os.urandom(4096))
    figures = {}
    for name in ("updates", "insertion"):
        if name == "insertion":
            shell(
                work,
                "cd data; { head -c 5000 file; echo new; tail -c +5001 file; } > new; mv new file",
            )
        warm(work)
        before = megabytes(work / store)
        figures[name] = timed(work, backup)
        figures[f"{name} MB"] = megabytes(work / store) - before
    shell(work, f"rm -r data/file {store}")
    return figures


def arcd_changes(work: Path) -> Figures:
    with daemon(work, "--encrypt"):
        return changed(work, f"{HSEND} HBACKDS ./data RECURSE", "site/backup")


def peer_changes(peer: Peer) -> Subject:
    def measure(work: Path) -> Figures:
        shell(work, peer.prepare)
        return changed(work, peer.backup, "site")

    return measure


CHANGES: dict[str, Subject] = {"arcd": arcd_changes} | {
    name: peer_changes(peer) for name, peer in OTHERS.items() if peer.is_incremental
}
