"""A job file's bytes as a TOML table, however an editor saved them."""

import json
import os
import re
import tomllib
from contextlib import suppress
from typing import Any

from emstream.errors import InputError
from emstream.sources.locations import suggestion
from emstream.text import format_bytes

MOST_BYTES = 2**20
MOST_NESTING = 64

_MOST_BAD_LINES = 8
_UNDECODED = re.compile("[\udc80-\udcff]")
# tomllib's time and memory grow with the square of a dotted key's parts.
_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(f"(?:{_KEY_PART}){{{MOST_NESTING}}}")
_TOO_DEEP = f"It nests tables or lists more than {MOST_NESTING} deep. Write flat keys, and one [outputs] table."


def read_document(path: str) -> dict[str, Any]:
    text = _text(_content(path))
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InputError(f"It is not valid TOML: {error}. {_hint(text, str(error))}") from None
    _check(document, 0)
    return document


def salvage_document(path: str) -> dict[str, Any]:
    """What the sound lines of an invalid file say, as far as that can be told."""
    with suppress(InputError, RecursionError):
        if _LONG_KEY.search(text := _text(_content(path))):
            return {}
        lines = text.split("\n")
        for _ in range(_MOST_BAD_LINES):
            try:
                document = tomllib.loads("\n".join(lines))
            except ValueError as error:
                del lines[_line_of(str(error))]
            else:
                _check(document, 0)
                return document
    return {}


def _line_of(error: str) -> int:
    """Counting from 0. An error without a line is at the end."""
    found = re.search(r"at line (\d+)", error)
    return int(found[1]) - 1 if found else -1


def _content(path: str) -> bytes:
    if not os.path.exists(path):
        raise InputError(f"The job file does not exist. {suggestion(path)}")
    if not os.path.isfile(path):
        raise InputError("It is a folder, a pipe or a device. Give a job file.")
    try:
        with open(path, "rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}. Check its permissions.") from None
    if len(content) > MOST_BYTES:
        raise InputError(
            f"It is larger than {format_bytes(MOST_BYTES)}, the limit for a job file. "
            "Check that it is one, and name many inputs with a glob."
        )
    return content


def _text(content: bytes) -> str:
    """Bytes of a legacy code page are kept, since they do no harm in a comment."""
    encoding = json.detect_encoding(content)  # UTF-8, -16 or -32, with or without a byte-order mark
    try:
        text = content.decode(encoding, "surrogateescape")
    except UnicodeError:
        raise InputError("It is not text, or is cut short. Give a TOML file, saved as UTF-8.") from None
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a\0"))


def _hint(text: str, error: str) -> str:
    line = text.split("\n")[_line_of(error)]
    if re.search("[\u2018\u2019\u201c-\u201e]", line):
        return "Use straight quotes."
    if "\u00a0" in line:
        return "The line has a no-break space; use a plain one."
    if "\\" in line:
        return "Put a path with backslashes in single quotes."
    return 'Write each line once, as key = "text", key = 10 or key = true.'


def _check(value: object, depth: int) -> None:
    if depth > MOST_NESTING:
        raise InputError(_TOO_DEEP)
    if isinstance(value, str) and _UNDECODED.search(value):
        raise InputError("A value holds characters of a legacy code page. Save the file as UTF-8.")
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            _check(item, depth + 1)
