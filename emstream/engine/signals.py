"""SIGINT and SIGTERM: raised at once, or held until the state is safe to save. Neither way loses one."""

import _thread
import math
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from emstream.errors import Interrupted

_ECHO_SECONDS = 1.0  # `timeout` and batch systems send SIGTERM to the process, and then to its whole group
_AGAIN_SECONDS = 0.02  # for a finaliser to end, before the signal that it swallowed is delivered again


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def _handled_by(handler: Callable[[int], None], received: list[int]) -> Iterator[None]:
    """Once a signal is in `received`, the block ends in Interrupted, whatever else became of it."""
    numbers = (signal.SIGINT, signal.SIGTERM) if _in_main_thread() else ()
    previous = {number: signal.signal(number, lambda number, _: handler(number)) for number in numbers}
    try:
        try:
            yield
        finally:
            for number, earlier in previous.items():
                signal.signal(number, signal.SIG_DFL if earlier is None else earlier)
    except Exception as error:  # a library's wrapping of the interrupt, or workers that got the signal too
        if not received:
            raise
        raise Interrupted(received[0]) from error
    if received:
        raise Interrupted(received[0])


class _Raiser:
    """A signal may land in a finaliser or a C callback, which drops its exception. It is then delivered again."""

    def __init__(self) -> None:
        self.received: list[int] = []
        self._raised_at = -math.inf
        self._watches: list[weakref.finalize[..., Interrupted]] = []
        self._timers: list[threading.Timer] = []

    def __call__(self, number: int) -> None:
        if not _is_echo(number, self._raised_at):
            self.received.append(number)
            self._raised_at = time.monotonic()
            raise self._watched(Interrupted(number), number)

    def _watched(self, interrupt: Interrupted, number: int) -> Interrupted:
        self._watches.append(weakref.finalize(interrupt, self._deliver_again, number))
        return interrupt

    def _deliver_again(self, number: int) -> None:
        self._raised_at = -math.inf
        self._timers.append(timer := threading.Timer(_AGAIN_SECONDS, _thread.interrupt_main, [number]))
        timer.start()

    def close(self) -> None:
        for watch in self._watches:
            watch.detach()
        for timer in self._timers:
            timer.cancel()


def _is_echo(number: int, since: float) -> bool:
    return number == signal.SIGTERM and time.monotonic() - since < _ECHO_SECONDS


@contextmanager
def signals_raised() -> Iterator[None]:
    """Both signals raise Interrupted, so that outputs and locks are cleared on the way out."""
    if not _in_main_thread():
        yield
        return
    raiser, report = _Raiser(), sys.unraisablehook
    with _handled_by(raiser, raiser.received):
        sys.unraisablehook = lambda lost: None if isinstance(lost.exc_value, Interrupted) else report(lost)
        try:
            yield
        finally:
            raiser.close()
            sys.unraisablehook = report


@contextmanager
def signals_held(held: list[int]) -> Iterator[None]:
    """The first signal is only added to `held`, and raises when the block ends; a second one raises at once."""
    held_at = -math.inf

    def hold(number: int) -> None:
        nonlocal held_at
        if not held:
            held.append(number)
            held_at = time.monotonic()
        elif not _is_echo(number, held_at):
            raise Interrupted(number)

    with _handled_by(hold, held):
        yield
