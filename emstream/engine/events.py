"""What a run tells whoever is watching."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from emstream.spelling import Message


@dataclass(frozen=True)
class Notice:
    """Something that a user should know."""

    text: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", Message(self.text))


@dataclass(frozen=True)
class Advanced:
    """Part of a pass is done."""

    number: int  # of the pass, from 1
    fraction: float
    bytes_per_pass: int


@dataclass(frozen=True)
class Copied:
    """Part of the input has been copied or parsed, before the first pass."""

    task: str  # such as "parsing cells.csv"
    fraction: float


@dataclass(frozen=True)
class PassFinished:
    number: int
    seconds: float
    bytes_per_pass: int
    residual: float  # NaN when there is none yet
    log_likelihood: float  # likewise


@dataclass(frozen=True)
class Planned:
    plan: Mapping[str, Any]  # as `inspect` gives it


@dataclass(frozen=True)
class Written:
    """A per-sample output is in place."""

    location: str
    arrays: tuple[str, ...]
    n_samples: int


Event: TypeAlias = Notice | Planned | Copied | Advanced | PassFinished | Written
Listener: TypeAlias = Callable[[Event], None]


def ignore(event: Event) -> None:
    """The listener of a run that nobody watches."""
