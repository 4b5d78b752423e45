"""The search for a direction that the basis has missed. Small residuals show eigenpairs, but not that they lead.

The k leading Ritz pairs are the right ones if A = limit I - S is positive definite on the rest of the space, for a
limit just above the k-th value. Conjugate gradients on A x = g, for a random g, find out. Either they meet a direction
of negative curvature, which is what was missed, or their remainder g - A x vanishes. It cannot shrink along an
eigenvector of S above the limit, where it starts as a standard normal number, so a short remainder rules one out.
The spare Ritz pairs deflate A, which makes that quick. The search's vectors ride on the solver's own passes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record
from emstream.models.linalg import orthonormal_beyond, row_norms
from emstream.models.moments import divide
from emstream.models.solution import RESOLUTION
from emstream.solvers.pca.operator import Operator
from emstream.solvers.pca.ritz import Products, Ritz
from emstream.solvers.problem import Problem

SEARCH_VECTORS = 2
_SHORT = 0.03  # two standard normal numbers are together this short once in 2,000 draws
_STREAM = 2**20  # of random numbers, apart from the solvers' own
_SUM_ROUNDING = 1e-5  # of a feature's variance, when products are float32


@dataclass(frozen=True, eq=False)
class Search(Record, stored_as="Search"):
    """Its directions are the last probes of the next pass. Once it has ruled a missed direction out, it has none."""

    lengths: Array  # of the directions, which the pass gets as unit vectors
    remainders: Array | None = None  # None at the start, when they are the directions
    limit: float = 0.0  # eigenvalues above this are the ones that it has been looking for

    @classmethod
    def begin(cls, problem: Problem, size: int, passes: int) -> tuple["Search", Array]:
        """A new search and its first probes."""
        directions = problem.rng(_STREAM + passes).standard_normal((SEARCH_VECTORS, size))
        lengths = row_norms(directions)
        return cls(lengths), directions / lengths[:, None]

    @property
    def width(self) -> int:
        return len(self.lengths)

    def step(self, answer: Products, ritz: Ritz, k: int, limit: float) -> "tuple[Search, Array] | None":
        """The search and its next probes, or None if the span of `ritz` and the probes holds a missed direction."""
        lengths = self.lengths[:, None]
        directions = answer.vectors * lengths
        remainders = _beyond(directions if self.remainders is None else self.remainders, ritz)
        directions, products = _deflated(Products(directions, answer.images * lengths), ritz, k, limit)
        curvature = _dots(directions, products)
        if (curvature < 0).any():
            return None
        # The deflation changes from pass to pass. Hestenes and Stiefel's coefficients recover from that, and as
        # neither is negative, no step shortens the remainder along an eigenvector above the limit.
        forward = divide(np.maximum(_dots(remainders, directions), 0), curvature)
        remainders -= forward[:, None] * products
        if np.linalg.norm(remainders) <= _SHORT:
            return Search(np.empty(0), limit=limit), directions[:0]
        momentum = divide(np.maximum(-_dots(remainders, products), 0), curvature)
        directions = remainders + momentum[:, None] * directions
        lengths = row_norms(directions)
        return Search(lengths, remainders, limit), divide(directions, lengths[:, None])


class Findings(NamedTuple):
    ritz: Ritz  # with any missed direction that was met
    search: Search | None
    directions: Array  # for the end of the next pass's probes; the search's own come last

    @property
    def is_complete(self) -> bool:
        """Whether nothing has been missed."""
        return not len(self.directions)


def overtaking_value(problem: Problem, operator: Operator, ritz: Ritz, k: int) -> float:
    """An eigenvalue above this belongs before the k-th. Below it, it is as good as tied."""
    return max(float(ritz.values[k - 1]), 0.0) * (1 + problem.options.tol) + 2 * RESOLUTION * operator.total


def split_off(search: Search | None, products: Products) -> tuple[Products, Products]:
    """The solver's own products, and the search's."""
    vectors, images = products
    own = len(vectors) - (0 if search is None else search.width)
    return Products(vectors[:own], images[:own]), Products(vectors[own:], images[own:])


def searched_on(
    search: Search | None,
    answer: Products,
    problem: Problem,
    operator: Operator,
    ritz: Ritz,
    k: int,
    keep: int,
    passes: int,
) -> Findings:
    """One step of the search, after `ritz` has taken in the rest of the pass. It starts anew after each find."""
    directions = np.empty((0, operator.size))
    limit = overtaking_value(problem, operator, ritz, k)
    if len(ritz) == operator.size or operator.total - ritz.values.sum() <= limit:
        return Findings(ritz, None, directions)  # all the variance that is left would not make a k-th eigenvalue
    if search is not None and search.limit > limit * (1 + problem.options.tol):
        search = None  # k has grown, so more counts as missed
    if search is not None and search.width:
        stepped = search.step(answer, ritz, k, limit)
        if stepped is None:
            search = None
            ritz = ritz.extended(*answer, keep)
            limit = overtaking_value(problem, operator, ritz, k)
        else:
            search, directions = stepped
    if search is None:
        search, directions = Search.begin(problem, operator.size, passes)
    if operator.diagonal is not None and len(axes := _unexplained_axes(operator.diagonal, ritz, limit)):
        directions = np.vstack([orthonormal_beyond(axes, ritz.vectors), directions])
    return Findings(ritz, search, directions)


def _dots(first: Array, second: Array) -> Array:
    dots: Array = np.einsum("ij,ij->i", first, second)
    return dots


def _beyond(vectors: Array, ritz: Ritz) -> Array:
    beyond: Array = vectors - (vectors @ ritz.vectors.T) @ ritz.vectors
    return beyond


def _deflated(products: Products, ritz: Ritz, k: int, limit: float) -> Products:
    """The vectors' parts beyond the Ritz vectors, and their products with A / limit there.

    The first k Ritz vectors are projected out. The spare ones are eliminated, which leaves A's Schur complement.
    """
    overlap = products.vectors @ ritz.vectors.T
    vectors = products.vectors - overlap @ ritz.vectors
    coefficients = -overlap
    coefficients[:, k:] += (vectors @ ritz.images[k:].T) / (limit - ritz.values[k:])
    return Products(vectors, vectors - _beyond(products.images + coefficients @ ritz.images, ritz) / limit)


def _unexplained_axes(diagonal: Array, ritz: Ritz, limit: float) -> Array:
    """A few coordinate axes whose variance beyond the Ritz vectors is above the limit. This takes no pass."""
    explained = 2 * np.einsum("ij,ij->j", ritz.vectors, ritz.images)
    explained -= np.einsum("i,ij,ij->j", ritz.values, ritz.vectors, ritz.vectors)
    excess = (1 - _SUM_ROUNDING) * diagonal - explained - limit
    chosen = np.flatnonzero(excess > 0)
    chosen = chosen[np.argsort(-excess[chosen], kind="stable")[:SEARCH_VECTORS]]
    axes = np.zeros((len(chosen), len(diagonal)))
    axes[np.arange(len(chosen)), chosen] = 1.0
    return axes
