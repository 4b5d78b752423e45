"""How CF variables refer to one another, and which of them only describe the data."""

import posixpath
from collections.abc import Iterator

from emstream.sources.stores.store import Node, Store

_POINTERS = (
    "coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables", "formula_terms",
)  # fmt: skip
_SUPPORTING_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings", "cf_role", "grid_mapping_name")
_SUPPORTING_NAMES = (
    "latitude", "longitude", "time", "cell_area", "cell_thickness", "_binary_mask", "status_flag", "quality_flag",
    " standard_error", " number_of_observations", " detection_minimum",
)  # fmt: skip


def ancestors(group: str) -> Iterator[str]:
    """The group, and each above it up to the root."""
    while group:
        yield group
        group = posixpath.dirname(group)
    yield ""


def find(store: Store, variable: Node, reference: str) -> Node | None:
    """A reference is an absolute path, a relative one, or a bare name in the nearest group above that has it."""
    if "/" in reference:
        return store.node(reference) if reference.startswith("/") else store.node(variable.parent, reference)
    return next(filter(None, (store.node(group, reference) for group in ancestors(variable.parent))), None)


def referred(store: Store, variable: Node, attribute: str) -> list[Node]:
    """The variables that an attribute names. A word before a colon is a key, but in a grid mapping a name."""
    words = variable.text(attribute).split()
    keys = [word.removesuffix(":") for word in words if word.endswith(":")]
    names = keys if keys and attribute == "grid_mapping" else [word for word in words if not word.endswith(":")]
    return [node for name in dict.fromkeys(names) if (node := find(store, variable, name))]


def described_by(store: Store, variable: Node) -> set[str]:
    """The paths of the coordinates, bounds, measures and flags that a variable names."""
    return {node.path for attribute in _POINTERS for node in referred(store, variable, attribute)} - {variable.path}


def is_supporting(variable: Node) -> bool:
    """Whether its own attributes call it a flag, a mask, an area, a place or a time."""
    standard_name = variable.text("standard_name")
    units = variable.text("units")
    return (
        (any(key in variable.attrs for key in _SUPPORTING_ATTRIBUTES) and not standard_name and units in ("", "1"))
        or any(
            standard_name == name or (name[0] in "_ " and standard_name.endswith(name)) for name in _SUPPORTING_NAMES
        )
        or units in ("degrees_north", "degrees_east")
        or " since " in units
    )


def is_quantity(variable: Node) -> bool:
    """Whether it says what it measures."""
    return bool(variable.text("standard_name") or variable.text("units"))
