"""The cluster executor against the local one, on jobs made to show any difference."""

import threading
import time
from collections import Counter
from dataclasses import replace

import dask.config
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Future, get_worker
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from emstream.engine.blocks import Blocks
from emstream.engine.cluster import serialisation, spans
from emstream.engine.cluster.homes import Homes
from emstream.engine.dataset import Dataset
from emstream.engine.memory import MIB, Footprint
from emstream.engine.placement import open_executor
from emstream.engine.statistics import Accumulator
from emstream.errors import InputError
from emstream.options import Resources
from emstream.sources.opening import open_source
from tests.engine.cluster.parts import SMALL, Noise, Watch, bits, noise_total, require_clean, single_rows, summed, until


@pytest.fixture
def executor(client):
    with open_executor(Resources(client=client)) as executor:
        yield executor
    require_clean(client)


@pytest.fixture
def traffic(client, monkeypatch):
    """Counts the tasks submitted, by kind, and the results that the client fetches."""
    counts, submit, result = Counter(), client.submit, Future.result
    monkeypatch.setattr(client, "submit", lambda *a, **k: counts.update([key_split(k["key"])]) or submit(*a, **k))
    monkeypatch.setattr(Future, "result", lambda self: counts.update(["fetched"]) or result(self))
    return counts


@pytest.mark.parametrize("count", [0, 1, 4, 9, 64, 65, 601])
@pytest.mark.parametrize("most_fetched", [64, 3], ids=["merged by the client", "merged by the workers"])
def test_statistics_merge_in_the_local_tree(executor, count, most_fetched, monkeypatch):
    monkeypatch.setattr(spans, "MOST_FETCHED", most_fetched)
    assert bits(summed(executor, Noise(), count)) == bits(noise_total(count))


@pytest.mark.parametrize("count", [100, 500, 2048])
def test_traffic_follows_the_threads_and_not_the_data(executor, traffic, count):
    summed(executor, Noise(), count)
    assert traffic.pop("emstream_packet") == 1
    assert traffic.keys() == {"emstream_sum_blocks", "fetched"}
    assert 22 <= traffic["emstream_sum_blocks"] == traffic["fetched"] <= 25


def test_the_scheduler_queues_the_rest_of_the_pass(client, executor, tmp_path):
    go = tmp_path / "go"

    def start_once_queued(done):
        if len(client.cluster.scheduler.queued) == 16:
            go.touch()

    total = summed(executor, Noise(lambda block: until(go.exists)), 24, watch=Watch(start_once_queued))
    assert bits(total) == bits(noise_total(24))


def test_a_long_fit_of_short_passes_asks_an_adaptive_cluster_to_grow(client, executor):
    for _ in range(2):
        summed(executor, Noise(lambda block: time.sleep(0.05)), 24)
    until(lambda: client.cluster.scheduler.adaptive_target() > 2, 10)


def caching_dataset(rows):
    dataset = Dataset(open_source(np.zeros((rows, 1))))
    dataset.source.keeps_blocks = True
    return dataset


def readers(executor, dataset, size=1, slow=None):
    """Which worker reads each row in a pass, and which copy of the source it has."""

    def whereabouts(block, scratch):
        name = int(get_worker().name)
        time.sleep(0.15 if name == slow else 0.02)
        marks = np.zeros((2, dataset.shape[0]))
        marks[:, block] = [[name], [vars(dataset.source).setdefault("mark", time.monotonic())]]
        return marks

    blocks = Blocks(dataset.shape[0], size, size, size, range(dataset.shape[0] // size))
    return executor.reduce(whereabouts, blocks, SMALL, Accumulator(), Watch())


def test_cached_blocks_go_back_to_their_workers(client, executor):
    dataset = caching_dataset(48)
    first = readers(executor, dataset, 2)
    client.amm.run_once()  # which drops all copies of the source's packet but one
    until(lambda: all(len(holders) == 1 for holders in client.who_has().values()), 10)
    second = readers(executor, dataset, 2)
    assert set(first[0]) == {0, 1}
    assert set(second[1]) == set(first[1])
    assert np.mean(first[0] == second[0]) > 0.8


def test_a_worker_that_falls_far_behind_loses_cached_blocks(executor):
    dataset = caching_dataset(24)
    first = readers(executor, dataset)[0]
    slow = round(first.mean())
    assert (readers(executor, dataset, slow=slow)[0] == slow).sum() < (first == slow).sum()


def test_a_home_is_found_for_blocks_of_another_size():
    homes, small, large = Homes(), Blocks(100, 1, 1, 10, range(10)), Blocks(100, 1, 1, 30, range(4))
    assert homes.of(large, slice(0, 1)) is None
    homes.note(small, slice(0, 4), "a")
    homes.note(small, slice(4, 16), "b")
    assert [homes.of(large, slice(place, place + 1)) for place in range(4)] == ["a", "b", "b", "b"]


@pytest.mark.parametrize("done", [1, 8, 77, 300])
def test_a_pass_begun_on_threads_resumes_on_the_cluster(executor, done):
    tree = Accumulator()
    for block in single_rows(done):
        tree.add(Noise()(block, None))
    assert bits(summed(executor, Noise(), 300, tree)) == bits(noise_total(300))


def test_a_pass_begun_on_the_cluster_resumes_on_threads(executor):
    watch = Watch(lambda done: True)
    assert bits(summed(executor, Noise(), 150, watch=watch)) == bits(noise_total(150))
    assert len({tree.blocks for tree in watch.saved}) > 10
    with open_executor(Resources(threads=1)) as threads:
        for tree in watch.saved:
            assert bits(summed(threads, Noise(), 150, tree)) == bits(noise_total(150))


def test_map_keeps_the_order(executor):
    assert list(executor.map(lambda block, _: block.start, single_rows(333), SMALL)) == list(range(333))


def test_map_groups_blocks_by_what_they_return(executor, traffic):
    heavy = replace(SMALL, result=4 * MIB)
    assert len(list(executor.map(lambda *_: {}, single_rows(2000), heavy))) == 2000
    assert traffic.pop("emstream_map_blocks") < 60
    assert sum(map(len, executor.map(lambda *_: np.ones(3 * MIB, np.uint8), single_rows(32), heavy))) == 96 * MIB
    assert traffic["emstream_map_blocks"] == 32


def test_map_runs_only_a_little_ahead_of_its_reader(executor, traffic):
    results = executor.map(lambda *_: np.ones(3 * MIB, np.uint8), single_rows(500), Footprint(result=3 * MIB))
    next(results)
    results.close()
    assert traffic["emstream_map_blocks"] <= 24


def test_the_first_error_in_the_data_is_raised_as_itself(executor):
    def refuse(block):
        time.sleep(0.2 * (block == 2))
        if block in (2, 30):
            raise InputError(f"Block {block} is bad.")

    with pytest.raises(InputError, match=r"^Block 2 is bad\.$"):
        summed(executor, Noise(refuse), 64)


def test_blas_is_single_threaded_in_tasks_and_restored_after(client, executor):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    client.run(lambda: threadpool_limits(2, "blas") and None)
    try:
        assert executor.call(blas_threads, SMALL) == {1}
        assert list(client.run(blas_threads).values()) == [{2}, {2}]
    finally:
        client.run(lambda: threadpool_limits(1, "blas") and None)


@pytest.mark.parametrize("memory", [None, "300MiB", "8GiB"])
def test_the_allowance_is_the_local_one(client, memory):
    with open_executor(Resources(memory)) as local, open_executor(Resources(memory, client=client)) as cluster:
        assert cluster.budget.allowance == local.budget.allowance
        assert cluster.budget.cap == (300 * MIB if memory == "300MiB" else int(0.8 * 2048 * MIB))


@pytest.mark.parametrize(
    "resources, worker_mib, most", [({}, 1, 2), ({}, 900, 1), ({"memory": "400MiB"}, 150, 1), ({"threads": 1}, 1, 1)]
)
def test_a_worker_runs_only_as_many_tasks_as_fit(client, resources, worker_mib, most):
    def visit(block, scratch):
        started = time.monotonic()
        time.sleep(0.1)
        return get_worker().address, started, time.monotonic(), threading.get_ident()

    with open_executor(Resources(client=client, **resources)) as executor:
        visits = list(executor.map(visit, single_rows(8), replace(SMALL, worker=worker_mib * MIB)))
    at_once = [sum(other[0] == one[0] and other[1] <= one[1] < other[2] for other in visits) for one in visits]
    assert max(at_once) <= most
    assert len({visit[0] for visit in visits}) == 2


def test_a_job_beyond_the_limits_is_refused(client, executor):
    with (
        dask.config.set({"emstream.worker-timeout": 0.1}),
        pytest.raises(InputError, match=r"of the 1\.6 GiB that its"),
    ):
        executor.call(int, Footprint(worker=1600 * MIB))
    with open_executor(Resources("256MiB", client=client)) as capped, pytest.raises(InputError, match="Raise --memory"):
        capped.call(int, Footprint(worker=200 * MIB))


@given(st.tuples(*[st.slices(size) for size in (5, 6)]), st.booleans(), st.booleans())
def test_arrays_arrive_with_their_strides(box, transposed, repeated):
    array = np.arange(30.0).reshape(5, 6)[box]
    array = array.T if transposed else array
    array = np.broadcast_to(array, (3, *array.shape)) if repeated else array
    arrived = serialisation.unpack(serialisation.pack(array))
    np.testing.assert_array_equal(arrived, array)
    steps = [
        (ours, theirs)
        for ours, theirs, size in zip(array.strides, arrived.strides, array.shape, strict=True)
        if size > 1
    ]
    assert not array.size or all(ours == theirs for ours, theirs in steps)
