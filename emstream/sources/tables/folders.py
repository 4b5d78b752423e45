"""A folder of Parquet files, which is one table."""

import os
from collections.abc import Mapping
from typing import Any

from emstream.sources.remote import Remote, is_http, is_url, redact
from emstream.sources.tables.origin import PARQUET_MAGIC, PARQUET_SUFFIXES


def parquet_parts(location: str, storage_options: Mapping[str, Any] | None) -> list[str]:
    """The Parquet files at any depth of a folder, in natural order; none if `location` is anything else.

    As in Spark and Arrow, names that start with a dot or an underscore are not part of the table.
    """
    parts = _remote_parts(location, storage_options) if is_url(location) else _local_parts(location)
    if len(parts) < 2:
        return parts
    from natsort import natsorted

    return natsorted(sorted(parts))


def _is_shown(name: str) -> bool:
    return not name.startswith((".", "_")) or "=" in name  # a partition's key may start with an underscore


def _local_parts(folder: str) -> list[str]:
    parts: list[str] = []
    for root, folders, files in os.walk(folder, followlinks=True):
        folders[:] = filter(_is_shown, folders)
        paths = (os.path.join(root, name) for name in files if _is_shown(name))
        parts += filter(_is_parquet, paths)
    return parts


def _is_parquet(path: str) -> bool:
    """By its name, so that a damaged part is refused and not skipped; or by its content, as Hive gives no suffix."""
    if os.path.splitext(path)[1] or not os.path.isfile(path):
        return path.lower().endswith(PARQUET_SUFFIXES)
    with open(path, "rb") as file:
        return file.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC


def _remote_parts(url: str, storage_options: Mapping[str, Any] | None) -> list[str]:
    if is_http(url) or redact(url) != url:
        return []

    def below(system: Any, path: str) -> list[str]:
        prefix = f"{path.rstrip('/')}/"
        return [key.removeprefix(prefix) for key in system.find(path) if key.startswith(prefix)]

    try:
        keys = Remote(url, storage_options).call(below)
    except FileNotFoundError:
        return []
    shown = (key for key in keys if all(map(_is_shown, key.split("/"))))
    return [f"{url.rstrip('/')}/{key}" for key in shown if key.lower().endswith(PARQUET_SUFFIXES)]
