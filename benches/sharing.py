"""What repeated data cost, beside other programs: on a disk, from a cold cache and in a bucket."""

import asyncio
import os
import random
import re
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness import HSEND, Figures, Subject, daemon, megabytes, same, shell, timed
from peers import OTHERS, Peer

RELEASES = ("2.2", "3.0", "3.1", "3.2", "4.0", "4.1", "4.2", "5.0", "5.1", "5.2")
DELAY_SECONDS = 0.03
BACKUP = f"{HSEND} HBACKDS ./data RECURSE"
RECOVER = f"{HSEND} HRECOVER ./data RECURSE 'NEWDIR(./out/data)'"


@dataclass
class Tool:
    """One program, with its store ready."""

    work: Path
    backup: str
    recover: str
    store: str

    def stored(self) -> float:
        return megabytes(self.work / self.store)

    def save(self, name: str) -> Figures:
        before = self.stored()
        return {name: timed(self.work, self.backup), f"{name} MB": self.stored() - before}

    def fetch(self) -> float:
        shell(self.work, f"rm -rf out; mkdir out; tar -cf - {self.store} | cat > /dev/null")
        seconds = timed(self.work, self.recover)
        same(self.work, "data", "out/data")
        return seconds


def for_each_tool(measure: Callable[[Tool], Figures]) -> dict[str, Subject]:
    def arcd(work: Path) -> Figures:
        with daemon(work, "--encrypt"):
            shell(work, f"{HSEND} SETSYS 'REWRITEPERCENT(0)'")
            return measure(Tool(work, BACKUP, RECOVER, "site/backup"))

    def other(peer: Peer) -> Subject:
        def run(work: Path) -> Figures:
            shell(work, peer.prepare)
            return measure(Tool(work, peer.backup, f"cd out; {peer.recover}", "site"))

        return run

    others = {name: other(peer) for name, peer in OTHERS.items() if peer.is_incremental}
    return {"arcd": arcd, **others}


def cold_renamed_copied(tool: Tool) -> Figures:
    """A first backup with nothing in the cache, which needs root, and two of the same data."""
    shell(tool.work, "mkdir one; mv data/* one; mv one data")
    shell(tool.work, "sync; echo 3 > /proc/sys/vm/drop_caches")
    figures = tool.save("cold")
    for name, change in (
        ("renamed", "mv data/one data/two"),
        ("copied", "cp -a data/two data/copy"),
    ):
        shell(tool.work, f"{change}; tar -cf - data | cat > /dev/null")
        figures |= tool.save(name)
    return figures


def fetch_releases(directory: Path) -> None:
    for release in RELEASES:
        install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-compile"]
        subprocess.run(
            [*install, "--target", directory / release, f"django=={release}"], check=True
        )


def releases(tool: Tool) -> Figures:
    """Each release is unpacked in the place of the last, so all its files have new times."""
    shell(tool.work, "mkdir releases; mv data/* releases")
    seconds = 0.0
    for release in RELEASES:
        shell(tool.work, f"rm -rf data/django; cp -r releases/{release}/django data")
        seconds += timed(tool.work, tool.backup)
    tool.fetch()
    return {"ten backups": seconds, "stored MB": tool.stored()}


def nightly_dumps() -> Iterator[bytes]:
    """A table of a million orders. Each day adds 1%, and changes 2,000 rows, mostly recent ones."""
    dice = random.Random(1)
    words = [f"{dice.getrandbits(32):x}" for _ in range(20_000)]

    def row(number: int) -> bytes:
        text = " ".join(dice.choices(words, k=8))
        return f"{number}\t{dice.getrandbits(24)}\t{dice.random() * 999:.2f}\t{text}\n".encode()

    rows = [row(number) for number in range(1_000_000)]
    while True:
        yield b"".join(rows)
        for _ in range(2000):
            number = len(rows) - 1 - min(int(dice.paretovariate(1) * 1000) - 1000, len(rows) - 1)
            rows[number] = row(number)
        rows += [row(number) for number in range(len(rows), len(rows) + 10_000)]


def dumps(tool: Tool) -> Figures:
    seconds = 0.0
    for _, dump in zip(range(10), nightly_dumps(), strict=False):
        (tool.work / "data/dump").write_bytes(dump)
        seconds += timed(tool.work, tool.backup)
    tool.fetch()
    return {"ten backups": seconds, "stored MB": tool.stored()}


def versions(tool: Tool) -> Figures:
    """Each of 29 versions changes `data/file` in 20 places."""
    dice = random.Random(1)
    shell(tool.work, tool.backup)
    figures = {"recover the first": min(tool.fetch() for _ in range(3))}
    for _ in range(29):
        with (tool.work / "data/file").open("r+b") as file:
            size = file.seek(0, os.SEEK_END)
            for _ in range(20):
                file.seek(dice.randrange(size - 4096))
                file.write(dice.randbytes(4096))
        shell(tool.work, tool.backup)
    figures["recover the 30th"] = min(tool.fetch() for _ in range(3))
    return figures | {"stored MB": tool.stored()}


class SlowLink:
    """A proxy on loopback that delays each HTTP request, and counts them."""

    def __init__(self, server_port: int) -> None:
        self.requests, self.server_port = 0, server_port
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=lambda: asyncio.run(self.serve()), daemon=True).start()

    async def serve(self) -> None:
        server = await asyncio.start_server(self.relay, sock=self.listener, limit=1 << 20)
        await server.serve_forever()

    async def relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        answers, requests = await asyncio.open_connection(
            "127.0.0.1", self.server_port, limit=1 << 20
        )
        both = self.pump(reader, requests), self.pump(answers, writer)
        await asyncio.gather(*both, return_exceptions=True)

    async def pump(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        while data := await source.read(1 << 20):
            if re.match(rb"(GET|PUT|POST|HEAD|DELETE) /", data):
                self.requests += 1
                await asyncio.sleep(DELAY_SECONDS)
            elif data.startswith(b"HTTP/1.1 200 OK") and b"\nContent-Range:" in data[:1000]:
                # rclone answers a request for a range with the wrong status.
                data = data.replace(b"200 OK", b"206 Partial Content", 1)
            sink.write(data)
            await sink.drain()
        sink.close()

    def measure(self, work: Path, backup: str, recover: str) -> Figures:
        figures: Figures = {}
        for name, command in (("backup", backup), ("recover", f"mkdir out; {recover}")):
            before = self.requests
            figures |= {name: timed(work, command), f"{name} requests": self.requests - before}
        same(work, "data", "out/data")
        return figures


@contextmanager
def bucket(work: Path) -> Iterator[SlowLink]:
    """Runs rclone's S3 server over a directory."""
    (work / "s3/bucket").mkdir(parents=True)
    serve = ["rclone", "serve", "s3", "s3", "--addr=127.0.0.1:0", "--auth-key=dummy,dummy-secret"]
    os.environ.update(AWS_ACCESS_KEY_ID="dummy", AWS_SECRET_ACCESS_KEY="dummy-secret")
    with subprocess.Popen(serve, cwd=work, stderr=subprocess.PIPE, text=True) as server:
        try:
            found = (re.search(r"127\.0\.0\.1:(\d+)", line) for line in server.stderr or [])
            port = next(int(match[1]) for match in found if match)
            threading.Thread(target=lambda: list(server.stderr or []), daemon=True).start()
            yield SlowLink(port)
        finally:
            server.terminate()


def arcd_in_bucket(work: Path) -> Figures:
    with bucket(work) as link:
        cloud = f'[clouds.S3]\nurl = "s3://bucket/site"\nendpoints = ["{link.url}"]\n'
        with daemon(work, "--encrypt", cloud + 'credentials = "env"\n'):
            return link.measure(work, f"{BACKUP} 'TARGET(CLOUD(S3))'", RECOVER)


def restic_in_bucket(work: Path) -> Figures:
    with bucket(work) as link:
        restic = f"restic -r s3:{link.url}/bucket/site"
        shell(work, f"{restic} init")
        return link.measure(work, f"{restic} backup data", f"{restic} restore latest --target out")


# borg 1 has no S3, and rustic writes keys that end in a slash, which rclone's server refuses.
IN_BUCKET: dict[str, Subject] = {"arcd": arcd_in_bucket, "restic": restic_in_bucket}
