"""A fit's state on disk: an uncompressed .npz of plain arrays and one JSON text, replaced atomically.

The zip's checksums expose damage. The digests of the data and the options expose a checkpoint from another job.
"""

import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record, decode, encode
from emstream.errors import InputError, RunError

FORMAT_VERSION = 1
_MANIFEST = "emstream_checkpoint"


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    identity: Mapping[str, str]  # a digest for each thing that must be unchanged, such as "data" and "options"
    every: float  # seconds between saves within a pass

    @property
    def _partial(self) -> Path:
        return self.path.with_name(f".{self.path.name}.partial")

    def save(self, state: Record) -> None:
        arrays: dict[str, Array] = {}
        manifest = {"format_version": FORMAT_VERSION, "identity": dict(self.identity), "state": encode(state, arrays)}
        contents: dict[str, Any] = {_MANIFEST: np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays}
        try:
            with self._partial.open("wb") as file:
                np.savez(file, **contents)
                file.flush()
                os.fsync(file.fileno())
            self._partial.replace(self.path)
        except OSError as error:
            raise RunError(
                f"Cannot write the checkpoint {self.path}: {error.strerror}. Free some space or choose another place."
            ) from error
        finally:
            self._partial.unlink(missing_ok=True)

    def require_writable(self) -> None:
        try:
            self._partial.touch()
            self._partial.unlink()
        except OSError as error:
            raise InputError(
                f"Cannot write the checkpoint {self.path}: {error.strerror}. Choose a folder that you can write to."
            ) from error

    def load(self) -> Any:
        """The saved state, or None when there is no checkpoint."""
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                manifest = json.loads(stored[_MANIFEST].tobytes())
                self._refuse_foreign(manifest)
                return decode(manifest["state"], stored)
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self.path} is damaged, or is not an emstream checkpoint. "
                "Delete it to start afresh, or give --checkpoint another path."
            ) from error

    def _refuse_foreign(self, manifest: Mapping[str, Any]) -> None:
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(f"The checkpoint {self.path} comes from a newer emstream. Upgrade, or delete it.")
        if changed := [name for name, digest in self.identity.items() if manifest["identity"].get(name) != digest]:
            raise ForeignCheckpointError(
                f"The checkpoint {self.path} was made with other {' and '.join(changed)}. "
                "Delete it to start afresh, or give --checkpoint another path."
            )

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
        self._partial.unlink(missing_ok=True)


class ForeignCheckpointError(InputError):
    """A whole checkpoint, of another job."""
