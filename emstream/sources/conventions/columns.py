"""Stored tables that describe an axis, such as AnnData's obs, as annotations."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.sources.annotations import Annotation
from emstream.sources.conventions.stored_vectors import Categories, Kept, Nullable, find_vector
from emstream.sources.layout import Axis
from emstream.sources.stores.store import Store


def columns(store: Store, paths: dict[str, str], axis: Axis, kept: Array | None = None) -> Iterator[Annotation]:
    """`paths` maps each column's name to its place. One that is absent, unreadable or of another length is left out."""
    for name, path in paths.items():
        with suppress(InputError):
            values = find_vector(store, path, masked=False)
            if values is None or len(values) != (axis.size if kept is None else len(kept)):
                continue
            categories = values.names if isinstance(values, Categories) else None
            node = store.node(path)
            attrs: dict[str, object] = (
                {} if categories is None else {"ordered": bool(node and node.attrs.get("ordered"))}
            )
            if isinstance(values, Nullable) and node:
                attrs = {"_encoding": node.text("encoding-type")}
            values = values if kept is None else Kept(values, kept)
            yield Annotation(name, (axis.name,), (axis.size,), values, attrs, "column", categories=categories)


def under(group: str, names: Iterable[str]) -> dict[str, str]:
    return {name: f"{group}/{name}" for name in names}
