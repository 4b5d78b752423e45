"""Mergeable statistics, and the fixed tree in which every executor merges them. None is the empty value."""

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from emstream.engine.records import Record

FAN_IN = 8


class Statistics(Record):
    """A summary of some rows. Merging is associative, up to rounding."""

    @abstractmethod
    def copy(self) -> Self:
        """A float64 copy that shares no memory with this one."""

    @abstractmethod
    def merge(self, other: Self) -> Self:
        """The summary of these rows followed by `other`'s. It may reuse this object's arrays, never `other`'s."""


class Sums(Statistics):
    """A dataclass that merges field by field: arrays and numbers add, and nested statistics merge."""

    def copy(self) -> Self:
        return type(self)(*(accumulate(None, value) for value in _values(self)))

    def merge(self, other: Self) -> Self:
        return type(self)(
            *(accumulate(ours, theirs) for ours, theirs in zip(_values(self), _values(other), strict=True))
        )


@dataclass(frozen=True, eq=False)
class Several(Sums, stored_as="Several"):
    """The statistics of several kernels that shared a pass."""

    parts: tuple[Any, ...]


def _values(record: Any) -> list[Any]:
    return [getattr(record, item.name) for item in dataclasses.fields(record)]


def accumulate(total: Any, part: Any) -> Any:
    """`total` with `part` merged in. The caller gives up `total`; `part` is left as it is."""
    if part is None:
        return total
    if isinstance(part, Statistics):
        return part.copy() if total is None else total.merge(part)
    if isinstance(part, tuple):
        return tuple(accumulate(ours, theirs) for ours, theirs in zip(total or (None,) * len(part), part, strict=True))
    if total is None:
        return part.astype(np.float64) if isinstance(part, np.ndarray) else float(part)
    total += part if isinstance(part, np.ndarray) else float(part)
    return total


@dataclass(eq=False)
class Accumulator(Record, stored_as="MergeTree"):
    """Blocks merge left to right in groups of FAN_IN, those groups likewise, and so on up.

    The tree depends only on the number of blocks, so threads, a cluster and a resumed run all round alike. A whole
    subtree may be merged elsewhere and then added.
    """

    blocks: int = 0
    levels: list[Any] = field(default_factory=list)  # levels[i]: the open group of subtrees of FAN_IN ** i blocks

    def add(self, statistics: Any, blocks: int = 1) -> None:
        """Takes over the statistics of the next blocks: a whole subtree, or the first few subtrees of a group.

        The last subtree counts as whole even if it is short.
        """
        self.blocks += blocks
        level = 0
        while blocks % FAN_IN ** (level + 1) == 0:
            level += 1
        while True:
            self.levels.extend([None] * (level + 1 - len(self.levels)))
            self.levels[level] = _join(self.levels[level], statistics)
            if self.blocks % FAN_IN ** (level + 1):
                return
            statistics, self.levels[level] = self.levels[level], None
            level += 1

    def total(self) -> Any:
        """Closes the open groups. The tree is spent afterwards."""
        total = None
        while self.levels:
            total = _join(self.levels.pop(0), total)
        return total


def _join(left: Any, right: Any) -> Any:
    return right if left is None else accumulate(left, right)


def tree_depth(blocks: int) -> int:
    """The most groups that are open at once."""
    depth = 0
    while FAN_IN**depth < blocks:
        depth += 1
    return depth
