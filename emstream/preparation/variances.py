"""Scales that are fixed before the fit, from the features' variances. A plain standardisation needs no such step."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from emstream.engine.preparation import Lesson, Preparation, Step
from emstream.errors import InputError
from emstream.options import FitOptions, named
from emstream.preparation.moments import FeatureMoments, MomentsSurvey
from emstream.sources.source import Source


@dataclass(frozen=True, eq=False)
class FixedStandardization(Step):
    """Standardisation for later steps to build on: clipped values, for one, are not standardised again."""

    option = "standardize"
    maps_cells = False

    @classmethod
    def asked_for(cls, options: FitOptions, source: Source) -> Self | None:
        return cls() if options.standardize and (options.clip is not None or options.balance) else None

    def survey(self) -> MomentsSurvey:
        return MomentsSurvey()

    def learnt(self, sums: FeatureMoments, so_far: Preparation, data: Lesson) -> Preparation:
        return so_far.scaled_by(data.widened(sums.moments.scale, 1.0))


@dataclass(frozen=True, eq=False)
class Balance(Step):
    """Each variable gets a total variance of 1, with its features' weights counted in."""

    option = "balance"
    maps_cells = False

    @classmethod
    def asked_for(cls, options: FitOptions, source: Source) -> Self | None:
        if options.balance and not source.layout.features.variables:
            raise InputError(
                f"{named('balance')} needs several variables, but {source.name} gives one. "
                f"Name them with {named('dataset')}, or join files with {named('join', 'features')}."
            )
        return cls() if options.balance else None

    def survey(self) -> MomentsSurvey:
        return MomentsSurvey()

    def learnt(self, sums: FeatureMoments, so_far: Preparation, data: Lesson) -> Preparation:
        moments = sums.moments
        variance = data.widened(np.where(moments.variance > 0, moments.scale**2, 0.0), 0.0)
        for factor in (so_far.feature_mask, data.feature_weight):
            variance *= 1.0 if factor is None else factor
        variance /= 1.0 if so_far.scale is None else so_far.scale**2
        scale = np.ones(len(variance))
        for variable in data.features.variables:
            scale[variable.columns] = np.sqrt(variance[variable.columns].sum()) or 1.0
        return so_far.scaled_by(scale)
