import base64
import gc
import pickle
import shutil
import threading
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import fsspec
import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from bed_reader import to_bed
from moto.server import ThreadedMotoServer

from emstream.errors import EmstreamError, InputError, RunError
from emstream.options import ReadOptions
from emstream.sources import remote
from emstream.sources.decoding import files
from emstream.sources.stores.formats.hdf5 import grids
from emstream.sources.stores.formats.zarr import census
from emstream.sources.stores.opening import is_store
from tests.sources.stores.reading import numbers, opened, read, write_hdf5

ARRAY = numbers((40, 600))
ARRAY[20:30] = 0  # a chunk that Zarr does not store
STORES = ["plain.h5", "gzip.h5", "lzf.h5", "a.npy", "v2.zarr", "v3.zarr", "v3.zip"]


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(remote, "RETRY_DELAYS", (0, 0))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    write_hdf5(folder / "plain.h5", ARRAY)
    for codec in ("gzip", "lzf"):
        write_hdf5(folder / f"{codec}.h5", ARRAY, chunks=(10, 600), compression=codec)
    with h5py.File(folder / "link.h5", "w") as file:
        file["data"], file["far"] = ARRAY + 1, h5py.ExternalLink("plain.h5", "/data")
    np.save(folder / "a.npy", ARRAY)
    zarr.open_group(folder / "v2.zarr", zarr_format=2).create_array("g/a", data=ARRAY, chunks=(10, 600))
    zarr.consolidate_metadata(folder / "v2.zarr")
    zarr.create_array(folder / "v3.zarr", data=ARRAY, chunks=(5, 300), shards=(10, 600))
    shutil.make_archive(folder / "v3", "zip", folder / "v3.zarr")
    (folder / "a.csv").write_text("1,2\n3,4\n")
    return folder


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, self.server.folder / urlsplit(self.path).path.lstrip("/")
        status = server.fault(self) or (200 if path.is_file() else 404)
        body = path.read_bytes() if status == 200 else b""
        if status == 200 and server.ranges and (span := self.headers["Range"]):
            start, last = span.removeprefix("bytes=").split("-")
            status, body = 206, body[int(start) : int(last) + 1 if last else None] if start else body[-int(last) :]
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", server.tag)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def web(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.ranges, server.tag, server.fault = folder, True, "1", lambda request: None
        server.handle_error = lambda *_: None  # a client may hang up once it has the first bytes
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def s3(folder):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {
        "key": "dummy",
        "secret": "hunter2",
        "endpoint_url": endpoint,
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    system = fsspec.filesystem("s3", **options)
    system.mkdir("stores")
    system.put(f"{folder}/", "stores/", recursive=True)
    yield options
    server.stop()


def failing(times, status, where=""):
    remaining = iter(range(times))
    return lambda request: status if where in request.path and next(remaining, None) is not None else None


@pytest.mark.parametrize("name", STORES)
@pytest.mark.parametrize("ranges", [True, False])
def test_http(web, name, ranges):
    web.ranges = ranges
    source = pickle.loads(pickle.dumps(opened(f"{web.url}/{name}")))
    np.testing.assert_array_equal(read(source), ARRAY)
    np.testing.assert_array_equal(read(source, slice(3, 8), slice(10, 20)), ARRAY[3:8, 10:20])
    before = source.fingerprint()
    assert source.fingerprint() == before
    web.tag = "2"
    assert source.fingerprint() != before
    source.close()


@pytest.mark.parametrize("name", STORES)
def test_s3(s3, name):
    source = pickle.loads(pickle.dumps(opened(f"s3://stores/{name}", storage_options=s3)))
    np.testing.assert_array_equal(read(source), ARRAY)
    assert source.paths == (f"s3://stores/{name}",)
    source.close()


def test_a_rewritten_remote_chunk_changes_the_fingerprint(s3):
    array = zarr.create_array("s3://stores/live", data=ARRAY, chunks=(10, 600), storage_options=s3)
    source = pickle.loads(pickle.dumps(opened(array)))
    before = source.fingerprint()
    assert "1 of the 4 chunks" in source.notices[0]
    array[15] = 1
    assert source.fingerprint() != before and (read(source)[15] == 1).all()


def test_tables_and_absent_urls(web, s3):
    for root, options in ((web.url, ReadOptions()), ("s3://stores", ReadOptions(storage_options=s3))):
        assert not is_store(f"{root}/a.csv", options)
        with pytest.raises(InputError, match="nothing at"):
            is_store(f"{root}/absent", options)


@pytest.mark.parametrize("name", ["plain.h5", "gzip.h5", "lzf.h5", "v3.zarr"])
def test_failures_are_retried_and_never_become_values(web, name, monkeypatch):
    monkeypatch.setattr(files, "_CACHED_BLOCKS", 0)
    web.fault = failing(2, 503)
    source = opened(f"{web.url}/{name}")
    web.fault = failing(2, 503)
    np.testing.assert_array_equal(read(source), ARRAY)
    for status, error in ((500, RunError), (403, InputError), (404, RunError)):
        web.fault = lambda request, status=status: status
        with pytest.raises(error, match=f"{status}|vanished"):
            read(source)
    source.close()


def test_garbage_is_not_collected_on_other_threads_while_h5py_waits(web):
    """Freeing an h5py object takes the lock that the waiting thread holds."""
    source, collecting = opened(f"{web.url}/lzf.h5"), []
    web.fault = lambda request: collecting.append(gc.isenabled())
    np.testing.assert_array_equal(read(source), ARRAY)
    assert collecting and not any(collecting) and gc.isenabled()


@pytest.mark.parametrize("window", [2**14, 2**22])
def test_small_chunks_share_requests(web, tmp_path, monkeypatch, window):
    monkeypatch.setattr(grids, "_WINDOW_BYTES", window)
    web.folder, requests = write_hdf5(tmp_path / "a.h5", ARRAY, chunks=(4, 50), compression="gzip").parent, []
    source = opened(f"{web.url}/a.h5")
    read(source, slice(0, 1))
    web.fault = requests.append
    np.testing.assert_array_equal(read(source), ARRAY)
    assert 1 <= len(requests) <= 5  # for 120 chunks


def test_a_silent_server_is_given_up_on(web, monkeypatch):
    monkeypatch.setattr(remote, "SILENCE_SECONDS", 0.05)
    finished = threading.Event()
    web.fault = lambda request: finished.wait() and None
    try:
        with pytest.raises(RunError, match=r"failed 3 times.*Timeout"):
            opened(f"{web.url}/plain.h5")
    finally:
        finished.set()


def test_one_false_not_found_is_not_an_absent_chunk(web):
    source = opened(f"{web.url}/v3.zarr")
    web.fault = failing(1, 404, "/c/0/")
    np.testing.assert_array_equal(read(source), ARRAY)


def test_a_server_that_is_down_is_not_an_absent_store(web):
    web.fault = lambda request: 502
    with pytest.raises(RunError, match="failed 3 times"):
        opened(f"{web.url}/v3.zarr")


def test_a_remote_link_to_another_file_is_refused(web):
    with pytest.raises(InputError, match="another file"):
        opened(f"{web.url}/link.h5", dataset="far")


@pytest.mark.parametrize("name", ["gzip.h5", "v3.zarr"])
def test_credentials_are_sent_but_never_shown(web, name):
    login = f"Basic {base64.b64encode(b'alice:hunter2').decode()}"
    web.fault = lambda request: None if request.headers["Authorization"] == login and "hunter3" in request.path else 401
    url = f"{web.url}/{name}?signature=hunter3".replace("://", "://alice:hunter2@")
    source = opened(url)
    np.testing.assert_array_equal(read(source), ARRAY)
    shown = [source.name, source.paths, source.notices, repr(source), vars(source)]
    for status in (403, 404, 500):
        web.fault = lambda request, status=status: status
        for attempt in (lambda: read(source), lambda: opened(url)):
            with pytest.raises(EmstreamError) as caught:
                attempt()
            shown.append(traceback.format_exception(caught.value))
    assert "hunter" not in str(shown) and "alice" not in str(shown)
    source.close()


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:secret@host:8/a?token=x#y", "https://host:8/a"),
        ("s3://key:se/cr@bucket/a", "s3://bucket/a"),
        ("https://me:p@s#s@host/a", "https://host/a"),
        ("https://host:8/a@b", "https://host:8/a@b"),
        ("s3://bucket/part?.h5", "s3://bucket/part?.h5"),
        ("/data/a@b?.h5", "/data/a@b?.h5"),
    ],
)
def test_redact(url, shown):
    assert remote.redact(url) == shown


def test_a_missing_backend_names_the_extra(monkeypatch):
    def absent(*_, **__):
        raise ImportError("gcsfs")

    monkeypatch.setattr(fsspec, "url_to_fs", absent)
    with pytest.raises(InputError, match=r"emstream\[remote\]"):
        opened("gs://bucket/a.zarr")


def write_field(path, version=3):
    data = xr.Dataset({"v": (("t", "x"), ARRAY)}, {"x": np.arange(600)})
    encoding = {"v": {"chunks": (10, 600), "_FillValue": None}}
    data.to_zarr(path, zarr_format=version, encoding=encoding, write_empty_chunks=True)
    (path / "v" / ("c/2/0" if version == 3 else "2.0")).unlink()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("absent", [403, 404])
def test_a_web_server_gives_what_the_local_store_does(web, tmp_path, version, absent):
    write_field(tmp_path / "a.zarr", version)
    web.folder = tmp_path
    web.fault = lambda request: None if (tmp_path / request.path.lstrip("/")).is_file() else absent
    for path, dataset in (("a.zarr", None), ("a.zarr", "v"), ("a.zarr/v", None)):
        source = opened(f"{web.url}/{path}", dataset=dataset)
        np.testing.assert_array_equal(read(source), read(opened(tmp_path / "a.zarr")))
        assert source.layout.axes[1].labels.tolist() == list(range(600))
        assert "1 of the 4 chunks" in source.notices[0]


def test_a_chunk_that_alone_is_forbidden_is_not_absent(web):
    source = opened(f"{web.url}/v3.zarr")
    web.fault = failing(99, 403, "c/1/0")
    with pytest.raises(InputError, match="refused"):
        read(source)


def test_formats_of_several_files_at_a_url(web, tmp_path):
    web.folder = tmp_path
    to_bed(tmp_path / "a.bed", ARRAY % 3)
    tifffile.imwrite(tmp_path / "a.tif", ARRAY.reshape(40, 20, 30) % 3, compression="zlib")
    for name in ("a.bed", "a.tif"):
        np.testing.assert_array_equal(read(opened(f"{web.url}/{name}")), ARRAY % 3)


def test_a_glob_in_a_bucket_may_follow_an_equals_sign(s3, folder):
    for number in (1, 2):
        fsspec.filesystem("s3", **s3).put(str(folder / "a.npy"), f"stores/year=2020/part-{number}.npy")
    assert opened("s3://stores/year=2020/part-?.npy", storage_options=s3).shape == (80, 600)


@pytest.mark.parametrize(("version", "shape"), [(2, (23, 1)), (3, (23, 1)), (3, (1, 23))])
def test_a_listing_in_parts_equals_a_whole_one(s3, monkeypatch, version, shape):
    url = f"s3://stores/parts{version}{shape[0]}"
    cells = np.arange(23.0).reshape(shape) % 12
    zarr.create_array(url, data=cells, chunks=(1, 1), zarr_format=version, storage_options=s3)
    whole = opened(url, storage_options=s3).fingerprint()
    monkeypatch.setattr(census, "_PART_OBJECTS", 5)
    source = opened(url, storage_options=s3)
    assert "2 of the 23 chunks" in source.notices[0]
    assert [source.fingerprint(), source.fingerprint()] == [whole, whole]
