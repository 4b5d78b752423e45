"""A job file and the caller's overrides as one checked job. No data is opened and nothing is written."""

import dataclasses
import datetime
import glob
import importlib.util
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from emstream.errors import InputError
from emstream.jobs.document import read_document
from emstream.jobs.placeholders import Environment, any_date, dated, undated_folder
from emstream.jobs.schema import ARRAYS, MOST_PROBLEMS, OUTPUTS, PATHS, missing, settings_of
from emstream.options import FitOptions, ReadOptions, Resources
from emstream.outputs.containers.groups import local_path
from emstream.outputs.rows.writers import output_format
from emstream.sources.remote import is_url, redact
from emstream.text import listed

_RIVALS = ({"workers", "scheduler", "scheduler_file"}, {"sample_axes", "transpose"})  # an override drops the others


@dataclass(frozen=True)
class Place:
    """A path or URL, which may change with the date."""

    written: str  # with its date filled in
    location: str  # and absolute
    pattern: str  # a glob for it on any date
    root: str  # the folder that must exist; those below it are named by date, and are made as needed

    def beside(self, suffix: str) -> "Place":
        return Place(self.written + suffix, self.location + suffix, self.pattern + suffix, self.root)


@dataclass(frozen=True)
class Reruns:
    warm_start: bool = True
    keep_signs: bool = True
    max_drift: float | None = None  # degrees
    max_eigenvalue_change: float | None = None


@dataclass(frozen=True)
class Job:
    path: str
    data: tuple[str, ...]
    options: FitOptions  # its ARRAY options are as written, and `arrays` has them as files
    arrays: Mapping[str, str]
    read: ReadOptions
    resources: Resources
    outputs: Mapping[str, Place]  # of model, scores and report, in that order
    record: Place
    checkpoint: Place | None
    previous: Place
    reruns: Reruns
    whiten: bool
    overwrite: bool

    @property
    def written(self) -> dict[str, Place]:
        return {**self.outputs, "record": self.record} | ({"checkpoint": self.checkpoint} if self.checkpoint else {})


class InvalidJobError(InputError):
    def __init__(self, problems: list[str], record: Place | None = None) -> None:
        more = [f"There are {len(problems) - MOST_PROBLEMS:,} more problems."] * (len(problems) > MOST_PROBLEMS)
        super().__init__("\n".join(problems[:MOST_PROBLEMS] + more))
        self.record = record  # if the file still says where that is


def load_job(path: str, overrides: Mapping[str, Any], moment: datetime.datetime, environment: Environment) -> Job:
    """Paths in the file are relative to it, and those in `overrides` to the working folder."""
    problems: list[str] = []
    folder = os.path.realpath(os.path.dirname(path))
    own = _placed(settings_of(read_document(path), environment, problems), folder, moment, problems)
    given = _placed(settings_of(overrides, None, problems), os.getcwd(), moment, problems)
    settings = _overridden(own, given)
    problems += missing(settings)
    _add_defaults(settings, _place(os.path.basename(path).replace("{", "{{").replace("}", "}}"), folder, moment))
    if not problems:
        problems += _output_problems(settings)
    plain = {key: _plain(key, value) for key, value in settings.items() if value is not None}
    records = [_built(kind, plain, problems) for kind in (FitOptions, ReadOptions, Resources)]
    if problems:
        raise InvalidJobError(problems, settings.get("outputs.record"))
    return _job(os.path.join(folder, os.path.basename(path)), settings, *records)


def _job(path: str, settings: Mapping[str, Any], options: FitOptions, read: ReadOptions, resources: Resources) -> Job:
    model, names = settings["outputs.model"], (item.name for item in dataclasses.fields(Reruns))
    if options.init is not None and os.path.realpath(options.init) == os.path.realpath(model.location):
        options = dataclasses.replace(options, init=None)  # which is the warm start
    return Job(
        path=path,
        data=tuple(map(_as_glob, settings["data"])),
        options=options,
        arrays={key: settings[key].location for key in ARRAYS if key in settings},
        read=read,
        resources=resources,
        outputs={key.removeprefix("outputs."): settings[key] for key in OUTPUTS[:3] if key in settings},
        record=settings["outputs.record"],
        checkpoint=settings["checkpoint"] or None,
        previous=settings.get("previous", model),
        reruns=Reruns(**{name: settings[name] for name in names if name in settings}),
        whiten=settings.get("whiten", False),
        overwrite=settings.get("overwrite", False),
    )


@contextmanager
def _noting(problems: list[str], wording: Callable[[str], str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        problems.append(wording(f"{error}"))


def _placed(settings: dict[str, Any], folder: str, moment: datetime.datetime, problems: list[str]) -> dict[str, Any]:
    placed = dict.fromkeys(settings)
    for key, value in settings.items():
        with _noting(problems, f"{key} {{}}".format):
            if key == "data" and value:
                value = [_place(text, folder, moment) for text in value]
            elif isinstance(value, str) and key in PATHS:
                value = _place(value, folder, moment)
            elif isinstance(value, str) and key == "dataset":
                value = dated(value, moment)
            placed[key] = value
    return placed


def _place(text: str, folder: str, moment: datetime.datetime) -> Place:
    written = dated(text, moment)
    if is_url(text := local_path(text)):
        return Place(written, written.rstrip("/"), any_date(text.rstrip("/"), moment), undated_folder(text))
    text = text.replace("\\", "/").removeprefix("./").rstrip("/") or "."
    return Place(
        written,
        os.path.join(folder, dated(text, moment)),
        os.path.join(glob.escape(folder), any_date(text, moment)),
        os.path.join(folder, dated(undated_folder(text), moment)),
    )


def _as_glob(place: Place) -> str:
    """Brackets in the name of the job's own folder are no wildcards."""
    folder = place.location.removesuffix(place.written)
    literal = is_url(place.location) or os.path.isdir(os.path.dirname(place.location)) or not os.path.isdir(folder)
    return place.location if literal or folder == place.location else glob.escape(folder) + place.written


def _overridden(own: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    dropped = {key for rivals in _RIVALS if rivals & given.keys() for key in rivals}
    settings = {key: value for key, value in own.items() if key not in dropped} | given
    if own.get("storage_options") and given.get("storage_options"):
        settings["storage_options"] = own["storage_options"] | given["storage_options"]
    return settings


def _add_defaults(settings: dict[str, Any], job_file: Place) -> None:
    if (model := settings.get("outputs.model")) is not None:
        anchor = job_file if is_url(model.location) else model
        settings.setdefault("outputs.record", anchor.beside(".run.json"))
        if settings.get("checkpoint", True) is True:
            settings["checkpoint"] = anchor.beside(".checkpoint")


def _plain(key: str, value: object) -> object:
    if isinstance(value, Place):
        return value.written if key in ARRAYS else value.location
    return (value or None) if key == "checkpoint" else value


def _built(kind: type, plain: Mapping[str, Any], problems: list[str]) -> Any:
    with _noting(problems, str):
        return kind(**{item.name: plain[item.name] for item in dataclasses.fields(kind) if item.name in plain})
    return None


def _output_problems(settings: Mapping[str, Any]) -> list[str]:
    places = {key: settings[key].location for key in (*OUTPUTS, "checkpoint") if settings.get(key)}
    problems: list[str] = []
    for key, check in (("outputs.scores", output_format), ("outputs.report", _check_report)):
        with _noting(problems, f"{key}: {{}}".format):
            if key in places:
                check(places[key])
    if not places["outputs.record"].lower().endswith(".json"):
        problems.append("outputs.record must end in .json.")
    if settings["k"] == 0 and "outputs.scores" in places:
        problems.append("outputs.scores needs components, but k is 0. Raise k, or drop the scores.")
    for key, location in places.items():
        if is_url(location) and key not in OUTPUTS[:2]:
            problems.append(f"{key} must be on a disk, but is {redact(location)}. Only Zarr goes to a URL.")
        if clashes := [other for other, path in places.items() if other != key and lies_in(location, path)]:
            problems.append(f"{key} is the same path as {listed(clashes)}, or lies inside it. Give each its own.")
    return problems


def lies_in(location: str, other: str) -> bool:
    inner, outer = (path if is_url(path) else os.path.realpath(path) for path in (location, other))
    return inner == outer or inner.startswith((outer + "/", outer + os.sep))


def _check_report(location: str) -> None:
    """matplotlib is only looked for: importing it would take memory from the fit."""
    if not location.lower().endswith((".html", ".png", ".pdf", ".svg")):
        raise InputError("End its name in .html, .png, .pdf or .svg.")
    if absent := [name for name in ("matplotlib", "jinja2") if importlib.util.find_spec(name) is None]:
        raise InputError(f"A report needs {listed(absent)}. Install the extra: pip install 'emstream[plot]'")
