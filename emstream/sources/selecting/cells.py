"""The cells at chosen positions, read in pieces that touch no chunk without a wanted cell."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, divide_up
from emstream.sources.grid import Grid, box_shape
from emstream.sources.layout import Box, Positions
from emstream.sources.positions import as_array, compact, runs_of, span_of, strides_of
from emstream.sources.source import Source, SourceView, fingerprint_of

_SKIPPED_CELLS = 2**12  # without chunks, reading past fewer than these is quicker than reading twice
_SMALL_PIECE = 2**18  # cells


class SelectedGrid(Grid):
    """Of the array behind a source. The `dropped` axes, of which one position is kept, are no axes of this one."""

    def __init__(self, source: Source, positions: Sequence[Positions], dropped: frozenset[int]) -> None:
        self._source = source
        self._positions = tuple(positions)
        self._kept = [axis for axis in range(len(positions)) if axis not in dropped]
        stored = self._stored()
        self.shape = tuple(len(positions[axis]) for axis in self._kept)
        self.dtype = stored.dtype
        self.read_cost = stored.read_cost
        self.description = stored.description
        self.chunks = self._after(stored.chunks)
        self.grain = self._after(stored.grain)
        self._gaps = stored.chunks or stored.grain or _gaps_without_chunks(stored.shape)
        self._least_piece = max(_SMALL_PIECE, math.prod(stored.chunks or ()))
        self._stored_cells = math.prod(stored.shape)
        self._is_box = all(isinstance(along, range) and (along.step == 1 or len(along) == 1) for along in positions)

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        stored, wanted = self._stored(), self._wanted(box)
        if self._is_box:
            return stored.read(tuple(map(span_of, wanted)), scratch, slot).reshape(box_shape(box))
        cells = scratch.take(slot, tuple(map(len, wanted)), self.dtype)
        for place in self._pieces(wanted):
            sides = [along[run] for along, run in zip(wanted, place, strict=True)]
            piece = stored.read(tuple(map(span_of, sides)), scratch, f"{slot}.piece")
            for axis, side in enumerate(sides):
                piece = _take(piece, side - side.min(), axis)
            cells[place] = piece
        return cells.reshape(box_shape(box))

    def read_bytes(self, cells: int) -> int:
        if self._is_box:
            return self._stored().read_bytes(cells) + cells * self.dtype.itemsize
        piece = min(self._stored_cells, self._piece_cells(cells))
        return self._stored().read_bytes(piece) + (cells + 2 * piece) * self.dtype.itemsize

    def fingerprint(self) -> str:
        return fingerprint_of(self._source)

    def prefetch(self, box: Box) -> None:
        stored, wanted = self._stored(), self._wanted(box)
        if self._is_box:
            stored.prefetch(tuple(map(span_of, wanted)))

    def _stored(self) -> Grid:
        """Asked for at each read, so that the source can check that its file is still the same."""
        grid = self._source.grid_in_own_order()
        assert grid is not None
        return grid

    def _after(self, chunks: tuple[int, ...] | None) -> tuple[int, ...] | None:
        return chunks and tuple(chunk_after(self._positions[axis], chunks[axis]) for axis in self._kept)

    def _wanted(self, box: Box) -> list[Array]:
        sides = dict(zip(self._kept, box, strict=True))
        return [as_array(along[sides.get(axis, slice(None))]) for axis, along in enumerate(self._positions)]

    def _piece_cells(self, cells: int) -> int:
        return max(cells, self._least_piece)

    def _pieces(self, wanted: list[Array]) -> Iterator[Box]:
        """Places in the result, each read at once."""
        most = self._piece_cells(math.prod(map(len, wanted)))
        runs = (list(runs_of(along, gap)) for along, gap in zip(wanted, self._gaps, strict=True))
        for place in itertools.product(*runs):
            yield from self._split(wanted, place, most)

    def _split(self, wanted: list[Array], place: Box, most: int) -> Iterator[Box]:
        """Halved between chunks, until what is stored around the wanted cells is at most `most` cells."""
        sides = [along[run] for along, run in zip(wanted, place, strict=True)]
        if math.prod(int(np.ptp(side)) + 1 for side in sides) > most:
            for axis, side in enumerate(sides):
                borders = np.flatnonzero(np.diff(side // self._gaps[axis])) + 1
                if borders.size:
                    run = place[axis]
                    middle = run.start + int(borders[len(borders) // 2])
                    for half in (slice(run.start, middle), slice(middle, run.stop)):
                        yield from self._split(wanted, (*place[:axis], half, *place[axis + 1 :]), most)
                    return
        yield place


class PickedRows(SourceView):
    """Only the cells. `gap` is the fewest skipped rows that are not read past."""

    def __init__(self, viewed: Source, rows: Positions, gap: int) -> None:
        super().__init__(viewed)
        self._rows = rows
        self._gap = gap
        self._is_span = isinstance(rows, range) and (rows.step == 1 or len(rows) == 1)
        self.shape = (len(rows), viewed.shape[1])
        self.storage = replace(viewed.storage, row_chunk=chunk_after(rows, viewed.storage.row_chunk))
        if viewed.storage.nonzeros is not None and len(rows) > viewed.shape[0]:
            self.storage = replace(
                self.storage, nonzeros=viewed.storage.nonzeros * divide_up(len(rows), viewed.shape[0])
            )

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        wanted = as_array(self._rows[rows])
        if not wanted.size:
            return self.viewed.read(slice(0, 0), columns, scratch)
        if self._is_span:
            return self.viewed.read(span_of(wanted), columns, scratch)
        runs = list(runs_of(wanted, self._gap, self._longest(len(wanted))))
        pieces = (self._piece(wanted[run], columns, scratch) for run in runs)
        if self.storage.sparse:
            from scipy.sparse import vstack

            return vstack(list(pieces), format="csr")
        cells = scratch.take(f"rows.{self.depth}", (len(wanted), columns.stop - columns.start), self.dtype)
        for run, piece in zip(runs, pieces, strict=True):
            cells[run] = piece
        return cells

    def read_transposed(self, columns: slice, scratch: Scratch) -> Matrix | None:
        cells = self.viewed.read_transposed(columns, scratch)
        return None if cells is None else cells[:, as_array(self._rows)]

    def read_bytes(self, rows: int, columns: int) -> int:
        if self.storage.by_feature:  # which reads all rows
            return 2 * self.viewed.read_bytes(self.viewed.shape[0], columns)
        if self._is_span:
            return self.viewed.read_bytes(rows, columns)
        piece = self.viewed.read_bytes(min(self.viewed.shape[0], self._longest(rows)), columns)
        if self.storage.sparse:
            return piece + 2 * self.viewed.read_bytes(min(self.viewed.shape[0], rows), columns)
        return piece + 2 * rows * columns * self.dtype.itemsize

    def prefetch(self, rows: slice) -> None:
        if self._is_span and rows.start < rows.stop:
            self.viewed.prefetch(span_of(as_array(self._rows[rows])))

    def _piece(self, wanted: Array, columns: slice, scratch: Scratch) -> Matrix:
        span = span_of(wanted)
        return self.viewed.read(span, columns, scratch)[wanted - span.start]

    def _longest(self, rows: int) -> int:
        return max(2 * rows, self.viewed.storage.row_chunk)


def gap_between_rows(source: Source) -> int:
    return max(source.storage.row_chunk, _SKIPPED_CELLS // source.shape[1])


def chunk_after(positions: Positions, chunk: int) -> int:
    """The most of these positions that lie in one chunk."""
    if isinstance(positions, range):
        return min(len(positions), divide_up(chunk, abs(positions.step)))
    return int(np.unique(positions // chunk, return_counts=True)[1].max())


def _gaps_without_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(max(1, _SKIPPED_CELLS // stride) for stride in strides_of(shape))


def _take(cells: Array, positions: Array, axis: int) -> Array:
    """As a view where the positions are evenly spaced, in which case they run from one end to the other."""
    regular = compact(positions)
    if isinstance(regular, range):
        return cells[(slice(None),) * axis + (slice(None, None, regular.step),)]
    return cells.take(positions, axis)
