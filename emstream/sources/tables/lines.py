"""Bytes as lines of text, whatever their compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Generator, Iterator
from typing import Any, BinaryIO

from emstream.errors import InputError
from emstream.options import named

_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_START_BYTES = 4096
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1e]")
_UNDECODED = re.compile("[\udc80-\udcff]")  # how `surrogateescape` keeps a byte
_FOREIGN_WORD = re.compile(r"[^\0-\x7f]{4,}")  # Western languages have no such run of accented letters
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)


class Lines:
    """The lines of a stream, with their ends. Unless told otherwise, what is not UTF-8 is Western European."""

    def __init__(self, stream: BinaryIO, name: str, encoding: str | None) -> None:
        self._stream, self._name, self._encoding = stream, name, encoding
        self._iterator = self._read()
        self.count = 0  # lines handed out
        self.notices: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[str]:
        return self._iterator

    def take(self, characters: int, least: int = 1) -> list[str]:
        """The next lines, up to about so many characters."""
        lines = []
        for line in self._iterator:
            lines.append(line)
            characters -= len(line)
            if characters <= 0 and len(lines) >= least:
                break
        return lines

    def close(self) -> None:
        self._iterator.close()

    def _read(self) -> Generator[str, None, None]:
        try:
            text = self._as_text()
            try:
                for line in iter(text.readline, ""):
                    self.count += 1
                    yield line if line.isascii() else self._repaired(line).removeprefix("\ufeff")
            finally:
                text.detach()  # the stream is the caller's to close
        except UnicodeError:
            raise self._undecodable(f"after line {self.count:,}", "") from None
        except _DAMAGE as error:
            raise InputError(
                f"{self._name} is truncated or damaged after line {self.count:,} ({error}). Copy or make it again."
            ) from None

    def _as_text(self) -> io.TextIOWrapper:
        stream = self._stream
        start = _start_of(stream)
        for signature, decompress in _COMPRESSIONS.items():
            if start.startswith(signature):
                stream = decompress(stream)
                start = _start_of(stream)
                break
        encoding = self._encoding or _evident_encoding(start)
        try:
            sample = start.decode(encoding, "replace")
        except LookupError:
            raise InputError(
                f"{named('encoding')} {encoding!r} is not known. Use a name such as utf-8 or cp1252."
            ) from None
        if start.startswith(b"PK\3\4") or len(_CONTROL.findall(sample)) > max(2, len(sample) / 20):
            raise InputError(
                f"{self._name} is not in a format that emstream reads: it is neither text nor a known store. "
                "Convert it to HDF5, Zarr, NetCDF, .npy, Parquet or CSV (a spreadsheet can be saved as CSV)."
            )
        return io.TextIOWrapper(stream, encoding, "surrogateescape", newline="")

    def _repaired(self, line: str) -> str:
        if not _UNDECODED.search(line):
            return line
        if self._encoding or any(_UNDECODED.search(word) for word in _FOREIGN_WORD.findall(line)):
            raise self._undecodable(f"on line {self.count:,}", line)
        self.notices = self.notices or (
            f"Line {self.count:,} is not UTF-8, so such text was read as cp1252 ({named('encoding')} names another).",
        )
        return _UNDECODED.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), line)

    def _undecodable(self, place: str, line: str) -> InputError:
        from charset_normalizer import from_bytes

        guess = from_bytes(line.encode(errors="surrogateescape")).best() if line and not self._encoding else None
        return InputError(
            f"{self._name} has bytes {place} that are not {self._encoding or 'Unicode'} text. Name its encoding with "
            f"{named('encoding')}, such as cp1251, gbk, cp932 or "
            f"cp949{f' (it may be {guess.encoding})' if guess else ''}."
        )


def _start_of(stream: BinaryIO) -> bytes:
    start = stream.read(_START_BYTES)
    stream.seek(0)
    return start


def _evident_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high, low in (("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2])):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return "utf-8"
