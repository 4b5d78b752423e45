"""Real processes that run the command, forked from one that has done the imports."""

import ctypes
import importlib
import itertools
import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

from emstream_cli.main import invoke


class Nursery:
    """One child at a time. Its stderr is read a line at a time, so a test can act when a line comes."""

    def __enter__(self):
        self._server = subprocess.Popen(
            [sys.executable, "-B", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=Path(__file__).parents[2],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self.pid = None
        return self

    def __exit__(self, *_):
        self._clear()
        self._server.communicate()

    def _clear(self):
        if self.pid is not None:
            self.send(signal.SIGKILL)
            self.wait()

    def start(self, *arguments, **conditions):
        self._clear()
        print(json.dumps([list(map(str, arguments)), conditions]), file=self._server.stdin, flush=True)
        self.pid, self.lines = int(self._server.stdout.readline()), []

    def until(self, text):
        while text not in (line := self._line()):
            assert not line.startswith("exit "), self.lines

    def _line(self):
        self.lines.append(self._server.stdout.readline())
        assert self.lines[-1], self.lines
        return self.lines[-1]

    def send(self, number):
        os.kill(self.pid, number)

    def wait(self):
        """The exit status, and all that was printed."""
        while not (self.lines and self.lines[-1].startswith("exit ")):
            self._line()
        print(file=self._server.stdin, flush=True)
        self.pid, text = None, "".join(self.lines[:-1])
        assert "Traceback" not in text
        assert "Unexpected" not in text
        return int(self.lines[-1].split()[1]), text

    def run(self, *arguments, **conditions):
        self.start(*arguments, **conditions)
        return self.wait()


def _impose(file_size=None, capped=False, unprivileged=False, die_at_step=None, stop_at_step=None):
    if file_size is not None:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_size, file_size))
    if capped:  # 512 MiB more than the imports took, and 20 seconds of CPU
        size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + 2**29
        resource.setrlimit(resource.RLIMIT_AS, (size, size))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
    if unprivileged:  # without its capabilities, even root obeys permissions
        assert ctypes.CDLL(None).capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()) == 0
    if die_at_step or stop_at_step:
        _signal_at(die_at_step or stop_at_step, signal.SIGKILL if die_at_step else signal.SIGSTOP)


def _signal_at(step, number):
    """Each flush to the disk is a step: one comes before and after everything that a run puts in place."""
    steps, flush = itertools.count(1), os.fsync

    def counted(descriptor):
        if next(steps) == step:
            print("at the step", flush=True)
            signal.raise_signal(number)
        flush(descriptor)

    os.fsync = counted
    sys.modules["emstream.engine.driver"]._SLIGHT_WORK = 0  # so that every checkpoint is a step


def _serve():
    hdf5_modules = ("emstream.sources.stores.formats.hdf5.store", "emstream.outputs.containers.hdf5_group")
    for module in ("emstream.jobs", *hdf5_modules, "zarr"):
        importlib.import_module(module)
    importlib.import_module("pydantic").TypeAdapter(int)
    while request := sys.stdin.readline():
        arguments, conditions = json.loads(request)
        if not (pid := os.fork()):
            print(os.getpid(), flush=True)
            os.dup2(1, 2)
            _impose(**conditions)
            os._exit(invoke(arguments))
        ended = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)  # not yet reaped, so its number stays its own
        print(f"\nexit {ended.si_status if ended.si_code == os.CLD_EXITED else -ended.si_status}", flush=True)
        sys.stdin.readline()
        os.waitpid(pid, 0)


if __name__ == "__main__":
    _serve()
