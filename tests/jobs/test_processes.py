"""Real runs that are killed, signalled, starved of disk, or started twice."""

import itertools
import os
import shutil
import signal
import sys
import time

import numpy as np
import pytest

from tests.jobs.folder import DATA, contents, ran, record_of, store, write_job
from tests.processes import call
from tests.references import planted

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and capabilities")

SLOW = planted(5000, 16, np.arange(1, 15) ** -0.5, noise=0.01)  # three blocks, and dozens of passes of EM


class Night:
    """A job with yesterday's outputs in place and new data, and the outputs of an unbroken run."""

    def __init__(self, job, data, outputs, **keys):
        self.job, self.names = job, list(outputs.values())
        ran(write_job(job, outputs, **keys))
        store(job.with_name("data.h5"), data)
        self.old = self.outputs()
        self._yesterday = shutil.copytree(job.parent, job.parent.with_name("yesterday"))
        ran(job)
        self.new, self.files = self.outputs(), sorted(os.listdir(job.parent))
        assert all(self.old[name] != self.new[name] for name in self.names)
        self.restore()

    def outputs(self):
        paths = (self.job.with_name(name) for name in self.names)
        return {path.name: contents(path) if path.is_dir() else path.read_bytes() for path in paths}

    def restore(self):
        shutil.rmtree(self.job.parent)
        shutil.copytree(self._yesterday, self.job.parent)

    def assert_whole(self):
        assert all(found in (self.old[name], self.new[name]) for name, found in self.outputs().items())
        assert record_of(self.job)["status"] == "done"

    def assert_finishes(self):
        """Gives whether it resumed."""
        record = ran(self.job)
        assert self.outputs() == self.new
        assert sorted(os.listdir(self.job.parent)) == self.files
        self.restore()
        return any(notice.startswith("Resuming") for notice in record["notices"])


@pytest.fixture
def night(job):
    store(job.with_name("data.h5"), planted(300, 16))
    return Night(job, SLOW, {"model": "model.h5", "scores": "scores.npy"}, solver="em", checkpoint_every=1e-3)


def test_sigkill_at_seeded_moments_loses_nothing(night, nursery):
    def start():
        nursery.start("run", night.job)
        nursery.until("Starting from")
        return time.perf_counter()

    started = start()
    assert nursery.wait()[0] == 0
    seconds, resumed = time.perf_counter() - started, 0
    night.restore()
    for moment in (np.arange(12) + np.random.default_rng(0).random(12)) / 12:
        start()
        time.sleep(moment * seconds)
        nursery.send(signal.SIGKILL)
        nursery.wait()
        night.assert_whole()
        resumed += night.assert_finishes()
    assert resumed


@pytest.mark.parametrize(
    "outputs",
    [
        {"model": "model.h5", "scores": "scores.csv"},
        pytest.param({"model": "model.zarr", "scores": "scores.zarr"}, marks=pytest.mark.slow),
        pytest.param({"model": "model.h5", "scores": "scores.h5", "report": "report.png"}, marks=pytest.mark.slow),
    ],
    ids=lambda outputs: "+".join(outputs.values()),
)
def test_sigkill_at_every_step_of_every_write_leaves_whole_outputs(job, nursery, outputs):
    night, seen = Night(job, DATA[:250], outputs), set()
    for step in itertools.count(1):
        if nursery.run("run", job, die_at_step=step)[0] != -signal.SIGKILL:
            break
        night.assert_whole()
        seen.add(sum(found == night.new[name] for name, found in night.outputs().items()))
        night.assert_finishes()
    assert seen == set(range(len(outputs) + 1))


def stopped_in_the_fit(nursery, *arguments):
    nursery.start(*arguments, stop_at_step=5)
    nursery.until("at the step")
    while process_state(nursery.pid) != "T":
        time.sleep(0.001)


def process_state(pid):
    with open(f"/proc/{pid}/stat") as status:
        return status.read().rpartition(")")[2].split()[0]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_records_and_ends_the_batch(night, nursery, number):
    following = write_job(night.job.with_name("next.toml"), {"model": "next.h5", "record": "next.json"})
    stopped_in_the_fit(nursery, "run", night.job, following)
    nursery.send(number)
    nursery.send(signal.SIGCONT)
    status, text = nursery.wait()
    record = record_of(night.job)
    assert (status, record["exit_status"], record["status"]) == (128 + number, 128 + number, "interrupted")
    assert "state is saved" in text and "pass 7" not in text
    assert night.outputs() == night.old
    following.unlink()
    assert night.assert_finishes()


def test_a_second_run_exits_75_and_touches_nothing(night, nursery):
    job = night.job
    stopped_in_the_fit(nursery, "run", job)
    before = contents(job.parent)
    assert ran(job, status=75)["status"] == "busy"
    ran(job, "--record", "other.json", status=75)
    ran(job, "--record", "other.json", "-o", "other.h5", status=75)
    fit = ("fit", job.with_name("data.h5"), "-k", 3)
    call(*fit, "-o", job.with_name("model.h5"), status=75)
    call(*fit, "-o", "other.h5", "--checkpoint", job.with_name("model.h5.checkpoint"), status=75)
    assert contents(job.parent) == before
    assert not os.path.exists("other.json")
    nursery.send(signal.SIGCONT)
    assert nursery.wait()[0] == 0
    assert night.outputs() == night.new


def test_data_that_changes_during_the_fit_fails_it(night, nursery):
    stopped_in_the_fit(nursery, "run", night.job)
    with night.job.with_name("data.h5").open("r+b") as file:
        file.seek(-800, os.SEEK_END)
        file.write(bytes(800))
    nursery.send(signal.SIGCONT)
    assert nursery.wait()[0] == 1
    assert "changed while" in record_of(night.job)["error"]
    assert night.outputs() == night.old


@pytest.mark.parametrize(
    ("size", "said"), [(0, "Cannot write"), (4000, "Cannot write the checkpoint"), (60_000, "scores.npy was not")]
)
def test_a_full_disk_keeps_the_old_outputs(night, nursery, size, said):
    status, text = nursery.run("run", night.job, file_size=size)
    assert status == 1 and said in text
    assert night.outputs() == night.old
    if size:
        assert said in record_of(night.job)["error"]
    else:
        assert "pass 1" not in text
    assert night.assert_finishes() == (size > 0)  # the first checkpoint is small enough


def test_too_little_room_for_the_scores_is_found_before_the_fit(job, monkeypatch):
    usage = shutil.disk_usage(job.parent)._replace(free=300 * 3 * 8 - 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    record = ran(write_job(job, {"scores": "scores.npy"}), status=1)
    assert "scores.npy needs" in record["error"]
    assert record["passes"] is None


@pytest.mark.parametrize("flag", ["-o", "--scores", "--report", "--record", "--checkpoint"])
def test_an_unwritable_folder_is_found_before_the_fit(job, nursery, flag):
    (locked := job.with_name("locked")).mkdir(0o555)
    name = {"--report": "report.html", "--record": "run.json"}.get(flag, "file.h5")
    for dry_run in ([], ["--dry-run"]):
        status, text = nursery.run("run", job, flag, locked / name, *dry_run, unprivileged=True)
        assert status == 2 and "Cannot write" in text and "pass 1" not in text
    assert not job.with_name("model.h5").exists()


def test_a_run_moves_between_threads_and_a_cluster(night, nursery):
    stopped_in_the_fit(nursery, "run", night.job, "--memory", "1GiB")
    nursery.send(signal.SIGKILL)
    nursery.wait()
    nursery.start("run", night.job, "--memory", "1GiB", "--workers", 1)
    nursery.until("Resuming")
    nursery.until(": pass ")
    nursery.send(signal.SIGTERM)
    assert nursery.wait()[0] in (0, 143)
    record = ran(night.job, "--memory", "1GiB")
    assert record["status"] == "skipped" or any(notice.startswith("Resuming") for notice in record["notices"])
    assert night.outputs() == night.new
