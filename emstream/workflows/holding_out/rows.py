"""A seeded random split of the rows, as weights."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array, Vector

_STRETCH = 2**16  # rows whose split is drawn at once


@dataclass(frozen=True, eq=False)
class Split:
    """The rows' weights on one side of a seeded random split, and zero on the other."""

    weights: Vector | None
    size: int
    holdout: float
    seed: int
    held_out: bool

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice, /) -> Array:
        start, stop, _ = span.indices(self.size)
        stretches = range(start // _STRETCH, math.ceil(stop / _STRETCH))
        held = np.concatenate([self._held_in(stretch) for stretch in stretches] or [np.empty(0, bool)])
        chosen = held[start % _STRETCH :][: stop - start] == self.held_out
        weights: Array = chosen * (1.0 if self.weights is None else np.asarray(self.weights[span]))
        return weights

    def _held_in(self, stretch: int) -> Array:
        return _drawn(min(_STRETCH, self.size - stretch * _STRETCH), self.holdout, self.seed, stretch)


@functools.lru_cache(maxsize=8)
def _drawn(rows: int, share: float, seed: int, stretch: int) -> Array:
    return np.random.default_rng([seed, stretch]).permutation(rows) < max(round(share * rows), 1)
