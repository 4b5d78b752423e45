"""An AnnData object, in memory or backed by its file: one of its matrices, with `obs` and `var` beside it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emstream.arrays import Vector
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.annotations import Annotation, Metadata
from emstream.sources.grid import Grid
from emstream.sources.layout import Axis, Coordinate, Labelled, Layout
from emstream.sources.objects.label_values import labelled_axis
from emstream.sources.objects.values import plain_values
from emstream.sources.source import Source, SourceView
from emstream.text import listed

_GENE_IDS = "gene_ids"  # the column in which scanpy keeps what tells genes of one name apart


class AnnDataSource(SourceView):
    """The tables are the object's, not its file's, so columns that were added since it was read count."""

    def __init__(self, data: Any, options: ReadOptions, open_matrix: Callable[[Any, ReadOptions], Source]) -> None:
        path = (options.array_name or "X").strip("/")
        matrix, genes = _matrix(data, path)
        super().__init__(open_matrix(matrix, replace(options, dataset=None, sample_axes=None)))
        if options.sample_axes is not None:
            raise InputError(f"The samples of an AnnData object are its cells, or its genes with {named('transpose')}.")
        self.name, self.format = f"{path} of the AnnData object", "AnnData"
        self._tables = {"obs": data.obs} if genes is None else {"obs": data.obs, "var": genes}
        self._layout = self._labelled(self.viewed.layout)

    @property
    def layout(self) -> Layout:
        return self._layout

    def as_grid(self) -> Grid | None:
        return self.viewed.as_grid()

    def grid_in_own_order(self) -> Grid | None:
        return self.viewed.grid_in_own_order()

    def companion(self, name: str) -> Vector | None:
        """A column by its name, or as `obs/NAME` or `var/NAME`."""
        for axis, table in zip(self._layout.axes, self._tables.values(), strict=False):
            column = name if name in table.columns else name.strip("/").removeprefix(f"{axis.name}/")
            if column in table.columns:
                return Labelled(plain_values(table[column]), (axis,))
        return None

    def metadata(self) -> Metadata:
        columns = (_column(table[name], str(name), axis) for axis, table in self._tables.items() for name in table)
        return Metadata(annotations=tuple(columns))

    def _labelled(self, layout: Layout) -> Layout:
        axes = [Axis(name, len(table), plain_values(table.index)) for name, table in self._tables.items()]
        genes = self._tables.get("var")
        coordinates: tuple[Coordinate, ...] = ()
        if genes is not None and _GENE_IDS in genes and layout.sample_axes == (0,):
            coordinates = (Coordinate(_GENE_IDS, ("var",), plain_values(genes[_GENE_IDS])),)
        return replace(layout, axes=(*axes, *layout.axes[len(axes) :]), coordinates=coordinates)


def _matrix(data: Any, path: str) -> tuple[Any, Any]:
    """The matrix at a path as in an .h5ad file, or the layer of that name; and the table of its columns, if any."""
    folder, _, name = path.rpartition("/")
    if path == "X" and (matrix := _x_of(data)) is not None:
        return matrix, data.var
    if path in ("raw/X", "raw") and data.raw is not None:
        return data.raw.X, data.raw.var
    if folder in ("layers", "") and name in data.layers:
        return data.layers[name], data.var
    if folder in ("obsm", "") and name in data.obsm:
        return data.obsm[name], None
    present = [f"{group}/{key}" for group in ("layers", "obsm") for key in getattr(data, group) if key is not None]
    if data.raw is not None:
        present.insert(0, "raw/X")
    if path != "X":
        present.insert(0, "X")
    raise InputError(
        f"The AnnData object has no {path}. Choose with {named('dataset')} among: {listed(present) or 'none'}."
    )


def _x_of(data: Any) -> Any:
    try:
        return data.X
    except KeyError:  # backed by a file without one
        return None


def _column(values: Any, name: str, axis: str) -> Annotation:
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = plain_values(values.cat.categories)
        names = np.append(categories.astype(str), "")[values.cat.codes.to_numpy()]
        attrs = {"ordered": values.cat.ordered}
        return Annotation(name, (axis,), names.shape, names, attrs, "column", categories=categories)
    typed = labelled_axis(name, values)
    assert typed.labels is not None
    attrs = dict(typed.attrs)
    if values.dtype.kind in "biu" and not isinstance(values.dtype, np.dtype):
        attrs["_encoding"] = "nullable-boolean" if values.dtype.kind == "b" else "nullable-integer"
    return Annotation(name, (axis,), (typed.size,), typed.labels, attrs, "column")
