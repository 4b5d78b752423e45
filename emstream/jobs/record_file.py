"""The record on disk. Whatever makes a run fail, the record of an earlier success does not outlast it."""

import glob
import json
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any

from emstream.errors import BusyError, EmstreamError
from emstream.outputs.publishing.ownership import is_record
from emstream.outputs.publishing.target import Target, claim

_DATED = re.compile(r"\d{4}|\d\d\W\d\d")


def claim_record(path: str, inputs: Sequence[str] = (), overwrite: bool = False) -> AbstractContextManager[Target]:
    """Any earlier record may be replaced, even one that was copied, reformatted or cut short."""
    return claim(path, inputs=inputs, overwrite=overwrite or is_record(path))


def write_record(record: Mapping[str, Any], path: str) -> None:
    with open(path, "w", encoding="ascii") as file:
        file.write(json.dumps(record, indent=2, allow_nan=False) + "\n")


def read_record(path: str) -> dict[str, Any]:
    """Empty if there is none."""
    with suppress(OSError, ValueError, RecursionError):
        if is_record(path):
            with open(path, encoding="utf-8") as file:
                return dict(json.load(file))
    return {}


def replace_earlier_record(record: Mapping[str, Any], path: str) -> None:
    """For a failure that could not be recorded in the usual way. No new file is left where there was none."""
    if not is_record(path):
        return
    try:
        with claim_record(path) as target:
            write_record(record, target.temporary)
    except BusyError:
        pass  # the run that holds it will write its own
    except EmstreamError:
        try:
            write_record(record, path)  # in place, which a folder that has become read-only may still allow
        except OSError:
            with suppress(OSError):
                os.unlink(path)


def records_beside(job_file: str) -> list[str]:
    """For a job file that no longer says where its record is. A record with a date in its name is another day's."""
    folder, name = os.path.split(os.path.abspath(job_file))
    paths = glob.glob(os.path.join(glob.escape(folder), "*.json"))
    undated = [path for path in paths if not _DATED.search(os.path.basename(path))]
    return [path for path in undated if os.path.basename(str(read_record(path).get("job"))) == name]
