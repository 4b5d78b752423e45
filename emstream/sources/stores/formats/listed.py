"""A store whose few members are all known once it is open, such as a matrix with its labels in files beside it."""

import posixpath
from abc import abstractmethod
from collections.abc import Mapping

from emstream.arrays import Array
from emstream.sources.decoding.handle import Handle
from emstream.sources.grid import ArrayGrid, Grid
from emstream.sources.stores.store import Node, Store


class ListedStore(Store):
    """Bulk arrays are read from files. Labels are loaded whole when first needed, and are not pickled."""

    def __init__(self) -> None:
        super().__init__()
        self._labels: Handle[Mapping[str, Array]] = Handle()

    @property
    def labels(self) -> Mapping[str, Array]:
        return self._labels.get(self._load_labels)

    @abstractmethod
    def _load_labels(self) -> Mapping[str, Array]:
        """By their paths."""

    @abstractmethod
    def _bulk_nodes(self) -> Mapping[str, Node]:
        """By their paths."""

    @abstractmethod
    def _bulk_grid(self, node: Node) -> Grid: ...

    def members(self, group: str) -> list[str]:
        start = posixpath.join(group, "")
        paths = (*self._bulk_nodes(), *self.labels)
        return sorted({path.removeprefix(start).split("/")[0] for path in paths if path.startswith(start)})

    def _describe(self, path: str) -> Node | None:
        if node := self._bulk_nodes().get(path):
            return node
        if path in self.labels:
            return Node(path, {}, self.labels[path].shape, self.labels[path].dtype)
        return Node(path) if not path or self.members(path) else None

    def _grid(self, node: Node) -> Grid:
        return self._bulk_grid(node) if node.path in self._bulk_nodes() else ArrayGrid(self.labels[node.path])
