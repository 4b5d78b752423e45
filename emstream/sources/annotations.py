"""What a store says about its data besides the axes: what an output needs in order to stand in for the input."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from emstream.arrays import Array, Vector

Role = Literal["coordinate", "bounds", "grid_mapping", "column"]

# Among a table's file attributes: the names of all its columns in order, and whether its labels are a pandas index.
COLUMN_ORDER, HAS_INDEX = "_column_order", "_has_index"


@dataclass(frozen=True, eq=False)
class Annotation:
    """An array beside the data, read only on demand. It follows the data through selections and joins.

    A "column" belongs to the table that describes one axis, such as AnnData's obs or var.
    """

    name: str
    axes: tuple[str, ...]  # the layout's, by name, and then any of its own, such as the two ends of an interval
    shape: tuple[int, ...]
    values: Vector  # flattened in C order
    attrs: Mapping[str, Any] = field(default_factory=dict)
    role: Role = "coordinate"
    describes: str | None = None  # the axis or coordinate whose bounds these are
    categories: Array | None = None  # of a categorical column, in their order; `values` holds names, not codes


@dataclass(frozen=True, eq=False)
class Metadata:
    attrs: Mapping[str, Any] = field(default_factory=dict)  # all of the variable's, as they are stored
    file_attrs: Mapping[str, Any] = field(default_factory=dict)
    annotations: tuple[Annotation, ...] = ()
    variables: Mapping[str, "Metadata"] = field(default_factory=dict)  # each one's own, if several lie side by side

    @classmethod
    def of_table(
        cls, others: Iterable[tuple[str, Vector, Mapping[str, Any]]], rows: str, order: Sequence[str], has_index: bool
    ) -> "Metadata":
        """`others` has the name, values and attributes of each column that is neither data nor a label."""
        columns = (Annotation(name, (rows,), (len(values),), values, attrs, "column") for name, values, attrs in others)
        return cls({}, {COLUMN_ORDER: tuple(order), HAS_INDEX: has_index}, tuple(columns))
