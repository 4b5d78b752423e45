"""NeXus: the signal of an NXdata group, with its axes."""

import re

from emstream.sources.conventions.reading import Reading
from emstream.sources.stores.store import MAX_DEPTH, Dimension, Node, Store, join

_SEARCHED_MEMBERS = 1000


class Nexus(Reading):
    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        group = store.node(node.parent) if node.is_array and node.path else None
        return bool(group and group.text("NX_class") == "NXdata" and _is_signal(group, node))

    @classmethod
    def default(cls, store: Store, root: Node) -> str | None:
        """Follows `default` attributes from the root, or else the only entry and its only NXdata group."""
        group: Node | None = root
        for _ in range(MAX_DEPTH):
            if group is None or not group.is_group:
                break
            if group.text("NX_class") == "NXdata":
                if signal := group.text("signal"):
                    return join(group.path, signal)
                return _only([node for node in _members(store, group) if _is_signal(group, node)])
            wanted = "NXdata" if group.path else "NXentry"
            named = store.node(group.path, group.text("default")) if group.text("default") else None
            path = named.path if named else _only([n for n in _members(store, group) if n.text("NX_class") == wanted])
            group = store.node(path) if path else None
        return None

    @property
    def convention(self) -> str:
        return "NeXus"

    def dimensions(self) -> list[Dimension]:
        group = self.store.node(self.node.parent)
        axes = (group.attrs.get("axes") if group else None) or self.node.text("axes")
        names = re.split("[:,]", axes) if isinstance(axes, str) else list(map(str, axes))
        if len(names) != len(self.shape):
            return super().dimensions()
        return [Dimension(name, join(self.node.parent, name)) if name.strip(".") else Dimension() for name in names]


def _is_signal(group: Node, node: Node) -> bool:
    return group.text("signal") == node.name or str(node.attrs.get("signal")) == "1"


def _members(store: Store, group: Node) -> list[Node]:
    names = store.members(group.path)
    return [node for name in names if len(names) <= _SEARCHED_MEMBERS and (node := store.node(group.path, name))]


def _only(nodes: list[Node]) -> str | None:
    return nodes[0].path if len(nodes) == 1 else None
