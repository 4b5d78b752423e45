"""However a pass is divided into tasks, its statistics merge in the same order."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emstream.engine.cluster.spans import MOST_FETCHED, parts_of_pass, task_count
from emstream.engine.statistics import Accumulator
from tests.engine.test_statistics import Brackets


def summed(blocks):
    accumulator = Accumulator()
    for block in blocks:
        accumulator.add(Brackets(str(block)))
    return accumulator


@settings(max_examples=60, deadline=None)
@given(st.integers(1, 1500), st.integers(1, 400), st.floats(0, 1))
def test_any_division_from_any_start_merges_as_threads_do(blocks, tasks, share_done):
    accumulator = summed(range(done := int(share_done * blocks)))
    for spans in parts_of_pass(blocks, done, tasks):
        part = Accumulator()
        for span in spans:
            part.add(summed(range(blocks)[span]).total(), span.stop - span.start)
        accumulator.add(part.total(), spans[-1].stop - spans[0].start)
    assert accumulator.total().text == summed(range(blocks)).total().text


@given(st.integers(1, 1024), st.integers(10**4, 10**7))
def test_tasks_are_as_many_as_asked_and_none_is_half_a_threads_share(threads, blocks):
    tasks = task_count(threads, 0, 0)
    parts = list(parts_of_pass(blocks, 0, tasks))
    sizes = [len(range(blocks)[span]) for spans in parts for span in spans]
    assert len(parts) <= MOST_FETCHED + 1
    assert len(sizes) == pytest.approx(tasks, rel=0.3)
    assert max(sizes) < 0.55 * blocks / threads


@pytest.mark.parametrize(
    ("threads", "data", "result", "tasks"),
    [(64, 10**12, 660_000, 465), (1024, 10**14, 660_000, 10_000), (256, 5 * 10**13, 220 * 10**6, 1536)],
)
def test_task_counts_in_the_manual(threads, data, result, tasks):
    assert task_count(threads, data, result) == tasks
