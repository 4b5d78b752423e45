"""What a fit fetches from S3, as counted by a server of that protocol on loopback."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.commands import emstream
from benchmarks.harness import Bench
from benchmarks.inputs import planted
from benchmarks.inputs.folder import Data, Recipe
from benchmarks.inputs.stores import Blocks, gzip_hdf5, zstd_zarr

_ROWS, _FEATURES = 16_384, 2048
_GAP_SHARE = 0.1


def _with_gaps(rows: int) -> Blocks:
    rng = np.random.default_rng(15)
    for block in planted.low_rank(rows, _FEATURES):
        yield np.where(rng.random(block.shape) < _GAP_SHARE, np.float32(np.nan), block)


_PLAIN = Recipe("bucket", _ROWS, _FEATURES, partial(planted.low_rank, features=_FEATURES))
ZARR = replace(_PLAIN, write=zstd_zarr, suffix=".zarr", original=_PLAIN)
GAPS = replace(ZARR, name="bucket-gaps", blocks=_with_gaps)
GZIP = replace(ZARR, name="bucket-gzip", write=gzip_hdf5, suffix=".h5")
RECIPES = (ZARR, GAPS, GZIP)
LIBRARIES = ("moto", "s3fs")


class _Counter:
    """A WSGI application that counts the bytes of another's answers."""

    def __init__(self, application: Callable[..., Iterable[bytes]]) -> None:
        self._application = application
        self._lock = threading.Lock()
        self.sent = 0

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Iterator[bytes]:
        for piece in self._application(environ, start_response):
            with self._lock:
                self.sent += len(piece)
            yield piece


def run(bench: Bench) -> None:
    """Each store is fitted with its scores, which take one more pass."""
    import s3fs

    with _serving() as (counter, url):
        system = s3fs.S3FileSystem(key="dummy", secret="dummy", endpoint_url=url)
        system.mkdir("bucket")
        for recipe in RECIPES:
            path = bench.data(recipe).path
            system.put(str(path), f"bucket/{path.name}", recursive=True)
        for label, recipe, options in (
            ("Zarr", ZARR, ()),
            ("Zarr with gaps", GAPS, ()),
            ("Zarr with gaps, 2 workers", GAPS, ("--workers", "2")),
            ("gzip HDF5", GZIP, ()),
        ):
            fetched = _fetched(bench, counter, url, label, bench.data(recipe), *options)
            bench.target(f"{label}: bytes fetched / the store's size", fetched, "at most", 1.2)
        uncached = _fetched(bench, counter, url, "Zarr, --cache off", bench.data(ZARR), "--cache", "off")
        bench.note(f"With `--cache off` the complete Zarr store is fetched {uncached:.1f} times.")


def _fetched(bench: Bench, counter: _Counter, url: str, label: str, data: Data, *options: str) -> float:
    command = emstream(data, "--scores", "scores.npy", *options, label=label)
    environment = {
        "AWS_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
    }
    arguments = tuple(f"s3://bucket/{data.path.name}" if word == data.path else word for word in command.arguments)
    counter.sent = 0
    remote = replace(command, arguments=arguments, environment=environment, model=None, warm=False)
    (fit,) = bench.measure("from S3, with scores", remote, repeats=1)
    return np.nan if fit.failure else counter.sent / _size(data.path)


def _size(path: Path) -> int:
    return sum(each.stat().st_size for each in (path, *path.rglob("*")) if each.is_file())


@contextmanager
def _serving() -> Iterator[tuple[_Counter, str]]:
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    counter = _Counter(DomainDispatcherApplication(create_backend_app))
    server = make_server("127.0.0.1", 0, counter, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield counter, f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
