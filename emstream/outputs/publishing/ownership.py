"""Telling an earlier emstream output, which may be replaced, from anything else.

An output is sealed with a digest of its sizes and modification times, so that any edit shows. The seal is an extended
attribute; where the file system has none, it is a hidden file beside the output, unless the content says whose it is.
"""

import contextlib
import errno
import os
import sys
import zlib
from collections.abc import Iterator

from emstream.errors import InputError
from emstream.options import named
from emstream.outputs.containers.groups import is_unchanged_container
from emstream.outputs.publishing.publish import hidden_stem, remove, tree

_SEAL = "user.emstream.seal"
_REPORTS = (".html", ".png", ".pdf", ".svg")
_RECORD_START = b'{"emstream_record"'
_MARK_REACH = 1 << 16  # bytes searched at each end of a report: a PDF keeps its metadata last


def seal(temporary: str, path: str) -> None:
    """Mark `temporary`, which is `path` or is about to replace it, as ours."""
    digest, seal_file = _digest(temporary), _seal_file(path)
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.setxattr(temporary, _SEAL, digest)
            remove(seal_file)
            return
    if not _is_signed(temporary, trust_marks=True):
        # Both digests are kept, since the run may be killed before it replaces the old output.
        digests = [digest, _digest(path)] if _is_listed(path) else [digest]
        with open(seal_file, "wb") as file:
            file.write(b"\n".join(digests))


def is_ours(path: str) -> bool:
    """Whether emstream wrote what is at `path`, and nobody has changed it since."""
    keeps_seals = False
    if sys.platform == "linux":
        try:
            return os.getxattr(path, _SEAL) == _digest(path)
        except OSError as error:
            keeps_seals = error.errno == errno.ENODATA
    # An editor that saves by renaming drops the seal but keeps a report's mark.
    return _is_listed(path) or _is_signed(path, trust_marks=not keeps_seals)


def has_seal(path: str) -> bool:
    """Whether it bears an extended attribute of ours, matching or not."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            return _SEAL in os.listxattr(path)
    return False


def is_record(path: str) -> bool:
    """Whether the file begins as a job's record does, however soon it ends."""
    with contextlib.suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                head = b"".join(file.read(_MARK_REACH).split())
            return _RECORD_START.startswith(head[: len(_RECORD_START)])
    return False


def files_in(path: str) -> Iterator[str]:
    """A file, or the files of a folder, without those that a file browser adds."""
    return (member for member in tree(path) if not os.path.isdir(member) and os.path.basename(member) != ".DS_Store")


def not_ours(name: str) -> InputError:
    return InputError(
        f"{name} exists, and is not an emstream output as it was written. "
        f"Add {named('overwrite', True)} to replace it, or choose another name."
    )


def is_an_input(name: str, relation: str, source: str) -> InputError:
    return InputError(f"The output {name} {relation} the input {source}, which is never changed. Choose another path.")


def _digest(path: str) -> bytes:
    """Independent of the order of a folder's entries, of its own name and of where it lies."""
    count = total = 0
    for member in files_in(path):
        status = os.lstat(member)
        count += 1
        total += zlib.crc32(os.fsencode(f"{member[len(path) :]} {status.st_size} {status.st_mtime_ns}"))
    return f"{count}-{total:x}".encode()


def _seal_file(path: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(folder, f"{hidden_stem(name)}.seal")


def _is_listed(path: str) -> bool:
    try:
        with open(_seal_file(path), "rb") as file:
            return _digest(path) in file.read(1024).split()
    except OSError:
        return False


def _is_signed(path: str, trust_marks: bool) -> bool:
    """Whether the content itself says that emstream wrote it."""
    suffix = os.path.splitext(path)[1].lower()
    if suffix not in (*_REPORTS, ".json"):
        return is_unchanged_container(path)
    if not trust_marks or not os.path.isfile(path):
        return False
    if suffix == ".json":
        return is_record(path)
    with open(path, "rb") as file:
        head = file.read(_MARK_REACH)
        file.seek(max(0, os.path.getsize(path) - _MARK_REACH))
        return b"emstream-report" in head + file.read()
