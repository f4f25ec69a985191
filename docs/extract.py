#!/usr/bin/env python3
"""Gets the files out of arcd containers without arcd: a worked example of design/formats.md.

It needs `pip install blake3 cbor2 cryptography zstandard`. It restores the data, holes, modes and
modification times of regular files, as OUTPUT/VOLSER/PATH, and overwrites nothing.
"""

import argparse
import os
import struct
import sys
import zlib
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import blake3
import cbor2
import zstandard
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

HEADER, DATA, INDEX, DIRECTORY = range(4)
OWN, REPEAT, HOLDER = range(3)
HEAD_BYTES = 52
FRAME_BYTES = 1 << 20
REGULAR = 0
KEY_RECORD = 2


class Frame(NamedTuple):
    kind: int
    number: int
    offset: int


class Container:
    def __init__(self, path: Path, start: int) -> None:
        self.path = path
        self.cipher: AESGCM | None = None
        if self.read(start, 12) not in (b"ARCDCNTR\x01\0\0\0", b"ARCDCNTR\x02\0\0\0"):
            sys.exit("this is not a container of format version 1 or 2")
        self.frames = list(self.walk(start + 12))
        self.header = cbor2.loads(self.contents(self.frames[0]))
        self.by_number = {f.number: f for f in self.frames if f.kind in (DATA, INDEX)}

    def read(self, offset: int, length: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(offset)
            return file.read(length)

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
        size = self.end = self.path.stat().st_size
        while True:
            head = self.read(offset, HEAD_BYTES)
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
        head = self.read(frame.offset, HEAD_BYTES)
        raw_length, stored_length = struct.unpack_from("<II", head, 12)
        stored = self.read(frame.offset + HEAD_BYTES, stored_length)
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

    def data(self, number: int, skip: int, length: int) -> Iterator[bytes]:
        while length > 0:
            frame = self.by_number[number]
            number += 1
            if frame.kind == DATA and skip >= FRAME_BYTES:
                skip -= FRAME_BYTES
            elif frame.kind == DATA:
                piece = self.contents(frame)[skip : skip + length]
                skip, length = 0, length - len(piece)
                yield piece


# By stream and ordinal.
Members = dict[tuple[bytes, int], tuple[Container, Any]]


def chunks(container: Container, member: Any) -> Iterator[tuple[int, bytes]]:
    """The chunks that a large version holds itself, with their numbers."""
    recipe = member[10] if len(member) > 10 else None
    own = (n for n, holder in enumerate(recipe[2]) if holder == 0) if recipe else count()
    return zip(own, container.data(*member[5][:3]), strict=False)


def part(
    container: Container, member: Any, others: Members, offset: int, length: int
) -> Iterator[bytes]:
    """A range of the data of a member, each piece from the member that holds it."""
    sharing = member[11] if len(member) > 11 else None
    holders, pieces = sharing or ([], [(member[5][2], (OWN, []))])
    start = own = 0
    for size, (origin, place) in pieces:
        skip = max(offset - start, 0)
        wanted = min(offset + length - start, size) - skip
        if wanted > 0 and origin == OWN:
            yield from container.data(member[5][0], member[5][1] + own + skip, wanted)
        elif wanted > 0 and origin == REPEAT:
            yield from part(container, member, others, place[0] + skip, wanted)
        elif wanted > 0:
            holder = others.get(tuple(holders[place[0]])) if origin == HOLDER else None
            if holder is None:
                sys.exit("a version shares its data; give the containers of its holders too")
            yield from part(*holder, others, place[1] + skip, wanted)
        start, own = start + size, own + (size if origin == OWN else 0)


def data_of(container: Container, member: Any, others: Members) -> Iterator[bytes]:
    """All the data of a member, with what it leaves to its holders or its bases."""
    if len(member) > 11 and member[11] is not None:
        yield from part(container, member, others, 0, sum(size for size, _ in member[11][1]))
        return
    if len(member) <= 10 or member[10] is None:
        yield from container.data(*member[5][:3])
        return
    _, bases, holders = member[10]
    if any((stream, ordinal) not in others for stream, ordinal, _ in bases):
        sys.exit("a version has only what changed; give the containers of its bases too")
    readers = [chunks(container, member), *(chunks(*others[base[0], base[1]]) for base in bases)]
    for number, holder in enumerate(holders):
        yield next(chunk for own, chunk in readers[holder] if own == number)


def checked(pieces: Iterator[bytes], digest: bytes) -> Iterator[bytes]:
    hasher, last = blake3.blake3(), b""
    for piece in pieces:
        yield last
        hasher.update(last := piece)
    if hasher.digest() != digest:
        sys.exit("a member does not match its digest")
    yield last


def extract(container: Container, member: Any, others: Members, output: Path) -> None:
    pieces, held = checked(data_of(container, member, others), member[5][3]), b""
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
    start = 0
    while start < path.stat().st_size:
        container = Container(path, start)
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
            listed = cbor2.loads(b"".join(container.data(*next(container.members())[5][:3])))
            rewrapped |= {own_id: key for own_id, _, key in listed}
    members: Members = {}
    for container in (each for path in options.containers for each in containers_of(path)):
        if container.header[3] != KEY_RECORD:
            container.unlock(keys, rewrapped)
            members |= {(container.header[1], m[0]): (container, m) for m in container.members()}
    # The newest copy of each name.
    by_time = sorted(members.values(), key=lambda found: found[1][3])
    for container, member in {(m[1], m[2]): (c, m) for c, m in by_time}.values():
        if not member[2].startswith((b".arcd-snapshots/", b".arcd-shared")):
            extract(container, member, members, options.output)


if __name__ == "__main__":
    main()
