"""All samples of a few features, a feature to a row, read as directly as the store and the preparation allow."""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, divide_up, is_sparse
from emstream.engine.dataset import Dataset

CODES = 4  # of a genotype call, and calls in a byte
_DOSAGES = (2.0, np.nan, 1.0, 0.0)  # that PLINK's codes stand for
_CODES_IN_BYTE = (np.arange(256)[:, None] >> 2 * np.arange(CODES) & 3).astype(np.uint8)


@dataclass(frozen=True, eq=False)
class FeatureTile:
    """Prepared cells, with NaN for gaps. Kernels never change them."""

    values: Matrix  # (features, samples) in any layout, or CSR; with `tables`, four 2-bit codes in a byte
    features: slice  # which of the dataset's columns these are
    samples: int
    weights: Array | None = None  # (samples,)
    tables: Array | None = None  # (features, 4): the value of each code

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def __getitem__(self, part: slice) -> "FeatureTile":
        if part == slice(0, len(self)):
            return self
        features = slice(self.features.start + part.start, self.features.start + part.stop)
        tables = None if self.tables is None else self.tables[part]
        return replace(self, values=self.values[part], features=features, tables=tables)

    def dense(self) -> Array:
        """The cells, (features, samples)."""
        if self.tables is None:
            cells: Array = self.values.toarray() if is_sparse(self.values) else self.values
            return cells
        codes = _CODES_IN_BYTE[self.values].reshape(len(self), -1)[:, : self.samples]
        return np.take_along_axis(self.tables, codes, axis=1)


def is_packed(dataset: Dataset) -> bool:
    """Whether tiles hold genotype calls as they are stored, with the preparation folded into their tables."""
    source = dataset.source
    return source.genotypes and source.storage.by_feature and _tables(dataset, slice(0, 1)) is not None


def read_features(dataset: Dataset, features: slice, scratch: Scratch) -> FeatureTile:
    source, samples = dataset.source, dataset.shape[0]
    columns = dataset.columns[features]
    span = slice(int(columns[0]), int(columns[-1]) + 1)
    tables = _tables(dataset, features) if source.genotypes else None
    stored = None
    if tables is not None:
        stored = source.packed_calls(span, scratch)
    elif not (dataset.preparation.steps or dataset.forbid_gaps):
        stored = source.read_transposed(span, scratch)
    if stored is None:
        tile = dataset.read_columns(features, scratch)
        values = tile.values.T.tocsr() if is_sparse(tile.values) else tile.values.T
        return FeatureTile(_only_with_weight(values, tile.weights), features, samples, tile.weights)
    if stored.shape[0] > len(columns):
        stored = stored[columns - span.start]
    weights = dataset.weights_of(slice(0, samples))
    if tables is None:
        stored = _only_with_weight(stored, weights)
    return FeatureTile(stored, features, samples, weights, tables)


def _only_with_weight(values: Matrix, weights: Array | None) -> Matrix:
    """With zeros for the samples that have none. They may hold anything, and infinity times zero is not zero."""
    if weights is None or weights.all() or values.dtype.kind != "f":
        return values
    if is_sparse(values):
        data = np.where(weights[values.indices] > 0, values.data, 0)
        return type(values)((data, values.indices, values.indptr), values.shape)
    cells = values.copy(order="K")
    cells[:, weights == 0] = 0
    return cells


def read_bytes(dataset: Dataset, features: int) -> int:
    """The most that reading and preparing so many features takes, with those that a mask drops between them."""
    source, kept = dataset.source, dataset.kept
    n, p = source.shape
    width = min(features, p) if kept is None else int(np.diff(kept[::features], append=kept[-1] + 1).max())
    if is_packed(dataset):
        chunk = source.storage.column_chunk
        return source.read_bytes(n, chunk) + (width + features) * divide_up(n, CODES)
    stored = source.read_bytes(n, width)
    if dataset.sparse:
        return 4 * stored
    untouched = dataset.as_stored and dataset.weights is None and not source.storage.sparse
    return stored + (0 if untouched else 16 * n * features)


def _tables(dataset: Dataset, features: slice) -> Array | None:
    if dataset.forbid_gaps:
        return None
    dosages = np.repeat(np.array(_DOSAGES)[:, None], features.stop - features.start, axis=1)
    prepared = dataset.prepare_cells(dosages, features)
    return None if prepared is None else np.ascontiguousarray(prepared.T, np.float64)
