"""Runs one command, and writes its seconds, peak memory and exit status to a file.

Linux carries a process's peak resident size over fork and exec, so a command started by the harness would report the
harness's peak. Started from this script, which imports next to nothing, it inherits about 10 MB.

    python -I -S launcher.py REPORT LIMIT_SECONDS COMMAND...
"""

import os
import signal
import sys
import time


def main(report: str, limit: str, *command: str) -> None:
    started = time.perf_counter()
    child = os.posix_spawn(command[0], command, os.environ)
    signal.signal(signal.SIGALRM, lambda *_: os.kill(child, signal.SIGKILL))
    signal.setitimer(signal.ITIMER_REAL, float(limit))
    _, status, usage = os.wait4(child, 0)
    signal.setitimer(signal.ITIMER_REAL, 0)
    with open(report, "w") as file:
        print(time.perf_counter() - started, 1024 * usage.ru_maxrss, os.waitstatus_to_exitcode(status), file=file)


if __name__ == "__main__":
    main(*sys.argv[1:])
