"""Environment variables and dates within a job file's text."""

import datetime
import glob
import os
import re
from dataclasses import dataclass, field
from typing import Any

from emstream.errors import InputError

_BRACED = r"\$\{(?P<braced>[A-Za-z_]\w*)(?::-(?P<default>(?:\{[^{}]*\}|[^{}])*))?\}"
_VARIABLE = re.compile(rf"\$\$|{_BRACED}|\$(?P<bare>[A-Za-z_]\w*)|(?P<malformed>\$\{{)")
_VARIABLE_IN_SECRET = re.compile(rf"{_BRACED}|\A\$(?P<bare>[A-Z_][A-Z\d_]*)\Z")  # a password may hold a dollar sign
_DATE = re.compile(r"\{\{|\}\}|\{date(?P<days>[+-]\d{1,5})?(?::(?P<format>[^{}]+))?\}|(?P<unknown>\{[^{}]*\})")
_SECRET_NAME = re.compile(r"SECRET|TOKEN|PASSW|CREDENTIAL|SIGNATURE|(API|ACCESS|ACCOUNT|PRIVATE)_?KEY", re.IGNORECASE)
_SHORTEST_SECRET = 6


@dataclass
class Environment:
    """Expands variables, and remembers the values of those whose names say that they are secret."""

    secrets: set[str] = field(default_factory=set, repr=False)

    def expand(self, value: Any, secret: bool = False) -> Any:
        if isinstance(value, dict):
            return {key: self.expand(item, secret) for key, item in value.items()}
        if isinstance(value, list):
            return [self.expand(item, secret) for item in value]
        return (_VARIABLE_IN_SECRET if secret else _VARIABLE).sub(self._value, value) if type(value) is str else value

    def _value(self, found: re.Match[str]) -> str:
        if found.lastgroup == "malformed":
            raise InputError("has a malformed variable. Write $NAME, ${NAME} or ${NAME:-default}, or $$ for a $.")
        if (name := found["braced"] or found["bare"]) is None:
            return "$"
        if value := os.environ.get(name):
            if _SECRET_NAME.search(name) and len(value) >= _SHORTEST_SECRET:
                self.secrets.add(value)
            return value
        if found["default"] is None:
            raise InputError(
                f"uses the environment variable {name}, which is not set, or is empty. "
                f"Set it, or give a default as in ${{{name}:-value}}."
            )
        return str(self.expand(found["default"]))

    def hide(self, value: Any) -> Any:
        """Plain values, with the secrets in them starred out."""
        if isinstance(value, dict):
            return {key: self.hide(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.hide(item) for item in value]
        for secret in sorted(self.secrets, key=len, reverse=True) if isinstance(value, str) else ():
            value = value.replace(secret, "***")
        return value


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
        digits = re.sub(r"\d", "[0-9]", re.sub(r"[^\W\d_]+", "*", glob.escape(dated(found[0], moment))))
        pattern, end = pattern + glob.escape(text[end : found.start()]) + digits, found.end()
    return pattern + glob.escape(text[end:])


def undated_folder(text: str) -> str:
    """The folder above the first date in a path."""
    return os.path.dirname(re.split(r"(?<!\{)\{date", text)[0])
