"""The two streams: results on stdout; progress, notices and errors on stderr. Names from files stay plain text."""

import io
import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TextIO

import click

from emstream.spelling import Caller, spelled
from emstream.text import printable


@contextmanager
def settle_streams() -> Iterator[None]:
    """Any character can be printed, and a reader that has gone is no failure."""
    streams = [stream for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)]
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream in streams:
            _write(stream, "")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if stream is sys.stdout and text and not isinstance(error, BrokenPipeError):
            raise


def _plain(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def show(text: str) -> None:
    """A result."""
    _write(sys.stdout, _plain(text) + "\n")


def show_json(result: Mapping[str, Any]) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    _write(sys.stdout, json.dumps(_finite(result), allow_nan=False) + "\n")


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if hasattr(value, "tolist"):
        return _finite(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def tell(text: str) -> None:
    """A notice, or a line of progress."""
    _write(sys.stderr, printable(spelled(text, Caller.COMMAND)) + "\n")


def complain(text: str, prefix: str = "Error: ") -> None:
    """An error."""
    if prefix and on_terminal() and not os.environ.get("NO_COLOR"):
        prefix = click.style(prefix, fg="red", bold=True)
    _write(sys.stderr, prefix + _plain(spelled(text, Caller.COMMAND)) + "\n")


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
