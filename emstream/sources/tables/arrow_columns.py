"""Arrow's columns, from a Parquet file or from memory, as NumPy's numbers, times and rows of vectors."""

from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from emstream.arrays import EXACT_INTEGERS, Array
from emstream.sources.tables.cells import as_numpy, text_cells
from emstream.sources.vector_columns import uneven


def value_type(kind: Any) -> Any:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def is_number(kind: Any) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_null)
    return any(test(kind) for test in tests)


def cell_type(kind: Any) -> Any | None:
    """The type of the numbers in a column of lists, lists of lists, tensors or Spark's vectors; else None."""
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    kind = kind.field("values").type if _is_spark_vector(kind) else kind
    if not _is_list(kind):
        return None
    return kind.value_type if is_number(kind.value_type) else cell_type(kind.value_type)


def float_type(kinds: list[Any]) -> type[np.floating[Any]]:
    return np.float32 if all(kind in (pa.float16(), pa.float32()) for kind in kinds) else np.float64


def floats(column: Any, dtype: type[np.floating[Any]]) -> Array:
    values = as_numpy(column, dtype)
    return np.where(as_numpy(column.is_null(), np.bool_), np.nan, values) if column.null_count else values


def label_type(kind: Any) -> np.dtype[Any] | None:
    """NumPy's type for a column of numbers or times without nulls; None for text and the rest."""
    if pa.types.is_timestamp(kind):
        return np.dtype(f"M8[{kind.unit}]")
    if pa.types.is_date(kind):
        return np.dtype("M8[D]")
    if pa.types.is_duration(kind):
        return np.dtype(f"m8[{kind.unit}]")
    if pa.types.is_boolean(kind):
        return np.dtype(bool)
    if pa.types.is_integer(kind):
        return np.dtype(str(kind))
    return np.dtype(float_type([kind])) if pa.types.is_floating(kind) else None


def label_values(column: Any, dtype: np.dtype[Any]) -> Array:
    """With NaN or NaT for a null."""
    if dtype.kind == "f":
        return floats(column, dtype.type)
    if dtype.kind not in "Mm":
        return as_numpy(column, dtype.type)
    if pa.types.is_date(column.type):
        column = column.cast(pa.date32()).cast(pa.int32())
    times = as_numpy(column, np.int64).view(dtype)
    return np.where(as_numpy(column.is_null(), np.bool_), np.array("NaT", dtype), times)


def would_round(integers: Any) -> bool:
    """Whether a float cannot hold them all."""
    return any(abs(int(end or 0)) > EXACT_INTEGERS for end in pc.min_max(_decoded(integers)).as_py().values())


def as_text(column: Any) -> Any:
    """As large strings. Identifiers of 16 bytes are UUIDs, and other bytes that are not text hexadecimal."""
    column = _decoded(column)
    if column.type == pa.binary(16):
        return text_cells(["" if item is None else str(UUID(bytes=item)) for item in column.to_pylist()])
    try:
        return column.cast(pa.large_string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        items = ("" if item is None else item for item in column.to_pylist())
        return text_cells([item.hex() if isinstance(item, bytes) else str(item) for item in items])


def vector_sizes(lists: Any) -> Array:
    """How many numbers each row holds; none for a null."""
    return _flattened(lists)[1]


def vector_rows(lists: Any, width: int, table: str, column: str, first_row: int) -> Array:
    """A matrix, in which a null or an empty list is a row of gaps."""
    cells, sizes = _flattened(lists)
    present = sizes > 0
    if (wrong := present & (sizes != width)).any():
        raise uneven(table, first_row + int(wrong.argmax()), column, width)
    dtype = float_type([cells.type])
    values = floats(cells, dtype).reshape(-1, width)
    if present.all():
        return values
    rows = np.full((len(lists), width), np.nan, dtype)
    rows[present] = values
    return rows


def _is_list(kind: Any) -> bool:
    tests = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
    return any(test(kind) for test in (*tests, pa.types.is_list_view, pa.types.is_large_list_view))


def _decoded(column: Any) -> Any:
    column = column.dictionary_decode() if isinstance(column, pa.DictionaryArray) else column
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def _is_spark_vector(kind: Any) -> bool:
    return pa.types.is_struct(kind) and [field.name for field in kind] == ["type", "size", "indices", "values"]


def _spark_flattened(vectors: Any) -> tuple[Any, Array]:
    """A dense vector has only values. A sparse one has a size and indices too, and zeros elsewhere."""
    _, size, indices, values = vectors.flatten()
    stored, counts = _flattened(values)
    is_dense = as_numpy(size.is_null(), np.bool_).astype(bool)
    if is_dense.all():
        return stored, counts
    sizes = np.where(is_dense, counts, as_numpy(size, np.int64))
    places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    places[np.repeat(~is_dense, counts)] = as_numpy(indices.flatten(), np.int64)
    cells = np.zeros(sizes.sum())
    cells[places + np.repeat(np.cumsum(sizes) - sizes, counts)] = floats(stored, np.float64)
    return pa.Array.from_buffers(pa.float64(), len(cells), [None, pa.py_buffer(cells)]), sizes


def _flattened(lists: Any) -> tuple[Any, Array]:
    """All the numbers, and how many of them belong to each row."""
    lists = _decoded(lists)
    if _is_spark_vector(lists.type):
        return _spark_flattened(lists)
    sizes = np.where(as_numpy(lists.is_null(), np.bool_), 0, as_numpy(pc.list_value_length(lists), np.int64))
    items = lists.flatten()
    if is_number(items.type):
        return items, sizes
    cells, item_sizes = _flattened(items)
    cells_before = np.concatenate([[0], np.cumsum(item_sizes)])
    return cells, np.diff(cells_before[np.concatenate([[0], np.cumsum(sizes)])])
