import pytest
from distributed import Client

from tests.cluster.parts import make_rows, start_cluster, write_hdf5


@pytest.fixture(scope="package")
def client():
    """Two worker processes of two threads each, started as a user would."""
    with (
        start_cluster(2, threads_per_worker=2, memory_limit="2GiB") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="package")
def rows():
    return make_rows(6000, 24)


@pytest.fixture(scope="package")
def stored(rows, tmp_path_factory):
    return write_hdf5(tmp_path_factory.mktemp("stored") / "rows.h5", rows)
