"""A table, by its content."""

from typing import BinaryIO

import pyarrow as pa

from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.source import Source
from emstream.sources.tables.delimited import parse_delimited
from emstream.sources.tables.origin import PARQUET_MAGIC, Origin
from emstream.sources.tables.table import Table, TableSource
from emstream.sources.vector_columns import EVERY_NUMBER

KEPT_BYTES = 2**22  # a table up to this size stays in memory


def open_table(location: str, options: ReadOptions, memory: int | None = None, n_tables: int = 1) -> Source:
    """Parse a table. `n_tables` are open at once and share the little memory that small ones may keep."""
    origin = Origin(location, options.storage_options)
    limit = min(KEPT_BYTES, memory // 128 if memory else KEPT_BYTES) // n_tables
    with origin.parsing():
        with origin.open() as stream:
            table = parse_table(stream, origin, options, limit)
        pa.default_memory_pool().release_unused()
        return TableSource(table, origin, options)


def is_parquet(stream: BinaryIO) -> bool:
    start = stream.read(5)
    stream.seek(0)
    return start in (PARQUET_MAGIC, PARQUET_MAGIC + b"\x15")  # with Thrift's first byte, so not a column called PAR1


def parse_table(stream: BinaryIO, origin: Origin, options: ReadOptions, limit: int) -> Table:
    """`limit` is the most bytes to keep in memory."""
    if is_parquet(stream):
        from emstream.sources.tables.parquet import parse_parquet

        return parse_parquet(stream, origin, options, limit)
    if options.dataset not in (None, EVERY_NUMBER):
        raise InputError(
            f"{origin.name} is a text table, so it has no array called {options.dataset!r}. Drop {named('dataset')}."
        )
    return parse_delimited(stream, origin, options, limit)
