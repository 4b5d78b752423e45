"""Puts the benchmarks' own files into the page cache, or takes them out. Neither needs privileges."""

import os
from pathlib import Path


def read_through(path: Path) -> None:
    """A plain sequential read of a file, or of every file in a folder."""
    buffer = bytearray(2**22)
    for part in filter(Path.is_file, (path, *path.rglob("*"))):
        with part.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass


def drop(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())  # only clean pages can be dropped
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
