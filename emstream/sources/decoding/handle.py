"""Something open, inside an object that must pickle and that many threads share."""

import threading
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Handle(Generic[T]):
    """Opens on first use, pickles as closed, and closes when asked or when dropped."""

    def __init__(self, close: Callable[[T], object] | None = None) -> None:
        self._close = close
        self._value: T | None = None
        self._finalizer: Callable[[], object] | None = None
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Handle, (self._close,)

    def get(self, opener: Callable[[], T]) -> T:
        if (value := self._value) is not None:
            return value
        with self._lock:
            if self._value is None:
                self._value = opener()
                if self._close is not None:
                    self._finalizer = weakref.finalize(self, self._close, self._value)
            return self._value

    def close(self) -> None:
        with self._lock:
            finalizer = self._finalizer
            self._value = self._finalizer = None
            if finalizer:
                finalizer()
