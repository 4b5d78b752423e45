"""A library's own errors, as ours."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from emstream.errors import EmstreamError, InputError


@contextmanager
def blaming(damage: Callable[..., InputError], *subject: object) -> Iterator[None]:
    """Raises `damage(*subject, error)` for whatever a parser or codec raises: on corrupt bytes that can be anything."""
    try:
        yield
    except (EmstreamError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise damage(*subject, error) from None


@contextmanager
def needs_extra(extra: str, subject: str) -> Iterator[None]:
    """Gives the install command in place of an ImportError."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"Reading {subject} needs {error.name or 'a package'}, which is not installed. "
            f"Install the `{extra}` extra: pip install 'emstream[{extra}]'."
        ) from None
