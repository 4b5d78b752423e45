"""A few rows from across the whole store. A sample only saves passes: no answer depends on it."""

from collections.abc import Iterator

import numpy as np

from emstream.arrays import Array, Scratch, is_sparse
from emstream.engine.blocks import split
from emstream.engine.dataset import Dataset, Tile
from emstream.engine.preparation import cells_of

_RUNS = 256  # places to read from when any row can be read alone
_CHUNKS = 16  # and when each read decodes a whole chunk
_SCAN = 2**18  # weights or labels looked at in one go
_READ_BYTES = 4 * 2**20


def choose_rows(dataset: Dataset, count: int, label: int | None, seed: int) -> Array:
    """About `count` ascending rows that have weight (and that label), in runs spread over all such rows."""
    everyone = dataset.weights is None and label is None
    total = dataset.shape[0] if everyone else sum(len(rows) for rows in _eligible(dataset, label))
    ranks = _spread(total, count, dataset.source.storage.row_chunk, seed)
    if everyone:
        return ranks
    chosen, seen = [], 0
    for rows in _eligible(dataset, label):
        chosen.append(rows[ranks[(ranks >= seen) & (ranks < seen + len(rows))] - seen])
        seen += len(rows)
    return np.concatenate(chosen)


def _eligible(dataset: Dataset, label: int | None) -> Iterator[Array]:
    for span in split(slice(0, dataset.shape[0]), _SCAN):
        rows = np.arange(span.start, span.stop)
        keep = np.ones(len(rows), bool) if dataset.weights is None else np.asarray(dataset.weights[span]) != 0
        if label is not None and dataset.labels is not None:
            keep &= dataset.labels[span] == label
        yield rows[keep]


def _spread(total: int, count: int, chunk: int, seed: int) -> Array:
    """One run from each of several equal stretches, inside one chunk where it can be."""
    if total <= count:
        return np.arange(total)
    runs = min(count, _RUNS if chunk == 1 else max(_CHUNKS, min(_RUNS, count // chunk)))
    length = count // runs
    edges = np.arange(runs + 1) * total // runs
    starts = np.random.default_rng(seed).integers(edges[:-1], edges[1:] - length + 1)
    overhang = np.maximum(starts % chunk + min(length, chunk) - chunk, 0)
    return (np.maximum(starts - overhang, edges[:-1])[:, None] + np.arange(length)).ravel()


def read_spans(dataset: Dataset, rows: Array) -> Iterator[Array]:
    """The chosen rows in groups, each fetched by one read."""
    chunk = dataset.source.storage.row_chunk
    slab = max(_READ_BYTES // dataset.row_bytes // chunk, 1) * chunk
    apart = (np.diff(rows // chunk) > 1) | (np.diff(rows // slab) > 0)
    return iter(np.split(rows, np.flatnonzero(apart) + 1) if rows.size else ())


def rows_decoded(dataset: Dataset, rows: Array) -> int:
    chunk = dataset.source.storage.row_chunk
    return min((int(np.count_nonzero(np.diff(rows // chunk))) + 1) * chunk, dataset.shape[0])


def shows_gaps(dataset: Dataset, room: int) -> bool:
    """Whether a few rows have gaps. If there is no room to read them, they may."""
    (n, _), chunk, scratch = dataset.shape, dataset.source.storage.row_chunk, Scratch()
    if dataset.read_bytes(min(chunk, n)) > max(room // 2, 8 * _READ_BYTES):
        return True
    for group in read_spans(dataset, _spread(n, min(_RUNS, max(_READ_BYTES // dataset.row_bytes, _CHUNKS)), chunk, 0)):
        values = dataset.read_rows(slice(int(group[0]), int(group[-1]) + 1), scratch).values
        if np.isnan(cells_of(values)).any():
            return True
    return False


def gather(dataset: Dataset, rows: Array, scratch: Scratch) -> Tile:
    """The rows as one tile that owns its memory."""
    values = None
    pieces, weights = [], []
    filled = 0
    for group in read_spans(dataset, rows):
        tile = dataset.read_rows(slice(int(group[0]), int(group[-1]) + 1), scratch)
        dataset.refuse_bad_cells(tile, int(group[0]))
        if len(tile) > len(group):
            tile = tile[group - group[0]]
        if is_sparse(tile.values):
            pieces.append(tile.values.copy())
        else:
            if values is None:
                values = np.empty((len(rows), dataset.shape[1]), tile.values.dtype)
            values[filled : filled + len(group)] = tile.values
        if tile.weights is not None:
            weights.append(tile.weights)
        filled += len(group)
    if pieces:
        from scipy import sparse

        values = sparse.vstack(pieces, format="csr")
    if values is None:
        values = np.empty((0, dataset.shape[1]))
    return Tile(values, np.concatenate(weights) if weights else None)
