"""Genotypes, which count an allele from 0 to 2: rare variants are set aside, and the others scaled as plink2 does."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from emstream.arrays import Array
from emstream.engine.preparation import Lesson, Preparation, Step
from emstream.errors import InputError
from emstream.models.moments import Moments
from emstream.options import FitOptions, named
from emstream.preparation.moments import FeatureMoments, MomentsSurvey
from emstream.sources.source import Source
from emstream.text import counted

_ROUNDING = 1e-9


def _frequencies(moments: Moments, data: Lesson, option: str) -> Array:
    """Among the observed calls; zero where there are none."""
    # No numbers between 0 and 2 have a larger variance than this.
    impossible = moments.variance > moments.mean * (2 - moments.mean) + _ROUNDING
    if len(faults := np.flatnonzero(impossible & (moments.count > 0))):
        raise InputError(
            f"{option} needs counts of an allele, from 0 to 2, but column "
            f"{data.features.describe(int(data.columns[faults[0]]))} holds others. "
            f"If they mark missing calls, name them with {named('missing_value')}."
        )
    return np.where(moments.count > 0, moments.mean.clip(0, 2) / 2, 0.0)


@dataclass(frozen=True, eq=False)
class MinorAlleleFrequency(Step):
    """Keeps the variants whose rarer allele has at least the frequency `least`."""

    least: float

    option = "maf"
    maps_cells = False

    def survey(self) -> MomentsSurvey:
        return MomentsSurvey()

    def learnt(self, sums: FeatureMoments, so_far: Preparation, data: Lesson) -> Preparation:
        frequency = _frequencies(sums.moments, data, named("maf"))
        kept = np.minimum(frequency, 1 - frequency) >= self.least - _ROUNDING
        if not kept.any():
            raise InputError(f"No variant has a minor allele frequency of {self.least:g}. Lower {named('maf')}.")
        notice = (
            f"Set aside {counted(int((~kept).sum()), 'variant')} with a minor allele frequency below {self.least:g}."
        )
        return so_far.keeping(data.widened(kept, False)).saying(notice)

    @classmethod
    def from_setting(cls, setting: Any, arrays: Mapping[str, Array]) -> Self:
        return cls(setting)


@dataclass(frozen=True, eq=False)
class BinomialScale(Step):
    """z = (g - 2f) / sqrt(2f (1 - f)). A variant with only one allele keeps a scale of 1, and is zero."""

    option = "scale"
    maps_cells = False

    @classmethod
    def asked_for(cls, options: FitOptions, source: Source) -> Self | None:
        by_default = source.genotypes and options.scale is None and not options.standardize
        return cls() if by_default or options.scale == "binomial" else None

    def survey(self) -> MomentsSurvey:
        return MomentsSurvey()

    def learnt(self, sums: FeatureMoments, so_far: Preparation, data: Lesson) -> Preparation:
        frequency = _frequencies(sums.moments, data, named("scale", "binomial"))
        variance = 2 * frequency * (1 - frequency)
        scale = np.sqrt(np.where(variance > _ROUNDING, variance, 1.0))
        return so_far.scaled_by(data.widened(scale, 1.0)).saying(
            "Gave each variant binomial scaling, (g - 2f) / sqrt(2f(1 - f)), as plink2 does "
            f"({named('scale', 'none')} leaves it out)."
        )
