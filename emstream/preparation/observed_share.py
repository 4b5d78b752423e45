"""Features that are seldom observed are set aside."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from emstream.arrays import Array
from emstream.engine.preparation import Lesson, Preparation, Step
from emstream.errors import InputError
from emstream.options import named
from emstream.preparation.moments import FeatureMoments, MomentsSurvey
from emstream.text import counted

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class MinObserved(Step):
    """The share is of the weight of the rows that hold any data."""

    share: float

    option = "min_observed"
    maps_cells = False

    def survey(self) -> MomentsSurvey:
        return MomentsSurvey()

    def learnt(self, sums: FeatureMoments, so_far: Preparation, data: Lesson) -> Preparation:
        observed = sums.moments.count / (sums.moments.weight or 1.0)
        kept = observed >= self.share - _ROUNDING
        if not kept.any():
            raise InputError(
                f"No feature is observed in more than {observed.max():.3g} of the rows. Lower {named('min_observed')}."
            )
        notice = f"Set aside {counted(int((~kept).sum()), 'feature')} observed in less than {self.share:g} of the rows."
        return so_far.keeping(data.widened(kept, False)).saying(notice)

    @classmethod
    def from_setting(cls, setting: Any, arrays: Mapping[str, Array]) -> Self:
        return cls(setting)
