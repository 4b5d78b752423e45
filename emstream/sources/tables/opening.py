"""A table, by its content."""

from typing import BinaryIO

import pyarrow as pa

from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.source import Source
from emstream.sources.tables.delimited import parse_delimited
from emstream.sources.tables.origin import Origin
from emstream.sources.tables.table import Table, TableSource

KEPT_BYTES = 2**22  # a table up to this size stays in memory


def open_table(location: str, options: ReadOptions, memory: int | None = None, n_tables: int = 1) -> Source:
    """Parse a table. `n_tables` are open at once and share the little memory that small ones may keep."""
    origin = Origin(location, options.storage_options)
    limit = min(KEPT_BYTES, memory // 128 if memory else KEPT_BYTES) // n_tables
    with origin.open() as stream:
        table = parse_table(stream, origin.name, options, limit)
    pa.default_memory_pool().release_unused()
    return TableSource(table, origin, options)


def is_parquet(stream: BinaryIO) -> bool:
    start = stream.read(5)
    stream.seek(0)
    return start in (b"PAR1", b"PAR1\x15")  # with Thrift's first byte, so not a column called PAR1


def parse_table(stream: BinaryIO, name: str, options: ReadOptions, limit: int) -> Table:
    """`limit` is the most bytes to keep in memory."""
    if is_parquet(stream):
        from emstream.sources.tables.parquet import parse_parquet

        return parse_parquet(stream, name, options, limit)
    if options.dataset is not None:
        raise InputError(
            f"{name} is a text table, so it has no array called {options.dataset!r}. Drop {named('dataset')}."
        )
    return parse_delimited(stream, name, options, limit)
