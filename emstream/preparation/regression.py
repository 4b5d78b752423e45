"""Anomalies, trends and covariates: what one joint least-squares fit of each feature explains is subtracted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from emstream.arrays import Array, Vector
from emstream.engine.preparation import Lesson, Place, Preparation, Step
from emstream.errors import InputError
from emstream.models.moments import divide
from emstream.options import FitOptions, ReadOptions, named
from emstream.preparation.design import GROUPS, Covariate, Design, clock_of, group_name, groups_of
from emstream.preparation.regression_sums import RegressionSums, RegressionSurvey, solve
from emstream.sources.source import Source
from emstream.text import counted

_MOST_LEVERAGE = 0.75  # beyond it, what is subtracted is nearly as uncertain as the anomaly itself
_CACHED_CELLS = 2**15  # subtracted at a time, so that the terms stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Regression(Step):
    """Without a grouping there is one group, whose level is the intercept."""

    grouping: str | None
    covariates: tuple[Covariate, ...]
    levels: Array | None = None  # (groups, p), NaN for a group that the fit never saw; None until they are learnt
    slopes: Array | None = None  # (c, p)
    design: Design | None = None  # of the source at hand

    option = "regression"
    description = "removal of means, trends or covariates"
    arrays = {"levels": ("group", "feature"), "slopes": ("covariate", "feature")}  # noqa: RUF012
    needs_samples = densifies = True

    @classmethod
    def asked_for(cls, options: FitOptions, source: Source) -> Self | None:
        covariates = tuple(map(Covariate.asked_as, covariates_in(options.regress_out)))
        if options.detrend:
            covariates = (Covariate(clock_of(source), is_trend=True), *covariates)
        return cls(options.anomalies, covariates) if options.anomalies or covariates else None

    @staticmethod
    def with_covariates(steps: tuple[Step, ...], regress_out: Any) -> tuple[Step, ...]:
        """The steps, with these ARRAYs as the covariates of the data at hand."""
        specs, old = covariates_in(regress_out), next((step for step in steps if isinstance(step, Regression)), None)
        trends = [] if old is None else [each for each in old.covariates if each.is_trend]
        others = [] if old is None else [each for each in old.covariates if not each.is_trend]
        if old is None or len(specs) != len(others):
            raise InputError(
                f"The model regresses out {counted(len(others), 'covariate')}, but {named('regress_out')} gives "
                f"{len(specs)}. Give the same ones as in the fit, in the same order."
            )
        given = (replace(each, given=spec) for each, spec in zip(others, specs, strict=True))
        return tuple(replace(old, covariates=(*trends, *given)) if step is old else step for step in steps)

    @property
    def _n_groups(self) -> int:
        return 1 if self.grouping is None else GROUPS[self.grouping]

    @property
    def _width(self) -> int:
        return sum(each.width for each in self.covariates)

    def bound(self, source: Source, read: ReadOptions) -> Self:
        values = [each.opened(source, read) for each in self.covariates]
        covariates = self.covariates
        if self.levels is None:
            covariates = tuple(each.measured(own) for each, own in zip(covariates, values, strict=True))
        groups = None if self.grouping is None else groups_of(source, self.grouping)
        return replace(self, covariates=covariates, design=Design(groups, tuple(zip(covariates, values, strict=True))))

    def unbound(self) -> Self:
        return replace(self, design=None)

    @property
    def vectors(self) -> tuple[Vector, ...]:
        if self.design is None:
            return ()
        groups = () if self.design.groups is None else (self.design.groups,)
        return *groups, *(values for _, values in self.design.covariates)

    def survey(self) -> RegressionSurvey | None:
        if self.levels is not None or self.design is None:
            return None
        return RegressionSurvey(self.design, self._n_groups, self._width)

    def held_bytes(self, p: int) -> int:
        return 8 * p * (self._n_groups + self._width)

    def learnt(self, sums: RegressionSums, so_far: Preparation, data: Lesson) -> Preparation:
        levels, slopes, leverage = solve(sums, self._n_groups)
        assert self.design is not None
        for remark in filter(None, (each.remark(values) for each, values in self.design.covariates)):
            so_far = so_far.saying(remark)
        usual = leverage[leverage > 0].min(initial=np.inf)
        if len(doubtful := data.columns[leverage > max(_MOST_LEVERAGE, 2 * usual)]):
            so_far = so_far.saying(
                f"The means and trends of {counted(len(doubtful), 'feature')} rest on very few values, as in column "
                f"{data.features.describe(int(doubtful[0]))}. Their gaps may be filled far worse than is stated. "
                f"{named('min_observed')} sets such features aside."
            )
        if guessed := _complete_levels(levels):
            so_far = so_far.saying(
                f"{counted(guessed, 'feature')} had no value in some {self.grouping}. The mean there is estimated from "
                "the other features, and gaps that are filled there are less certain than is stated."
            )
        return so_far.then(replace(self, levels=data.widened(levels, np.nan), slopes=data.widened(slopes, 0.0)))

    @cached_property
    def _single_terms(self) -> tuple[Array, Array, Array]:
        return self._terms(np.float32)

    @cached_property
    def _double_terms(self) -> tuple[Array, Array, Array]:
        return self._terms(np.float64)

    def _terms(self, dtype: type[np.floating[Any]]) -> tuple[Array, Array, Array]:
        """A base for each feature, the levels less that, and the slopes.

        Taking the base away first keeps float32's rounding at the size of the seasons, and not of 290 kelvin.
        """
        assert self.levels is not None and self.slopes is not None
        base = np.nan_to_num(np.fmax.reduce(self.levels, axis=0)).astype(np.float32)
        levels = np.subtract(self.levels, base, out=np.empty(self.levels.shape, dtype))
        return base, levels, self.slopes.astype(dtype, copy=False)

    @cached_property
    def _seen(self) -> Array:
        assert self.levels is not None
        return np.asarray(~np.isnan(self.levels).all(axis=1))

    def _design_at(self, place: Place) -> tuple[Array, Array]:
        assert self.design is not None
        counts = np.ones(len(place.rows), bool) if place.weights is None else place.weights > 0
        group_of, covariates = self.design.of(place.rows, counts)
        if self.grouping is not None and len(unseen := np.flatnonzero(counts & ~self._seen[group_of])):
            raise InputError(
                f"Row {place.rows[unseen[0]]} (counting from 0) is in "
                f"{group_name(self.grouping, group_of[unseen[0]])}, "
                f"which the model never saw, so it has no mean to subtract. Leave such rows out with {named('sel')}, "
                "or fit a model to data that has them."
            )
        return group_of, covariates

    def apply(self, values: Array, place: Place) -> Array:
        group_of, covariates = self._design_at(place)
        base, levels, slopes = self._single_terms if values.dtype == np.float32 else self._double_terms
        covariates = covariates.astype(values.dtype)
        step = max(_CACHED_CELLS // values.shape[1], 1)
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            cells = values[rows]
            cells -= base
            cells -= levels[group_of[rows]] if step > 1 else levels[group_of[start]]
            if len(slopes):
                cells -= covariates[rows] * slopes if len(slopes) == 1 else covariates[rows] @ slopes
        return values

    def undo(self, values: Array, place: Place) -> tuple[Array, float]:
        assert self.levels is not None
        group_of, covariates = self._design_at(place)
        return values + self.levels[group_of] + covariates @ self.slopes, 1.0

    @property
    def setting(self) -> dict[str, Any]:
        return {"grouping": self.grouping, "covariates": [each.setting for each in self.covariates]}

    @classmethod
    def from_setting(cls, setting: Any, arrays: Mapping[str, Array]) -> Self:
        covariates, levels = tuple(map(Covariate.from_setting, setting["covariates"])), arrays["levels"]
        step = cls(setting["grouping"], covariates, levels, arrays.get("slopes", levels[:0]))
        if (len(levels), len(np.asarray(step.slopes))) != (step._n_groups, step._width):
            raise ValueError("the arrays of its regression do not match their description")
        return step


def covariates_in(regress_out: Any) -> list[Any]:
    """One ARRAY or a list of them; a table, or a 2-D array, gives one in each column."""
    if regress_out is None:
        return []
    if hasattr(regress_out, "columns"):
        return [regress_out[name] for name in regress_out.columns]
    if isinstance(regress_out, np.ndarray) and regress_out.ndim == 2:
        return list(regress_out.T)
    if not isinstance(regress_out, list | tuple):
        return [regress_out]
    are_names = all(isinstance(each, str) for each in regress_out) and len(set(regress_out)) == len(regress_out)
    are_values = not are_names and all(map(np.isscalar, regress_out))
    return [regress_out] if are_values else list(regress_out)


def _complete_levels(levels: Array) -> int:
    """Gives a feature that a group never observed its own usual level plus that group's usual offset. Counts them."""
    seen = ~np.isnan(levels)
    absent = ~seen & seen.any(axis=0) & seen.any(axis=1, keepdims=True)
    if not absent.any():
        return 0
    offsets = np.zeros((len(levels), 1))
    for _ in range(3):  # alternating means settle at once when few levels are absent
        usual = divide(np.nansum(levels - offsets, axis=0), seen.sum(axis=0))
        offsets = divide(np.nansum(levels - usual, axis=1), seen.sum(axis=1))[:, None]
    np.copyto(levels, usual + offsets, where=absent)
    return int(absent.any(axis=0).sum())
