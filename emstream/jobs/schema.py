"""The keys of a job file and the type of each. Every problem in a file is reported at once."""

import difflib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, Field, TypeAdapter, ValidationError

from emstream.errors import InputError
from emstream.jobs.placeholders import expand
from emstream.options import OPTIONS, values
from emstream.redaction import redact_text, remember

MOST_PROBLEMS = 20  # that are explained; the rest are only counted


@dataclass(frozen=True)
class _Kind:
    type: Any
    wanted: str


def _then(kind: Any, convert: Callable[[Any], Any]) -> Any:
    return Annotated[kind, AfterValidator(convert)]


def _choice(*names: str) -> _Kind:
    return _Kind(Annotated[str, Field(pattern=f"^({'|'.join(names)})$")], f"one of {', '.join(names)}")


def _listed(value: str | list[str]) -> list[str]:
    return [value] if isinstance(value, str) else value


_Name = Annotated[str, Field(pattern=r"^[^\x00-\x1f]+$")]


def _kind_of(value: values.Value) -> _Kind:
    if value.choices:
        return _choice(*value.choices)
    plain_text = value.job_type is str and value.parse is str
    return _Kind(_Name if plain_text else _then(value.job_type, value.parse), value.job_wanted or value.wanted)


_IN_TABLE = {name: each for name, each in OPTIONS.items() if each.value.job_type is not None and name != "like_input"}
OUTPUTS = ("outputs.model", "outputs.scores", "outputs.report", "outputs.record")
ARRAYS = tuple(name for name, each in OPTIONS.items() if each.value in (values.ARRAY, values.ARRAYS))
PATHS = (*(name for name, each in OPTIONS.items() if each.value.is_path), "previous", *OUTPUTS)
TABLES = ("sel", "isel", "storage_options")  # besides the outputs
KEYS = {name: _kind_of(each.value) for name, each in _IN_TABLE.items()} | {
    "data": _Kind(
        _then(_Name | Annotated[list[_Name], Field(min_length=1)], _listed),
        "a path, URL or glob in quotes (single quotes, if it has backslashes), or a list of them",
    ),
    "checkpoint": _Kind(Annotated[bool | _Name, Field(union_mode="left_to_right")], "a path, or false for none"),
    "max_drift": _Kind(Annotated[float, Field(gt=0, le=90)], "an angle in degrees, above 0 and at most 90"),
    "max_eigenvalue_change": _Kind(Annotated[float, Field(gt=0)], "a positive share, like 0.2 for 20%"),
    **dict.fromkeys(("warm_start", "keep_signs", "whiten", "overwrite"), _kind_of(values.FLAG)),
    **dict.fromkeys(("previous", *OUTPUTS), _kind_of(values.PATH)),
}
_NEGATED = {f"no_{name}": name for name, each in OPTIONS.items() if each.negatable}
_ALIASES = {
    **_NEGATED,
    **dict.fromkeys(("input", "inputs"), "data"),
    **dict.fromkeys(("components", "n_components"), "k"),
    **{key.removeprefix("outputs."): key for key in OUTPUTS[1:]},
    "output": "outputs.model",
    "outputs.whiten": "whiten",
}
_REQUIRED = {
    "data": 'data is missing. Add a line like data = "frames.h5".',
    "k": "k is missing. Add a line like k = 10, or k = 0.95 for a share of the variance.",
    "outputs.model": 'outputs.model is missing. End the file with [outputs] and a line like model = "model.h5".',
}


def settings_of(document: Mapping[str, Any], problems: list[str], variables: bool) -> dict[str, Any]:
    """The values by their keys in KEYS; None for one that is wrong. `variables` expands those of the environment."""
    settings: dict[str, Any] = {}
    for written, value in _flattened(document):
        name = written.replace("-", "_")
        if (key := _ALIASES.get(name, name)) not in KEYS:
            problems.append(_unknown(written, value) if len(problems) < MOST_PROBLEMS else written)
        elif key in settings:
            problems.append(f"{written} sets {key} a second time. Keep one of them.")
        else:
            try:
                value = _checked(key, value, variables)
                settings[key] = not value if name in _NEGATED else value
            except InputError as error:
                settings[key] = None
                problems.append(f"{written} {error}")
    return settings


def missing(settings: Mapping[str, Any]) -> list[str]:
    return [problem for key, problem in _REQUIRED.items() if key not in settings]


def _flattened(document: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in document.items():
        if key in ("outputs", "output") and isinstance(value, dict):
            yield from ((f"outputs.{name}", item) for name, item in value.items())
        elif key == "sel" and isinstance(value, dict):
            yield key, dict(_with_dotted_keys(value))
        else:
            yield key, value


def _with_dotted_keys(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """TOML reads `time.month = 12` as a table within a table."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{part}", item) for part, item in value.items())
        else:
            yield key, value


def _checked(key: str, written: Any, variables: bool) -> Any:
    """What came from a variable is text, which may spell a number or a truth."""
    secret, kind = key == "storage_options", KEYS[key]
    value = expand(written, secret) if variables else written
    remember(value)
    is_nan = value != value
    try:
        return TypeAdapter(kind.type).validate_python(value, strict=value == written or is_nan)
    except ValidationError:
        shown = "something else" if secret else _shown(written)
        raise InputError(f"must be {kind.wanted}, but is {shown}.") from None


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list):
        return "a list of other things" if value else "an empty list"
    if isinstance(value, str):
        return f"the text {redact_text(value)[:80]!r}"
    return str(value).lower()


def _unknown(written: str, value: object) -> str:
    return f"{written[:80]} is not a key of a job file. {_advice(written, value)}"


def _advice(written: str, value: object) -> str:
    name = written.replace("-", "_").lower()
    bare = name.removeprefix("outputs.")
    in_outputs = bare != name
    if in_outputs and name not in KEYS and _ALIASES.get(bare, bare) in KEYS:
        return f"Move {bare} above the [outputs] line."
    if in_outputs:
        known = {key.removeprefix("outputs.") for key in (*KEYS, "outputs.whiten")}
        valid = [key.removeprefix("outputs.") for key in OUTPUTS]
    else:
        known = {key for key in (*KEYS, *_ALIASES, "outputs") if "." not in key}
        valid = sorted(KEYS.keys() - OUTPUTS)
    near = next(iter(difflib.get_close_matches(bare[:80], known, 1)), None)
    if isinstance(value, dict) and near not in ("outputs", "output", *TABLES):
        return "The only tables are [outputs], [sel], [isel] and [storage_options]; write other keys above them."
    if near is None:
        return f"The keys there are {', '.join(valid)}."
    return f"Did you mean {near.replace('_', '-') if '-' in written else near}?"
