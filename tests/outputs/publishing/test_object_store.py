"""Zarr outputs on a real S3 protocol server, on loopback."""

import itertools
import pickle
import urllib.request

import numpy as np
import pytest
import s3fs
import xarray as xr
from moto.server import ThreadedMotoServer

from emstream.errors import BusyError, InputError, RunError
from emstream.outputs.model_file.files import is_model_file, read_model
from emstream.outputs.publishing import objects
from emstream.outputs.publishing.target import claim
from emstream.outputs.rows.writers import Field, open_rows, read_output_attrs
from emstream.sources import remote
from emstream.sources.layout import Layout
from tests.outputs.examples import NAMED, assert_same, make_model, save, write_rows

SECRET = "dummy-secret-hunter2"
ROWS = np.arange(12.0).reshape(6, 2)
BUCKETS = itertools.count()


@pytest.fixture(scope="module")
def options():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        server.start()
        yield {"key": "dummy", "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}"}
        server.stop()


@pytest.fixture
def system(options):
    return s3fs.S3FileSystem(use_listings_cache=False, **options)


@pytest.fixture
def bucket(options):
    name = f"outputs-{next(BUCKETS)}"
    urllib.request.urlopen(urllib.request.Request(f"{options['endpoint_url']}/{name}", method="PUT")).close()
    return f"s3://{name}"


def stored(url, options):
    with xr.open_zarr(url, storage_options={**options, "use_listings_cache": False}, chunks=None) as output:
        return output.data.values


def refusal(url, options, **more):
    with pytest.raises(InputError) as raised, claim(url, storage_options=options, **more):
        pytest.fail("the work started")
    assert SECRET not in str(raised.value)
    return str(raised.value)


def test_a_store_appears_whole_and_replaces_an_earlier_one(bucket, options, system):
    url = write_rows(f"{bucket}/out.zarr", np.zeros((9, 2)), storage_options=options)
    fields = [Field("data", float, like_input=True)]
    with (
        claim(url, storage_options=options) as target,
        open_rows(target, fields, Layout.plain(6, 2), 3, {"k": 2}) as writer,
    ):
        for start in (3, 0):
            pickle.loads(pickle.dumps(writer)).write(start, {"data": ROWS[start : start + 3]})
        assert not stored(url, options).any()
        assert SECRET not in repr(target)
    np.testing.assert_array_equal(stored(url, options), ROWS)
    assert read_output_attrs(url, options) == {"k": 2, "emstream_output": "data"}
    keys = [key.split("/", 1)[1] for key in system.find(bucket)]
    assert keys == [f"out.zarr/{key}" for key in ("data/c/0/0", "data/c/1/0", "data/zarr.json", "zarr.json")]


def test_models_are_read_from_urls(bucket, options, system, tmp_path):
    model = make_model(features=NAMED)
    system.put_file(str(save(model, tmp_path / "m.h5")), f"{bucket}/m.h5")
    for url in (f"{bucket}/m.h5", save(model, f"{bucket}/m.zarr", storage_options=options)):
        assert is_model_file(url, options)
        assert_same(read_model(url, options), model)
        with pytest.raises(InputError, match="does not exist"):
            read_model(url.replace("/m.", "/absent."), options)


def test_a_run_that_fails_while_publishing_leaves_no_readable_part(bucket, options, system, monkeypatch):
    def copy_one_chunk(source, destination, names, copy=objects.copy):
        copy(source, destination, names[:1])
        raise RunError("The network went away.")

    url = write_rows(f"{bucket}/out.zarr", ROWS, storage_options=options)
    with monkeypatch.context() as patch, pytest.raises(RunError, match="network"):
        patch.setattr(objects, "copy", copy_one_chunk)
        write_rows(url, ROWS, storage_options=options)
    assert [key.split("/", 2)[2] for key in system.find(url)] == ["data/c/0/0"]
    np.testing.assert_array_equal(stored(write_rows(url, -ROWS, storage_options=options), options), -ROWS)
    assert len(system.ls(bucket)) == 1


def test_a_later_run_takes_over_and_clears_what_the_earlier_left(bucket, options, system):
    url = f"{bucket}/runs/out.zarr"
    with pytest.raises(BusyError, match="later run"), claim(url, storage_options=options) as earlier:
        system.pipe_file(f"{earlier.temporary}/zarr.json", b"{}")
        write_rows(url, ROWS, storage_options=options)
        assert len(system.ls(f"{bucket}/runs")) == 1
    np.testing.assert_array_equal(stored(url, options), ROWS)


def test_what_is_not_ours_is_protected(bucket, options, system):
    system.pipe_file(f"{bucket}/theirs.zarr/zarr.json", b'{"zarr_format": 3, "node_type": "group"}')
    system.pipe_file(f"{bucket}/photos.zarr/cat.jpg", b"")
    theirs = f"{bucket}/theirs.zarr"
    assert "--overwrite" in refusal(theirs, options)
    assert "not a Zarr store" in refusal(f"{bucket}/photos.zarr", options, overwrite=True)
    assert "is the input" in refusal(theirs, options, overwrite=True, inputs=[f"{theirs}/"])
    assert "holds the input" in refusal(theirs, options, overwrite=True, inputs=[f"{theirs}/x"])
    assert "inside the input" in refusal(f"{theirs}/out.zarr", options, inputs=[theirs])
    write_rows(theirs, ROWS, storage_options=options, overwrite=True)
    np.testing.assert_array_equal(stored(theirs, options), ROWS)


def test_urls_that_cannot_be_written_are_refused_without_credentials(bucket, options):
    assert "only Zarr" in refusal(f"{bucket}/out.h5", options)
    assert "only read" in refusal(f"{options['endpoint_url']}/out.zarr?token={SECRET}", None)
    assert "storage options" in refusal(bucket.replace("//", f"//me:{SECRET}@") + "/out.zarr", options)
    assert "no such bucket" in refusal("s3://absent-bucket/out.zarr", options)


def test_failed_writes_are_retried_and_then_reported_without_credentials(bucket, options, monkeypatch):
    async def flaky(self, path, data, pipe=s3fs.S3FileSystem._pipe_file):
        if "/c/" in path and next(failures, False):
            raise ConnectionError(f"reset while signing with {SECRET}")
        return await pipe(self, path, data)

    monkeypatch.setattr(remote, "RETRY_DELAYS", (0, 0))
    monkeypatch.setattr(s3fs.S3FileSystem, "_pipe_file", flaky)
    patched, failures = {**options, "default_block_size": 6 << 20}, iter([True, True])  # a file system of its own
    url = write_rows(f"{bucket}/out.zarr", ROWS, storage_options=patched)
    failures = itertools.repeat(True)
    with pytest.raises(RunError, match="failed 3 times") as raised:
        write_rows(url, -ROWS, storage_options=patched)
    assert SECRET not in str(raised.value)
    np.testing.assert_array_equal(stored(url, options), ROWS)
