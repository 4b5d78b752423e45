"""Each feature's least squares on groups and covariates, over the rows that observe it: the sums, and their solution.

A row in group g with covariates x has y = level[g] + x . slopes + residual. Groups are eliminated first (Frisch and
Waugh 1933), so 366 days of the year cost no 366 x 366 system.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.blocks import split
from emstream.engine.dataset import NotFinite, Tile
from emstream.engine.memory import Footprint
from emstream.engine.statistics import Statistics, Sums, accumulate
from emstream.models.moments import divide
from emstream.preparation.design import Design

_DETERMINED = 1e-10  # a combination of covariates that varies less than this within the groups gets no slope
_SOLVE_CELLS = 2**19
_COVARIATE_VARIANCE = 1 / 3  # as if spread evenly over its range, -1 to 1


@dataclass(frozen=True, eq=False)
class ByGroup(Statistics, stored_as="ByGroup"):
    """Sums for some of the groups. A tile of consecutive times meets few of them."""

    groups: tuple[int, ...]
    sums: tuple[Array, ...]

    def copy(self) -> Self:
        return replace(self, sums=tuple(each.astype(np.float64) for each in self.sums))

    def merge(self, other: Self) -> Self:
        merged = dict(zip(self.groups, self.sums, strict=True))
        for group, sums in zip(other.groups, other.sums, strict=True):
            merged[group] = accumulate(merged.get(group), sums)
        return type(self)(tuple(merged), tuple(merged.values()))


@dataclass(frozen=True, eq=False)
class DesignSums(Sums, stored_as="DesignSums"):
    """Of the design over the observed cells. The last axis is the features, or 1 when all are observed alike."""

    by_group: ByGroup  # (1 + c, features): the weight, then the covariates
    products: Array  # (pairs, features): the upper triangle of x x'


@dataclass(frozen=True, eq=False)
class RegressionSums(Sums, stored_as="RegressionSums"):
    values: ByGroup  # (p,)
    cross: Array  # (c, p): x y
    shared: DesignSums | None = None  # from complete tiles
    by_feature: DesignSums | None = None  # from the others


@dataclass(frozen=True, eq=False)
class RegressionSurvey:
    """The kernel for `RegressionSums`."""

    design: Design
    n_groups: int
    width: int  # of the covariates

    def __call__(self, tile: Tile, scratch: Scratch) -> RegressionSums:
        assert tile.rows is not None
        group_of, covariates = self.design.of(tile.rows, np.ones(len(tile), bool))
        return regression_sums(tile, group_of, covariates, scratch)

    def footprint(self, rows: int, row_bytes: int, shape: tuple[int, int], gaps: bool) -> Footprint:
        return regression_footprint(rows, shape[1], self.n_groups, self.width, gaps)


def regression_sums(tile: Tile, group_of: Array, covariates: Array, scratch: Scratch) -> RegressionSums:
    """Of a tile whose rows have these groups and these (rows, c) covariates."""
    weights = np.ones(len(tile)) if tile.weights is None else tile.weights
    cells = scratch.take("regression.cells", tile.values.shape, np.float64)
    cells[...] = tile.dense().values
    observed = _zero_the_gaps(cells, scratch)

    terms = np.column_stack([weights, covariates * weights[:, None]])
    first, second = np.triu_indices(covariates.shape[1])
    products = (terms[:, 1 + first] * covariates[:, second]).T @ observed
    groups = tuple(np.unique(group_of).tolist())
    members = [_run_or_list(np.flatnonzero(group_of == group)) for group in groups]
    design = DesignSums(ByGroup(groups, tuple(terms[rows].T @ observed[rows] for rows in members)), products)
    values = ByGroup(groups, tuple(weights[rows] @ cells[rows] for rows in members))
    if not all(np.isfinite(each).all() for each in values.sums):
        raise NotFinite
    sums = RegressionSums(values, terms[:, 1:].T @ cells)
    return replace(sums, by_feature=design) if observed.shape[1] == cells.shape[1] else replace(sums, shared=design)


def regression_footprint(rows: int, p: int, n_groups: int, c: int, gaps: bool = True) -> Footprint:
    """Of those sums, for tiles of so many rows, and of solving them."""
    designs = p if gaps else 1
    per_group, overall = 8 * (p + designs * (1 + c)), 8 * (p * c + designs * c * (c + 1) // 2)
    return Footprint(
        worker=(26 if gaps else 17) * rows * p + min(rows, n_groups) * per_group + overall,
        result=n_groups * per_group + overall,
        step=12 * p * (n_groups + c) + 64 * min(_SOLVE_CELLS, p * (n_groups + c) * (1 + c)),
    )


def _zero_the_gaps(cells: Array, scratch: Scratch) -> Array:
    """Gives 1.0 for each observed cell, or a single column of ones if all are."""
    gaps = np.isnan(cells, out=scratch.take("regression.gaps", cells.shape, bool))
    if not gaps.any():
        return np.ones((len(cells), 1))
    np.copyto(cells, 0.0, where=gaps)
    observed: Array = np.logical_not(gaps, out=scratch.take("regression.observed", cells.shape, np.float64))
    return observed


def _run_or_list(rows: Array) -> slice | Array:
    """A slice, where one will do, spares a copy."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows


class Coefficients(NamedTuple):
    levels: Array  # (groups, p), NaN where a feature was never observed in a group
    slopes: Array  # (c, p)
    leverage: Array  # (p,) the variance of the fitted value in a typical row, as a share of the residuals'


def solve(sums: RegressionSums, n_groups: int) -> Coefficients:
    """Each feature's least squares."""
    c, p = sums.cross.shape
    levels, slopes, leverage = np.empty((n_groups, p)), np.empty((c, p)), np.empty(p)
    for span in split(slice(0, p), max(_SOLVE_CELLS // ((n_groups + c) * (1 + c)), 1)):
        design, products = _design_of(sums, n_groups, span)
        totals = np.zeros((n_groups, span.stop - span.start))
        totals[list(sums.values.groups)] = [each[span] for each in sums.values.sums]
        counts, covariates = design[:, 0], design[:, 1:]
        means = divide(covariates, counts[:, None])  # (groups, c, features)
        leverage[span] = divide(divide(1.0, counts).sum(axis=0), (counts > 0).sum(axis=0))
        if c:
            within = products - np.einsum("gif,gjf->fij", means, covariates)
            cross = sums.cross[:, span] - (means * totals[:, None]).sum(axis=0)
            inverses = _pseudo_inverses(within, _DETERMINED * counts.sum(axis=0))
            slopes[:, span] = (inverses @ cross.T[..., None])[..., 0].T
            leverage[span] += _COVARIATE_VARIANCE * inverses.trace(axis1=1, axis2=2)
        fitted = divide(totals, counts) - (means * slopes[:, span]).sum(axis=1)
        levels[:, span] = np.where(counts > 0, fitted, np.nan)
    return Coefficients(levels, slopes, leverage)


def _design_of(sums: RegressionSums, n_groups: int, span: slice) -> tuple[Array, Array]:
    """(groups, 1 + c, features) and (features, c, c), with 1 for the features if no tile had gaps."""
    c, features = len(sums.cross), 1 if sums.by_feature is None else span.stop - span.start
    design, products = np.zeros((n_groups, 1 + c, features)), np.zeros((features, c, c))
    first, second = np.triu_indices(c)
    for part, columns in ((sums.shared, slice(None)), (sums.by_feature, span)):
        if part is not None:
            design[list(part.by_group.groups)] += [each[:, columns] for each in part.by_group.sums]
            products[:, first, second] += part.products[:, columns].T
    products[:, second, first] = products[:, first, second]
    return design, products


def _pseudo_inverses(matrices: Array, negligible: Array) -> Array:
    """Of each feature's matrix, leaving out the directions whose eigenvalue is negligible."""
    values, vectors = np.linalg.eigh(matrices)
    reciprocals = divide(1.0, np.where(values > negligible[:, None], values, 0.0))
    inverses: Array = (vectors * reciprocals[:, None]) @ vectors.swapaxes(1, 2)
    return inverses
