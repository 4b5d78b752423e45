"""How selections along axes are written, and the plain form in which a model records them."""

import datetime
from collections.abc import Iterable, Mapping
from typing import Any

from emstream.errors import InputError
from emstream.options.values import Value

SLICE_PARTS = ("start", "stop", "step")


def recorded(selections: Mapping[Any, Any]) -> dict[str, Any]:
    """As JSON's values: a slice becomes a table of its `start`, `stop` and `step`, and a date becomes ISO 8601 text."""
    return {str(axis): _plain(spec) for axis, spec in selections.items()}


def _plain(spec: Any) -> Any:
    import numpy as np  # not at the top, so that --help starts without it

    if isinstance(spec, slice | range):
        spec = {part: getattr(spec, part) for part in SLICE_PARTS}
    if isinstance(spec, Mapping):
        return {str(part): _plain(value) for part, value in spec.items() if value is not None}
    if isinstance(spec, np.timedelta64):
        return f"{spec / np.timedelta64(1, 's')} seconds"
    if isinstance(spec, datetime.timedelta):
        return f"{spec.total_seconds()} seconds"
    if isinstance(spec, np.datetime64):
        return str(spec)
    if hasattr(spec, "isoformat"):
        return spec.isoformat()
    if isinstance(spec, np.generic):
        return spec.item()
    if hasattr(spec, "__array__"):
        spec = np.asarray(spec)
        return _plain(spec[()]) if spec.ndim == 0 else [_plain(item) for item in spec]
    if isinstance(spec, Iterable) and not isinstance(spec, str | bytes):
        return [_plain(item) for item in spec]
    return spec if isinstance(spec, bool | int | float) else str(spec)


def _by_axis(written: Mapping[str, Any] | list[str] | str) -> dict[str, Any]:
    if isinstance(written, Mapping):
        return dict(written)
    selections: dict[str, Any] = {}
    for text in [written] if isinstance(written, str) else written:
        axis, _, spec = (part.strip() for part in text.partition("="))
        if not (axis and spec):
            raise InputError(f"{text!r} is not a selection. Write DIM=SPEC, like lat=-20:20.")
        if axis in selections:
            raise InputError(f"{axis!r} is selected twice. To keep both parts, write {axis}={selections[axis]},{spec}.")
        selections[axis] = spec
    return selections


SELECTIONS = Value(
    "dict",
    "a table of axes and what to keep of each",
    lambda value: isinstance(value, Mapping),
    job_type=dict[str, Any] | list[str] | str,
    parse=_by_axis,
    repeatable=True,
)
