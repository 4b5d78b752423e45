"""Which convention a member follows, and which member is a store's data."""

from collections.abc import Iterator
from itertools import chain

from emstream.errors import InputError
from emstream.options import named
from emstream.sources.conventions.matlab import INTERNAL_GROUPS, Matlab, SparseMatlab
from emstream.sources.conventions.nexus import Nexus
from emstream.sources.conventions.pandas_frames import Frame
from emstream.sources.conventions.reading import Reading
from emstream.sources.conventions.single_cell import AnnData, Loom, SparseAnnData, TenX
from emstream.sources.conventions.sparse_groups import SparseGroup
from emstream.sources.stores.store import Node, Store, join
from emstream.text import listed, printable

_WITH_DATASET = f"with {named('dataset')}"

_CONVENTIONS = (SparseAnnData, AnnData, SparseGroup, TenX, Loom, SparseMatlab, Matlab, Frame, Nexus, Reading)
_DEFAULTS = (Reading, AnnData, TenX, Loom, Nexus)
_MATRIX = (True,) * 5  # the highest rank
_LISTED = 20


def interpret(store: Store, node: Node) -> Reading | None:
    """None for a group that is no more than a group."""
    return next((kind(store, node) for kind in _CONVENTIONS if kind.claims(store, node)), None)


def readings(store: Store) -> Iterator[Reading]:
    """Every array, sparse matrix and data frame, and every member that cannot be opened."""
    nodes = store.walk(lambda group: group.name not in INTERNAL_GROUPS and interpret(store, group) is None)
    return filter(None, (interpret(store, node) for node in nodes))


def choose(store: Store, dataset: str | None, how: str = _WITH_DATASET) -> Reading:
    """The member that is named, or else the one obvious choice. `how` tells a user the way to name one."""
    if dataset is not None:
        return _named(store, dataset, how)
    for path in chain([store.main], (kind.default(store) for kind in _DEFAULTS)):
        if path is not None and (node := store.node(path)) and (reading := interpret(store, node)):
            return reading
    return _obvious(store, list(readings(store)), how)


def _named(store: Store, dataset: str, how: str) -> Reading:
    node = store.node(dataset)
    if node and (reading := interpret(store, node)):
        return reading
    found = list(readings(store))
    if node and (inside := [reading for reading in found if reading.node.path.startswith(f"{node.path}/".lstrip("/"))]):
        raise InputError(f"{store.title(node.path)} is a group. Choose one of its arrays {how}: {_menu(inside)}.")
    namesakes = [reading for reading in found if reading.node.path.endswith(f"/{join(dataset)}")]
    if len(namesakes) == 1 and not dataset.startswith("/"):
        return namesakes[0]
    if len(found) == 1 and not found[0].node.path:
        raise InputError(
            f"{store.name} is a single array, with no dataset {dataset!r}. Drop {how.removeprefix('with ')}."
        )
    menu = _menu(namesakes or found) or "none was found"
    raise InputError(f"{store.name} has no dataset {dataset!r}. Choose one {how}: {menu}.")


def _obvious(store: Store, found: list[Reading], how: str) -> Reading:
    if not found:
        raise InputError(f"No arrays were found in {store.name}. Check the path, or name one {how}.")
    auxiliary = {path for reading in found if not reading.node.problem for path in reading.auxiliaries()}
    ranks = [_rank(reading, auxiliary) for reading in found]
    top = max(ranks)
    best = _fullest([reading for reading, rank in zip(found, ranks, strict=True) if rank == top])
    if len({reading.node.identity or reading.node.path for reading in best}) > 1:
        raise InputError(f"{store.name} holds several arrays. Choose one {how}: {_menu(best)}.")
    if top < _MATRIX and (broken := next((reading for reading in found if reading.node.problem), None)):
        return broken  # the data may well be the member that cannot be opened
    return best[0]


def _fullest(found: list[Reading]) -> list[Reading]:
    """A variable alone, if each of the others lies along only some of its named dimensions, as masks and areas do."""
    if any(reading.node.problem or reading.convention not in ("CF", "plain") for reading in found):
        return found
    names = [{dimension.name for dimension in reading.dimensions()} for reading in found]
    most = max(names, key=len)
    alone = "" not in most and sum(not each < most for each in names) == 1
    return [found[names.index(most)]] if alone else found


def _rank(reading: Reading, auxiliary: set[str]) -> tuple[bool, ...]:
    """Data before coordinates, numbers before text, matrices before vectors before single values."""
    try:
        numeric = not reading.problem or "complex" in reading.problem
        long_axes = sum(size != 1 for size in reading.shape)
        return numeric, reading.node.path not in auxiliary, long_axes > 1, long_axes > 0, len(reading.shape) > 1
    except InputError:
        return _MATRIX  # a damaged sparse matrix or frame


def _menu(found: list[Reading]) -> str:
    ordered = sorted(found, key=lambda reading: _rank(reading, set()), reverse=True)
    return listed(map(_entry, ordered), _LISTED)


def _entry(reading: Reading) -> str:
    try:
        sizes = " x ".join(map(str, reading.shape))
    except InputError:
        sizes = ""
    return printable(reading.node.path) + (f" ({sizes})" if sizes else "")
