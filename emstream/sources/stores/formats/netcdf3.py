"""NetCDF-3: classic, 64-bit offset and CDF-5. The header is read here because SciPy's reader maps or loads the
whole file, gives no offsets, and lacks CDF-5."""

import math
from typing import Any, NamedTuple

import numpy as np

from emstream.arrays import padded
from emstream.errors import InputError
from emstream.sources.decoding.files import ByteFile
from emstream.sources.decoding.raw import RawGrid
from emstream.sources.grid import Grid
from emstream.sources.stores.store import MAX_MEMBERS, Dimension, Node, Store

_TYPES = dict(enumerate(map(np.dtype, ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")), 1))


class _Variable(NamedTuple):
    dimensions: list[str]
    attrs: dict[str, Any]
    dtype: np.dtype[Any]
    offset: int


class Netcdf3Store(Store):
    format = "NetCDF-3"
    netcdf = True

    def __init__(self, file: ByteFile) -> None:
        super().__init__()
        self._file = file
        self.name = file.name
        try:
            header = _Header(file)
        except (KeyError, IndexError) as error:
            raise InputError(f"{self.name} has a corrupt NetCDF header ({error!r}). Restore it from a copy.") from None
        self._attrs = header.attrs
        self._variables = header.variables
        self._sizes = header.sizes
        # Variables along the unlimited dimension are interleaved record by record, and padded if there are several.
        records = [variable for variable in self._variables.values() if self._is_record(variable)]
        sizes = [math.prod(self._sizes[name] for name in v.dimensions[1:]) * v.dtype.itemsize for v in records]
        self._record_bytes = sizes[0] if len(sizes) == 1 else sum(padded(size, 4) for size in sizes)
        self._records = header.records
        if self._records is None:
            start = min((variable.offset for variable in records), default=file.size())
            self._records = (file.size() - start) // max(1, self._record_bytes)

    def members(self, group: str) -> list[str]:
        return list(self._variables)

    def close(self) -> None:
        self._file.close()

    def dimensions(self, node: Node) -> list[Dimension]:
        return [Dimension(name, name) for name in self._variables[node.path].dimensions]

    def _is_record(self, variable: _Variable) -> bool:
        return bool(variable.dimensions) and self._sizes[variable.dimensions[0]] == 0

    def _describe(self, path: str) -> Node | None:
        if (variable := self._variables.get(path)) is None:
            return None if path else Node(path, self._attrs)
        shape = tuple(self._sizes[name] or self._records or 0 for name in variable.dimensions)
        return Node(path, variable.attrs, shape, variable.dtype)

    def _grid(self, node: Node) -> Grid:
        variable = self._variables[node.path]
        stride = self._record_bytes if self._is_record(variable) else None
        grid = RawGrid(self._file, variable.offset, node.shape or (1,), node.dtype, stride)
        if grid.end > self._file.size():
            raise self._file.truncated()
        return grid


class _Header:
    def __init__(self, file: ByteFile) -> None:
        self._file = file
        self._stream = file.stream()
        version = self._bytes(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8
        records = self._count()
        self.records = None if records == 256**self._count_bytes - 1 else records  # unknown when it was streamed
        self.sizes = {self._name(): self._count() for _ in self._entries()}
        self.attrs = self._attributes()
        self.variables = {self._name(): self._variable() for _ in self._entries()}

    def _bytes(self, size: int) -> bytes:
        if self._stream.tell() + size > self._file.size():
            raise self._file.truncated()
        return self._stream.read(padded(size, 4))[:size]

    def _integer(self, size: int) -> int:
        return int.from_bytes(self._bytes(size), "big")

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _repeats(self) -> range:
        if (count := self._count()) > MAX_MEMBERS:
            raise IndexError(f"a list of {count:,} entries")
        return range(count)

    def _entries(self) -> range:
        self._integer(4)  # the list's tag
        return self._repeats()

    def _name(self) -> str:
        return self._bytes(self._count()).decode(errors="replace")

    def _attributes(self) -> dict[str, Any]:
        return {self._name(): self._value() for _ in self._entries()}

    def _value(self) -> Any:
        dtype = _TYPES[self._integer(4)]
        data = self._bytes(self._count() * dtype.itemsize)
        if dtype.kind == "S":
            return data.rstrip(b"\0").decode(errors="replace")
        values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
        return values[0] if values.size == 1 else values

    def _variable(self) -> _Variable:
        names = list(self.sizes)
        dimensions = [names[self._count()] for _ in self._repeats()]
        attrs = self._attributes()
        dtype = _TYPES[self._integer(4)]
        self._count()  # its size, which overflows in large files
        return _Variable(dimensions, attrs, dtype, self._integer(self._offset_bytes))
