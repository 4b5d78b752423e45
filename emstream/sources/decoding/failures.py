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
