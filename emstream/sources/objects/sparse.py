"""A SciPy sparse array or matrix, held as canonical CSR."""

from typing import Any

from scipy.sparse import csr_array

from emstream.arrays import Matrix, Scratch
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.dense import arrange, readable_dtype, unnamed_axes
from emstream.sources.grid import ArrayGrid, digest
from emstream.sources.layout import Layout
from emstream.sources.objects.checks import require_numbers
from emstream.sources.read_costs import IN_MEMORY
from emstream.sources.source import Source, Storage


class SparseArraySource(Source):
    name, format = "the sparse array", "SciPy"

    def __init__(self, data: Any, options: ReadOptions) -> None:
        require_numbers(data.shape, data.dtype)
        self._layout = arrange(unnamed_axes(data.shape), options)
        if data.ndim != 2 or len(self._layout.sample_axes) != 1:
            raise InputError("A sparse array needs one axis of samples and one of features. Reshape your data.")
        self.dtype = readable_dtype(data.dtype, self.name)
        matrix = csr_array(data if self._layout.sample_axes == (0,) else data.T)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()  # its arrays may be the caller's
            matrix.sum_duplicates()
        self._matrix = matrix.astype(self.dtype, copy=False)
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.storage = Storage(
            column_chunk=self.shape[1], read_cost=IN_MEMORY, nonzeros=int(matrix.nnz), description="CSR in memory"
        )

    @property
    def layout(self) -> Layout:
        return self._layout

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        matrix = self._matrix
        if columns.stop - columns.start < self.shape[1]:
            return matrix[rows, columns]
        starts = matrix.indptr[rows.start : rows.stop + 1]
        stored = slice(starts[0], starts[-1])
        shape = (len(starts) - 1, self.shape[1])
        return csr_array((matrix.data[stored], matrix.indices[stored], starts - starts[0]), shape)

    def read_bytes(self, rows: int, columns: int) -> int:
        starts, rows = self._matrix.indptr, max(1, min(rows, self.shape[0]))
        most = min(int((starts[rows:] - starts[:-rows]).max()), rows * columns)
        return 2 * int(most * (self.dtype.itemsize + starts.itemsize) + (rows + 1) * starts.itemsize)

    def fingerprint(self) -> str:
        parts = (self._matrix.data, self._matrix.indices, self._matrix.indptr)
        return digest(self.shape, *(ArrayGrid(part).fingerprint() for part in parts))
