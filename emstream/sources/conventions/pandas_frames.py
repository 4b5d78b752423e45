"""Data frames that pandas writes to HDF5, in its "fixed" and "table" formats. Nothing is unpickled."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from emstream.arrays import Array, Scratch, Vector, divide_up
from emstream.errors import InputError
from emstream.sources.conventions.plain_pickles import plain_value
from emstream.sources.conventions.reading import Labels, Reading
from emstream.sources.conventions.stored_vectors import Categories, Times, Values, as_text, find_vector
from emstream.sources.grid import Grid, box_shape
from emstream.sources.layout import Axis, Box, Labelled, Layout
from emstream.sources.notices import set_aside_notices
from emstream.sources.objects.label_values import as_coordinates
from emstream.sources.objects.values import Levels
from emstream.sources.sparse import Compressed
from emstream.sources.stores.store import Dimension, Node, Store, join
from emstream.sources.times import TIME_ZONE
from emstream.text import listed

_NOT_NUMBERS = ("datetime", "timedelta", "category")  # stored as integers all the same
# NumPy's unit for the ordinals of periods, by their pickled frequency. Years and quarters must end in December.
_PERIODS = {
    r"YearEnd\np\d+\n\(I1\nI00\nI12\n": "Y",
    r"QuarterEnd\np\d+\n\(I1\nI00\nI12\n": "3M",
    r"MonthEnd\n": "M",
    r"Day\n": "D",
    r"Hour\n": "h",
    r"Minute\n": "m",
    r"Second\n": "s",
}


class Block(NamedTuple):
    """Columns of one type: a matrix, or a field of the table's records."""

    node: Node
    field: str | None
    names: list[str]
    numeric: bool

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.node.dtype[self.field].base if self.field else self.node.dtype


class Column(NamedTuple):
    name: str
    block: int  # among the numeric blocks
    place: int  # within that block


class Frame(Reading):
    """The numeric columns, in the frame's own order."""

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return node.is_group and node.text("pandas_type") in ("frame", "frame_table", "series_table")

    @property
    def convention(self) -> str:
        return "pandas"

    @property
    def shape(self) -> tuple[int, ...]:
        empty = "shape" in self.values.attrs  # pandas stores a placeholder for an array without cells
        return 0 if empty else (self.values.shape or (0,))[0], len(self._columns)

    @property
    def values(self) -> Node:
        blocks = sorted(self._blocks, key=lambda block: not block.numeric)
        return blocks[0].node if blocks else self.store.array(self.node.path, "axis0")

    @property
    def problem(self) -> str | None:
        return None if self._columns else "has no columns of real numbers"

    def cells(self) -> Grid | Compressed:
        return FrameGrid(self.store, self.shape[0], [block for block in self._blocks if block.numeric], self._columns)

    def notices(self) -> list[str]:
        set_aside = [name for block in self._blocks if not block.numeric for name in block.names]
        stored = {block.node.path: block.node for block in self._blocks if block.numeric}
        unwritten = [notice for node in stored.values() for notice in self.store.notices(node)]
        return [*set_aside_notices(set_aside), *unwritten]

    def dimensions(self) -> list[Dimension]:
        index = join(self.node.path, "table/index" if self._is_table else "axis1")
        return [Dimension(self._index_name(), index), Dimension()]

    def labels(self, axis: int, dimension: Dimension) -> Labels:
        if axis:
            return Labels(np.array([column.name for column in self._columns], dtype=str))
        if levels := self._row_levels():
            return Labels(Levels(levels))
        index = self.store.node(self.node.path, "table" if self._is_table else "axis1")
        kind = index.text("index_kind" if self._is_table else "kind") if index else "object"
        labels = None if kind == "object" else super().labels(axis, dimension).values  # objects are pickled
        if labels is None or index is None:
            return Labels()
        if kind == "integer" and (unit := self._period_unit(index)):
            return Labels(Times(labels, f"datetime64[{unit}]"))
        zone = self._time_zone(index)
        return Labels(_of_kind(labels, kind), {TIME_ZONE: zone} if zone else {})

    def layout(self, bare: Layout) -> Layout:
        """The levels of a row index also come one by one, each with its own type."""
        layout = super().layout(bare)
        with suppress(InputError):
            if bare.sample_axes == (0,) and (levels := self._row_levels()):
                names = self._level_names or [self._level_name(number) for number in range(len(levels))]
                axes = [Axis(name, len(level), level) for name, level in zip(names, levels, strict=True)]
                return replace(layout, sample_coordinates=as_coordinates(axes, layout.axes[0].name))
        return layout

    def companion(self, name: str) -> Vector | None:
        for block in self._blocks:
            if name in block.names and (block.numeric or block.dtype.kind == "S"):
                return Values(self.store, block.node, block.field, block.names.index(name))
        return super().companion(name)

    def column(self, name: str | None) -> Vector:
        """The column called `name`, or the only one, with the index."""
        names = [each for block in self._blocks for each in block.names]
        wanted = names[0] if name is None and len(names) == 1 else name
        if wanted not in names:
            problem = "several columns" if name is None else f"no column called {name!r}"
            raise InputError(f"{self.title} has {problem}. Name one as FILE:NAME, among {listed(map(repr, names))}.")
        if (vector := self.companion(wanted)) is None:
            raise InputError(
                f"The column {wanted!r} of {self.title} holds pickled objects, categories or times. "
                "Write it as numbers, or as plain text with format='table'."
            )
        return Labelled(vector, (Axis("", len(vector), self.labels(0, self.dimensions()[0]).values),))

    def _index_name(self) -> str:
        if self._is_table:
            pickled = self.node.text("info").encode(errors="surrogateescape")
            found = re.search(rb"Vindex_name\np\d+\nV(.*)\n", pickled)
            return found[1].decode("raw_unicode_escape", "replace") if found else ""
        index = self.store.node(self.node.path, "axis1")
        name = index.text("name") if index else ""
        return "" if name == "N." or "\n" in name else name  # anything but text is pickled

    def _period_unit(self, index: Node) -> str | None:
        """An index of integers that has a frequency holds periods, which stand for the times that they start."""
        stored = self.node.text("info") if self._is_table else index.text("freq")
        return next((unit for pattern, unit in _PERIODS.items() if re.search(rf"offsets\n{pattern}", stored)), None)

    def _time_zone(self, index: Node) -> str | None:
        """Times are stored in UTC. The zone is kept as its name, or inside a pickle."""
        stored = self.node.text("info") if self._is_table else index.text("tz")
        named = re.search(r"(?:^|[V\x00-\x1f])([A-Z][A-Za-z]+(?:/[\w+-]+)+|UTC)\b", stored)
        if named:
            return named[1]
        return "UTC" if "timezone" in stored or "tzutc" in stored else None

    def _level_name(self, number: int) -> str:
        name = self.store.array(self.node.path, f"axis1_level{number}").text("name")
        return "" if name == "N." else name  # a pickled None

    def _row_levels(self) -> list[Vector]:
        """The levels of the row index, if it has several."""
        if not self._is_table:
            return self._levels("axis1") if self.node.text("axis1_variety") == "multi" else []
        blocks = [block for name in self._level_names for block in self._blocks if block.names == [name]]
        return [
            _of_kind(Values(self.store, block.node, block.field), block.node.text(f"{block.field}_dtype"))
            for block in blocks
        ]

    @property
    def _level_names(self) -> list[str]:
        """The columns in which a table keeps a row index of several levels."""
        return list(self._literal(self.node, "levels")) if self.node.text("levels").startswith("(") else []

    @property
    def _is_table(self) -> bool:
        return self.node.text("pandas_type") != "frame"

    @cached_property
    def _blocks(self) -> list[Block]:
        if self._is_table:
            table = self.store.array(self.node.path, "table")
            return [self._field_block(table, field) for field in (table.dtype.names or ())[1:]]
        return [self._matrix_block(number) for number in range(int(self.node.attrs.get("nblocks", 0)))]

    @cached_property
    def _columns(self) -> list[Column]:
        """The numeric ones."""
        if self._is_table:
            axes = self._literal(self.node, "non_index_axes")
            order = [_name(column) for column in axes[0][1]]
        else:
            order = self._index_names("axis0")
        blocks = [block for block in self._blocks if block.numeric]
        columns = {
            name: Column(name, number, place)
            for number, block in enumerate(blocks)
            for place, name in enumerate(block.names)
        }
        if len(columns) < sum(len(block.names) for block in blocks):
            raise InputError(f"{self.title} has columns that share a name. Rename them, and write it again.")
        levels = self._level_names
        return [columns[name] for name in order if name in columns and name not in levels]

    def _field_block(self, table: Node, field: str) -> Block:
        declared = table.text(f"{field}_dtype") + table.text(f"{field}_meta")
        numeric = table.dtype[field].base.kind in "biuf" and not any(kind in declared for kind in _NOT_NUMBERS)
        return Block(table, field, [_name(column) for column in self._literal(table, f"{field}_kind")], numeric)

    def _matrix_block(self, number: int) -> Block:
        node = self.store.array(self.node.path, f"block{number}_values")
        numeric = node.dtype.kind in "biuf" and not node.text("value_type").startswith(_NOT_NUMBERS)
        return Block(node, None, self._index_names(f"block{number}_items"), numeric and len(node.shape or ()) == 2)

    def _index_names(self, key: str) -> list[str]:
        if self.node.text(f"{key}_variety") != "multi":
            return as_text(self._stored(key)[:]).tolist()  # type: ignore[no-any-return]
        return list(Levels(self._levels(key))[:].tolist())

    def _levels(self, key: str) -> list[Vector]:
        return [
            Categories(self._stored(f"{key}_label{n}"), self._stored(f"{key}_level{n}"), self.title, typed=True)
            for n in range(int(self.node.attrs[f"{key}_nlevels"]))
        ]

    def _stored(self, name: str) -> Vector:
        node = self.store.array(self.node.path, name)
        vector = find_vector(self.store, node.path)
        if vector is None or node.text("PSEUDOATOM") == "object":
            raise self._pickled()
        return _of_kind(vector, node.text("kind"))

    def _literal(self, node: Node, attribute: str) -> Any:
        try:
            return plain_value(node.text(attribute).encode(errors="surrogateescape"))
        except ValueError:
            raise self._pickled() from None

    def _pickled(self) -> InputError:
        return InputError(
            f"The column names of {self.title} are pickled objects, which can run code. "
            "Name the columns with strings, and write it again."
        )


class FrameGrid(Grid):
    def __init__(self, store: Store, rows: int, blocks: list[Block], columns: list[Column]) -> None:
        self._store = store
        self._blocks = blocks
        self._block_of = np.array([column.block for column in columns])
        self._place_of = np.array([column.place for column in columns])
        self.shape = (rows, len(columns))
        self.dtype = np.result_type(*(block.dtype for block in blocks))
        self._stored = store.grid(blocks[0].node)
        self.chunks = (self._stored.chunks[0], len(columns)) if self._stored.chunks else None
        self.read_cost = self._stored.read_cost
        self.description = self._stored.description

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        out = scratch.take(slot, box_shape(box), self.dtype)
        records = self._store.values(self._blocks[0].node, box[:1]) if self._blocks[0].field else None
        for number, block in enumerate(self._blocks):
            if (wanted := np.flatnonzero(self._block_of[box[1]] == number)).size and len(out):
                cells = self._store.values(block.node, box[:1]) if records is None else records[block.field or ""]
                out[:, wanted] = cells.reshape(len(out), -1)[:, self._place_of[box[1]][wanted]]
        return out

    def read_bytes(self, cells: int) -> int:
        rows = divide_up(cells, self.shape[1])
        row_bytes = max(self._blocks[0].node.dtype.itemsize, self.shape[1] * self.dtype.itemsize)
        return 3 * rows * row_bytes + self._stored.read_bytes(0)

    def fingerprint(self) -> str:
        return self._stored.fingerprint()


def _of_kind(stored: Vector, kind: str) -> Vector:
    """Times are stored as integers."""
    if kind == "bool":
        return stored[:].astype(bool)
    if kind == "date":
        return Times(stored, "datetime64[D]", date(1970, 1, 1).toordinal())
    times = re.match(r"(datetime64|timedelta64)(?:\[(s|ms|us)\b)?", kind)
    return Times(stored, f"{times[1]}[{times[2] or 'ns'}]") if times else stored


def _name(column: Any) -> str:
    return ", ".join(map(str, column)) if isinstance(column, tuple) else str(column)
