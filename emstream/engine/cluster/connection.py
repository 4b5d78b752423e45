"""The connection to a scheduler. No wait on it is without end, and each failure becomes a sentence."""

from __future__ import annotations  # older versions of Dask cannot subscript Future

import asyncio
import concurrent.futures
import json
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, Future
from distributed.utils import silence_logging_cmgr

from emstream.engine.cluster.local import local_cluster
from emstream.engine.cluster.tasks import entry_point
from emstream.engine.events import Listener, ignore
from emstream.errors import InputError, RunError
from emstream.options import Resources, named
from emstream.redaction import redact

POLL = 0.1  # seconds between looks at the cluster's health while waiting

_GRACE_SECONDS = 0.5  # so that Dask's own time-out, which names the cause, comes first
_CLOSE_SECONDS = 2
_UNKNOWN_TASK_SECONDS = 0.5  # what Dask assumes of a kind of task that has never run
_MOST_PLACEHOLDERS = 100
_NOWHERE = {"emstream-demand": 1}  # a resource that no worker has
_TIMEOUTS = {"connect": "10s", "worker": "30s", "reply": "60s"}

Request = concurrent.futures.Future[Any]


def timeout(kind: str) -> float:
    """In seconds, from Dask's configuration."""
    setting = dask.config.get(f"emstream.{kind}-timeout", _TIMEOUTS[kind])
    with suppress(ValueError, KeyError, TypeError, IndexError):
        if (seconds := float(parse_timedelta(setting))) > 0:
            return seconds
    raise InputError(f"The Dask setting emstream.{kind}-timeout is {setting!r}. Give a duration, such as 90s or 2h.")


def how_to_wait_longer(kind: str) -> str:
    return f"set DASK_EMSTREAM__{kind.upper()}_TIMEOUT (for instance to 10m) to wait longer"


class Connection:
    def __init__(self, client: Any) -> None:
        self.client = client
        self.address: str = client.scheduler.address
        self._enter = entry_point()
        self._placeholders: list[Future[Any]] = []
        self._given_up = False

    def request(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Request:
        """Makes a call that blocks, in a thread that can be left behind if the scheduler never answers."""
        self.require_open()
        request = Request()

        def call() -> None:
            try:
                request.set_result(function(*arguments, **options))
            except BaseException as error:  # a cancelled task's error is no Exception
                request.set_exception(error)

        threading.Thread(target=call, name="emstream-request", daemon=True).start()
        return request

    def answer_to(self, request: Request) -> Any:
        try:
            return request.result()
        except (OSError, RuntimeError, concurrent.futures.CancelledError, asyncio.CancelledError):
            raise self.lost("the connection closed") from None

    def submit(self, function: str, *arguments: Any, **options: Any) -> Future[Any]:
        """A task that calls this function of `tasks`. Tasks of one priority start in the order of their submission."""
        self.require_open()
        future: Future[Any] = self.client.submit(self._enter, function, *arguments, fifo_timeout=0, **options)
        return future

    def tell_all(self, seconds: float, function: str, *arguments: Any) -> list[Any]:
        """The answers of the workers, if they give them in time. For tidying up, so it does not fail."""
        try:
            request = self.request(self.client.run, self._enter, function, *arguments, on_error="ignore")
            return list(request.result(seconds).values())
        except (OSError, RuntimeError, concurrent.futures.CancelledError, asyncio.CancelledError):
            return []

    def show_demand(self, seconds: float) -> None:
        """Lets an adaptive cluster see work that cannot be submitted yet, as tasks that no worker may run."""
        wanted = min(math.ceil(seconds / _UNKNOWN_TASK_SECONDS), _MOST_PLACEHOLDERS)
        if wanted > 2 * len(self._placeholders):
            more = range(wanted - len(self._placeholders))
            self._placeholders += self.client.map(int, more, key="emstream_demand", pure=False, resources=_NOWHERE)
        elif 2 * wanted < len(self._placeholders):
            while len(self._placeholders) > wanted:
                self._placeholders.pop().release()

    def require_open(self) -> None:
        if self._given_up or self.client.status != "running":
            raise self.lost("the connection closed")

    def lost(self, reason: str) -> RunError:
        """From now on requests fail at once, so that tidying up does not wait for a silent scheduler."""
        self._given_up = True
        return RunError(
            f"Lost the Dask scheduler at {self.address}: {reason}. "
            f"Check the cluster, then run again; with {named('checkpoint')}, a fit resumes where it stopped."
        )


@contextmanager
def open_connection(resources: Resources, listener: Listener) -> Iterator[Connection]:
    """A caller's client is left open, and its logging as it is."""
    with ExitStack() as stack:
        client = _own_client(resources, listener, stack) if resources.client is None else _usable(resources.client)
        connection = Connection(client)
        stack.callback(connection.show_demand, 0)
        yield connection


def _own_client(resources: Resources, listener: Listener, stack: ExitStack) -> Any:
    stack.enter_context(silence_logging_cmgr(logging.CRITICAL + 1))
    if resources.workers is not None:
        address = stack.enter_context(local_cluster(resources, listener))
    elif resources.scheduler is not None:
        address = resources.scheduler
    else:
        address = _address_in(Path(resources.scheduler_file or "").expanduser())
    client = _connect(address)
    stack.callback(_disconnect, client)
    return client


def require_cluster(resources: Resources) -> None:
    """Raises if a running cluster is named and cannot be reached."""
    if resources.workers is None:
        with open_connection(resources, ignore):
            pass


def _usable(client: Any) -> Any:
    if not isinstance(client, Client):
        raise InputError(
            f"client is a {type(client).__name__}, but must be a dask.distributed.Client. "
            "Give Client(cluster), or an address as scheduler=."
        )
    if client.asynchronous:
        raise InputError("The Dask client is asynchronous. Give one made without asynchronous=True.")
    if client.status != "running":
        raise RunError(f"The Dask client is {client.status}, not connected to a scheduler. Make a new Client.")
    return client


def _address_in(path: Path) -> str:
    """A scheduler that has just been started may not have written its file yet."""
    deadline = time.monotonic() + timeout("connect")
    while True:
        try:
            return str(json.loads(path.read_text())["address"])
        except OSError as error:
            problem = f"cannot be read ({error.strerror})"
            if not isinstance(error, FileNotFoundError):
                break
        except (ValueError, KeyError, TypeError):
            problem = "holds no scheduler's address"
        if time.monotonic() > deadline:
            break
        time.sleep(POLL)
    raise InputError(f"The scheduler file {path} {problem}. Give the file that `dask scheduler` wrote.")


def _connect(address: str) -> Any:
    shown, seconds = redact(address if "://" in address else f"tcp://{address}"), timeout("connect")
    if not address.strip():
        raise InputError("The scheduler's address is empty. Give one like tcp://host:8786.")
    if "@" in address:
        raise InputError(f"A Dask address has no user or password. Give {shown}, and secure the cluster with TLS.")
    try:
        return _PromptClient(address, seconds)
    except ValueError as error:
        raise InputError(f"{shown} is no scheduler's address ({error}). Give one like tcp://host:8786.") from None
    except TimeoutError:
        reason = f"no scheduler answered within {seconds:g} s"
    except Exception as error:  # each transport has its own family of errors
        cause = error.__cause__ or error
        reason = f"{type(cause).__name__}: {cause}"
    raise RunError(
        f"Cannot reach a Dask scheduler at {shown} ({reason}). "
        f"Check the address and port, the network and Dask's TLS settings, or {how_to_wait_longer('connect')}."
    )


class _PromptClient(Client):
    """Dask's own client waits without end for a peer that accepts and stays silent, and stays open after a failure."""

    def __init__(self, address: str, seconds: float) -> None:
        self._patience = seconds + _GRACE_SECONDS
        try:
            super().__init__(address, timeout=seconds, set_as_default=False, name="emstream")  # type: ignore[no-untyped-call]
        except BaseException:
            with suppress(Exception):
                self.close(timeout=_CLOSE_SECONDS)  # type: ignore[no-untyped-call]
            raise

    def start(self, **options: Any) -> None:
        super().start(callback_timeout=self._patience, **options)  # type: ignore[no-untyped-call]


def _disconnect(client: Any) -> None:
    with suppress(OSError):  # the scheduler may be gone
        client.close(timeout=_CLOSE_SECONDS)
