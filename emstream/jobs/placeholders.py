"""Environment variables and dates within a job file's text."""

import datetime
import glob
import os
import re
from typing import Any

from emstream.errors import InputError
from emstream.redaction import remember

_BRACED = r"\$\{(?P<braced>[A-Za-z_]\w*)(?::-(?P<default>(?:\{[^{}]*\}|[^{}])*))?\}"
_VARIABLE = re.compile(rf"\$\$|{_BRACED}|\$(?P<bare>[A-Za-z_]\w*)|(?P<malformed>\$\{{)")
_VARIABLE_IN_SECRET = re.compile(rf"{_BRACED}|\A\$(?P<bare>[A-Z_][A-Z\d_]*)\Z")  # a password may hold a dollar sign
_DATE = re.compile(r"\{\{|\}\}|\{date(?P<days>[+-]\d{1,5})?(?::(?P<format>[^{}]+))?\}|(?P<unknown>\{[^{}]*\})")


def expand(value: Any, secret: bool = False) -> Any:
    """The value with its environment variables filled in, at any depth."""
    if isinstance(value, dict):
        return {key: expand(item, secret) for key, item in value.items()}
    if isinstance(value, list):
        return [expand(item, secret) for item in value]
    if not isinstance(value, str):
        return value
    return (_VARIABLE_IN_SECRET if secret else _VARIABLE).sub(_value_of, value)


def _value_of(found: re.Match[str]) -> str:
    if found.lastgroup == "malformed":
        raise InputError("has a malformed variable. Write $NAME, ${NAME} or ${NAME:-default}, or $$ for a $.")
    if (name := found["braced"] or found["bare"]) is None:
        return "$"
    if value := os.environ.get(name):
        remember(value, name)
        return value
    if found["default"] is None:
        raise InputError(
            f"uses the environment variable {name}, which is not set, or is empty. "
            f"Set it, or give a default as in ${{{name}:-value}}."
        )
    return str(expand(found["default"]))


def dated(text: str, moment: datetime.datetime) -> str:
    def filled(found: re.Match[str]) -> str:
        if found["unknown"]:
            raise InputError(
                f"has the unknown placeholder {found[0]}. "
                "Write {date}, {date-1} or {date:%Y%m%d}, or {{ and }} for plain braces."
            )
        if found[0] in ("{{", "}}"):
            return found[0][0]
        try:
            return (moment + datetime.timedelta(int(found["days"] or 0))).strftime(found["format"] or "%Y-%m-%d")
        except (ValueError, OverflowError):
            raise InputError(f"has {found[0]}, which gives no date. Write it like {{date-1:%Y%m%d}}.") from None

    return _DATE.sub(filled, text)


def any_date(text: str, moment: datetime.datetime) -> str:
    """A glob for what `text` stands for on any day."""
    pattern, end = "", 0
    for found in _DATE.finditer(text):
        any_words = re.sub(r"[^\W\d_]+", "*", glob.escape(dated(found[0], moment)))
        pattern += glob.escape(text[end : found.start()]) + re.sub(r"\d", "[0-9]", any_words)
        end = found.end()
    return pattern + glob.escape(text[end:])


def undated_folder(text: str) -> str:
    """The folder above the first date in a path."""
    return os.path.dirname(re.split(r"(?<!\{)\{date", text)[0])
