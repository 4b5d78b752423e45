"""Job folders that were copied or restored, and the record after each kind of failure."""

import json
import os
import shutil

import numpy as np
import pytest

from tests.jobs.folder import DATA, contents, ran, record_of, store, write_job

OUTPUTS = {"scores": "scores.csv", "report": "report.svg"}


def without_seals(source, target):
    """As cp -p, rsync -a and tar do."""
    shutil.copyfile(source, target)
    os.utime(target, ns=(0, os.stat(source).st_mtime_ns))


def with_rounded_times(source, target):
    shutil.copy2(source, target)
    os.utime(target, (0, int(os.stat(source).st_mtime)))


def copied(job, how=shutil.copyfile):
    return shutil.copytree(job.parent, job.parent.with_name("copy"), copy_function=how) / job.name


@pytest.mark.parametrize("how", [shutil.copyfile, without_seals, with_rounded_times])
def test_a_copied_folder_keeps_working(job, how):
    ran(write_job(job, {"scores": "scores.csv"}))
    job = copied(job, how)
    before = contents(job.parent)
    ran(job, "--dry-run")
    assert contents(job.parent) == before
    assert ran(job)["warm_start"]
    assert ran(job)["status"] == "skipped"


def test_a_folder_that_is_restored_in_place_is_skipped(job):
    ran(write_job(job, OUTPUTS))
    backup = copied(job, without_seals).parent
    shutil.rmtree(job.parent)
    backup.rename(job.parent)
    assert ran(job)["status"] == "skipped"


def test_an_output_that_was_edited_in_the_copy_is_kept(job):
    ran(write_job(job, {"scores": "scores.csv"}))
    job = copied(job)
    job.with_name("scores.csv").write_text("mine")
    assert "overwrite" in ran(job, status=2)["error"]
    assert job.with_name("scores.csv").read_text() == "mine"
    assert record_of(job)["status"] == "failed"


def test_a_glob_leaves_out_the_copied_outputs_of_other_days(job):
    np.save(job.with_name("rows.npy"), DATA[:, :3])
    write_job(job, {"model": "{date}.h5", "scores": "{date}.npy"}, data="*.npy")
    ran(job, "--date", "2030-01-01")
    assert ran(copied(job), "--date", "2030-01-02")["n_samples"] == len(DATA)


def edit(old, new):
    return lambda job: job.write_text(job.read_text().replace(old, new))


FAILURES = {
    "no data": lambda job: job.with_name("data.h5").unlink(),
    "bad data": lambda job: store(job.with_name("data.h5"), DATA * np.inf),
    "unknown key": edit("k = 3", "kk = 3"),
    "bad TOML": edit("k = 3", "k = three"),
    "bad TOML in the record's line": edit('"run.json"', '"run.json'),
    "an unset variable in it": edit('"run.json"', '"$EMSTREAM_NOT_SET/run.json"'),
    "no job file": lambda job: job.unlink(),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_no_failure_leaves_a_record_that_says_done(job, failure):
    ran(job)
    job = copied(job)
    FAILURES[failure](job)
    error = ran(job, status=2)["error"]
    assert (record_of(job)["status"], record_of(job)["error"]) == ("failed", error)


def test_a_broken_job_file_reaches_a_record_in_another_folder(job, tmp_path):
    ran(write_job(job, {"record": "../elsewhere.json"}))
    edit("k = 3", "k = = 3")(job)
    ran(job, status=2)
    assert json.loads((tmp_path / "elsewhere.json").read_text())["status"] == "failed"


@pytest.mark.parametrize("length", [0, 10, 200])
def test_a_record_that_was_cut_short_is_replaced(job, length):
    ran(job)
    os.truncate(job.with_name("run.json"), length)
    ran(job)
    assert record_of(job)["status"] == "skipped"
