"""A fit's state on disk: an uncompressed .npz of plain arrays and one JSON text, replaced atomically.

A checksum exposes damage and edits. The digests of the data and the options expose a checkpoint from another job.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record, decode, encode
from emstream.errors import InputError, RunError
from emstream.options import named

FORMAT_VERSION = 2  # 1 did not say how large the blocks of an unfinished pass were
_MANIFEST = "emstream_checkpoint"
_FIRST_NAME_AT = 30  # in a zip file
_REMEDY = f"Delete it to start afresh, or give {named('checkpoint')} another path."


class UnusableCheckpointError(InputError):
    """A checkpoint that emstream wrote, but cannot go on from."""

    def __init__(self, reason: str, remedy: str = _REMEDY) -> None:
        super().__init__(f"{reason} {remedy}")
        self.reason = reason


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    identity: Mapping[str, str]  # a digest for each thing that must be unchanged, such as "data" and "options"
    every: float  # seconds between saves within a pass

    def save(self, state: Record, durably: bool = True) -> None:
        """Without `durably` it outlives the process, but a power cut may leave it damaged."""
        arrays: dict[str, Array] = {}
        manifest = {"format_version": FORMAT_VERSION, "identity": dict(self.identity), "state": encode(state, arrays)}
        manifest["checksum"] = _checksum(manifest["state"], arrays)
        contents: dict[str, Any] = {_MANIFEST: np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays}
        partial = _partial(self.path)
        try:
            with partial.open("wb") as file:
                np.savez(file, **contents)
                file.flush()
                if durably:
                    os.fsync(file.fileno())
            partial.replace(self.path)
        except OSError as error:
            raise RunError(
                f"Cannot write the checkpoint {self.path}: {error.strerror}. Free some space or choose another place."
            ) from error
        finally:
            partial.unlink(missing_ok=True)

    def require_writable(self) -> None:
        try:
            _partial(self.path).touch()
            _partial(self.path).unlink()
        except OSError as error:
            raise unwritable(self.path, error) from error

    def load(self) -> Any:
        """The saved state, or None when there is no checkpoint."""
        if not self.path.exists():
            return None
        if not is_checkpoint(self.path):
            raise InputError(f"{self.path} is damaged, or is not an emstream checkpoint. {_REMEDY}")
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return self._state_in(stored)
        except InputError:
            raise
        except Exception as error:  # zipfile and NumPy raise all kinds on a damaged file
            raise self.damaged() from error

    def matches(self) -> bool:
        """Whether there is a checkpoint, and it was made with the same data and options."""
        with suppress(Exception), self.path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return _is_plain(stored) and json.loads(stored[_MANIFEST].tobytes())["identity"] == self.identity
        return False  # `load` says what is wrong

    def _state_in(self, stored: Any) -> Any:
        if not _is_plain(stored):
            raise self.damaged()
        manifest = json.loads(stored[_MANIFEST].tobytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise UnusableCheckpointError(
                f"The checkpoint {self.path} comes from a newer emstream.", "Upgrade, or delete it."
            )
        if changed := [name for name, digest in self.identity.items() if manifest["identity"][name] != digest]:
            raise UnusableCheckpointError(f"The checkpoint {self.path} was made with other {' and '.join(changed)}.")
        arrays = {name: stored[name] for name in stored.files if name != _MANIFEST}
        if manifest["checksum"] != _checksum(manifest["state"], arrays) or "record" not in manifest["state"]:
            raise self.damaged()
        return decode(manifest["state"], arrays)

    def damaged(self) -> UnusableCheckpointError:
        return UnusableCheckpointError(f"The checkpoint {self.path} is damaged.")

    def remove(self) -> None:
        discard(self.path)


def _is_plain(stored: Any) -> bool:
    """A small compressed file could unpack to any size."""
    return all(member.compress_type == zipfile.ZIP_STORED for member in stored.zip.infolist())


def is_checkpoint(path: Path) -> bool:
    """Whether the file begins as a checkpoint does, however soon it ends."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_FIRST_NAME_AT + len(_MANIFEST))
            return b"PK\3\4".startswith(head[:4]) and _MANIFEST.encode().startswith(head[_FIRST_NAME_AT:])
    return False


def discard(path: Path) -> None:
    """Removes a checkpoint and any half-written successor, but no other kind of file."""
    if is_checkpoint(path):
        path.unlink()
    _partial(path).unlink(missing_ok=True)


def unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write the checkpoint {path}: {error.strerror}. Choose a folder that you can write to.")


def _partial(path: Path) -> Path:
    return path.parent / f".{path.name}.partial"


def _checksum(state: Any, arrays: Mapping[str, Array]) -> int:
    total = zlib.crc32(json.dumps(state).encode())
    for name, array in sorted(arrays.items()):
        total = zlib.crc32(f"{name} {array.dtype.str} {array.shape}".encode(), total)
        total = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, total)
    return total
