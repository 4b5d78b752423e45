"""What is declared of an option, and what follows from that: its checks, and its name in each caller's spelling."""

import dataclasses
import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeVar

from emstream.errors import InputError
from emstream.options.model_kinds import ModelKind
from emstream.options.values import FLAG, Value
from emstream.spelling import alternatives

_Record = TypeVar("_Record")
_NO_VALUE = object()


@dataclass(frozen=True)
class Option:
    """A row of the table of options."""

    default: Any
    value: Value
    section: str  # of the help and the reference
    help: str  # for all callers alike, so it names no other option
    metavar: str = ""
    flags: tuple[str, ...] = ()  # if not just the name with hyphens
    negatable: bool = False  # whether there is a --no-NAME too
    python: str = ""  # if not the name
    argument: bool = False  # whether Python gives it to `fit`, and not to the estimator's constructor
    applies_to: Callable[[ModelKind], bool] | None = None  # which estimators have it, if not all
    secret: bool = False  # never shown
    recorded: bool = True  # in a model's provenance and in digests
    added: bool = False  # since the first release. Digests leave it out while it has its first default.
    former_defaults: tuple[Any, ...] = ()  # oldest first. What was stored under one of them stays valid.
    name: str = ""  # that of the field, which is also the key in a job file

    @property
    def flag(self) -> str:
        return self.flags[0] if self.flags else _flag_for(self.name)

    @property
    def parameter(self) -> str:
        return self.python or self.name

    def in_digest(self, value: object) -> bool:
        first_default = (*self.former_defaults, self.default)[0]
        return not (self.added and type(value) is type(first_default) and value == first_default)


OPTIONS: dict[str, Option] = {}  # filled by `table.py`


def option(default: Any, value: Value, section: str, help: str, **more: Any) -> Any:
    """A field of one of the table's records. `more` sets the other attributes of `Option`."""
    declared = Option(default, value, section, help, **more)
    return dataclasses.field(default=default, repr=not declared.secret, metadata={"option": declared})


def tabled(record: type[_Record]) -> type[_Record]:
    """Enters the fields of a dataclass into `OPTIONS`."""
    for field in dataclasses.fields(record):  # type: ignore[arg-type]
        OPTIONS[field.name] = replace(field.metadata["option"], name=field.name)
    return record


def options_in(record: Any) -> list[Option]:
    """The options of one of the table's records, or of its class."""
    return [OPTIONS[field.name] for field in dataclasses.fields(record)]


def check_values(record: Any) -> None:
    """Refuses the first value that its option does not take."""
    for each in options_in(record):
        value = getattr(record, each.name)
        if not ((value is None and each.default is None) or each.value.accepts(value)):
            refuse(each.name, value, each.value.wanted)


def refuse(name: str, value: object, wanted: str) -> NoReturn:
    """Raises the error for a bad value of an option."""
    raise InputError(f"{named(name)} is {value!r}, but must be {wanted}.")


def with_former_defaults(record: _Record) -> Iterator[_Record]:
    """The record as earlier releases would have filled it in, for a caller who left the same options alone."""
    changed = [
        each for each in options_in(record) if each.former_defaults and getattr(record, each.name) == each.default
    ]
    for values in itertools.product(*((each.default, *each.former_defaults) for each in changed)):
        if former := {each.name: value for each, value in zip(changed, values, strict=True) if value != each.default}:
            yield replace(record, **former)  # type: ignore[type-var]


def with_defaults_of(record: _Record, other: _Record) -> _Record:
    """The record with the other's values for those options whose default has changed."""
    former = {each.name: getattr(other, each.name) for each in options_in(record) if each.former_defaults}
    return replace(record, **former)  # type: ignore[type-var]


def named(name: str, value: object = _NO_VALUE) -> str:
    """An option, and perhaps a value for it, as part of a message.

    Each caller reads its own spelling: `named("solver", "em")` is `--solver em`, `solver='em'` or `solver = "em"`, and
    `named("center", False)` is `--no-center` in a command. It also serves the options of single commands, which are
    not in the table.
    """
    each = OPTIONS.get(name) or Option(None, FLAG, "", "", name=name)
    if value is _NO_VALUE:
        command, python, job = each.flag, each.parameter, name
    else:
        command, python, job = _with_value(each, value), f"{each.parameter}={value!r}", f"{name} = {json.dumps(value)}"
    return alternatives(command, python, job if name in OPTIONS else command)


def _with_value(option: Option, value: object) -> str:
    if isinstance(value, bool):
        return option.flag if value else _flag_for(f"no_{option.name}")
    separator = "=" if str(value).startswith("-") else " "
    return f"{option.flag}{separator}{value}"


def _flag_for(name: str) -> str:
    return "--" + name.replace("_", "-")
