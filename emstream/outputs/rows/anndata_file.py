"""An AnnData file (.h5ad) with scanpy's names for a PCA, written as the blocks come and without anndata itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emstream.arrays import Array, Vector
from emstream.engine.blocks import split
from emstream.models.model import Model
from emstream.outputs.containers.hdf5_group import Writer
from emstream.outputs.containers.interface import TEXT, StoredArray, storable
from emstream.outputs.containers.labels import LABEL_ROWS, stored_type, to_stored
from emstream.outputs.rows.columns import (
    AsText,
    Column,
    Positions,
    along_rows,
    as_column,
    axis_labels,
    column_names,
    coordinate_labels,
    distinct,
    rows_at_once,
)
from emstream.outputs.rows.fields import Field
from emstream.sources.annotations import Annotation, Metadata
from emstream.sources.layout import Axis, Features, Layout

ROOT_ATTRS = {"encoding-type": "anndata", "encoding-version": "0.1.0"}
_INDEX = "_index"
_NULLABLE = {"nullable-integer": np.int64, "nullable-boolean": np.bool_}
_VERSIONS = dict.fromkeys(("dict", *_NULLABLE), "0.1.0")  # of AnnData's encodings; the others here are at 0.2.0


def path_of(field: Field) -> str:
    """Where AnnData keeps such an array."""
    if field.like_input:
        return "X" if field.name == "data" else f"layers/{field.name}"
    if field.features is None or not field.features.axes:
        return f"obs/{field.name}"
    return "obsm/X_pca" if field.name == "scores" else f"obsm/{field.name}"


def shape_of(field: Field, source: Layout) -> tuple[int, ...]:
    is_column = path_of(field).startswith("obs/")
    return (source.n_samples,) if is_column else (source.n_samples, field.layout(source).n_features)


class AnnDataFile:
    """Stores all but the fields themselves, for which it makes empty `arrays`."""

    def __init__(
        self, file: Writer, fields: Sequence[Field], source: Layout, metadata: Metadata, model: Model | None
    ) -> None:
        self._file = file
        for name in ("layers", "obsm", "obsp", "uns", "varm", "varp"):
            file.add_group(name, _encoding("dict"))
        columns = [each for each in metadata.annotations if each.role == "column"]
        own_columns = [field.name for field in fields if path_of(field).startswith("obs/")]
        self._frame("obs", _describe_samples(source, columns), own_columns)
        self._frame("var", _describe_features(source.features, columns, model), [])
        self.arrays = {field.name: self._field(field, source) for field in fields}
        if model is not None and not model.is_mixture and "scores" in self.arrays:
            self._pca(model)

    def _field(self, field: Field, source: Layout) -> StoredArray:
        return self._array(path_of(field), shape_of(field, source), np.dtype(field.dtype))

    def _pca(self, model: Model) -> None:
        axes, variance, ratio = model.components[0], model.explained_variance[0], model.explained_variance_ratio[0]
        if model.rotation:  # the scores are those of the rotated loadings
            squares = (model.loadings[0] ** 2).sum(axis=1)
            axes = model.loadings[0] / np.sqrt(np.where(squares > 0, squares, 1))[:, None]
            rotated = squares if model.rotated_variance is None else model.rotated_variance[0]
            variance, ratio = rotated, rotated * ratio.sum() / variance.sum()
        self._whole("varm/PCs", axes.T)
        for name in ("uns/pca", "uns/pca/params"):
            self._file.add_group(name, _encoding("dict"))
        self._whole("uns/pca/variance", variance)
        self._whole("uns/pca/variance_ratio", ratio)
        self._scalar("uns/pca/params/zero_center", model.center)
        self._scalar("uns/pca/params/use_highly_variable", _highly_variable(model) is not None)
        if _highly_variable(model) is not None:
            self._scalar("uns/pca/params/mask_var", "highly_variable")

    def _frame(self, group: str, frame: "_Frame", reserved: Sequence[str]) -> None:
        """The `reserved` columns are added later, and replace the input's of the same name."""
        columns = [column for column in frame.columns if column.name not in reserved]
        wanted = [storable(column.name).replace("/", "_").strip(".") or "column" for column in columns]
        names = distinct([_INDEX, *reserved, *wanted])[1 + len(reserved) :]
        order = np.array([*names, *reserved], TEXT)
        self._file.add_group(group, {**_encoding("dataframe"), _INDEX: _INDEX, "column-order": order})
        self._vector(f"{group}/{_INDEX}", AsText(frame.index))
        for name, column in zip(names, columns, strict=True):
            given = frame.given.get(column.name)
            if given and given.categories is not None:
                self._categorical(f"{group}/{name}", column.values, given)
            elif given and given.attrs.get("_encoding") in _NULLABLE and column.values[0:1].dtype.kind in "biuf":
                self._nullable(f"{group}/{name}", column.values, given.attrs["_encoding"])
            else:
                self._vector(f"{group}/{name}", column.values)

    def _categorical(self, path: str, names: Vector, column: Annotation) -> None:
        categories = np.asarray(column.categories)
        self._file.add_group(path, {**_encoding("categorical"), "ordered": bool(column.attrs.get("ordered"))})
        self._vector(f"{path}/categories", categories)
        self._vector(f"{path}/codes", _Codes(names, {name: code for code, name in enumerate(categories.astype(str))}))

    def _nullable(self, path: str, values: Vector, encoding: str) -> None:
        self._file.add_group(path, _encoding(encoding))
        whole = values[:]
        missing = np.isnan(whole)
        self._whole(f"{path}/values", np.where(missing, 0, whole).astype(_NULLABLE[encoding]))
        self._whole(f"{path}/mask", missing)

    def _vector(self, path: str, values: Vector) -> None:
        if values[0:1].dtype.kind in "Mm":  # AnnData has no type for times
            values = AsText(values)
        array = self._array(path, (len(values),), values[0:1].dtype)
        for span in split(slice(0, len(values)), rows_at_once([values], LABEL_ROWS)):
            block = values[span]
            array[(span,)] = block if block.dtype == bool else to_stored(block)

    def _whole(self, path: str, values: Array) -> None:
        self._array(path, values.shape, values.dtype)[tuple(slice(0, size) for size in values.shape)] = values

    def _scalar(self, path: str, value: str | bool) -> None:
        is_text = isinstance(value, str)
        values = np.array(value, TEXT if is_text else bool)
        self._file.add(path, (), values.dtype, _encoding("string" if is_text else "numeric-scalar"))[()] = values

    def _array(self, path: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> StoredArray:
        stored = dtype if dtype.kind == "b" else stored_type(dtype)[0]
        return self._file.add(path, shape, stored, _encoding("string-array" if stored == TEXT else "array"))


def _encoding(kind: str) -> dict[str, str]:
    return {"encoding-type": kind, "encoding-version": _VERSIONS.get(kind, "0.2.0")}


@dataclass(frozen=True, eq=False)
class _Frame:
    index: Vector
    columns: list[Column]
    given: Mapping[str, Annotation]  # the input's own columns


def _frame_of(index: Vector, own: list[Column], coordinates: list[Axis], given: list[Annotation]) -> _Frame:
    """A coordinate that is also among the input's `own` columns is kept once."""
    names = {column.name for column in own}
    columns = [*own, *(as_column(axis) for axis in coordinates if axis.name not in names)]
    return _Frame(index, columns, {each.name: each for each in given})


def _describe_samples(source: Layout, columns: Sequence[Annotation]) -> _Frame:
    names = {axis.name for axis in source.samples}
    given = [each for each in columns if names.issuperset(each.axes)]
    labels = axis_labels(source)
    index: Vector = Positions(source.n_samples)
    if len(source.samples) == 1 and labels:
        index = as_column(labels[0]).values
        if index[0:1].dtype.kind not in "biuf":  # numbers are also a column, since an index is text
            labels = []
    own = [as_column(along_rows(each, source)) for each in given]
    return _frame_of(index, own, [*labels, *coordinate_labels(source)], given)


def _describe_features(features: Features, columns: Sequence[Annotation], model: Model | None) -> _Frame:
    axes = tuple(axis.name for axis in features.axes)
    given = [each for each in columns if each.axes == axes and len(each.values) == features.size]
    own = [Column(each.name, each.values) for each in given]
    if model is not None and (chosen := _highly_variable(model)) is not None:
        given = [each for each in given if each.name != "highly_variable"]
        own = [*(column for column in own if column.name != "highly_variable"), Column("highly_variable", chosen)]
    coordinates = [
        Axis(each.name, features.size, each.values.ravel(), each.attrs)
        for each in features.coordinates
        if each.axes == axes
    ]
    return _frame_of(np.array(column_names("feature", features), TEXT), own, coordinates, given)


def _highly_variable(model: Model) -> Array | None:
    """The features that took part, if the fit chose the most variable ones."""
    return model.gain > 0 if model.provenance.get("options", {}).get("top_variable") else None


@dataclass(frozen=True, eq=False)
class _Codes:
    """Each name's place among the categories, and -1 for a missing one."""

    names: Vector
    codes: Mapping[str, int]

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, span: slice, /) -> Array:
        present, places = np.unique(self.names[span].astype(str), return_inverse=True)
        return np.array([self.codes.get(name, -1) for name in present], np.int32)[places]
