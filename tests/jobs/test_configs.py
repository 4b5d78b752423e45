"""The examples in configs/ work as they are."""

import configparser
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

from emstream.outputs.model_file.files import read_model
from tests.jobs.folder import ran, store
from tests.processes import call
from tests.references import assert_matches_reference, planted, reference, sine, with_gaps

CONFIGS = Path(__file__).parents[2] / "configs"
FRAMES = planted(400, 16, np.arange(12, 0, -1)).reshape(400, 4, 4)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name in ("FRAMES", "WORKERS", "ARCHIVE"):
        monkeypatch.delenv(name, raising=False)
    folder = shutil.copytree(CONFIGS, tmp_path / "configs")
    (folder / "archive").mkdir()
    store(folder / "frames.h5", FRAMES)
    store(folder / "archive/1.h5", FRAMES[:380])
    return folder


def test_every_example_is_tested_here():
    examples = sorted(path.name for path in CONFIGS.rglob("*.*") if path.suffix != ".md")
    assert examples == [
        *("dask.toml", "emstream.service", "emstream.timer", "gappy.toml"),
        *("nightly.sbatch", "nightly.toml", "workstation.toml"),
    ]


@pytest.mark.parametrize("name", ["workstation", "dask"])
def test_workstation_and_dask(folder, name):
    ran(folder / f"{name}.toml")
    assert_matches_reference(read_model(folder / f"{name}-model.h5"), FRAMES)
    scores = zarr.open_group(folder / f"{name}-scores.zarr", mode="r")["scores"][...]
    np.testing.assert_allclose(scores.var(axis=0, ddof=1), reference(FRAMES, 10)[0], rtol=1e-6)
    assert name == "dask" or "<svg" in (page := (folder / "workstation-report.html").read_text()) or "<img" in page


def test_gappy(folder):
    whole = planted(300, 12)
    np.savetxt(folder / "stations.csv", np.nan_to_num(with_gaps(whole, 0.1), nan=-999), delimiter=",")
    ran(folder / "gappy.toml")
    assert sine(read_model(folder / "gappy-model.h5").components[0], reference(whole / whole.std(0), 3)[1]) < 0.1


def test_nightly(folder):
    ran(folder / "nightly.toml", "--date", "2030-01-01")
    store(folder / "archive/2.h5", FRAMES[380:])
    record = ran(folder / "nightly.toml", "--date", "2030-01-02")
    assert record["warm_start"] and 0 < record["drift"]["max_angle"] < 20
    assert_matches_reference(read_model(folder / "nightly-2030-01-02/model.h5"), FRAMES)


def test_the_schedulers_commands_run(folder):
    def here(line):
        return line.replace("/opt/emstream/bin/", "").replace("/srv/jobs", shlex.quote(str(folder)))

    def status():
        return json.loads((folder / "nightly.json").read_text())["status"]

    units = configparser.ConfigParser()
    units.read([folder / "schedulers/emstream.service", folder / "schedulers/emstream.timer"])
    assert units["Timer"]["OnCalendar"] == "02:30"
    call(*shlex.split(here(units["Service"]["ExecStart"]))[1:])
    assert status() == "done"
    cron = (folder / "schedulers/crontab").read_text().splitlines()[-1].split(None, 5)[5]
    variables = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "SLURM_CPUS_PER_TASK": "1"}
    for command in (["sh", "-c", here(cron)], ["bash", "schedulers/nightly.sbatch"]):
        (folder / "nightly.json").unlink()
        subprocess.run(command, cwd=folder, env=os.environ | variables, check=True, capture_output=True)
        assert status() in ("skipped", "done")
