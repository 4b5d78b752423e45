"""The types of value that options take: what is valid, and how it is written in a command or a job file."""

import json
import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from emstream.errors import InputError


def _anything(value: object) -> bool:
    return True


@dataclass(frozen=True)
class Value:
    """A type of value."""

    python_type: str  # for docstrings
    wanted: str  # completes "... must be"
    accepts: Callable[[Any], bool] = _anything
    job_type: Any = str  # of the TOML value; None if a job file or a command cannot hold one
    job_wanted: str | None = None  # if `wanted` would mislead there
    parse: Callable[[Any], Any] = str  # from a command's text, or from the TOML value
    choices: tuple[str, ...] = ()
    is_path: bool = False  # then a job file's folder is where it starts
    repeatable: bool = False  # then a command gives `parse` a list of texts


def _is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _is_positive(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


def count(least: int) -> Value:
    """A whole number of at least `least`."""
    return Value(
        "int",
        f"a whole number of at least {least}",
        lambda value: _is_whole(value) and value >= least,
        job_type=int,
        job_wanted="a whole number",
        parse=int,
    )


def share(most: float) -> Value:
    """A number from 0 to `most`."""
    return Value(
        "float",
        f"a number from 0 to {most}",
        lambda value: isinstance(value, numbers.Real) and 0 <= float(value) <= most,
        job_type=float,
        parse=float,
    )


def choice(*names: str) -> Value:
    """One of these names."""
    listing = ", ".join(f'"{name}"' for name in names)
    return Value(
        f"{{{listing}}}",
        f"one of {', '.join(names)}",
        lambda value: isinstance(value, str) and value in names,
        choices=names,
    )


def _count_or_share(written: str | float) -> float:
    if not isinstance(written, str):
        return written
    try:
        return int(written) if written.strip().lstrip("+-").isdigit() else float(written)
    except ValueError:
        raise InputError(f"{written!r} is neither a number of components, like 10, nor a share, like 0.95.") from None


def _total(written: str | float) -> str | float:
    try:
        return written if written == "median" else float(written)
    except ValueError:
        raise InputError(f"{written!r} is neither a number nor the word median.") from None


def _one_or_several(written: str | list[str]) -> str | tuple[str, ...]:
    """One name stays plain text, as it was before there could be several."""
    if isinstance(written, str):
        return written
    return written[0] if len(written) == 1 else tuple(written)


def _are_names(value: object) -> bool:
    several = isinstance(value, list | tuple) and len(value) > 0 and all(isinstance(each, str) for each in value)
    return several or isinstance(value, str)


def _axes(written: int | str | list[int | str]) -> tuple[int | str, ...]:
    words = map(str, written) if isinstance(written, list) else map(str.strip, str(written).split(","))
    return tuple(int(word) if word.removeprefix("-").isdecimal() else word for word in words)


def _delimiter(written: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(written, written)


_ALWAYS_TEXT = ("key", "secret", "token", "username", "password", "profile", "project")


def _storage_options(written: Mapping[str, Any] | list[str]) -> dict[str, Any]:
    """A message never repeats the text, which may hold a secret."""
    if isinstance(written, Mapping):
        return dict(written)
    merged: dict[str, Any] = {}
    for text in written:
        key, equals, value = text.partition("=")
        if isinstance(whole := _json_or_text(text), dict):
            merged |= whole
        elif equals and key.isidentifier():
            parsed = _json_or_text(value)
            merged[key] = value if key in _ALWAYS_TEXT and not isinstance(parsed, dict) else parsed
        else:
            raise InputError("write KEY=VALUE, or one JSON object.")
    return merged


def _json_or_text(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


FLAG = Value("bool", "True or False", lambda value: value in (True, False), bool, "true or false", bool)
NUMBER = Value("float", "a number", lambda value: isinstance(value, numbers.Real), float, parse=float)
POSITIVE = replace(NUMBER, wanted="a positive number", accepts=_is_positive, job_wanted="a number")
TEXT = Value("str", "text in quotes")
PATH = Value("path", "a path in quotes (single quotes, if it has backslashes)", is_path=True)
ARRAY = Value("array-like or str", "the name of an array or column, a file, or FILE:NAME, in quotes", is_path=True)
ARRAYS = replace(
    ARRAY,
    python_type="array-like, str or a list of them",
    job_type=str | list[str],
    parse=_one_or_several,
    repeatable=True,
)
NAMES = Value(
    "str or list of str",
    "a name, or a list of names",
    _are_names,
    str | list[str],
    parse=_one_or_several,
    repeatable=True,
)
TOTAL = Value(
    'float or "median"',
    "a positive number, or the word median",
    lambda value: _is_positive(value) or (isinstance(value, str) and value == "median"),
    job_type=float | str,
    parse=_total,
)
CACHE = Value('"auto", "off" or path', "auto, off or a folder", lambda value: isinstance(value, str | os.PathLike))
MODEL = replace(PATH, python_type="fitted estimator or path")
CLIENT = Value("dask.distributed.Client", "a Dask client", job_type=None)
SIZE = Value("str or int", 'a size like "512MiB"', job_type=str | int, parse=lambda size: size)
COMPONENTS = Value(
    "int or float",
    "a whole number of components, or a share of the variance between 0 and 1",
    lambda value: _is_whole(value) or (_is_positive(value) and value < 1),
    job_type=int | float,
    job_wanted="a number of components like 10, or a share of the variance like 0.95",
    parse=_count_or_share,
)
AXES = Value(
    "int, str or a sequence of them", 'axes like [0, 1] or "time"', job_type=int | str | list[int | str], parse=_axes
)
DELIMITER = Value("str", "text", parse=_delimiter)
STORAGE_OPTIONS = Value("dict", "a table", job_type=dict[str, Any], parse=_storage_options, repeatable=True)
