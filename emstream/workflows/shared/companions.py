"""The arrays that go with the data (weights, masks and class labels), opened and checked."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np

from emstream.arrays import Array, Vector
from emstream.engine.blocks import split
from emstream.engine.dataset import Dataset
from emstream.engine.preparation import Preparation, Step
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.options import FitOptions, ReadOptions, named, options_in
from emstream.options.values import ARRAY
from emstream.preparation.regression import covariates_in
from emstream.preparation.sequence import steps_asked_for
from emstream.sources.matching import without_columns
from emstream.sources.source import Source
from emstream.sources.vectors import coslat, open_vector
from emstream.text import listed

MOST_CLASSES = 10_000
_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Inputs:
    """Everything that a fit reads."""

    dataset: Dataset
    feature_weight: Array | None  # of all the source's columns
    classes: Array | None
    pending: tuple[Step, ...] = ()  # the steps from the first that must learn from the data
    unspecified: dict[str, Array] = field(default_factory=dict)  # by option: where its array is NaN

    def digest(self) -> str:
        """Of the arrays that go with the data."""
        dataset, digest = self.dataset, hashlib.sha256()
        steps = (*dataset.preparation.steps, *self.pending)
        vectors = [dataset.weights, dataset.labels, self.feature_weight, dataset.preparation.feature_mask]
        for vector in (*vectors, *self.unspecified.values(), *(each for step in steps for each in step.vectors)):
            digest.update(b"|")
            for values in () if vector is None else _blocks(vector):
                is_text = values.dtype.kind not in "biuf"
                digest.update(repr(values.tolist()).encode() if is_text else values.astype(np.float64).tobytes())
        return digest.hexdigest()

    def require_specified(self, feature_count: Array) -> None:
        """A weight or mask may be NaN only for a feature that is never observed, which a fit finds out."""
        for name, absent in self.unspecified.items():
            if len(faults := np.flatnonzero(absent & (feature_count > 0))):
                raise InputError(
                    f"{named(name)} is nan for column {self.dataset.source.layout.features.describe(int(faults[0]))}, "
                    "which has data. It must be finite and not negative; use 0 to leave a feature out."
                )


def gather(source: Source, options: FitOptions, read: ReadOptions, model: Model | None = None) -> Inputs:
    """With a model, its classes and its preparation hold; otherwise they come from the data and the options."""
    of_rows = (options.sample_weight, options.sample_mask, options.labels, *covariates_in(options.regress_out))
    source = without_columns(source, [spec for spec in of_rows if isinstance(spec, str)])
    weights, classes = _sample_weights(options, source, read), None if model is None else model.classes
    labels = _open(options.labels, source, 0, named("labels"), read)
    if labels is not None:
        classes = _classes_in(labels, weights) if classes is None else classes
        labels = ClassNumbers(labels, classes, weights)
    dataset = Dataset(source, weights=weights, labels=labels, forbid_gaps=options.missing == "error")
    if model is not None:
        dataset = replace(dataset, preparation=model.preparation.bound(source, read))
        return Inputs(dataset, model.feature_weight, classes)

    arrays = {
        "feature_weight": _feature_weight(options, source, read),
        "feature_mask": _feature_mask(options, source, read),
    }
    unspecified = {name: np.isnan(each) for name, each in arrays.items() if each is not None and np.isnan(each).any()}
    weight, mask = (None if each is None else np.nan_to_num(each, nan=1.0) for each in arrays.values())
    steps = steps_asked_for(options, source, read)
    ready = tuple(takewhile(lambda step: step.survey() is None, steps))
    dataset = replace(dataset, preparation=Preparation(ready, None if mask is None else mask > 0))
    return Inputs(dataset, weight, classes, steps[len(ready) :], unspecified)


def files_named(options: FitOptions) -> list[str]:
    """The files that the ARRAY options may stand for."""
    specs = [getattr(options, each.name) for each in options_in(options) if each.value is ARRAY]
    names = [
        os.fspath(spec) for spec in (*specs, *covariates_in(options.regress_out)) if isinstance(spec, str | os.PathLike)
    ]
    return [path for name in names for path in {name, name.rpartition(":")[0]} if os.path.exists(path)]


def _sample_weights(options: FitOptions, source: Source, read: ReadOptions) -> Vector | None:
    weights = _open(options.sample_weight, source, 0, named("sample_weight"), read)
    mask = _open(options.sample_mask, source, 0, named("sample_mask"), read)
    if mask is None:
        return weights
    if not all(np.isin(block, (0, 1)).all() for block in _blocks(mask)):
        raise InputError(
            f"{named('sample_mask')} must be true or 1 for each row to fit, and false or 0 for the others."
        )
    if not any(block.any() for block in _blocks(mask)):
        raise InputError(f"{named('sample_mask')} is false for every row, so there is nothing to fit. Keep at least 2.")
    return _MaskedWeights(mask, weights)


@dataclass(frozen=True, eq=False)
class _MaskedWeights:
    mask: Vector
    weights: Vector | None

    def __len__(self) -> int:
        return len(self.mask)

    def __getitem__(self, span: slice, /) -> Array:
        return np.where(self.mask[span], 1.0 if self.weights is None else self.weights[span], 0.0)


def _open(spec: object, source: Source, axis: int, flag: str, read: ReadOptions) -> Vector | None:
    return None if spec is None else open_vector(spec, source, source.shape[axis], flag, read)


def _feature_weight(options: FitOptions, source: Source, read: ReadOptions) -> Array | None:
    if isinstance(options.feature_weight, str) and options.feature_weight == "coslat":
        return coslat(source.layout.features)
    return _per_feature(options.feature_weight, source, named("feature_weight"), read)


def _feature_mask(options: FitOptions, source: Source, read: ReadOptions) -> Array | None:
    values = _per_feature(options.feature_mask, source, named("feature_mask"), read)
    if values is not None and not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise InputError(
            f"{named('feature_mask')} must be true or 1 for each feature to keep, and false or 0 for the others."
        )
    return values


def _per_feature(spec: object, source: Source, flag: str, read: ReadOptions) -> Array | None:
    if (vector := _open(spec, source, 1, flag, read)) is None:
        return None
    values = np.array(vector[0 : len(vector)], np.float64)
    if (bad := np.flatnonzero(np.isinf(values) | (values < 0))).size:
        raise InputError(
            f"{flag} is {values[bad[0]]} for column {source.layout.features.describe(int(bad[0]))}. "
            "It must be finite and not negative; use 0 to leave a feature out."
        )
    if not (values > 0).any():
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
