from importlib import import_module

import dask.config
import pytest
from distributed import Client

from tests.engine.cluster.parts import make_rows, start_cluster, write_hdf5


@pytest.fixture(scope="package")
def client():
    """Two worker processes of two threads each, started as a user would."""
    with dask.config.set({"distributed.worker.profile.enabled": False}):
        cluster = start_cluster(2, threads_per_worker=2, memory_limit="2GiB")
    with cluster, Client(cluster, set_as_default=False) as client:
        # A run does not wait for a worker that is still importing, and some tests count on both.
        client.run(lambda: import_module("emstream.engine.cluster.tasks") and None)
        yield client


@pytest.fixture(scope="package")
def rows():
    return make_rows(6000, 24)


@pytest.fixture(scope="package")
def stored(rows, tmp_path_factory):
    return write_hdf5(tmp_path_factory.mktemp("stored") / "rows.h5", rows)
