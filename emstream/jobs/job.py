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
from emstream.jobs.document import read_document, salvage_document
from emstream.jobs.placeholders import any_date, dated, undated_folder
from emstream.jobs.schema import ARRAYS, MOST_PROBLEMS, OUTPUTS, PATHS, TABLES, missing, settings_of
from emstream.options import FitOptions, ReadOptions, Resources, WriteOptions
from emstream.outputs.containers.groups import local_path
from emstream.outputs.rows.writers import output_format
from emstream.sources.remote import is_url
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
    arrays: Mapping[str, Mapping[str, str]]  # by option, and then by the name as written
    read: ReadOptions
    write: WriteOptions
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
        places = {**self.outputs, "record": self.record, "checkpoint": self.checkpoint}
        return {name: place for name, place in places.items() if place is not None}

    @property
    def array_files(self) -> list[str]:
        return [path for files in self.arrays.values() for path in files.values()]

    def writes_model_to(self, location: str) -> bool:
        return _resolved(location) == _resolved(self.outputs["model"].location)


def load_job(path: str, overrides: Mapping[str, Any], moment: datetime.datetime) -> Job:
    """Paths in the file are relative to it, and those in `overrides` to the working folder."""
    problems: list[str] = []
    settings = _settings(read_document(path), path, overrides, moment, problems)
    problems += missing(settings)
    if not problems:
        problems += _output_problems(settings)
    plain = {key: _plain(key, value) for key, value in settings.items() if value is not None}
    options, read, write, resources = (
        _built(kind, plain, problems) for kind in (FitOptions, ReadOptions, WriteOptions, Resources)
    )
    if len(problems) > MOST_PROBLEMS:
        problems[MOST_PROBLEMS:] = [f"There are {len(problems) - MOST_PROBLEMS:,} more problems."]
    if problems:
        raise InputError("\n".join(problems))
    model = settings["outputs.model"]
    if options.init is not None and _resolved(options.init) == _resolved(model.location):
        options = dataclasses.replace(options, init=None)  # which is the warm start
    arrays = {key: _each(settings[key]) for key in ARRAYS if key in settings}
    return Job(
        path=os.path.join(_folder_of(path), os.path.basename(path)),
        data=tuple(map(_as_glob, settings["data"])),
        options=options,
        arrays={key: {place.written: place.location for place in places} for key, places in arrays.items()},
        read=read,
        write=write,
        resources=resources,
        outputs={key.removeprefix("outputs."): settings[key] for key in OUTPUTS[:3] if key in settings},
        record=settings["outputs.record"],
        checkpoint=settings["checkpoint"] or None,
        previous=settings.get("previous", model),
        reruns=_built(Reruns, plain, problems),
        whiten=settings.get("whiten", False),
        overwrite=settings.get("overwrite", False),
    )


def record_of_invalid(path: str, overrides: Mapping[str, Any], moment: datetime.datetime) -> str | None:
    """Where a job that cannot be loaded keeps its record, if the sound part of its file still says so."""
    place = _settings(salvage_document(path), path, overrides, moment, []).get("outputs.record")
    return None if place is None else place.location


def _folder_of(job_file: str) -> str:
    return os.path.realpath(os.path.dirname(job_file))


def _settings(
    document: Mapping[str, Any], path: str, overrides: Mapping[str, Any], moment: datetime.datetime, problems: list[str]
) -> dict[str, Any]:
    folder = _folder_of(path)
    own = _placed(settings_of(document, problems, variables=True), folder, moment, problems)
    given = _placed(settings_of(overrides, problems, variables=False), os.getcwd(), moment, problems)
    settings = _overridden(own, given)
    literal_name = os.path.basename(path).replace("{", "{{").replace("}", "}}")
    _add_defaults(settings, _place(literal_name, folder, moment))
    return settings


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
            is_folder = key == "cache" and value not in ("auto", "off")
            if key == "data" or key in PATHS or is_folder:
                value = _for_each_text(value, lambda text: _place(text, folder, moment))
            elif key in ("dataset", "sel"):
                value = _for_each_text(value, lambda text: dated(text, moment))
            placed[key] = value
    return placed


def _for_each_text(value: Any, convert: Callable[[str], object]) -> Any:
    if isinstance(value, dict):
        return {key: _for_each_text(item, convert) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_for_each_text(item, convert) for item in value)
    return convert(value) if isinstance(value, str) else value


def _each(places: Place | tuple[Place, ...]) -> tuple[Place, ...]:
    return places if isinstance(places, tuple) else (places,)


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
    return settings | {key: own[key] | given[key] for key in TABLES if own.get(key) and given.get(key)}


def _add_defaults(settings: dict[str, Any], job_file: Place) -> None:
    if (model := settings.get("outputs.model")) is not None:
        anchor = job_file if is_url(model.location) else model
        settings.setdefault("outputs.record", anchor.beside(".run.json"))
        if settings.get("checkpoint", True) is True:
            settings["checkpoint"] = anchor.beside(".checkpoint")


def _plain(key: str, value: object) -> object:
    if key in ARRAYS and isinstance(value, tuple):
        return tuple(place.written for place in value)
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
            problems.append(f"{key} must be on a disk, but is {location}. Only Zarr goes to a URL.")
        if clashes := [other for other, path in places.items() if other != key and lies_in(location, path)]:
            problems.append(f"{key} is the same path as {listed(clashes)}, or lies inside it. Give each its own.")
    return problems


def lies_in(location: str, other: str) -> bool:
    inner, outer = _resolved(location), _resolved(other)
    return inner == outer or inner.startswith((outer + "/", outer + os.sep))


def _resolved(location: str) -> str:
    return location if is_url(location) else os.path.realpath(location)


def _check_report(location: str) -> None:
    """matplotlib is only looked for: importing it would take memory from the fit."""
    if not location.lower().endswith((".html", ".png", ".pdf", ".svg")):
        raise InputError("End its name in .html, .png, .pdf or .svg.")
    if absent := [name for name in ("matplotlib", "jinja2") if importlib.util.find_spec(name) is None]:
        raise InputError(f"A report needs {listed(absent)}. Install the extra: pip install 'emstream[plot]'")
