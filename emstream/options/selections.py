"""How selections along axes are written."""

from collections.abc import Mapping
from typing import Any

from emstream.errors import InputError
from emstream.options.values import Value


def _by_axis(written: Mapping[str, Any] | list[str] | str) -> dict[str, Any]:
    if isinstance(written, Mapping):
        return dict(written)
    pairs = [text.partition("=") for text in ([written] if isinstance(written, str) else written)]
    if bad := [axis + equals for axis, equals, spec in pairs if not (axis and spec)]:
        raise InputError(f"{bad[0]!r} is not a selection. Write DIM=SPEC, like lat=-20:20.")
    return {axis.strip(): spec.strip() for axis, _, spec in pairs}


SELECTIONS = Value(
    "dict",
    "a table of axes and what to keep of each",
    lambda value: isinstance(value, Mapping),
    job_type=dict[str, Any] | list[str] | str,
    parse=_by_axis,
    repeatable=True,
)
