"""Sizes, counts and users' names as text for messages."""

import re
from collections.abc import Iterable

from emstream.errors import InputError

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgtp])(i?))?(b?)\s*", re.IGNORECASE)
_LEAST_PLAIN_SIZE = 2**24  # Python itself needs more bytes than this


def parse_bytes(size: str | int) -> int:
    """Bytes in '512MiB', '2GB' or a plain number. A bare letter is binary, as in Slurm: '4G' is 4 GiB."""
    match = _SIZE.fullmatch(str(size))
    if not match or float(match[1]) <= 0:
        raise InputError(f"{size!r} is not a size. Write it like 512MiB or 2GB.")
    number, prefix, binary, suffix = match.groups()
    if not prefix and not suffix and float(number) < _LEAST_PLAIN_SIZE:
        unit = "GiB" if float(number) < 64 else "MiB"
        raise InputError(f"{number} has no unit, so it would be bytes. Add one, as in {number}{unit}.")
    power = "kmgtp".index(prefix.lower()) + 1 if prefix else 0
    base = 1000 if suffix and not binary else 1024
    return int(float(number) * base**power)


def format_bytes(count: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024:
            return f"{count:.0f} {unit}" if count >= 100 or unit == "bytes" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:,.1f} PiB"


def counted(count: int, noun: str) -> str:
    """'1 pass', '1,200 samples'."""
    plural = noun + ("es" if noun.endswith("s") else "s")
    return f"{count:,} {noun if count == 1 else plural}"


def listed(items: Iterable[object], limit: int = 8) -> str:
    """'a, b, c and 4 more'."""
    names = [str(item) for item in items]
    return ", ".join(names[:limit]) + (f" and {len(names) - limit:,} more" if len(names) > limit else "")


def printable(text: str) -> str:
    """Text with control characters spelled out, so that a name from a file cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
