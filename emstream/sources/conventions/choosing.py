"""Which convention a member follows, and which member is a store's data."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.conventions.cf import roles
from emstream.sources.conventions.genotypes import Plink, VcfZarr
from emstream.sources.conventions.images import HyperSpy, OmeZarr, Tiff
from emstream.sources.conventions.matlab import INTERNAL_GROUPS, Matlab, SparseMatlab
from emstream.sources.conventions.nexus import Nexus
from emstream.sources.conventions.pandas_frames import Frame
from emstream.sources.conventions.reading import Reading
from emstream.sources.conventions.single_cell import AnnData, Loom, SparseAnnData, TenX
from emstream.sources.conventions.sparse_groups import SparseGroup
from emstream.sources.stores.store import Dimension, Node, Store, join
from emstream.text import listed, printable

_WITH_DATASET = f"with {named('dataset')}"

# The first that claims a member reads it.
_CONVENTIONS = (
    Plink, Tiff, VcfZarr, OmeZarr, HyperSpy, SparseAnnData, AnnData, SparseGroup, TenX, Loom, SparseMatlab, Matlab,
    Frame, Nexus, Reading,
)  # fmt: skip
_DEFAULTS = (Reading, AnnData, TenX, Loom, OmeZarr, VcfZarr, HyperSpy, Nexus)
_LISTED = 20


class _Rank(NamedTuple):
    """How much a member looks like the data. Earlier fields weigh more."""

    numeric: bool = True
    unreferenced: bool = True  # no other variable names it as its coordinate, bounds or flag
    matrix: bool = True
    vector: bool = True
    several_axes: bool = True


class Catalogue:
    """The members of a store, or of the group `within` it, as these options read them."""

    def __init__(self, store: Store, options: ReadOptions, within: str = "") -> None:
        self._store = store
        self._options = options
        self._within = join(within)
        self._released = options.conventions == "0.1"

    def interpret(self, node: Node) -> Reading | None:
        """None for a group that is no more than a group."""
        for kind in filter(self._knows, _CONVENTIONS):
            if kind.claims(self._store, node):
                return kind(self._store, node, self._options)
        return None

    def readings(self) -> Iterator[Reading]:
        """Every array, sparse matrix and data frame, and every member that cannot be opened."""
        nodes = self._store.walk(self._is_plain_group, self._within)
        return filter(None, map(self.interpret, nodes))

    def choose(self, dataset: str | None, how: str = _WITH_DATASET) -> Reading:
        """The member that is named, or else the one obvious choice. `how` tells a user the way to name one."""
        if dataset is not None:
            return self._named(dataset, how)
        return self._default(self._within) or self._obvious(list(self.readings()), how)

    def _default(self, group: str) -> Reading | None:
        """The member that the location points at, or that a convention names as the group's data."""
        root = self._store.node(group) or Node(group)
        defaults = (kind.default(self._store, root) for kind in filter(self._knows, _DEFAULTS))
        for path in chain([self._store.main, group or None], defaults):
            node = self._store.node(path) if path is not None and _is_inside(path, group) else None
            if node and (reading := self.interpret(node)):
                return reading
        return None

    def _knows(self, kind: type[Reading]) -> bool:
        return kind.since_first_release or not self._released

    def _is_plain_group(self, group: Node) -> bool:
        return group.name not in INTERNAL_GROUPS and self.interpret(group) is None

    def _named(self, dataset: str, how: str) -> Reading:
        store = self._store
        node = store.node(dataset) if dataset.startswith("/") else store.node(self._within, dataset)
        if node and (reading := self.interpret(node) or self._default(node.path)):
            return reading
        found = list(self.readings())
        if node and (inside := [reading for reading in found if _is_inside(reading.node.path, node.path)]):
            raise InputError(f"{store.title(node.path)} is a group. Choose one of its arrays {how}: {_menu(inside)}.")
        namesakes = [reading for reading in found if reading.node.shown.endswith(f"/{join(dataset)}")]
        if len(namesakes) == 1 and not dataset.startswith("/"):
            return namesakes[0]
        if len(found) == 1 and not found[0].node.path:
            raise InputError(
                f"{store.name} is a single array, with no dataset {dataset!r}. Drop {how.removeprefix('with ')}."
            )
        menu = _menu(namesakes or found) or "none was found"
        raise InputError(f"{store.name} has no dataset {dataset!r}. Choose one {how}: {menu}.")

    def _obvious(self, found: list[Reading], how: str) -> Reading:
        if not found:
            raise InputError(f"No arrays were found in {self._store.name}. Check the path, or name one {how}.")
        auxiliary = {path for reading in found if not reading.node.problem for path in reading.auxiliaries()}
        ranks = [_rank(reading, auxiliary) for reading in found]
        top = max(ranks)
        best = [reading for reading, rank in zip(found, ranks, strict=True) if rank == top]
        if not self._released:
            best = _without_supporting(best)
        fullest = _fullest(best)
        if fullest and (self._released or _only_one_that_varies(fullest, best)):
            best = [fullest]
        if len({reading.node.identity or reading.node.path for reading in best}) > 1:
            raise InputError(f"{self._store.name} holds several arrays. Choose one {how}: {_menu(best)}.")
        if top < _Rank() and (broken := next((reading for reading in found if reading.node.problem), None)):
            return broken  # the data may well be the member that cannot be opened
        return best[0]


def _is_inside(path: str, group: str) -> bool:
    return not group or f"{join(path)}/".startswith(f"{group}/")


def _without_supporting(found: list[Reading]) -> list[Reading]:
    """Flags, masks and areas go, unless one runs along a dimension that no measurement has: it may be the data."""
    if len(found) < 2 or not _are_variables(found):
        return found
    supporting = [reading for reading in found if reading.shape and roles.is_supporting(reading.node)]
    measured = {each.name for reading in found if reading not in supporting for each in reading.dimensions()}
    return [reading for reading in found if reading not in supporting or reading.dimensions()[0].name not in measured]


def _are_variables(found: list[Reading]) -> bool:
    return all(not reading.node.problem and reading.convention in ("CF", "plain") for reading in found)


def _fullest(found: list[Reading]) -> Reading | None:
    """The variable of which each of the others has only some of the named dimensions."""
    if not _are_variables(found):
        return None
    names = [{dimension.name for dimension in reading.dimensions()} for reading in found]
    most = max(names, key=len)
    alone = "" not in most and sum(not each < most for each in names) == 1
    return found[names.index(most)] if alone else None


def _only_one_that_varies(fullest: Reading, found: list[Reading]) -> bool:
    """Whether the others are the same for every sample, as masks and areas are, and none is better described."""
    samples = fullest.dimensions()[0].name if fullest.shape else None
    for other in found:
        if other is fullest:
            continue
        varies = any(each.name == samples or _is_time(other.store, each) for each in other.dimensions())
        if varies or (other.node.text("standard_name") and not roles.is_quantity(fullest.node)):
            return False
    return True


def _is_time(store: Store, dimension: Dimension) -> bool:
    coordinate = store.node(dimension.labels) if dimension.labels else None
    return dimension.name.lower() == "time" or bool(coordinate and " since " in coordinate.text("units"))


def _rank(reading: Reading, auxiliary: set[str]) -> _Rank:
    try:
        long_axes = sum(size != 1 for size in reading.shape)
        return _Rank(
            numeric=not reading.problem or "complex" in reading.problem,
            unreferenced=reading.node.path not in auxiliary,
            matrix=long_axes > 1,
            vector=long_axes > 0,
            several_axes=len(reading.shape) > 1,
        )
    except InputError:
        return _Rank()  # a damaged sparse matrix or frame


def _menu(found: list[Reading]) -> str:
    ordered = sorted(found, key=lambda reading: _rank(reading, set()), reverse=True)
    return listed(map(_entry, ordered), _LISTED)


def _entry(reading: Reading) -> str:
    try:
        sizes = " x ".join(map(str, reading.shape))
    except InputError:
        sizes = ""
    return printable(reading.node.shown) + (f" ({sizes})" if sizes else "")
