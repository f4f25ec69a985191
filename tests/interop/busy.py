"""Keeps a directory busy and checks every result, from making a flag file until that is removed."""

import ctypes
import fcntl
import os
import sys
from pathlib import Path

AT_FDCWD = -100
RENAME_EXCHANGE = 2


def exchange(one: str, other: str) -> None:
    result = ctypes.CDLL(None).renameat2(
        AT_FDCWD, one.encode(), AT_FDCWD, other.encode(), RENAME_EXCHANGE
    )
    assert result == 0


def one_round(held: int, nameless: int, count: int) -> None:
    os.mkdir("new")
    with open("new/file", "x") as file:
        file.write(str(count))
    os.link("new/file", "link")
    os.rename("new", "old")
    exchange("even", "odd")
    assert (Path("even").read_text(), Path("old/file").read_text()) == (str(count % 2), str(count))
    os.unlink("old/file")
    os.rmdir("old")
    os.unlink("link")
    assert sorted(os.listdir()) == ["even", "odd"]
    for descriptor in (held, nameless):
        os.write(descriptor, b"x")
        os.fsync(descriptor)
        assert os.fstat(descriptor).st_size == count
    assert Path("../held").read_bytes() == b"x" * count


def main(volume: Path, flag: Path) -> None:
    (volume / "work").mkdir()
    os.chdir(volume / "work")
    held = os.open("../held", os.O_RDWR | os.O_CREAT)
    fcntl.flock(held, fcntl.LOCK_EX)
    nameless = os.open("nameless", os.O_RDWR | os.O_CREAT)
    os.unlink("nameless")
    Path("even").write_text("0")
    Path("odd").write_text("1")
    flag.touch()
    count = 0
    while flag.exists():
        count += 1
        one_round(held, nameless, count)
    print(count, "rounds")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
