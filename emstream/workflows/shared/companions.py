"""The arrays that go with the data (weights, masks and class labels), opened and checked."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array, Vector
from emstream.engine.blocks import split
from emstream.engine.dataset import Dataset
from emstream.engine.preprocessing import Preprocessing
from emstream.errors import InputError
from emstream.options import FitOptions, ReadOptions, named
from emstream.sources.matching import without_columns
from emstream.sources.source import Source
from emstream.sources.vectors import coslat, open_vector
from emstream.text import listed

MOST_CLASSES = 10_000
_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Inputs:
    dataset: Dataset
    feature_weight: Array | None  # of all the source's columns
    classes: Array | None

    def digest(self) -> str:
        dataset, digest = self.dataset, hashlib.sha256()
        for vector in (dataset.weights, dataset.labels, self.feature_weight, dataset.preprocessing.feature_mask):
            digest.update(b"|")
            for values in () if vector is None else _blocks(vector):
                digest.update(values.astype(np.float64).tobytes())
        return digest.hexdigest()


def gather(source: Source, options: FitOptions, read: ReadOptions, classes: Array | None = None) -> Inputs:
    """`classes` are those of an earlier model; otherwise they are the labels that occur."""
    columns = [spec for spec in (options.sample_weight, options.labels) if isinstance(spec, str)]
    source = without_columns(source, columns)
    weights = _open(options.sample_weight, source, 0, named("sample_weight"), read)
    labels = _open(options.labels, source, 0, named("labels"), read)
    if labels is not None:
        classes = _classes_in(labels, weights) if classes is None else classes
        labels = ClassNumbers(labels, classes, weights)
    preprocessing = Preprocessing(
        options.missing_value, options.normalize_total, options.log1p, _feature_mask(options, source, read)
    )
    dataset = Dataset(source, preprocessing, weights, labels, forbid_gaps=options.missing == "error")
    return Inputs(dataset, _feature_weight(options, source, read), classes)


def files_named(options: FitOptions) -> list[str]:
    """The files that the ARRAY options may stand for."""
    specs = (options.sample_weight, options.feature_weight, options.feature_mask, options.labels)
    names = [os.fspath(spec) for spec in specs if isinstance(spec, str | os.PathLike)]
    return [path for name in names for path in {name, name.rpartition(":")[0]} if os.path.exists(path)]


def _open(spec: object, source: Source, axis: int, flag: str, read: ReadOptions) -> Vector | None:
    return None if spec is None else open_vector(spec, source, source.shape[axis], flag, read)


def _feature_weight(options: FitOptions, source: Source, read: ReadOptions) -> Array | None:
    if isinstance(options.feature_weight, str) and options.feature_weight == "coslat":
        return coslat(source.layout.features)
    return _per_feature(options.feature_weight, source, named("feature_weight"), read)


def _feature_mask(options: FitOptions, source: Source, read: ReadOptions) -> Array | None:
    values = _per_feature(options.feature_mask, source, named("feature_mask"), read)
    if values is not None and not np.isin(values, (0, 1)).all():
        raise InputError(
            f"{named('feature_mask')} must be true or 1 for each feature to keep, and false or 0 for the others."
        )
    return None if values is None else values > 0


def _per_feature(spec: object, source: Source, flag: str, read: ReadOptions) -> Array | None:
    if (vector := _open(spec, source, 1, flag, read)) is None:
        return None
    values = np.array(vector[0 : len(vector)], np.float64)
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        raise InputError(
            f"{flag} is {values[bad[0]]} for column {source.layout.features.describe(int(bad[0]))}. "
            "It must be finite and not negative; use 0 to leave a feature out."
        )
    if not values.any():
        raise InputError(f"{flag} is zero for every feature, so there is nothing to fit. Keep at least one.")
    return values


def _blocks(vector: Vector) -> Iterator[Array]:
    return (np.asarray(vector[span]) for span in split(slice(0, len(vector)), _AT_ONCE))


def _plain(labels: Array) -> Array:
    return np.array(labels.tolist(), str) if labels.dtype.kind in "OST" else labels


def _counts(labels: Array, weights: Vector | None, span: slice) -> Array:
    """Which rows have a label, and weight."""
    labelled: Array = labels != "" if labels.dtype.kind == "U" else labels == labels
    return labelled if weights is None else labelled & (np.asarray(weights[span]) != 0)


def _classes_in(labels: Vector, weights: Vector | None) -> Array:
    classes = _plain(np.asarray(labels[0:1]))[:0]
    for span in split(slice(0, len(labels)), _AT_ONCE):
        values = _plain(np.asarray(labels[span]))
        classes = np.union1d(classes, values[_counts(values, weights, span)])
        if len(classes) > MOST_CLASSES or (classes.dtype.kind == "f" and (classes != np.round(classes)).any()):
            raise InputError(
                f"{named('labels')} looks continuous: "
                f"it holds fractions, or more than {MOST_CLASSES:,} different values. "
                "Give each row's class, as a whole number or a name."
            )
    if not len(classes):
        raise InputError(
            f"Every row lacks a label or has a weight of zero, so there is nothing to fit. Check {named('labels')}."
        )
    return classes


@dataclass(frozen=True, eq=False)
class ClassNumbers:
    """Each row's place among the classes; -1 for a row without a label."""

    labels: Vector
    classes: Array
    weights: Vector | None

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, span: slice, /) -> Array:
        labels = _plain(np.asarray(self.labels[span]))
        counts, order = _counts(labels, self.weights, span), np.argsort(self.classes)
        numbers = order[np.minimum(np.searchsorted(self.classes, labels, sorter=order), len(order) - 1)]
        if (unknown := labels[counts & (self.classes[numbers] != labels)]).size:
            raise InputError(
                f"The label {unknown[0].item()!r} is not one of the model's classes ({listed(self.classes)}). "
                "Fit a new model to add a class."
            )
        return np.where(counts, numbers, -1)
