"""`open_array`: data together with how to read it."""

import inspect
import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.estimators.messages import python_errors
from emstream.estimators.parameters import with_reading_options
from emstream.options import ReadOptions, Resources
from emstream.sources.opening import Opened, open_source
from emstream.workflows.shared.reading import describe


class OpenedArray(Opened):
    """A read-only matrix of samples by features. Estimators stream it; indexing reads those rows, with gaps as NaN.

    `open_array` makes one.

    Attributes
    ----------
    shape : tuple of int
        Samples by features.
    dtype : numpy.dtype
        Of the cells that are read.
    feature_shape : tuple of int
        The axes that were flattened into columns.
    feature_names : list of str or None
        The columns' names.
    """

    ndim = 2

    def __init__(self, data: object, read: ReadOptions, memory: int | None = None) -> None:
        self._data, self._read, self._source = data, read, open_source(data, read, memory)

    @property
    def shape(self) -> tuple[int, int]:
        """Samples by features."""
        return self._source.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the cells that are read."""
        return self._source.dtype

    @property
    def feature_shape(self) -> tuple[int, ...]:
        """The axes that were flattened into columns."""
        return self._source.layout.features.shape

    @property
    def feature_names(self) -> list[str] | None:
        """The columns' names, if they have any."""
        return self._source.layout.features.names

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        rows, *columns = index if isinstance(index, tuple) else (index,)
        rows = slice(None) if rows is ... else rows
        chosen = _positions(rows, len(self))
        wanted, places = np.unique(chosen.ravel(), return_inverse=True)
        cells, scratch = np.empty((len(wanted), self.shape[1]), self.dtype), Scratch()
        starts = np.flatnonzero(np.diff(wanted, prepend=-2) > 1)
        for start, stop in zip(starts, [*starts[1:], len(wanted)], strict=False):
            run = slice(int(wanted[start]), int(wanted[stop - 1]) + 1)
            cells[start:stop] = Tile(self._source.read(run, slice(0, self.shape[1]), scratch)).dense().values
        if isinstance(rows, slice):
            return cells[(slice(None, None, -1 if (rows.step or 1) < 0 else 1), *columns)]
        return cells[(places.reshape(chosen.shape), *columns)]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def close(self) -> None:
        """Lets go of the files. Further use opens them again."""
        self._source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{describe(self._source).removesuffix('.')}>"


def _positions(rows: Any, length: int) -> Array:
    if isinstance(rows, slice):
        return np.arange(*rows.indices(length))
    if isinstance(rows, int | np.integer):
        return np.array(range(length)[rows])
    positions: Array = np.arange(length)[rows]
    return positions


@with_reading_options
def open_array(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Any,
    dataset: str | None = None,
    *,
    memory: str | int | None = None,
    **reading: Any,
) -> OpenedArray:
    """Opens data for any estimator's method, and says how to read it.

    Parameters
    ----------
    path : path, URL, glob, list of those, or array-like
        The data.
    dataset : str or list of str, optional
        The array inside a store. Several are put side by side, as features.
    memory : str or int, optional
        A cap on the memory for parsing a table, which happens here.
    {options}

    Returns
    -------
    OpenedArray
        With `shape`, `dtype`, `feature_shape` and `feature_names`. Indexing it reads those rows.

    Examples
    --------
    >>> import numpy as np
    >>> from emstream import open_array
    >>> np.save("film.npy", np.zeros((8, 6, 100)))
    >>> open_array("film.npy", sample_axes=2).shape
    (100, 48)
    """
    inspect.signature(open_array).bind(path, **reading)  # refuses an unknown keyword, as any function does
    if isinstance(reading.get("sample_axes"), int | np.integer | str):
        reading["sample_axes"] = (reading["sample_axes"],)
    with python_errors():
        read = ReadOptions(dataset, **reading)
        return OpenedArray(path, read, Resources(memory=memory).memory_bytes)
