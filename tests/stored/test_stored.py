"""Models and checkpoints of every format version open whole. The archives beside this file are never rewritten."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from emstream import load
from emstream.engine.events import Notice
from emstream.outputs.model_file.files import read_model
from tests.stored.fits import FITS, fit_named


def members(*suffixes):
    for archive in sorted(Path(__file__).parent.glob("format-*.zip")):
        with zipfile.ZipFile(archive) as opened:
            names = [name.rstrip("/") for name in opened.namelist()]
        yield from (
            pytest.param(archive, name, id=f"{archive.stem}/{name}") for name in names if name.endswith(suffixes)
        )


def unpacked(archive, name, folder):
    with zipfile.ZipFile(archive) as opened:
        opened.extractall(folder, [member for member in opened.namelist() if member.startswith(name)])
    return folder / name


def assert_same_fit(found, wanted):
    """To the fits' tolerance, since the files may come from another kind of machine."""
    assert (found.kind, found.report.n_samples, found.report.converged) == (wanted.kind, wanted.report.n_samples, True)
    assert found.report.log_likelihood == pytest.approx(wanted.report.log_likelihood, rel=1e-4, nan_ok=True)
    for name in ("weights", "explained_variance", "noise_variance"):
        np.testing.assert_allclose(np.sort(getattr(found, name), None), np.sort(getattr(wanted, name), None), rtol=1e-3)


@pytest.mark.parametrize(("archive", "name"), list(members(".h5", ".zarr")))
def test_a_stored_model_opens_whole(archive, name, tmp_path):
    path, fit = unpacked(archive, name, tmp_path), name.partition(".")[0]
    assert_same_fit(read_model(path), fit_named(fit))
    load(path).save(again := tmp_path / f"again{path.suffix}")
    engine = {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "h5netcdf"}
    with xr.open_dataset(path, **engine) as old, xr.open_dataset(again, **engine) as new:
        xr.testing.assert_equal(new[list(old)], old)
        assert all(new.attrs[key] == old.attrs[key] for key in ("model", "n_samples", "passes", "options"))
    assert np.isfinite(load(path).score_samples(FITS[fit][0][:5])).all()


@pytest.mark.parametrize(("archive", "name"), list(members(".checkpoint")))
def test_a_stored_checkpoint_resumes(archive, name, tmp_path):
    fit, said = name.partition(".")[0], []
    resumed = fit_named(fit, unpacked(archive, name, tmp_path), listener=said.append)
    assert any(isinstance(event, Notice) and event.text.startswith("Resuming") for event in said)
    assert_same_fit(resumed, fit_named(fit))
