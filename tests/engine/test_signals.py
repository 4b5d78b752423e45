"""A signal ends the run, wherever it lands."""

import signal
import time
from contextlib import suppress

import pytest

from emstream.engine.signals import signals_held, signals_raised
from emstream.errors import Interrupted


class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)


def swallow():
    with suppress(BaseException):
        signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize("lose", [Finalised, swallow])
def test_a_swallowed_signal_is_raised_again(lose):
    finished = False
    with pytest.raises(Interrupted) as stopped, signals_raised():
        lose()
        for _ in range(2000):
            time.sleep(0.01)
        finished = True
    assert (stopped.value.exit_status, finished) == (143, False)


def test_a_signal_swallowed_at_the_very_end_still_raises():
    with pytest.raises(Interrupted), signals_raised():
        Finalised()


def test_a_signal_that_a_library_turns_into_an_error_is_still_an_interruption():
    with pytest.raises(Interrupted) as stopped, signals_raised():
        try:
            signal.raise_signal(signal.SIGINT)
        except BaseException as error:
            raise ImportError from error
    assert stopped.value.exit_status == 130


def test_a_held_signal_raises_when_the_hold_ends_and_its_echo_does_not_hurry_it():
    held, saved = [], False
    with pytest.raises(Interrupted), signals_held(held):
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
        saved = True
    assert (held, saved) == ([signal.SIGTERM], True)


def test_a_second_control_c_does_not_wait():
    reached = []
    with pytest.raises(Interrupted), signals_held([]):
        for press in (1, 2):
            signal.raise_signal(signal.SIGINT)
            reached.append(press)
    assert reached == [1]


def test_the_callers_handlers_come_back():
    before = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    with signals_raised(), signals_held([]):
        pass
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == before
