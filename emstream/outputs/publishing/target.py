"""Claiming an output before the work starts, and publishing it whole when the work ends."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from emstream.errors import InputError, RunError
from emstream.outputs.containers.groups import ZARR_ROOTS, is_zarr_name, local_path
from emstream.outputs.publishing import lock, ownership
from emstream.outputs.publishing.publish import hidden_stem, publish, recover, remove
from emstream.sources.remote import is_url, redact
from emstream.text import format_bytes

Location: TypeAlias = str | os.PathLike[str]

_REMEDIES = {
    errno.ENOSPC: "Free some space, or write to another disk.",
    errno.EDQUOT: "Free some of your quota, or write to another disk.",
    errno.EFBIG: "Raise the limit on file size (ulimit -f), or write to another disk.",
}


@dataclass(frozen=True)
class Target:
    """A claimed output. What is written to `temporary`, which has the same suffix, becomes `location`."""

    location: str  # never holds credentials
    temporary: str = field(repr=False)
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)


@contextlib.contextmanager
def claim(
    location: Location,
    *,
    inputs: Sequence[str] = (),
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    needed_bytes: int = 0,
) -> Iterator[Target]:
    """Reserve `location`, refusing at once what could not be written at the end.

    A clean exit publishes the temporary, if anything was written to it. Any other exit leaves the old output as it was.
    """
    name = os.fspath(location)
    if is_url(local_path(name)):
        from emstream.outputs.publishing.remote_target import claim_url

        claimed = claim_url(name, inputs, overwrite, storage_options)
    else:
        claimed = _claim_path(name, inputs, overwrite, needed_bytes)
    with claimed as temporary:
        yield Target(redact(name), temporary, storage_options)


@contextlib.contextmanager
def _claim_path(name: str, inputs: Sequence[str], overwrite: bool, needed_bytes: int) -> Iterator[str]:
    path = os.path.realpath(local_path(name))  # a link stays a link, and its target is replaced
    folder, base = os.path.split(path)
    stem = os.path.join(folder, hidden_stem(base))
    temporary = f"{stem}-{os.urandom(4).hex()}{os.path.splitext(name.rstrip('/'))[1][:16]}"
    parked = f"{stem}.previous"
    with contextlib.ExitStack() as stack:
        with _refusing(name):
            _check_place(name, path)
            _protect_inputs(name, path, inputs)
            stack.enter_context(lock.hold(f"{stem}.lock", name))
            _tidy(path, stem, parked)
            stack.callback(_tidy, path, stem, parked)
            _check_replaceable(name, path, overwrite)
            _check_space(name, temporary, needed_bytes)
        try:
            yield temporary
            if os.path.lexists(temporary):
                _check_replaceable(name, path, overwrite)  # the path may have changed during a long run
                ownership.seal(temporary, path)
                publish(temporary, path, parked)
        except BrokenPipeError:
            raise
        except OSError as error:
            remedy = _REMEDIES.get(error.errno or 0, "Check the disk and its permissions, and run again.")
            raise RunError(f"{name} was not written: {_reason(error, stem)}. {remedy}") from error


def _reason(error: OSError, stem: str = "") -> str:
    reason = os.strerror(error.errno) if error.errno else str(error)
    elsewhere = stem and error.filename and not str(error.filename).startswith(stem)
    return reason[:1].lower() + reason[1:] + (f" ({error.filename})" if elsewhere else "")


@contextlib.contextmanager
def _refusing(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in _REMEDIES:
            raise RunError(f"Cannot write {name}: {_reason(error)}. {_REMEDIES[error.errno]}") from error
        raise InputError(
            f"Cannot write {name}: {_reason(error)}. Choose a folder and name you can write to."
        ) from error


def _check_place(name: str, path: str) -> None:
    folder = os.path.dirname(path)
    if not name:
        raise InputError("The output has no name. Give a path to write to.")
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        mode = os.stat(local_path(name)).st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            raise InputError(f"{name} is a device or a pipe, which cannot be replaced whole. Write to a file.")
    if not os.path.isdir(folder):
        raise InputError(f"Cannot write {name}: there is no folder {folder}. Create it, or choose another.")


def _protect_inputs(name: str, path: str, inputs: Sequence[str]) -> None:
    """Files are compared by identity, which sees through symbolic links, hard links and bind mounts."""
    output, above_output = _identity(path), {_identity(folder) for folder in _ancestors(path)}
    seen: set[str] = set()
    for given in inputs:
        source = os.path.abspath(local_path(os.fspath(given)))
        if (identity := _identity(source)) is None:
            continue
        folders = {*_ancestors(source), *_ancestors(os.path.realpath(source))} - seen
        seen |= folders
        if identity == output:
            relation = "is"
        elif identity in above_output:
            relation = "lies inside"
        elif output is not None and output in map(_identity, folders):
            relation = "holds"
        else:
            continue
        raise ownership.is_an_input(name, relation, given)


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _ancestors(path: str) -> Iterator[str]:
    while (folder := os.path.dirname(path)) != path:
        yield (path := folder)


def _tidy(path: str, stem: str, parked: str) -> None:
    """Clear what this run, or a killed one, left beside the output. The lock must be held."""
    recover(path, parked, f"{stem}-{os.urandom(4).hex()}")
    folder, prefix = os.path.split(stem)
    with contextlib.suppress(FileNotFoundError):
        for entry in os.listdir(folder):
            if entry.startswith(f"{prefix}-"):
                remove(os.path.join(folder, entry))


def _check_replaceable(name: str, path: str, overwrite: bool) -> None:
    if not os.path.lexists(path):
        return
    if os.path.isdir(path):
        is_store = any(os.path.isfile(os.path.join(path, metadata)) for metadata in ZARR_ROOTS)
        if not is_store and (os.listdir(path) or not is_zarr_name(name)):
            raise InputError(f"{name} is a folder and not a Zarr store, so it is never replaced. Choose another name.")
    if not overwrite and not ownership.is_ours(path):
        raise ownership.not_ours(name)


def _check_space(name: str, temporary: str, needed_bytes: int) -> None:
    """The old output counts for nothing: it stays until the new one is whole."""
    import shutil

    with open(temporary, "xb") as probe:  # also meets a full quota, and a read-only folder that holds a stale lock
        probe.write(b"\0")
    os.unlink(temporary)
    usage = shutil.disk_usage(os.path.dirname(temporary))
    if usage.total and usage.free < needed_bytes:  # some network file systems report no size at all
        raise RunError(
            f"{name} needs {format_bytes(needed_bytes)}, but its disk has {format_bytes(usage.free)} free. "
            f"{_REMEDIES[errno.ENOSPC]}"
        )
