"""Job files, their data, and what a run leaves beside them."""

import json
import re

import h5py

from tests.processes import call
from tests.references import planted

DATA = planted(300, 12)
LOG_LINE = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d\d:\d\d (DEBUG|INFO|WARNING|ERROR) [^\x00-\x1f]+")


def store(path, values, **others):
    with h5py.File(path, "w") as file:
        for name, array in {"values": values, **others}.items():
            file[name] = array


def read(path, name):
    with h5py.File(path) as file:
        return file[name][...]


def write_job(path, outputs=(), **keys):
    """A key that is None is left out."""

    def lines(table):
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items() if value is not None)

    keys, outputs = {"data": "data.h5", "k": 3, **keys}, {"model": "model.h5", "record": "run.json", **dict(outputs)}
    path.write_text(f"{lines(keys)}[outputs]\n{lines(outputs)}")
    return path


def ran(job, *arguments, status=0):
    """The job's record, as --json gives it."""
    result = call("run", job, "--json", *arguments, status=status)
    assert all(map(LOG_LINE.fullmatch, result.err.splitlines()))
    (record,) = result.json["jobs"]
    return record


def record_of(job):
    return json.loads(job.with_name("run.json").read_text())


def contents(folder, but=()):
    """Every file's bytes, hidden ones too."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.name not in but)
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}
