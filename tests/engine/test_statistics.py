"""The laws that let blocks be merged anywhere."""

from dataclasses import dataclass, fields, is_dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emstream.arrays import Scratch
from emstream.engine.blocks import Blocks
from emstream.engine.dataset import Tile
from emstream.engine.statistics import FAN_IN, Accumulator, Statistics, accumulate
from emstream.models.e_step import EStep
from emstream.models.gaussians import Gaussians
from emstream.models.m_step import Constraints, m_step
from emstream.models.pca_e_step import PcaEStep
from emstream.models.posterior import Inference
from tests.references import planted, with_gaps

RNG = np.random.default_rng(0)
ROWS = Tile(np.vstack([planted(20, 6), with_gaps(planted(20, 6, seed=1), 0.3)]), RNG.uniform(0.5, 2, 40))
MIXTURE = Gaussians(np.array([0.3, 0.7]), RNG.normal(size=(2, 6)), RNG.normal(size=(2, 2, 6)), np.full((2, 6), 4.0))


def summary(kernel, rows):
    return accumulate(None, kernel(ROWS[rows], Scratch())) if rows.start < rows.stop else None


def flattened(value):
    if is_dataclass(value):
        return np.concatenate([flattened(getattr(value, item.name)) for item in fields(value)])
    return np.empty(0) if value is None else np.ravel(value)


@pytest.mark.parametrize(
    ("kernel", "finalise"),
    [
        (PcaEStep(np.ones(6), RNG.normal(size=(3, 6)), measure=True), lambda sums: sums),
        (PcaEStep(np.ones(6), None, measure=True), lambda sums: replace(sums, peaks=0.0)),  # it describes the tiling
        (
            EStep(Inference(MIXTURE, np.zeros(6), np.ones(6))),
            lambda sums: m_step(MIXTURE, sums, Constraints(False, False, True, 0.0)),
        ),
    ],
)
@given(cuts=st.lists(st.integers(0, 40), min_size=2, max_size=2).map(sorted))
def test_merging_is_associative_and_equals_one_block(kernel, finalise, cuts):
    def parts():
        return [summary(kernel, slice(*ends)) for ends in zip([0, *cuts], [*cuts, 40], strict=True)]

    (a, b, c), (d, e, f), whole = parts(), parts(), flattened(finalise(summary(kernel, slice(0, 40))))
    for merged in (accumulate(accumulate(a, b), c), accumulate(d, accumulate(e, f))):
        np.testing.assert_allclose(flattened(finalise(merged)), whole, rtol=1e-9, atol=1e-9)


@given(st.integers(1, 39))
def test_moments_join(cut):
    def moments(rows):
        return summary(PcaEStep(np.zeros(6), np.empty((0, 6)), measure=True), rows).columns.moments(np.zeros(6))

    joined, weights = (
        moments(slice(0, cut)).joined(moments(slice(cut, 40))),
        ROWS.weights[:, None] * ~np.isnan(ROWS.values),
    )
    mean = np.average(np.nan_to_num(ROWS.values), 0, weights)
    np.testing.assert_allclose(joined.mean, mean)
    np.testing.assert_allclose(joined.variance, np.average(np.nan_to_num(ROWS.values - mean) ** 2, 0, weights))


@dataclass(frozen=True)
class Brackets(Statistics):
    """Records the order of the merges."""

    text: str

    def copy(self):
        return self

    def merge(self, other):
        return replace(self, text=f"({self.text} {other.text})")


def merged(numbers):
    tree = Accumulator()
    for number in numbers:
        tree.add(Brackets(str(number)))
    return tree.total()


@given(st.integers(1, 600), st.integers(0, 2))
def test_subtrees_merged_elsewhere_give_the_same_order(blocks, level):
    tree, size = Accumulator(), FAN_IN**level
    for start in range(0, blocks, size):
        tree.add(merged(range(start, min(start + size, blocks))), size)
    assert tree.total() == merged(range(blocks))


@given(st.integers(1, 10**6), st.integers(1, 5000), st.integers(1, 5000))
def test_blocks_cover_every_row_once_and_start_on_chunks(length, chunk, tile):
    blocks = list(Blocks.aligned(length, chunk, tile))
    assert [block.start for block in blocks] + [length] == [0] + [block.stop for block in blocks]
    assert all(block.start % chunk == 0 for block in blocks)
