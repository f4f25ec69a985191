#!/usr/bin/env python3
"""Measures arcd, alone and beside other programs. docs/design/performance.md gives the method."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import in_place
import latency
import media
import peers
import plex
import scale
import sharing
import snapshots
import web
from harness import ROOT, compare, show

PARTS = (
    "peers migration changes memory tiers disaster mount recalls policy million growth snapshots"
    " plex copies releases dumps versions bucket replicas in-place web"
)
BESIDE_PEERS = "peers changes copies releases dumps versions bucket"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS.split(), action="append", help="run just this part")
    parser.add_argument("--runs", type=int, default=3, help="runs of which the median is taken")
    parser.add_argument("--scratch", type=Path, default=ROOT / "target", help="needs 60 GB")
    parser.add_argument(
        "--files", type=int, default=1_000_000, help="the size of `snapshots` and `web`"
    )
    parser.add_argument("--nights", type=int, default=365, help="and its number of backups")
    options = parser.parse_args()
    chosen, scratch, runs = options.only or PARTS.split(), options.scratch, options.runs
    missing = [tool for tool in ("restic", "borg", "zstd", "rclone") if not shutil.which(tool)]
    if missing and set(BESIDE_PEERS.split()) & set(chosen):
        sys.exit(f"{', '.join(missing)} not found; see docs/design/performance.md")
    if "plex" in chosen and "ARCD_BENCH_POSTGRES" not in os.environ:
        sys.exit("give ARCD_BENCH_POSTGRES the URL of a scratch database")
    subprocess.run(["cargo", "build", "--release", "--quiet"], cwd=ROOT, check=True)
    sysroot = Path(subprocess.check_output(["rustc", "--print", "sysroot"], text=True).strip())
    sets = {"large files": sysroot / "lib", "small files": sysroot / "share"}
    for title, source in sets.items():
        for part, subjects in (
            ("peers", peers.PEERS),
            ("migration", {"arcd": peers.migration}),
            ("tiers", media.TIERS),
            ("tiers", {"arcd": media.moves}),
            ("disaster", {"arcd": media.disaster}),
            ("plex", plex.STORES),
            ("copies", sharing.for_each_tool(sharing.cold_renamed_copied)),
            ("bucket", sharing.IN_BUCKET),
            ("replicas", media.PROTECTIONS),
        ):
            if part in chosen:
                compare(title, source, scratch, subjects, runs)
    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        if "peers" in chosen:
            peers.business_records(Path(directory, "records"))
            compare("records", Path(directory, "records"), scratch, peers.PEERS, runs)
        if "changes" in chosen:
            peers.half_compressible(Path(directory, "one/file"), 2048)
            compare("a changed file of 2 GiB", Path(directory, "one"), scratch, peers.CHANGES, runs)
        for part, prepare, measure in (
            ("releases", sharing.fetch_releases, sharing.releases),
            ("dumps", Path.mkdir, sharing.dumps),
            ("versions", lambda at: peers.half_compressible(at / "file", 512), sharing.versions),
        ):
            if part in chosen:
                prepare(Path(directory, part))
                compare(part, Path(directory, part), scratch, sharing.for_each_tool(measure), runs)
    if "memory" in chosen:
        peers.large_file(scratch, 10)
    if "in-place" in chosen:
        in_place.in_place(scratch, runs)
    if "mount" in chosen:
        latency.mount(scratch, runs)
    if "recalls" in chosen:
        latency.recalls(sets["small files"], scratch)
    if "policy" in chosen:
        scale.policy(scratch, runs)
    if "million" in chosen:
        scale.million(scratch)
    if "growth" in chosen:
        scale.growth(scratch)
    if "snapshots" in chosen:
        snapshots.history(scratch, options.files, options.nights)
    if "web" in chosen:
        web.pages(scratch, options.files)
    if "plex" in chosen:
        show(
            "A recall storm",
            {f"{len(hosts)} host(s)": plex.storm(scratch, hosts) for hosts in ("1", "123")},
        )
        show("A host is killed", {"its requests are done after": plex.takeover(scratch)})


if __name__ == "__main__":
    main()
