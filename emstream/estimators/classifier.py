"""Classification by one density model for each class."""

import os
from dataclasses import replace
from typing import Any, Self

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.estimators.density import row_values, row_weights
from emstream.estimators.docstrings import documented
from emstream.estimators.inputs import Input
from emstream.estimators.messages import DataConversionWarning, warn
from emstream.estimators.mixtures import Predictor
from emstream.estimators.parameters import with_options
from emstream.models.model import Model
from emstream.options import FitOptions, ModelKind, named
from emstream.sources.joined import JoinedSource
from emstream.sources.objects.values import plain_values
from emstream.text import listed
from emstream.workflows import apply
from emstream.workflows.fit import fitting

_ABSENT = 1e-30  # the weight of the rows that stand in for a class until it is seen


@with_options(*ModelKind)
class DensityClassifier(Predictor):
    """Bayes's rule over one density for each class, all fitted in the same passes.

    Parameters
    ----------
    n_components : int, default=1
        The dimension of each density.
    n_clusters : int, default=1
        Above 1, each class is a mixture of so many.
    model : {"ppca", "fa"}, default="ppca"
        The kind of density.
    {reject}
    {options}
    {fit_parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (C,)
        The labels, in order.
    class_prior_ : ndarray of shape (C,)
        Each class's share of the samples.
    {cluster_attributes}
    {attributes}

    Examples
    --------
    >>> from emstream import DensityClassifier
    >>> rows = [[0, 1], [1, 0], [1, 2], [20, 21], [21, 20], [22, 22]]
    >>> classes = ["low", "low", "low", "high", "high", "high"]
    >>> DensityClassifier(0).fit(rows, classes).predict([[19, 23]]).tolist()
    ['high']
    """

    model: str = "ppca"

    _estimator_type = "classifier"

    @property
    def classes_(self) -> Array:
        """(C,) the labels, in order."""
        return np.asarray(self.model_.classes)

    @property
    def class_prior_(self) -> Array:
        """Each class's share of the samples."""
        shares: Array = self.weights_.reshape(len(self.classes_), -1).sum(axis=1)
        return shares

    @documented
    def partial_fit(self, X: Any, y: Any = None, classes: Any = None, sample_weight: Any = None) -> Self:  # type: ignore[override]
        """Folds a batch into the model so far. The result is approximate.

        Parameters
        ----------
        {X}
        {y}
        classes : array-like, optional
            All the classes. The first call needs them, unless its batch has them all.
        {sample_weight}

        Returns
        -------
        self
            The estimator.

        Examples
        --------
        >>> from emstream import DensityClassifier
        >>> rows = [[0, 1], [1, 0], [1, 2], [20, 21], [21, 20], [22, 22]]
        >>> classes = ["low", "low", "low", "high", "high", "high"]
        >>> DensityClassifier(0).partial_fit(rows, classes).classes_.tolist()
        ['high', 'low']
        """
        if self.__sklearn_is_fitted__():
            if classes is not None and not np.array_equal(np.unique(plain_values(classes)), self.classes_):
                raise InputError(f"classes must stay as they were ({listed(self.classes_)}). Call fit to start again.")
            return self.update(X, y, sample_weight)
        with self._reading(X, fitted=False) as given:
            options = replace(self._options(y, sample_weight), solver="online")
            return self._adopt(_first_batch(given, options, classes), [], given)

    @documented
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Gives the share of the labelled rows that `predict` gets right.

        Parameters
        ----------
        {X}
        {y}
        {sample_weight}

        Returns
        -------
        float
            From 0 to 1.

        Examples
        --------
        >>> from emstream import DensityClassifier
        >>> rows = [[0, 1], [1, 0], [1, 2], [20, 21], [21, 20], [22, 22]]
        >>> classes = ["low", "low", "low", "high", "high", "high"]
        >>> DensityClassifier(0).fit(rows, classes).score(rows, classes)
        1.0
        """
        with self._reading(X) as given:
            labels, weights = row_values(given, self._labels(y), named("labels")), row_weights(given, sample_weight)
            predicted = apply.predict(self.model_, given.source, given.nearby, reject=self.reject)["label"]
        labelled = (labels == labels) & (labels != "")
        if (labels.dtype.kind in "biuf") != (predicted.dtype.kind in "biuf") or not weights[labelled].any():
            raise InputError(f"y holds no labels of the same kind as the classes ({listed(self.classes_)}). Check it.")
        return float(np.average((predicted == labels)[labelled], weights=weights[labelled]))

    @property
    def _kind(self) -> ModelKind:  # type: ignore[override]
        kind = FitOptions(model=self.model).model  # type: ignore[arg-type]
        return kind if self.n_clusters == 1 else kind.with_clusters

    def _labels(self, y: Any) -> Any:
        if y is None:
            raise InputError("DensityClassifier requires y to be passed, but the target y is None. Give the classes.")
        if isinstance(y, str | os.PathLike) or hasattr(y, "dims"):
            return y
        labels = plain_values(y)
        if labels.dtype.kind == "f" and np.isinf(labels).any():
            raise InputError("y holds infinity. Give each row's class, or NaN for a row that has none.")
        if labels.shape[1:] == (1,):
            warn("A column-vector y was passed when a 1d array was expected. Use y.ravel().", DataConversionWarning)
        return labels


def _first_batch(given: Input, options: FitOptions, classes: Any) -> Model:
    """A class that the batch lacks starts as a copy of the whole batch, with next to no weight."""
    source, labels = given.source, row_values(given, options.labels, named("labels"))
    weights = row_weights(given, options.sample_weight)
    absent = labels[:0] if classes is None else np.setdiff1d(plain_values(classes), labels[weights > 0])
    if len(absent):
        source = JoinedSource([source] * (1 + len(absent)), ())
        weights = np.concatenate([weights, np.tile(weights * _ABSENT, len(absent))])
        options = replace(
            options, labels=np.concatenate([labels, np.repeat(absent, len(labels))]), sample_weight=weights
        )
    with fitting(source, options, given.nearby, lenient=True) as model:
        if classes is not None and len(unknown := np.setdiff1d(np.asarray(model.classes), plain_values(classes))):
            raise InputError(f"y holds labels that are not in classes: {listed(unknown)}. Add them to it.")
        return replace(model, report=replace(model.report, n_samples=len(labels)))
