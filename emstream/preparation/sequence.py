"""All the steps, in the order in which they apply."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from emstream.arrays import Array
from emstream.engine.preparation import Preparation, Step
from emstream.options import FitOptions, ReadOptions
from emstream.preparation.allele_frequency import BinomialScale, MinorAlleleFrequency
from emstream.preparation.clipping import Clip
from emstream.preparation.logarithms import Log, Log1p
from emstream.preparation.mean_filling import MeanFilling
from emstream.preparation.missing_value import MissingValue
from emstream.preparation.observed_share import MinObserved
from emstream.preparation.poisson import PoissonScale
from emstream.preparation.regression import Regression
from emstream.preparation.row_totals import NormalizeTotal
from emstream.preparation.variable_features import TopVariable
from emstream.preparation.variances import Balance, FixedStandardization
from emstream.sources.source import Source

STEPS: tuple[type[Step], ...] = (
    MissingValue,
    NormalizeTotal,
    MinObserved,
    TopVariable,  # it would undo a logarithm, so it looks at the cells before one is taken
    Log1p,
    Log,
    MinorAlleleFrequency,
    Regression,
    BinomialScale,
    PoissonScale,
    MeanFilling,
    FixedStandardization,
    Balance,
    Clip,
)


def steps_asked_for(options: FitOptions, source: Source, read: ReadOptions) -> tuple[Step, ...]:
    """The steps that these options call for on this source. Some have still to learn from it."""
    steps = (kind.asked_for(options, source) for kind in STEPS)
    return tuple(step.bound(source, read) for step in steps if step is not None)


def steps_from(
    settings: Mapping[str, Any], arrays_of: Callable[[type[Step]], Mapping[str, Array]] = lambda kind: {}
) -> tuple[Step, ...]:
    """Stored steps, from their settings by option."""
    stored = ((kind, settings.get(kind.option)) for kind in STEPS if kind.maps_cells)
    return tuple(
        kind.from_setting(setting, arrays_of(kind))
        for kind, setting in stored
        if setting is not None and setting is not False
    )


def for_other_data(preparation: Preparation, missing_value: float | None, regress_out: Any) -> Preparation:
    """A model's preparation with the marker of gaps, or the covariates, of the data that it is now applied to."""
    steps = preparation.steps
    if missing_value is not None:
        steps = (MissingValue(missing_value), *(step for step in steps if not isinstance(step, MissingValue)))
    if regress_out is not None:
        steps = Regression.with_covariates(steps, regress_out)
    return replace(preparation, steps=steps)
