"""What can go wrong. Every message names the cause and the remedy."""

from emstream.spelling import Caller, Message, unspelled


class EmstreamError(Exception):
    """A failure that the command reports in a sentence, with this exit status."""

    exit_status = 1

    def __init__(self, *args: object) -> None:
        super().__init__(*(Message(each) if isinstance(each, str) else each for each in args))

    def __str__(self) -> str:
        return str(super().__str__())

    def __format__(self, specification: str) -> str:
        """In an f-string it becomes part of another message, so it keeps all its spellings."""
        return unspelled(self.args[0]) if len(self.args) == 1 and isinstance(self.args[0], str) else str(self)

    def respell(self, caller: Caller) -> None:
        """Makes the message name options as this caller does."""
        self.args = tuple(Message(each, caller) if isinstance(each, str) else each for each in self.args)


class InputError(EmstreamError, ValueError):
    """Bad usage or bad input: the same call will fail again."""

    exit_status = 2


class RunError(EmstreamError, RuntimeError):
    """A failure while running, such as a full disk or a lost cluster."""


class BusyError(EmstreamError):
    """Another run holds the output."""

    exit_status = 75


class Interrupted(KeyboardInterrupt):
    """SIGINT or SIGTERM stopped the run."""

    def __init__(self, signal_number: int, message: str = "Interrupted.") -> None:
        super().__init__(message)
        self.exit_status = 128 + signal_number


class ConvergenceWarning(UserWarning):
    """A fit stopped before it reached its tolerance."""


class HeywoodWarning(UserWarning):
    """A feature's noise variance fell to its floor in a factor model."""


NOT_CONVERGED = 3  # exit status: the model is written, and marked
