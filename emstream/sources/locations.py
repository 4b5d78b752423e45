"""Paths, URLs and globs as the list of inputs that they stand for."""

import difflib
import glob
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from emstream.errors import InputError
from emstream.sources.remote import Remote, is_http, is_url, redact

Location: TypeAlias = str | os.PathLike[str]

_WILDCARD = re.compile(r"[*?\[]")


def expand(locations: Location | Iterable[Location], storage_options: Mapping[str, Any] | None = None) -> list[str]:
    """Globs in natural order (2 before 10). So is a list that a shell has sorted; any other keeps its order."""
    given = [locations] if isinstance(locations, str | os.PathLike) else locations
    texts = [os.fspath(location) for location in given]
    groups = [_remote_matches(text, storage_options) if is_url(text) else _local_matches(text) for text in texts]
    found = [match for group in groups for match in group]
    return _naturally(found) if found == texts and _is_shell_sorted(found) else found


def rereadable(path: str) -> str:
    """The path, unless telling its format would use up its first bytes."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(f"{path} is a pipe or a device, which can be read only once. Save the data to a file.")
    return path


def _naturally(names: list[str]) -> list[str]:
    if len(names) < 2:
        return names
    from natsort import natsorted

    return natsorted(sorted(names))


def _is_shell_sorted(names: list[str]) -> bool:
    """By bytes, or as locales sort: without regard to case, or to punctuation either."""
    folded = [name.casefold() for name in names]
    return any(keys == sorted(keys) for keys in (names, folded, [re.sub(r"[\W_]", "", name) for name in folded]))


def _local_matches(text: str) -> list[str]:
    path = text if os.path.lexists(text) else os.path.expanduser(text)
    if os.path.exists(path):
        return [rereadable(path)]
    if os.path.islink(path):
        raise InputError(f"{text} is a link to {os.readlink(path)}, which does not exist. Mend the link.")
    if not _WILDCARD.search(path):
        shown = text or "''"
        raise InputError(f"{shown} does not exist. {suggestion(path)}")
    # A folder that exists is meant literally, whatever brackets its name has.
    folder, pattern = os.path.split(path)
    matches = glob.glob(os.path.join(glob.escape(folder), pattern) if os.path.isdir(folder) else path, recursive=True)
    if not matches:
        raise InputError(f"No file matches {text}. {suggestion(path)}")
    return _naturally([rereadable(match) for match in matches])


def _remote_matches(url: str, storage_options: Mapping[str, Any] | None) -> list[str]:
    if is_http(url) or not _WILDCARD.search(redact(url)):
        return [url]

    def find(system: Any, path: str) -> list[str]:
        if system.exists(path):
            return [url]
        fixed = _WILDCARD.split(path)[0]  # the URL may have more before it than the file system's own paths do
        prefix = url.removesuffix(path[len(fixed) :])
        return [prefix + match[len(fixed) :] for match in system.glob(path)]

    try:
        matches = Remote(url, storage_options).call(find)
    except FileNotFoundError:
        matches = []
    if not matches:
        raise InputError(f"No object matches {redact(url)}. Check the pattern and the storage options.")
    return _naturally(matches)


def suggestion(path: str) -> str:
    """A sentence that offers the nearest existing name, for the first part of the path that is absent."""
    folder, name = os.path.split(path.rstrip(os.sep))
    while folder and not os.path.lexists(folder) and folder != os.path.dirname(folder):
        folder, name = os.path.split(folder)
    try:
        names = {entry.casefold(): entry for entry in sorted(os.listdir(folder or os.curdir))}
    except PermissionError:
        return f"The folder {folder or os.curdir} cannot be listed; check its permissions."
    except (OSError, ValueError):
        names = {}
    fileset = f"{name.casefold()}.bed"  # PLINK's users give a prefix
    near = [fileset] if fileset in names else difflib.get_close_matches(name.casefold(), names, 1)
    return f"Did you mean {os.path.join(folder, names[near[0]])}?" if near else "Check the path."
