"""The attributes of a model file, each checked for its type. A fault is a ValueError that says what is wrong."""

import math
from typing import Any

from emstream.options import OPTIONS
from emstream.outputs.containers.groups import Attrs

REQUIRED = object()
_KINDS = {str: "text", int: "a whole number", float: "a number", bool: "true or false", list: "a list", dict: "a table"}


def attribute(table: Attrs, name: str, kind: type, default: Any = REQUIRED) -> Any:
    """`table[name]` as a `kind`, however the format spells one."""
    value = table.get(name)
    if value is None:
        if default is REQUIRED:
            raise ValueError(f"it has no {name}")
        return default
    if kind is not list and isinstance(value, list) and len(value) == 1:  # how netCDF and R store a scalar
        value = value[0]
    if kind is float and (isinstance(value, int | float) or value in ("NaN", "Infinity", "-Infinity")):
        return float(value)
    if (kind is int and isinstance(value, float) and value.is_integer()) or (kind is bool and value in (0, 1)):
        return kind(value)
    if not isinstance(value, kind):
        raise ValueError(f"its {name} is not {_KINDS[kind]}")
    return value


def chosen(table: Attrs, name: str, default: Any) -> Any:
    """The value of the option of this name."""
    value, choices = attribute(table, name, str, default), OPTIONS[name].value.choices
    if value is not None and value not in choices:
        raise ValueError(f"its {name} is {value[:40]!r}, which is none of {', '.join(choices)}")
    return value


def amount(table: Attrs, name: str, kind: type, default: Any = REQUIRED) -> Any:
    value = attribute(table, name, kind, default)
    if value is not None and not 0 <= value < 2**63 * (1 if kind is int else math.inf):
        raise ValueError(f"its {name} is negative or not finite")
    return value
