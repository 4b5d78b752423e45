"""Where a model came from. Nothing here depends on the clock or the executor, and no credentials get in."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from emstream.models.model import Model
from emstream.options import FitOptions, ReadOptions, options_in, selections
from emstream.sources.remote import is_url, redact
from emstream.sources.source import Source
from emstream.version import VERSION

ARRAY_OPTIONS = tuple(each.name for each in options_in(FitOptions) if each.value.is_path)  # not sent to workers
GIVEN_IN_MEMORY = "<given in memory>"
_MOST_NAMES = 32


def provenance(source: Source, options: FitOptions, read: ReadOptions) -> dict[str, Any]:
    return {
        "source": source.name,
        "options": plain_options(options),
        "reading": plain_reading(read),
        "versions": {"emstream": VERSION, "numpy": np.__version__},
    }


def plain_options(options: FitOptions) -> dict[str, Any]:
    """Those added since the first release appear only when they are set, so adding one changes no digest."""
    return {
        each.name: _plain_option(value)
        for each in options_in(options)
        if each.in_digest(value := getattr(options, each.name))
    }


def plain_reading(read: ReadOptions) -> dict[str, Any]:
    """Those that were given."""
    values = {each: getattr(read, each.name) for each in options_in(read) if each.recorded}
    return {each.name: _plain_nested(value) for each, value in values.items() if value is not each.default}


def _plain_option(value: object) -> object:
    """Only a tuple of names is spelt out: a list may be a million labels."""
    are_names = (
        isinstance(value, tuple) and 0 < len(value) <= _MOST_NAMES and all(isinstance(each, str) for each in value)
    )
    return _plain_nested(value) if are_names else _plain(value)


def _plain_nested(value: object) -> object:
    if isinstance(value, Mapping):
        return selections.recorded(value)
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_plain_nested(item) for item in value]
    return _plain(value) if not isinstance(value, str) or is_url(value) else value


def _plain(value: object) -> object:
    if isinstance(value, str | os.PathLike):
        return redact(str(os.fspath(value)))
    if isinstance(value, np.generic):
        return value.item()
    return value if value is None or isinstance(value, bool | int | float) else GIVEN_IN_MEMORY


def saved_option(model: Model, name: str) -> Any:
    """As the fit was given it, or None. A model file is untrusted, so the caller checks the type."""
    options = model.provenance.get("options")
    return options.get(name) if isinstance(options, Mapping) else None


def digest(*values: object) -> str:
    """Of plain values and arrays."""
    text = json.dumps(values, sort_keys=True, default=lambda array: hashlib.sha256(array.tobytes()).hexdigest())
    return hashlib.sha256(text.encode()).hexdigest()
