#!/usr/bin/env python3
"""Gets the files out of arcd containers without arcd: a worked example of formats.md.

It needs `pip install blake3 cbor2 cryptography zstandard`. It restores the data, holes, modes and
modification times of regular files, as OUTPUT/VOLSER/PATH, and overwrites nothing.
"""

import argparse
import io
import os
import struct
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import blake3
import cbor2
import zstandard
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

HEADER, DATA, INDEX, DIRECTORY = range(4)
HEAD_BYTES = 52
REGULAR = 0
KEY_RECORD = 2


class Frame(NamedTuple):
    kind: int
    number: int
    offset: int


class Container:
    def __init__(self, file: BinaryIO, start: int) -> None:
        self.file = file
        self.cipher: AESGCM | None = None
        file.seek(start)
        if file.read(12) != b"ARCDCNTR\x01\0\0\0":
            sys.exit("this is not a container of format version 1")
        self.frames = list(self.walk(start + 12))
        self.header = cbor2.loads(self.contents(self.frames[0]))
        self.by_number = {f.number: f for f in self.frames if f.kind in (DATA, INDEX)}

    def unlock(self, keys: list[bytes], rewrapped: dict[bytes, Any]) -> None:
        own = self.header[5] if len(self.header) > 5 else None
        if own is None:
            return
        for _, fingerprint, nonce, sealed in (own, rewrapped.get(self.header[0], own)):
            for key in keys:
                named = blake3.blake3(key, derive_key_context="arcd key fingerprint")
                if named.digest(8) == fingerprint:
                    self.cipher = AESGCM(AESGCM(key).decrypt(nonce, sealed, self.header[1]))
                    return
        sys.exit(f"give --key for {own[0]}, or a key record that has this container")

    def walk(self, offset: int) -> Iterator[Frame]:
        """Every frame, up to the directory or a tear."""
        size = self.end = self.file.seek(0, io.SEEK_END)
        while True:
            self.file.seek(offset)
            head = self.file.read(HEAD_BYTES)
            if len(head) < HEAD_BYTES or head[:4] != b"ARCF":
                return
            number, _, stored_length = struct.unpack_from("<III", head, 8)
            if offset + HEAD_BYTES + stored_length > size:
                return
            yield Frame(head[4], number, offset)
            offset += HEAD_BYTES + stored_length
            if head[4] == DIRECTORY:
                self.end = offset + 16
                return

    def contents(self, frame: Frame) -> bytes:
        self.file.seek(frame.offset)
        head = self.file.read(HEAD_BYTES)
        raw_length, stored_length = struct.unpack_from("<II", head, 12)
        stored = self.file.read(stored_length)
        if blake3.blake3(head[:20] + stored).digest() != head[20:]:
            sys.exit(f"the frame at byte {frame.offset} is damaged")
        if head[6] and self.cipher:
            stored = self.cipher.decrypt(head[8:12] + bytes(8), stored, head[:16])
        if head[5] == 1:
            return zstandard.decompress(stored, raw_length)
        return zlib.decompress(stored, -15) if head[5] == 2 else stored

    def members(self) -> Iterator[Any]:
        """The members that the directory lists, or in a torn container all that are indexed."""
        last = self.frames[-1]
        listed = None
        if last.kind == DIRECTORY:
            listed = {locator[0] for locator in cbor2.loads(self.contents(last))}
        for frame in (frame for frame in self.frames if frame.kind == INDEX):
            # An index frame is a sequence of items, which these two bytes make an array.
            members = cbor2.loads(b"\x9f" + self.contents(frame) + b"\xff")
            yield from (member for member in members if listed is None or member[0] in listed)

    def data(self, number: int, skip: int, length: int, digest: bytes) -> Iterator[bytes]:
        hasher = blake3.blake3()
        while length > 0:
            frame = self.by_number[number]
            number += 1
            if frame.kind == DATA:
                piece = self.contents(frame)[skip : skip + length]
                skip, length = 0, length - len(piece)
                hasher.update(piece)
                if length == 0 and hasher.digest() != digest:
                    sys.exit("a member does not match its digest")
                yield piece


def extract(container: Container, member: Any, output: Path) -> None:
    pieces, held = container.data(*member[5]), b""
    for entry in (entry for entry in member[6] if entry[1] == REGULAR):
        path = output / member[1] / os.fsdecode(member[2]) / os.fsdecode(entry[0])
        if not path.resolve().is_relative_to(output.resolve()):
            sys.exit(f"{path!r} leads out of {output}")
        path.parent.mkdir(parents=True, exist_ok=True)
        size, extents = entry[3], entry[7] if len(entry) > 7 else None
        with path.open("xb") as file:
            for offset, length in [(0, size)] if extents is None else extents:
                file.seek(offset)
                while file.tell() < offset + length:
                    held = held or next(pieces)
                    held = held[file.write(held[: offset + length - file.tell()]) :]
            file.truncate(size)
        path.chmod(entry[2][2] & 0o777)
        modified = entry[4][0] * 10**9 + entry[4][1]
        os.utime(path, ns=(modified, modified))


def containers_of(path: Path) -> Iterator[Container]:
    """The containers of a file: one from a disk or a cloud, or many from a tape."""
    with path.open("rb") as file:
        start = 0
        while start < path.stat().st_size:
            container = Container(file, start)
            yield container
            start = container.end


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--key", type=Path, action="append", default=[], help="a LABEL.key file")
    parser.add_argument("containers", type=Path, nargs="+")
    parser.add_argument("output", type=Path)
    options = parser.parse_args()
    lines = (line for path in options.key for line in path.read_text().splitlines())
    keys = [bytes.fromhex(line) for line in lines if not line.startswith("#")]
    rewrapped: dict[bytes, Any] = {}
    for container in (each for path in options.containers for each in containers_of(path)):
        if container.header[3] == KEY_RECORD:
            listed = cbor2.loads(b"".join(container.data(*next(container.members())[5])))
            rewrapped |= {own_id: key for own_id, _, key in listed}
    for container in (each for path in options.containers for each in containers_of(path)):
        if container.header[3] != KEY_RECORD:
            container.unlock(keys, rewrapped)
            for member in container.members():
                extract(container, member, options.output)


if __name__ == "__main__":
    main()
