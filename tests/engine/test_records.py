"""Stored names outlast the names in the code."""

import dataclasses
import importlib
import pkgutil

import pytest

import emstream
from emstream.engine.records import Record, decode, encode


@dataclasses.dataclass
class Renamed(Record, stored_as="test.Original", former_fields={"old": "new"}):
    new: int
    later: int = 7


def descendants(base):
    return {kind for child in base.__subclasses__() for kind in (child, *descendants(child))}


def test_an_old_record_loads_under_new_names():
    assert decode({"record": "test.Original", "fields": {"old": 1}}, {}) == Renamed(1, 7)
    assert encode(Renamed(1), {})["record"] == "test.Original"


def test_a_stored_name_is_taken_once():
    with pytest.raises(TypeError, match="both stored as"):

        class Twin(Record, stored_as="test.Original"):
            pass


def test_every_record_has_a_stored_name():
    for module in pkgutil.walk_packages(emstream.__path__, "emstream."):
        if module.name.split(".")[1] in ("engine", "models", "preparation", "solvers") and "._" not in module.name:
            importlib.import_module(module.name)
    ours = [kind for kind in descendants(Record) if kind.__module__.startswith("emstream.")]
    stored = [kind for kind in ours if dataclasses.is_dataclass(kind) and ".cluster." not in kind.__module__]
    assert len(stored) > 30
    assert [kind for kind in stored if kind.stored_as is None] == []
