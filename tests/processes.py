"""Running the command, in this process or as a process of its own."""

import contextlib
import io
import json
import subprocess
import sys
from dataclasses import dataclass

from emstream_cli.main import invoke

COMMAND = [sys.executable, "-m", "emstream_cli"]


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


def call(*arguments, status=0):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        found = invoke([str(argument) for argument in arguments])
    return _checked(Result(found, out.getvalue(), err.getvalue()), status)


def spawn(*arguments, status=0, **settings):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **settings)
    return _checked(Result(done.returncode, done.stdout, done.stderr), status)


def _checked(result, status):
    assert result.status == status, result.err
    assert "Traceback" not in result.err
    assert "Unexpected" not in result.err
    return result
