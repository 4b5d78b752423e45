"""The arrays in which an HDF5 file or a Zarr store keeps the fields of an output."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from emstream.outputs.containers.interface import Attrs
from emstream.outputs.containers.labels import Names
from emstream.outputs.rows.fields import Field
from emstream.sources.annotations import Metadata
from emstream.sources.layout import Layout

_EVERY_COLUMN = slice(None)


@dataclass(frozen=True, eq=False)
class FieldArray:
    """Some columns of a field, folded into the axes of `layout`, whose attributes are the array's."""

    name: str
    field: Field
    layout: Layout
    columns: slice
    flattened: bool = False  # whether its first axis stands for several sample axes


def field_arrays(
    fields: Sequence[Field], source: Layout, original: Metadata | None, maps: bool = True
) -> list[FieldArray]:
    """With the metadata of the `original`, the arrays take the names and attributes of the input's variables."""
    arrays: list[FieldArray] = []
    for field in fields:
        arrays += _variables(field, source, original) if field.like_input else _per_sample(field, source, maps)
    names = Names()
    return [replace(array, name=names.take(array.name)) for array in arrays]


def _variables(field: Field, source: Layout, original: Metadata | None) -> Iterator[FieldArray]:
    """A field of the input's shape: one array, or one for each variable on its own grid."""
    if not source.variables:
        attrs: Attrs = source.attrs if original is None else {**original.attrs, **source.attrs}
        name = field.name if original is None else _named_after(source.name or "data", field)
        yield FieldArray(name, field, replace(source, attrs=field.attrs_of(attrs)), _EVERY_COLUMN)
    for variable in source.variables:
        layout = Layout.of(source.samples, variable.features)
        name = f"{field.name}_{variable.name}" if original is None else _named_after(variable.name, field)
        own = None if original is None else original.variables.get(variable.name)
        attrs = variable.attrs if own is None else {**own.attrs, **variable.attrs}
        described = {**field.attrs_of(attrs), **_grid_mapping(attrs)}
        yield FieldArray(name, field, replace(layout, attrs=described), variable.columns)


def _grid_mapping(attrs: Attrs) -> Attrs:
    """Which of the file's mappings is a variable's own, whatever becomes of its other attributes."""
    return {"grid_mapping": attrs.get("grid_mapping", "")}


def _named_after(variable: str, field: Field) -> str:
    name = variable.rsplit("/", 1)[-1]
    return name if field.name == "data" else f"{name}_{field.name}"


def _per_sample(field: Field, source: Layout, maps: bool) -> Iterator[FieldArray]:
    """A row for each sample; and for samples that lie on several axes, such as an image's pixels, a map as well."""
    layout = replace(field.layout(source), scalars=source.scalars)
    yield FieldArray(field.name, field, layout, _EVERY_COLUMN, flattened=len(source.samples) != 1)
    if maps and len(source.samples) > 1:
        folded = replace(Layout.of(source.samples, layout.features), scalars=source.scalars)
        yield FieldArray(f"{field.name}_map", field, folded, _EVERY_COLUMN)
