"""Everything public explains each of its parameters and attributes, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import emstream
from emstream import plots


def public():
    found = {}
    for module in (emstream, plots):
        for name in module.__all__:
            found[name] = value = getattr(module, name)
            if inspect.isclass(value) and not issubclass(value, BaseException):
                methods = inspect.getmembers(value, inspect.isfunction)
                found |= {method.__qualname__: method for own, method in methods if not own.startswith("_")}
    return found


def described(docstring, section):
    """The names under a heading."""
    text = re.search(rf"^{section}\n-+\n(.*?)(?:\n\n\w[\w ]*\n-+\n|\Z)", docstring, re.DOTALL | re.MULTILINE)
    entries = [] if text is None else re.findall(r"^(\S[^:\n]*?)(?: :.*)?\n {4}\S", text[1], re.MULTILINE)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


PUBLIC = public()
CALLED = {
    name: each for name, each in PUBLIC.items() if not (inspect.isclass(each) and issubclass(each, BaseException))
}


@pytest.mark.parametrize("name", CALLED)
def test_every_parameter_and_attribute_is_described(name):
    subject = CALLED[name]
    docstring = inspect.getdoc(subject)
    assert described(docstring, "Parameters") == inspect.signature(subject).parameters.keys() - {"self"}
    attributes = {
        own: item for own, item in inspect.getmembers(subject) if isinstance(item, property) and own[0] != "_"
    }
    assert described(docstring, "Attributes") == attributes.keys()
    assert all(item.__doc__ for item in attributes.values())
    assert ">>> " in docstring


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
