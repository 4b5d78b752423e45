"""Workers that die, join, lag or differ, and schedulers that are not there."""

import itertools
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import dask.array as da
import dask.config
import psutil
import pytest
import zarr
from distributed import Client, Worker, get_worker

from emstream.engine.cluster import local, workers
from emstream.engine.placement import open_executor
from emstream.errors import InputError, RunError
from emstream.options import Resources
from emstream.workflows import apply
from tests.engine.cluster.parts import (
    SMALL,
    Diary,
    Noise,
    Watch,
    bits,
    context,
    fitted,
    noise_total,
    require_clean,
    start_cluster,
    summed,
    until,
    write_hdf5,
)

IMPATIENT = {"emstream.connect-timeout": 0.3, "emstream.worker-timeout": 0.3}


@pytest.fixture
def impatient():
    with dask.config.set(IMPATIENT):
        yield


@dataclass(frozen=True)
class KillOnce:
    diary: Diary
    block: int
    ready: Path  # exists once the client has the earlier results, which would otherwise be lost by chance

    def __call__(self, block):
        self.diary(block)
        if block == self.block and [entry[0] for entry in self.diary.entries()].count(block) == 1:
            until(self.ready.exists)
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture
def empty():
    """A client of a scheduler without workers."""
    with start_cluster(0) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@contextmanager
def program(*arguments, **options):
    with subprocess.Popen([sys.executable, *map(str, arguments)], stderr=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def patched(client, make_patch, workers=None):
    def start(dask_worker):
        dask_worker.patch = make_patch()
        dask_worker.patch.start()

    client.run(start, workers=workers)
    try:
        yield
    finally:
        client.run(lambda dask_worker: dask_worker.patch.stop(), workers=workers)


def test_own_workers_listen_on_loopback_survive_a_kill_and_end_with_the_run(tmp_path, capfd):
    before = set(psutil.Process().children())
    with open_executor(Resources(workers=2, threads=1)) as executor:
        own = set(psutil.Process().children()) - before
        pids = {os.getpid(), *(process.pid for process in own)}
        sockets = [each for each in psutil.net_connections() if each.pid in pids]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        diary, ready = Diary(tmp_path / "diary"), tmp_path / "ready"
        watch = Watch(lambda done: done >= 128 and ready.touch())
        assert bits(summed(executor, Noise(KillOnce(diary, 150, ready)), 200, watch=watch)) == bits(noise_total(200))
    assert len(own) == 2
    assert 200 < len(diary.entries()) < 270  # the lost worker's last tasks ran twice, and no others
    assert set(psutil.Process().children()) == before
    assert capfd.readouterr() == ("", "")


def test_a_worker_that_joins_takes_part_and_one_that_leaves_takes_no_data_with_it(empty, tmp_path):
    diary, options = Diary(tmp_path / "diary"), ("--no-nanny", "--no-dashboard", "--host", "127.0.0.1", "--nthreads", 1)
    command = ("-m", "distributed.cli.dask_worker", empty.scheduler.address, *options)

    def slow_until_joined(block):
        diary(block)
        time.sleep(0.3 if len({pid for _, pid in diary.entries()}) == 1 else 0)

    def kill_the_first(done):
        if len({pid for _, pid in diary.entries()}) == 2:
            first.kill()  # it may hold results, and the only copy of the job

    with program(*command) as first, open_executor(Resources(client=empty)) as executor, program(*command) as second:
        total = summed(executor, Noise(slow_until_joined), 250, watch=Watch(kill_the_first))
    assert bits(total) == bits(noise_total(250))
    assert {pid for _, pid in diary.entries()} == {first.pid, second.pid}


def test_a_slow_worker_gets_less_and_changes_nothing(client, tmp_path):
    (slow, pid), diary = min(client.run(os.getpid).items()), Diary(tmp_path / "diary")

    def lag(block):
        diary(block)
        time.sleep(0.02 * (get_worker().address == slow))

    with open_executor(Resources(client=client)) as executor:
        assert bits(summed(executor, Noise(lag), 240)) == bits(noise_total(240))
    assert 0 < sum(entry[1] == pid for entry in diary.entries()) < 120


def test_every_task_run_twice(client, stored, monkeypatch):
    submit = client.submit

    def twice(function, *arguments, **options):
        return submit(lambda *given: [function(*given), function(*given)][1], *arguments, **options)

    monkeypatch.setattr(client, "submit", twice)
    assert bits(fitted(stored, context(client=client), solver="em", max_passes=2)) == bits(
        fitted(stored, solver="em", max_passes=2)
    )


def test_an_interruption_stops_the_tasks_and_leaves_the_cluster_clean(client, tmp_path):
    diary, theirs = Diary(tmp_path / "diary", pause=0.02), client.submit(abs, -7)

    def interrupt(done):
        if diary.entries():
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as raised, open_executor(Resources(client=client)) as executor:
        summed(executor, Noise(diary), 16 * 4096, watch=Watch(interrupt))
    blocks_run = len(diary.entries())
    assert theirs.result() == 7
    theirs.release()
    require_clean(client)  # while `raised` still holds the traceback's frames
    assert raised.tb
    assert len(diary.entries()) == blocks_run < 1000


@pytest.fixture
def unshared(client, tmp_path, monkeypatch):
    """A folder that is tmp_path/ours in this process, and tmp_path/theirs on the workers."""
    if not (folder := Path("/proc/self/cwd")).exists():
        pytest.skip("needs Linux")
    for name in ("ours", "theirs"):
        (tmp_path / name).mkdir()
    home = os.getcwd()
    monkeypatch.chdir(tmp_path / "ours")
    client.run(os.chdir, tmp_path / "theirs")
    yield folder
    client.run(os.chdir, home)


@pytest.mark.parametrize("theirs, message", [(False, "cannot see"), (True, "sees other contents at")])
def test_a_path_that_differs_on_the_workers(client, rows, tmp_path, unshared, impatient, theirs, message):
    write_hdf5(unshared / "rows.h5", rows)
    if theirs:
        write_hdf5(tmp_path / "theirs" / "rows.h5", rows + 1)
    with pytest.raises(InputError, match=f"The worker tcp://.* {message} /proc/self/cwd/rows.h5"):
        fitted(unshared / "rows.h5", context(client=client))


def test_a_dask_array_over_a_store_that_workers_cannot_see_is_not_read_as_fill_values(
    client, rows, unshared, impatient
):
    array = da.from_zarr(zarr.create_array(unshared / "rows.zarr", data=rows, chunks=(3000, 24)))
    with pytest.raises(InputError, match=r"The worker tcp://.* cannot see /proc/self/cwd/rows\.zarr"):
        fitted(array, context(client=client))


def test_an_output_that_workers_cannot_see_is_refused(client, rows, tmp_path, impatient):
    with (
        patched(client, lambda: mock.patch("emstream.engine.cluster.serialisation.stamp", lambda path: None)),
        pytest.raises(InputError, match=f"The worker tcp://.* cannot see {tmp_path}/"),
    ):
        apply.transform(fitted(rows), rows, context(client=client), tmp_path / "scores.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "change, message",
    [
        (
            lambda: mock.patch("emstream.version.VERSION", "0.0.1"),
            r"has emstream 0\.0\.1 .*, but this run has emstream",
        ),
        (
            lambda: mock.patch("emstream.engine.cluster.tasks._code_digest", lambda: "other"),
            r"has emstream \S+ \(code other\), but this run has emstream",
        ),
        (lambda: mock.patch.dict(sys.modules, {"emstream.engine.cluster": None}), "cannot import emstream"),
    ],
    ids=["version", "code", "absent"],
)
def test_a_worker_with_another_emstream_is_left_unused(client, impatient, change, message):
    odd, events = min(client.nthreads()), []
    with patched(client, change, [odd]), open_executor(Resources(client=client), events.append) as executor:
        assert bits(summed(executor, Noise(), 100)) == bits(noise_total(100))
    assert re.search(f"Leaving a worker unused. The worker {odd} {message}", events[0].text)
    with patched(client, change), open_executor(Resources(client=client)) as executor:  # noqa: SIM117
        with pytest.raises(RunError, match=f"no usable worker for 0.3 s. The worker .* {message}"):
            summed(executor, Noise(), 100)


def setting(name, value):
    return lambda: mock.patch.object(get_worker_here().memory_manager, name, value)


def get_worker_here():
    return next(iter(Worker._instances))


def is_paused(client, address):
    return client.scheduler_info(n_workers=-1)["workers"][address]["status"] == "paused"


PAUSE = setting("memory_pause_fraction", 1e-6)
FULL = setting("memory_limit", 2**30)


def test_a_worker_that_holds_too_much_is_left_unused(client, tmp_path):
    """The scheduler knows nothing of its lower limit, so the worker itself declines."""
    (full, pid), diary = min(client.run(os.getpid).items()), Diary(tmp_path / "diary")
    with patched(client, FULL, [full]), open_executor(Resources(client=client)) as executor:
        total = summed(executor, Noise(diary), 100, footprint=replace(SMALL, worker=700 * 2**20))
    assert bits(total) == bits(noise_total(100))
    assert pid not in {entry[1] for entry in diary.entries()}


def test_the_tasks_of_a_worker_that_pauses_run_elsewhere(client, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_PATIENCE_SECONDS", 0.0)
    address = min(client.nthreads())
    with open_executor(Resources(client=client)) as executor, ExitStack() as stack:

        def pause(done, calls=itertools.count()):  # noqa: B008
            if not next(calls):
                stack.enter_context(patched(client, PAUSE, [address]))

        def lag(block):
            time.sleep(0.5 * (get_worker().address == address))

        assert bits(summed(executor, Noise(lag), 24, watch=Watch(pause))) == bits(noise_total(24))
        assert is_paused(client, address)
    until(lambda: not is_paused(client, address))


def test_with_every_worker_paused_the_run_says_so_and_ends(client, stored, impatient):
    events = []
    with patched(client, PAUSE):
        until(lambda: all(is_paused(client, address) for address in client.nthreads()))
        with pytest.raises(RunError, match=r"no usable worker for 0\.3 s\. Dask has paused the worker"):
            fitted(stored, context(client=client, listener=events.append))
    assert re.match(r"Waiting up to 0\.3 s for a worker .* Dask has paused", events[-1].text)
    until(lambda: not any(is_paused(client, address) for address in client.nthreads()))


def test_a_cluster_without_workers(empty, stored):
    with dask.config.set(IMPATIENT), pytest.raises(RunError, match=r"has had no worker for 0\.3 s"):
        fitted(stored, context(client=empty))
    assert empty.status == "running"


def test_an_unreachable_scheduler(stored, capfd):
    with socket.socket() as unheard, dask.config.set(IMPATIENT):
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(RunError, match=f"Cannot reach a Dask scheduler at tcp://{address}"):
            fitted(stored, context(scheduler=address))
        with pytest.raises(InputError, match="no user or password") as raised:
            fitted(stored, context(scheduler=f"tcp://me:hunter2@{address}"))
    assert "hunter2" not in str(raised.value)
    assert capfd.readouterr().err == ""


def test_something_else_than_a_scheduler(client, stored):
    before = set(Client._instances)
    with socket.create_server(("127.0.0.1", 0)) as silent, dask.config.set(IMPATIENT):
        for address, reason in (
            (f"tcp://127.0.0.1:{silent.getsockname()[1]}", r"no scheduler answered within 0\.3 s"),
            (client.scheduler.address.replace("tcp", "tls"), ".*TLS"),
        ):
            with pytest.raises(RunError, match=rf"Cannot reach a Dask scheduler at {address} \({reason}"):
                fitted(stored, context(scheduler=address))
            assert {each.status for each in set(Client._instances) - before} <= {"closed"}


def test_bad_ways_to_name_a_cluster(stored, tmp_path):
    (tmp_path / "empty.json").write_text("{}")
    for where, message in (
        ({"scheduler_file": tmp_path / "absent.json"}, "cannot be read"),
        ({"scheduler_file": tmp_path / "empty.json"}, "holds no scheduler's address"),
        ({"scheduler_file": tmp_path}, "cannot be read"),
        ({"scheduler": ""}, "address is empty"),
        ({"scheduler": "127.0.0.1"}, "no scheduler's address"),
        ({"scheduler": "pigeon://127.0.0.1:1"}, "no scheduler's address"),
        ({"client": "tcp://127.0.0.1:1"}, "must be a dask.distributed.Client"),
    ):
        with dask.config.set(IMPATIENT), pytest.raises(InputError, match=message):
            fitted(stored, context(**where))


def test_a_scheduler_that_freezes_or_dies(tmp_path, capfd):
    file = tmp_path / "scheduler.json"
    options = ("--host", "127.0.0.1", "--port", 0, "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with program("-m", "distributed.cli.dask_scheduler", *options, "--scheduler-file", file) as scheduler:
        until(lambda: file.exists() and file.read_text().endswith("}"))
        with closing(local._WorkerProcess(json.loads(file.read_text())["address"], 1, tmp_path / "worker")):
            for number, message in ((signal.SIGSTOP, "it has not answered"), (signal.SIGKILL, "the connection closed")):
                strike = Watch(lambda done, number=number: scheduler.send_signal(number))
                with (
                    pytest.raises(RunError, match=f"Lost the Dask scheduler at tcp://127.0.0.1:.*: {message}"),
                    open_executor(Resources(scheduler_file=file)) as executor,
                    dask.config.set({"emstream.reply-timeout": 0.5 if number == signal.SIGSTOP else 60}),
                ):
                    summed(executor, Noise(lambda block: time.sleep(0.01)), 4000, watch=strike)
                scheduler.send_signal(signal.SIGCONT)
    assert capfd.readouterr().err == ""


@pytest.mark.slow
def test_a_task_that_kills_every_worker():
    with open_executor(Resources(workers=1)) as executor, pytest.raises(RunError, match="Workers died 4 times"):
        executor.call(lambda: os._exit(1), SMALL)
