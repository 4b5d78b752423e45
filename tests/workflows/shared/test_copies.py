"""A compressed store is decoded once in a command, and nothing else changes."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from emstream.engine import driver, sampling
from emstream.engine.events import Copied, Notice, PassFinished
from emstream.errors import InputError, RunError
from emstream.options import FitOptions, ReadOptions, Resources
from emstream.solvers.pca import passes
from emstream.sources.decoding import chunked, temporary
from emstream.workflows.fit import fit
from emstream.workflows.select import select
from emstream.workflows.shared import copies
from emstream.workflows.shared.context import Context
from emstream.workflows.update import update
from tests.sources.stores.reading import write_hdf5

GZIP = {"compression": "gzip", "compression_opts": 0}
CHUNKS = 24
SIZE = 3000 * 300 * 4


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The temporary folder, on what passes for a disk. No data counts as small enough to stay in memory."""
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(temporary, "_IN_RAM", ())
    monkeypatch.setattr(driver, "SMALL_DATA", 0)
    monkeypatch.setattr(copies, "SMALL_DATA", 0)
    monkeypatch.setattr(sampling, "_READ_BYTES", 2**18)
    return folder


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("stores")
    cells = (random.normal(size=(3000, 3)) * (9, 5, 3)) @ random.normal(size=(3, 300)) + random.normal(size=(3000, 300))
    holed = np.where(random.random(cells.shape) < 0.1, np.nan, cells)
    return {
        name: write_hdf5(folder / f"{name}.h5", values.astype("f4"), chunks=chunks, **GZIP)
        for name, values, chunks in [
            ("complete", cells, (125, 300)),
            ("gaps", holed, (125, 300)),
            ("wide", cells.T, (300, 125)),
            ("tall", cells, (3000, 10)),
        ]
    }


@pytest.fixture
def decodes(monkeypatch):
    calls, decode = [], chunked.decode
    monkeypatch.setattr(chunked, "decode", lambda *arguments: calls.append(1) or decode(*arguments))
    return calls


class Heard(list):
    def context(self, cache="auto", **resources):
        return Context(ReadOptions(cache=cache), Resources(**resources), self.append)

    @property
    def text(self):
        return " ".join(event.text for event in self if isinstance(event, Notice))


def model_bytes(path, out, context, **options):
    fit(path, FitOptions(**{"k": 3, "solver": "accelerated", **options}), context, out)
    return out.read_bytes()


@pytest.mark.parametrize(
    ("store", "options"),
    [
        ("complete", {}),
        ("gaps", {}),
        ("gaps", {"solver": "covariance"}),
        ("complete", {"solver": "covariance", "detrend": True}),
        ("wide", {"solver": "snapshot"}),
        ("wide", {"solver": "snapshot", "detrend": True}),
    ],
)
def test_one_read_and_the_same_bytes(stores, tmp_path, folder, decodes, store, options):
    heard = Heard()
    kept = model_bytes(stores[store], tmp_path / "kept.h5", heard.context(threads=2), **options)
    assert len(decodes) <= CHUNKS + 1  # the chunk that shows the first gap is kept only in part
    assert f" MiB of decoded data in {folder}" in heard.text
    assert not list(folder.iterdir())
    assert model_bytes(stores[store], tmp_path / "off.h5", heard.context("off"), **options) == kept
    assert len(decodes) >= 3 * CHUNKS


@pytest.mark.parametrize(("rows", "chunks"), [(None, 25), ("130:", 24)])
def test_slabs_that_straddle_the_chunks_of_joined_files(stores, tmp_path, decodes, monkeypatch, rows, chunks):
    monkeypatch.setattr(passes, "_product_tile", lambda _: 100)
    with h5py.File(stores["complete"]) as file:
        parts = np.split(file["data"][:], [1111])
    paths = [write_hdf5(tmp_path / f"{i}.h5", part, chunks=(125, 300), **GZIP) for i, part in enumerate(parts)]
    context = Context(ReadOptions(isel=rows and {0: rows}), Resources(threads=3))
    fit(paths, FitOptions(k=3, solver="accelerated"), context)
    assert len(decodes) == chunks


def test_scores_and_candidates_come_from_the_cache(stores, tmp_path, decodes):
    fit(stores["complete"], FitOptions(k=3, solver="covariance"), Context(), scores=tmp_path / "scores.npy")
    assert len(decodes) == CHUNKS
    select(stores["complete"], FitOptions(), Context(), [2, 3])
    assert len(decodes) == 2 * CHUNKS


def test_an_update_with_gaps_reads_once(stores, decodes):
    model = fit(stores["gaps"], FitOptions(k=3), Context())
    update(model, stores["gaps"], Context())
    assert len(decodes) <= 2 * (CHUNKS + 1)


def test_a_single_pass_keeps_nothing(stores, monkeypatch):
    monkeypatch.setattr(temporary.BorrowedFile, "write", lambda *_: pytest.fail("a block was written"))
    fit(stores["complete"], FitOptions(k=3, solver="covariance"), (heard := Heard()).context())
    assert "decoded" not in heard.text


def test_auto_takes_half_of_the_free_space_and_reads_the_rest_again(stores, tmp_path, monkeypatch):
    whole, sizes = model_bytes(stores["gaps"], tmp_path / "whole.h5", Context()), []
    write = temporary.BorrowedFile.write
    monkeypatch.setattr(temporary.BorrowedFile, "write", lambda *args: sizes.append(args[1].nbytes) or write(*args))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=SIZE, total=SIZE))
    assert model_bytes(stores["gaps"], tmp_path / "part.h5", (heard := Heard()).context()) == whole
    assert SIZE // 4 < sum(sizes) <= SIZE // 2
    assert "Keeping 1.7 MiB of the 3.4 MiB" in heard.text


def test_auto_avoids_a_file_system_in_ram_but_a_named_folder_is_used(stores, folder, tmp_path, monkeypatch, decodes):
    (mounts := tmp_path / "mounts").write_text(f"/dev/a / ext4 rw 0 0\ntmpfs {tmp_path} tmpfs rw 0 0\n")
    monkeypatch.setattr(temporary, "_MOUNTS", mounts)
    monkeypatch.setattr(temporary, "_IN_RAM", ("tmpfs",))
    model_bytes(stores["complete"], tmp_path / "a.h5", (heard := Heard()).context())
    assert f"no cache is kept in {folder}: it is in RAM" in heard.text
    assert len(decodes) >= 2 * CHUNKS
    decodes.clear()
    model_bytes(stores["complete"], tmp_path / "b.h5", heard.context(tmp_path / "new" / "folder"))
    assert len(decodes) == CHUNKS


def test_a_full_disk_ends_the_caching_and_frees_the_disk(stores, tmp_path, folder, monkeypatch):
    whole = model_bytes(stores["gaps"], tmp_path / "whole.h5", Context())
    writes, heard, files = iter(range(10**6)), Heard(), []

    def filling_open(*arguments):
        if next(writes) >= 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        return open(*arguments)

    def listen(event):
        heard.append(event)
        if isinstance(event, PassFinished):
            files.extend(folder.glob("*/tmp*"))

    monkeypatch.setattr(temporary, "open", filling_open, raising=False)
    assert model_bytes(stores["gaps"], tmp_path / "full.h5", Context(listener=listen)) == whole
    assert "Gave up the cache" in heard.text
    assert "No space left on device" in heard.text
    assert not files


def test_a_folder_that_cannot_be_made_is_refused(stores):
    with pytest.raises(InputError, match="--cache cannot use"):
        fit(stores["gaps"], FitOptions(k=3), Heard().context(stores["gaps"] / "inside"))


def test_a_changed_input_is_noticed_although_it_is_not_read_again(stores, tmp_path):
    path = shutil.copy(stores["gaps"], tmp_path / "data.h5")

    def change(event):
        if isinstance(event, PassFinished) and event.number == 2:
            os.utime(path, (1, 1))

    with pytest.raises(RunError, match="changed while"):
        fit(path, FitOptions(k=3), Context(listener=change))


def test_a_killed_runs_file_is_cleared_by_the_next(stores, folder):
    script = "from emstream.sources.decoding.temporary import *; f = TemporaryFile(); os.kill(os.getpid(), 9)"
    subprocess.run([sys.executable, "-c", script], env={**os.environ, "TMPDIR": str(folder)}, check=False)
    assert list(folder.glob("*/tmp*"))
    fit(stores["complete"], FitOptions(k=3, solver="accelerated"), Context())
    assert not list(folder.iterdir())


def test_a_copy_goes_to_the_named_folder_shows_progress_and_serves_the_scores(stores, tmp_path, monkeypatch, decodes):
    monkeypatch.setattr(copies, "too_tall", lambda source, _: source.storage.row_chunk == 3000)
    fractions, files = [], set()

    def listen(event):
        if isinstance(event, Copied):
            fractions.append(event.fraction)
            files.update(tmp_path.glob("named/*/tmp*"))

    context = Context(ReadOptions(cache=tmp_path / "named"), listener=listen)
    model = fit(stores["tall"], FitOptions(k=3), context, scores=tmp_path / "scores.npy")
    assert (len(decodes), len(files), fractions[0], fractions[-1]) == (30, 1, 0, 1)
    assert fractions == sorted(fractions)
    with h5py.File(stores["tall"]) as file:
        expected = (file["data"][:] - model.mean[0]) @ model.components[0].T
    np.testing.assert_allclose(np.load(tmp_path / "scores.npy"), expected, atol=1e-3)
