"""Applying a model to some rows of larger data, when its preparation must know each row's time or covariates."""

from dataclasses import replace

import numpy as np

from emstream.arrays import Array, Vector
from emstream.engine.preparation import Preparation, Step
from emstream.options import ReadOptions
from emstream.preparation.design import Design
from emstream.preparation.regression import Regression
from emstream.sources.source import Source, SourceView


class Excerpt(SourceView):
    """These rows, in ascending order, of the data to which the steps are bound."""

    def __init__(self, viewed: Source, bound: Preparation, rows: Array) -> None:
        super().__init__(viewed)
        self.steps = {step.option: _at_rows(step, rows) for step in bound.steps}


def bound_to(preparation: Preparation, source: Source, read: ReadOptions) -> Preparation:
    """The steps, with what they need to know of this source's samples."""
    inner = source
    while isinstance(inner, SourceView):
        if isinstance(inner, Excerpt):
            return replace(preparation, steps=tuple(inner.steps.get(step.option, step) for step in preparation.steps))
        inner = inner.viewed
    return preparation.bound(source, read)


def _at_rows(step: Step, rows: Array) -> Step:
    assert isinstance(step, Regression) and step.design is not None, "only a regression looks at the samples"

    def picked(values: Vector) -> Array:
        return np.asarray(np.asarray(values[int(rows[0]) : int(rows[-1]) + 1])[rows - rows[0]])

    groups = None if step.design.groups is None else picked(step.design.groups)
    covariates = tuple((covariate, picked(values)) for covariate, values in step.design.covariates)
    return replace(step, design=Design(groups, covariates))
