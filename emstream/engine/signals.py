"""SIGINT and SIGTERM: raised at once, or held until the state is safe to save."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from emstream.errors import Interrupted


@contextmanager
def _handled_by(handler: Callable[[int], None]) -> Iterator[None]:
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda received, _: handler(received)) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def signals_raised() -> Iterator[None]:
    """Both signals raise Interrupted, so that outputs and locks are cleared on the way out."""

    def interrupt(number: int) -> None:
        raise Interrupted(number)

    with _handled_by(interrupt):
        yield


@contextmanager
def signals_held(held: list[int]) -> Iterator[None]:
    """The first signal is only added to `held`; a second one raises."""

    def hold(number: int) -> None:
        if held:
            raise Interrupted(number)
        held.append(number)

    with _handled_by(hold):
        yield
