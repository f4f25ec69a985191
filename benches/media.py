"""Tiers, dumps and audits."""

import time
from pathlib import Path

from harness import HSEND, Figures, Subject, daemon, megabytes, same, shell, timed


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


def protection(settings: str) -> Subject:
    """A backup with these settings, and for a replica the copying of it, beside cp."""

    def measure(work: Path) -> Figures:
        replica = '[replicas.USB]\npath = "../usb"\n'
        with daemon(work, "--encrypt", settings.replace("REPLICA", replica)):
            # `timed` would count what the replica is writing meanwhile.
            start = time.perf_counter()
            shell(work, f"{HSEND} HBACKDS ./data RECURSE")
            figures = {"backup": time.perf_counter() - start}
            figures["stored MB"] = megabytes(work / "site/backup")
            if "REPLICA" in settings:
                shell(work, f"{HSEND} REPLICATE; rm usb/*.arc")
                figures["replicate"] = timed(work, f"{HSEND} REPLICATE")
                figures["cp"] = timed(work, "cp -r site/backup copy")
            return figures

    return measure


PROTECTIONS = {
    "plain": protection(""),
    "replica": protection("REPLICA"),
    "parity": protection("[parity]\n"),
}
