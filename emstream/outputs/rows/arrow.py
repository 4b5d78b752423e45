"""NumPy's values as Arrow arrays.

They are built from buffers, because `pyarrow.array` imports pandas, which takes a second and much memory.
"""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from emstream.arrays import Array


def numbers(values: Array) -> pa.Array:
    """With NaN as null."""
    return _with_nulls(pa.from_numpy_dtype(values.dtype), values, np.isnan(values))


def text(items: Iterable[str]) -> pa.Array:
    encoded = [item.encode() for item in items]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(encoded), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


def truths(values: Array) -> pa.Array:
    return pa.Array.from_buffers(pa.bool_(), len(values), [None, _bits(values)])


def times(values: Array, time_zone: str | None) -> pa.Array:
    """Dates or lengths of time, with NaT as null."""
    unit = np.datetime_data(values.dtype)[0]
    if values.dtype.kind == "M" and unit in ("Y", "M", "W", "D"):
        return _with_nulls(pa.date32(), values.astype("M8[D]").astype(np.int32), np.isnat(values))
    unit = unit if unit in ("ms", "us", "ns") else "s"
    kind = pa.timestamp(unit, time_zone) if values.dtype.kind == "M" else pa.duration(unit)
    return _with_nulls(kind, values.astype(f"{values.dtype.kind}8[{unit}]").astype(np.int64), np.isnat(values))


def vectors(rows: Array) -> pa.Array:
    """A list of fixed length for each row."""
    cells = pa.Array.from_buffers(pa.from_numpy_dtype(rows.dtype), rows.size, [None, _bytes(rows)])
    return pa.FixedSizeListArray.from_arrays(cells, rows.shape[1])


def _with_nulls(kind: pa.DataType, values: Array, missing: Array) -> pa.Array:
    return pa.Array.from_buffers(kind, len(values), [_bits(~missing), _bytes(values)])


def _bytes(values: Array) -> pa.Buffer:
    return pa.py_buffer(np.ascontiguousarray(values))


def _bits(flags: Array) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))
