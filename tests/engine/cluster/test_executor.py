"""The cluster executor against the local one, on jobs made to show any difference."""

import threading
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from distributed import get_worker
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from emstream.engine.cluster import serialisation as parcels
from emstream.engine.cluster.executor import task_level
from emstream.engine.memory import MIB, Footprint
from emstream.engine.placement import open_executor
from emstream.engine.statistics import Accumulator
from emstream.errors import InputError
from emstream.options import Resources
from tests.engine.cluster.parts import SMALL, Noise, Watch, bits, noise_total, require_clean, single_rows, summed


@pytest.fixture
def executor(client):
    with open_executor(Resources(client=client)) as executor:
        yield executor
    require_clean(client)


@pytest.fixture
def traffic(client, monkeypatch):
    """Counts the tasks submitted, by kind, and the results that the client fetches."""
    counts, submit, gather = Counter(), client.submit, client.gather
    monkeypatch.setattr(client, "submit", lambda *a, **k: counts.update([k["key"].split("-")[0]]) or submit(*a, **k))
    monkeypatch.setattr(client, "gather", lambda *a, **k: counts.update(["fetched"]) or gather(*a, **k))
    return counts


@pytest.mark.parametrize("count", [0, 1, 4, 9, 64, 65, 601])
@pytest.mark.parametrize("footprint", [SMALL, replace(SMALL, result=8 * MIB)], ids=["light", "heavy"])
def test_statistics_merge_in_the_local_tree(executor, count, footprint):
    assert bits(summed(executor, Noise(), count, footprint=footprint)) == bits(noise_total(count))


def test_a_pass_sends_its_parameters_once_and_fetches_one_result(executor, traffic):
    summed(executor, Noise(), 2048)
    assert traffic == {"emstream_parcel": 1, "emstream_sum_blocks": 32, "emstream_merge": 5, "fetched": 1}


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
    assert traffic.pop("emstream_map_blocks") < 50
    assert sum(map(len, executor.map(lambda *_: np.ones(3 * MIB, np.uint8), single_rows(32), heavy))) == 96 * MIB
    assert traffic["emstream_map_blocks"] == 32


def test_map_runs_only_a_little_ahead_of_its_reader(executor, traffic):
    results = executor.map(lambda *_: np.ones(3 * MIB, np.uint8), single_rows(500), Footprint(result=3 * MIB))
    next(results)
    results.close()
    assert traffic["emstream_map_blocks"] <= 8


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
    with pytest.raises(InputError, match=r"a worker's own limit leaves it 1\.6"):
        executor.call(int, Footprint(worker=1600 * MIB))
    with open_executor(Resources("256MiB", client=client)) as capped, pytest.raises(InputError, match="Raise --memory"):
        capped.call(int, Footprint(worker=200 * MIB))


@pytest.mark.parametrize(
    "size, threads, tasks", [(2**31, 2, 8), (10**12, 64, 466), (10**12, 256, 3726), (10**14, 1024, 5821)]
)
def test_task_counts_in_the_manual(size, threads, tasks):
    blocks = -(-size // 2**25)
    assert -(-blocks // 8 ** task_level(blocks, 2**25, threads)) == tasks


@given(st.tuples(*[st.slices(size) for size in (5, 6)]), st.booleans(), st.booleans())
def test_arrays_arrive_with_their_strides(box, transposed, repeated):
    array = np.arange(30.0).reshape(5, 6)[box]
    array = array.T if transposed else array
    array = np.broadcast_to(array, (3, *array.shape)) if repeated else array
    arrived = parcels.unpack(parcels.pack(array))
    np.testing.assert_array_equal(arrived, array)
    steps = [
        (ours, theirs)
        for ours, theirs, size in zip(array.strides, arrived.strides, array.shape, strict=True)
        if size > 1
    ]
    assert not array.size or all(ours == theirs for ours, theirs in steps)
