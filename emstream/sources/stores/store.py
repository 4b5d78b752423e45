"""What conventions know of any container: a tree of groups and arrays with attributes."""

import math
import posixpath
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.decoding.handle import Handle
from emstream.sources.grid import Grid, describe_chunks
from emstream.sources.layout import Box
from emstream.text import format_bytes, printable

MAX_DEPTH = 64  # groups within groups, and virtual datasets within virtual datasets
MAX_MEMBERS = 100_000  # searched when no dataset is named
MAX_CHUNK_BYTES = 2 * 2**30  # decoded

CHANNEL_NAMES = "channel_names"  # the attribute in which a store of images gives them

_CACHED_NODES = 256


class Unreadable:
    """Stands for an attribute that the library cannot convert. It stops only a read that needs it."""

    def __repr__(self) -> str:
        return "unreadable"


@dataclass(frozen=True)
class Node:
    """A group or an array. Text attributes are str; numeric ones are NumPy values or plain numbers."""

    path: str  # without a leading slash; the root is ""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    shape: tuple[int, ...] | None = None  # None for a group, and for a member that cannot be opened
    dtype: np.dtype[Any] = field(default_factory=lambda: np.dtype("V"))
    chunks: tuple[int, ...] | None = None
    compression: str | None = None
    problem: str | None = None  # why it cannot be read, as a phrase that follows its name
    identity: Hashable = None  # the same for two links to one object
    alias: str | None = None  # the name that users know, if the container stores it under another
    zero_may_be_gap: bool = False  # whether its _FillValue is only the container's own default of zero

    @property
    def is_array(self) -> bool:
        return self.shape is not None

    @property
    def is_group(self) -> bool:
        return self.shape is None and self.problem is None

    @property
    def name(self) -> str:
        return self.alias or posixpath.basename(self.path)

    @property
    def shown(self) -> str:
        return posixpath.join(self.parent, self.name)

    @property
    def parent(self) -> str:
        return posixpath.dirname(self.path)

    @property
    def description(self) -> str:
        return ", ".join(
            filter(None, (describe_chunks(self.chunks) if self.chunks else "contiguous", self.compression))
        )

    def text(self, attribute: str) -> str:
        value = self.attrs.get(attribute)
        return value if isinstance(value, str) else ""


class Dimension(NamedTuple):
    name: str = ""
    labels: str | None = None  # the path of the array that would label it


class Store(ABC):
    """Pickles as a description, and opens again wherever it is read."""

    name: str  # an absolute path, or a URL without credentials
    format: str
    main: str | None = None  # the array that the location itself points at
    memory: int | None = None  # the process's cap, for a format that cannot be read in parts
    netcdf = False  # whether unwritten cells hold NetCDF's default fill values

    def __init__(self) -> None:
        self._nodes: Handle[dict[str, Node | None]] = Handle()

    @abstractmethod
    def members(self, group: str) -> list[str]:
        """The names inside a group."""

    @abstractmethod
    def close(self) -> None:
        """Let go of every handle, those of its grids too."""

    @abstractmethod
    def _describe(self, path: str) -> Node | None: ...

    @abstractmethod
    def _grid(self, node: Node) -> Grid: ...

    def dimensions(self, node: Node) -> list[Dimension]:
        return [Dimension() for _ in node.shape or ()]

    def notices(self, node: Node) -> list[str]:
        return []

    def files(self) -> list[str]:
        """The paths or URLs that its grids read."""
        return [self.name]

    def values(self, node: Node, box: Box) -> Array:
        """Cells of any type, text and records too, in an array of their own."""
        return self.grid(node).read(box or (slice(0, 1),), Scratch(), "values")  # a single value is a grid of one

    def node(self, *parts: str) -> Node | None:
        path = join(*parts)
        nodes = self._nodes.get(dict)
        try:
            return nodes[path]
        except KeyError:
            if len(nodes) >= _CACHED_NODES:
                nodes.clear()
            node = nodes[path] = self._describe(path)
            return node

    def array(self, *parts: str) -> Node:
        """A member that a convention requires."""
        node = self.node(*parts)
        if node is None or node.is_group:
            raise InputError(f"{self.name} is incomplete: it has no array {join(*parts)!r}. Write it again.")
        return self.readable(node)

    def readable(self, node: Node) -> Node:
        if node.problem:
            raise InputError(f"{self.title(node.path)} {node.problem}.")
        if node.compression and (size := math.prod(node.chunks or ()) * node.dtype.itemsize) > MAX_CHUNK_BYTES:
            raise InputError(
                f"Each chunk of {self.title(node.path)} decodes to {format_bytes(size)}, and the limit is "
                f"{format_bytes(MAX_CHUNK_BYTES)}. Write it again in smaller chunks."
            )
        return node

    def grid(self, node: Node) -> Grid:
        return self._grid(self.readable(node))

    def in_hierarchy(self, node: Node) -> "Store | None":
        """The whole hierarchy, pointing at this member, if the store is only a group inside one."""
        return None

    def identify(self, path: str) -> str:
        """A member's path as it enters fingerprints."""
        return path

    def title(self, path: str) -> str:
        return printable(f"{self.name}:{path}" if path and path != self.main else self.name)

    def walk(self, enter: Callable[[Node], bool], top: str = "") -> Iterator[Node]:
        """Every member, inside the groups that `enter` accepts. A group is entered once, so link cycles end."""
        pending = [(top, 0)]
        seen = set()
        count = 0
        while pending:
            path, depth = pending.pop()
            if depth > MAX_DEPTH or count > MAX_MEMBERS:
                excess = (
                    f"groups nested over {MAX_DEPTH} deep" if depth > MAX_DEPTH else f"over {MAX_MEMBERS:,} members"
                )
                raise InputError(
                    f"{self.name} has {excess}, too much to search. Name the array with {named('dataset')}."
                )
            node = self.node(path) or Node(path, problem="is a link that leads nowhere. Restore its target")
            yield node
            if node.is_group and (node.identity or path) not in seen and enter(node):
                seen.add(node.identity or path)
                names = sorted(self.members(path), reverse=True)
                count += len(names)
                pending.extend((join(path, name), depth + 1) for name in names)


def join(*parts: str) -> str:
    """A member's path. It cannot climb out of the store."""
    return posixpath.normpath("/" + "/".join(parts).lstrip("/")).lstrip("/")


def absent_chunks(title: str, stored: int, expected: int, fill: object, exact: bool = True) -> list[str]:
    if stored >= expected:
        return []
    absent = f"{expected - stored:,}" if exact else f"About {expected - stored:,}"
    return [f"{absent} of the {expected:,} chunks of {title} were never written, and read as {fill}."]
