"""Each feature's moments, from tiles that hold all its samples, so that it is centred exactly."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from emstream.arrays import Array, Scratch, is_sparse
from emstream.engine.dataset import Dataset, NotFinite
from emstream.engine.feature_tiles import CODES, FeatureTile
from emstream.engine.memory import MIB, Footprint
from emstream.engine.passes import Pass
from emstream.engine.statistics import Statistics, Sums
from emstream.models.compiled.dense import plain
from emstream.models.compiled.loading import enabled, library
from emstream.models.moments import FAINT_VARIANCE, Moments, anchors, divide

_TILE_BYTES = 8 * MIB


@dataclass(frozen=True, eq=False)
class Pieces(Statistics, stored_as="Pieces"):
    """Arrays that lie side by side along the features."""

    arrays: tuple[Array, ...]

    def copy(self) -> Self:
        return self  # the arrays are never changed

    def merge(self, other: Self) -> Self:
        return replace(self, arrays=self.arrays + other.arrays)

    def joined(self) -> Array:
        return np.concatenate(self.arrays, axis=-1)


@dataclass(frozen=True, eq=False)
class Measures:
    """Of a tile's observed cells in the samples that have weight."""

    cells: Array  # (features,) their number
    count: Array  # (features,) their weight
    mean: Array
    variance: Array
    occupied: Array  # (samples,) whether it has any


@dataclass(frozen=True, eq=False)
class FeatureSums(Sums, stored_as="GramSums"):
    gram: Array | None  # (n, n): Z Z', if it was asked for
    columns: Pieces  # rows: the first four Measures
    occupied: Array  # (n,) positive for a sample that has weight and a value
    occupied_weight: Array  # that times its weight

    @classmethod
    def of(cls, tile: FeatureTile, measures: Measures, gram: Array | None = None) -> "FeatureSums":
        if not np.isfinite(measures.variance).all():
            raise NotFinite
        columns = np.stack([measures.cells, measures.count, measures.mean, measures.variance])
        return cls(gram, Pieces((columns,)), measures.occupied, np.where(measures.occupied, weights_of(tile), 0.0))

    @property
    def weights(self) -> Array:
        """Each sample's, with zero for one that has only gaps."""
        return divide(self.occupied_weight, self.occupied)

    def moments(self) -> Moments:
        cells, count, mean, variance = self.columns.joined()
        has_gaps = cells < np.count_nonzero(self.occupied)
        return Moments.measured(float(self.weights.sum()), count, mean, variance, has_gaps)


def moments_pass(dataset: Dataset) -> Pass:
    """A pass over blocks of features, whose answer is their `FeatureSums`."""
    n, p = dataset.shape
    return moments_pass_for(n, p, n * dataset.row_bytes // p if dataset.sparse else None)


def moments_pass_for(n: int, p: int, sparse_feature_bytes: int | None) -> Pass:
    feature_bytes = 8 * n if sparse_feature_bytes is None else 4 * sparse_feature_bytes + 1
    features = min(max(_TILE_BYTES // feature_bytes, 1), p)
    footprint = Footprint(shared=96 * p, worker=3 * features * feature_bytes + 48 * n, result=16 * n)
    return Pass(measure, footprint, features, by_columns=True)


def measure(tile: FeatureTile, scratch: Scratch) -> FeatureSums:
    """The kernel of `moments_pass`."""
    if is_sparse(tile.values):
        return FeatureSums.of(tile, _of_stored_values(tile))
    if tile.tables is not None and enabled() and (tile.weights is None or np.isin(tile.weights, (0, 1)).all()):
        return FeatureSums.of(tile, _of_codes(tile, tile.tables))
    return FeatureSums.of(tile, centred(tile, scratch)[1])


def weights_of(tile: FeatureTile) -> Array:
    return np.ones(tile.samples) if tile.weights is None else tile.weights


def centred(tile: FeatureTile, scratch: Scratch) -> tuple[Array, Measures]:
    """The deviations from each feature's mean, in float64, with zeros for gaps and for samples without weight."""
    values, weights = tile.dense(), weights_of(tile)
    if values.strides[0] < values.strides[1]:
        cells = scratch.take("centred", values.shape[::-1], np.float64).T
    else:
        cells = scratch.take("centred", values.shape, np.float64)
    cells[...] = values
    cells[:, weights == 0] = np.nan
    anchor = anchors(cells.T, tile.weights)
    cells -= anchor[:, None]
    observed = cells == cells
    if observed.all():
        number, count = np.full(len(cells), tile.samples), np.full(len(cells), weights.sum())
        offset = divide(cells @ weights, count)
        cells -= offset[:, None]
    else:
        number, count = observed.sum(axis=1), observed @ weights
        np.copyto(cells, 0.0, where=~observed)
        offset = divide(cells @ weights, count)
        cells -= offset[:, None] * observed
    if tile.weights is None:
        variance = divide(np.einsum("ij,ij->i", cells, cells), count)
    else:
        variance = divide(np.einsum("ij,ij,j->i", cells, cells, weights), count)
    if len(still := np.flatnonzero(variance == 0)):
        variance[still[cells[still].any(axis=1)]] = FAINT_VARIANCE
    return cells, Measures(number, count, anchor + offset, variance, observed.any(axis=0))


def _of_codes(tile: FeatureTile, tables: Array) -> Measures:
    """From how often each code occurs in the samples of weight one."""
    chosen = np.zeros(2 * CODES * tile.values.shape[1], bool)  # a pair of bits for each call
    chosen[: 2 * tile.samples : 2] = True if tile.weights is None else tile.weights > 0
    lower_bits = np.packbits(chosen, bitorder="little")
    counts, seen = np.empty(tables.shape, np.int32), np.empty_like(lower_bits)
    library(np.float64).count_codes(plain(tile.values), lower_bits, tables, counts, seen)
    occupied = np.unpackbits(seen, count=2 * tile.samples, bitorder="little")[::2].view(bool)

    counts[np.isnan(tables)] = 0
    count = counts.sum(axis=1).astype(np.float64)
    values = np.where(counts > 0, tables, 0.0)
    anchor = np.take_along_axis(values, counts.argmax(axis=1)[:, None], axis=1)
    mean = anchor[:, 0] + divide((counts * (values - anchor)).sum(axis=1), count)
    variance = divide((counts * (values - mean[:, None]) ** 2).sum(axis=1), count)
    return Measures(count, count, mean, variance, occupied)


def _of_stored_values(tile: FeatureTile) -> Measures:
    """Of a sparse tile, whose other cells are zeros."""
    matrix, weights = tile.values, weights_of(tile)
    feature = np.repeat(np.arange(len(tile)), np.diff(matrix.indptr))
    weight = weights[matrix.indices]
    is_gap = np.isnan(matrix.data) & (weight > 0)
    is_value = ~is_gap & (weight > 0)

    def by_feature(terms: Array) -> Array:
        return np.bincount(feature, terms, len(tile))

    samples, gaps = np.count_nonzero(weights), by_feature(is_gap)
    zeros = np.where(by_feature(weight > 0) < samples, np.maximum(weights.sum() - by_feature(weight), 0), 0.0)
    values, weight = np.where(is_value, matrix.data.astype(np.float64), 0.0), np.where(is_value, weight, 0.0)
    count = by_feature(weight) + zeros
    mean = divide(by_feature(weight * values), count)
    deviations = values - mean[feature]
    correction = divide(by_feature(weight * deviations) - zeros * mean, count)  # of the mean's own rounding
    variance = np.maximum(divide(by_feature(weight * deviations**2) + zeros * mean**2, count) - correction**2, 0)
    variance[(variance == 0) & (zeros > 0) & (mean != 0)] = FAINT_VARIANCE
    occupied = (weights > 0) & (np.bincount(matrix.indices[is_gap], minlength=tile.samples) < len(tile))
    return Measures(samples - gaps, count, mean + correction, variance, occupied)
