"""The mount, and single recalls."""

import json
import os
import shlex
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from harness import (
    HSEND,
    daemon,
    shell,
    show,
    timed,
)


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


def recalls(source: Path, scratch: Path) -> None:
    """The milliseconds of one small recall by RPC, alone and while `source` migrates."""
    import grpc

    def field(data: bytes) -> bytes:
        return b"\x0a" + bytes([len(data) & 0x7F | 0x80, len(data) >> 7]) + data

    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        work = Path(directory).resolve()
        shell(work, f"mkdir -p data/few; cp -a {shlex.quote(str(source))} data/bulk")
        paths = [work / f"data/few/{number}" for number in range(3000)]
        for path in paths:
            path.write_text(os.urandom(2000).hex())
        with (
            daemon(work, "--encrypt"),
            grpc.insecure_channel(
                f"unix://{work}/site/arcd.sock", [("grpc.default_authority", "arcd")]
            ) as channel,
        ):
            shell(work, f"{HSEND} HMIGRATE ./data/few RECURSE; sync")
            recall: grpc.UnaryStreamMultiCallable[bytes, bytes] = channel.unary_stream(
                "/arcd.v1.Hsm/Recall"
            )

            def one() -> float:
                path, start = paths.pop(), time.perf_counter()
                list(recall(field(field(bytes(path)))))
                elapsed = 1000 * (time.perf_counter() - start)
                path.read_bytes()
                return elapsed

            samples = {"alone": [one() for _ in range(1000)], "beside a migration": []}
            command = [*shlex.split(HSEND), "--site", "site", "HMIGRATE", "./data/bulk", "RECURSE"]
            with subprocess.Popen(command, cwd=work, stdout=subprocess.DEVNULL) as bulk:
                while bulk.poll() is None and paths:
                    samples["beside a migration"].append(one())
    for name, times in samples.items():
        show(
            f"One recall, {name}",
            {"median": statistics.median(times), "99%": statistics.quantiles(times, n=100)[98]},
        )
