"""Errors, warnings and notices as a Python caller meets them: with parameters' names, and scikit-learn's classes."""

import functools
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from emstream.engine.events import Event, Notice, PassFinished
from emstream.errors import EmstreamError
from emstream.spelling import Caller, spelled
from emstream.text import printable

_LOGGER = logging.getLogger("emstream")


class NotFittedError(EmstreamError, ValueError, AttributeError):
    """An estimator was used before it was fitted.

    Examples
    --------
    >>> from emstream import PCA, NotFittedError
    >>> try:
    ...     PCA().components_
    ... except NotFittedError as error:
    ...     print(error)
    This PCA instance is not fitted yet. Call fit or partial_fit first.
    """


class DataConversionWarning(UserWarning):
    """An argument was reshaped to be usable."""


def in_python_words(text: str) -> str:
    return spelled(text, Caller.PYTHON)


@contextmanager
def python_errors() -> Iterator[None]:
    try:
        yield
    except EmstreamError as error:
        error.respell(Caller.PYTHON)
        raise


def log(event: Event) -> None:
    if isinstance(event, Notice):
        _LOGGER.info("%s", printable(in_python_words(event.text)))
    elif isinstance(event, PassFinished):
        _LOGGER.debug("Pass %d took %.3g s; the residual is %.2g.", event.number, event.seconds, event.residual)


def warn(text: str, category: type[Warning]) -> None:
    """The warning points at the first caller outside this package."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("emstream."):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(in_python_words(text)), also_scikit_learns(category), stacklevel=level)


def also_scikit_learns(ours: Any) -> Any:
    """A class that scikit-learn's of the same name catches too. Nobody can name that one before it is imported."""
    theirs = getattr(sys.modules.get("sklearn.exceptions"), ours.__name__, None)
    return ours if theirs is None else _subclass_of_both(ours, theirs)


@functools.cache
def _subclass_of_both(ours: type[Any], theirs: type[Any]) -> type[Any]:
    members = {"__module__": ours.__module__, "__reduce__": lambda self: (_rebuilt, (ours, self.args))}
    return type(ours.__name__, (ours, theirs), members)


def _rebuilt(ours: type[Any], args: tuple[Any, ...]) -> Any:
    return also_scikit_learns(ours)(*args)
