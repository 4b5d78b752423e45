"""What the schema of a Parquet file says of its columns, with what pandas and emstream add to it."""

import ast
import json
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa

from emstream.errors import InputError
from emstream.sources.tables.arrow_columns import cell_type, is_number, value_type
from emstream.sources.tables.header import names_rows
from emstream.sources.times import TIME_ZONE

OWN_METADATA = b"emstream"  # the key under which an output lists its labels and attributes


class RangeIndex(NamedTuple):
    name: str
    rows: range


class Schema:
    def __init__(self, arrow: Any, table: str) -> None:
        self._arrow = arrow
        self._pandas = arrow.pandas_metadata or {}
        self._described = {column.get("field_name"): column for column in self._pandas.get("columns", [])}
        self.types = {field.name: value_type(field.type) for field in arrow}
        if len(self.types) < len(arrow):
            raise InputError(f"{table} has columns that share a name. Give each a name of its own.")
        # The metadata outlives columns that a later program dropped.
        self.pandas_index = self._present(self._pandas.get("index_columns", []))
        self.index = self.pandas_index or self._own("labels")
        self._set_aside = self._own("set_aside")

    @property
    def lists(self) -> list[str]:
        return [name for name, kind in self.types.items() if cell_type(kind) is not None]

    def numeric(self, label: str | None) -> list[str]:
        """Neither labels, nor the periods and categories that pandas may store as plain integers."""
        return [
            name
            for name, kind in self.types.items()
            if is_number(kind) and name != label and name not in self.index and not self._is_coded(name)
        ]

    def label_column(self, wanted: bool | None) -> str | None:
        """The index, or a first column that is text, times or an identifier."""
        first = next(iter(self.index or self.types), None)
        if wanted is False or first is None or not self.is_plain(first):
            return None
        evident = self.index or (len(self.types) > 1 and (names_rows(first) or not is_number(self.types[first])))
        return first if wanted or evident else None

    def identifier(self) -> str | None:
        """A column in any place that is named like one."""
        return next((name for name in self.types if names_rows(name) and self.is_plain(name)), None)

    def range_index(self) -> RangeIndex | None:
        """A pandas index that is described, not stored."""
        for entry in self._pandas.get("index_columns", []):
            if isinstance(entry, dict):
                return RangeIndex(str(entry.get("name") or ""), range(entry["start"], entry["stop"], entry["step"]))
        return None

    def is_plain(self, name: str) -> bool:
        """Whether its values could label rows: not lists, nor bytes that may be images."""
        kind = self.types[name]
        if isinstance(kind, pa.BaseExtensionType):
            return self.frequency(name) is not None or kind.extension_name == "arrow.uuid"
        return not pa.types.is_nested(kind) and ("binary" not in str(kind) or name in self.index or names_rows(name))

    def frequency(self, name: str) -> str | None:
        """That of a column of pandas's periods."""
        dtype = str(self._described.get(name, {}).get("numpy_type"))
        return dtype.removeprefix("period[").removesuffix("]") if dtype.startswith("period[") else None

    def attrs(self, name: str) -> dict[str, str]:
        units = (self._arrow.field(name).metadata or {}).get(b"units")
        attrs = {} if units is None else {"units": units.decode(errors="replace")}
        if time_zone := getattr(self.types[name], "tz", None):
            attrs[TIME_ZONE] = time_zone
        return attrs

    def spelled(self, name: str) -> str:
        """pandas writes a column name of several levels as the text of a tuple."""
        if len(self._pandas.get("column_indexes", [])) > 1:
            with suppress(ValueError, SyntaxError, TypeError):
                return ", ".join(map(str, ast.literal_eval(name)))
        return name

    def _is_coded(self, name: str) -> bool:
        is_category = self._described.get(name, {}).get("pandas_type") == "categorical"
        return is_category or self.frequency(name) is not None or name in self._set_aside

    def _own(self, role: str) -> list[str]:
        """The columns that an output of emstream lists under this key."""
        try:
            return self._present(json.loads(self._arrow.metadata[OWN_METADATA])[role])
        except (KeyError, TypeError, ValueError):
            return []

    def _present(self, names: list[Any]) -> list[str]:
        return [name for name in names if isinstance(name, str) and name in self.types]
