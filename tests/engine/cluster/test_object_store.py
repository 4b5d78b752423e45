"""Workers read and write a real S3 protocol server, on loopback."""

import os
import urllib.request

import numpy as np
import pytest
import s3fs
import zarr
from moto.server import ThreadedMotoServer

from emstream.errors import InputError
from emstream.options import FitOptions, ReadOptions
from emstream.workflows import apply
from emstream.workflows.fit import fit
from tests.engine.cluster.parts import bits, context, fitted

SECRET = "dummy-secret-hunter2"
ENVIRONMENT = {"AWS_EC2_METADATA_DISABLED": "true", "no_proxy": "127.0.0.1"}


@pytest.fixture(scope="module")
def store(client, rows, stored, tmp_path_factory):
    """Reading options for a bucket that holds the rows in both formats."""
    server, folder = ThreadedMotoServer("127.0.0.1", 0, verbose=False), tmp_path_factory.mktemp("bucket")
    client.run(lambda: os.environ.update(ENVIRONMENT))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ENVIRONMENT.items():
            patch.setenv(name, value)
        server.start()
        options = {
            "key": "dummy",
            "secret": SECRET,
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        }
        urllib.request.urlopen(urllib.request.Request(f"{options['endpoint_url']}/cluster", method="PUT")).close()
        zarr.create_array(folder / "rows.zarr", data=rows, chunks=(1000, 24))
        s3fs.S3FileSystem(**options).put(str(folder / "rows.zarr"), "cluster/rows.zarr", recursive=True)
        s3fs.S3FileSystem(**options).put(str(stored), "cluster/rows.h5")
        yield ReadOptions(storage_options=options)
        server.stop()


@pytest.mark.parametrize("name", ["rows.zarr", "rows.h5"])
def test_fit(client, store, name, tmp_path):
    model = fit(f"s3://cluster/{name}", FitOptions(k=3), context(store, client=client), tmp_path / "model.h5")
    assert bits(model) == bits(fitted(f"s3://cluster/{name}", context(store)))
    assert SECRET.encode() not in (tmp_path / "model.h5").read_bytes()


def test_zarr_output(client, store, rows):
    model = fitted(rows)
    apply.transform(model, "s3://cluster/rows.zarr", context(store, client=client), "s3://cluster/scores.zarr")
    options = {**store.storage_options, "use_listings_cache": False}
    scores = zarr.open_array("s3://cluster/scores.zarr", path="scores", mode="r", storage_options=options)[...]
    np.testing.assert_allclose(scores, (rows - rows.mean(0, float)) @ model.components[0].T, atol=1e-4)


def test_a_failure_on_a_worker_shows_no_credentials(client, store, caplog, capfd):
    s3fs.S3FileSystem(**store.storage_options).copy("cluster/rows.zarr", "cluster/bad.zarr", recursive=True)
    s3fs.S3FileSystem(**store.storage_options).pipe("cluster/bad.zarr/c/3/0", b"not zstd")
    with pytest.raises(InputError, match=r"bad\.zarr") as raised:
        fitted("s3://cluster/bad.zarr", context(store, client=client))
    logs = (client.get_worker_logs(), client.get_scheduler_logs(), client.get_events(), caplog.text, capfd.readouterr())
    assert SECRET not in f"{raised.getrepr(funcargs=False, style='native')}{logs}"
