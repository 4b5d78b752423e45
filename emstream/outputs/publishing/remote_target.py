"""Claiming a Zarr output in an object store, which has neither locks nor renames.

The store is built under a hidden prefix, so a failed run leaves the old output alone. Publishing takes the old metadata
away first and copies the new metadata last, so readers find a whole store or none. Each run keeps a token object; a
later run removes it, and the earlier one then publishes nothing.
"""

import contextlib
import os
from collections.abc import Iterator, Sequence

from emstream.errors import BusyError, EmstreamError, InputError, RunError
from emstream.outputs.containers.groups import ZARR_ROOTS, StorageOptions, is_unchanged_container, is_zarr_name
from emstream.outputs.publishing import objects, ownership
from emstream.outputs.publishing.publish import hidden_stem
from emstream.sources.remote import Remote, is_http, is_url, redact

_ALIASES = {"s3a": "s3", "gcs": "gs"}


@contextlib.contextmanager
def claim_url(url: str, inputs: Sequence[str], overwrite: bool, storage_options: StorageOptions) -> Iterator[str]:
    url = url.rstrip("/")
    _check_url(url)
    _protect_inputs(url, inputs)
    folder_url, base = url.rsplit("/", 1)
    folder, output = Remote(folder_url, storage_options), Remote(url, storage_options)
    run = f"{(stem := hidden_stem(base))}-{os.urandom(4).hex()}"
    token, temporary = folder.child(f"{run}.token"), folder.child(f"{run}.zarr")
    publishing = f"{stem}.publishing"  # there while the output is being replaced, and so vouches for its remains
    _check_replaceable(url, overwrite, storage_options, folder.child(publishing))
    _take_over(folder, stem, token)
    try:
        yield f"{folder_url}/{run}.zarr"
        written = objects.keys(temporary)
        _require_token(token, output)  # after the listing, which is therefore complete
        if written:
            _check_replaceable(url, overwrite, storage_options, folder.child(publishing))
            objects.put(folder.child(publishing), b"")
            _replace(output, temporary, written)
            objects.delete(folder, [publishing])
    except (RunError, FileNotFoundError):
        _require_token(token, output)  # the likely cause of objects that vanish
        raise
    finally:
        with contextlib.suppress(EmstreamError):  # the next run tries again
            objects.delete(temporary, objects.keys(temporary))
            objects.delete(folder, [f"{run}.token"])


def _check_url(url: str) -> None:
    name = redact(url)
    if is_http(url):
        raise InputError(f"Cannot write {name}: web servers are only read. Write to a disk, or to s3:// or gs://.")
    if not is_zarr_name(name):
        raise InputError(f"Cannot write {name}: only Zarr goes to a URL. End the name in .zarr, or write to a disk.")
    if name != url:
        raise InputError(f"Cannot write {name}: its URL holds credentials or a query. Give them as storage options.")
    if url.count("/") < 3:
        raise InputError(f"Cannot write {name}: that is a whole bucket. Name a store inside it.")


def _protect_inputs(url: str, inputs: Sequence[str]) -> None:
    output = _canonical(url)
    for given in filter(is_url, map(os.fspath, inputs)):
        source = _canonical(given)
        if output.startswith(source) or source.startswith(output):
            relation = "lies inside" if output.startswith(source) else "holds"
            raise ownership.is_an_input(url, "is" if source == output else relation, redact(given))


def _canonical(url: str) -> str:
    scheme, rest = redact(url).split("://", 1)
    return f"{_ALIASES.get(scheme.lower(), scheme.lower())}://{rest.rstrip('/')}/"


def _check_replaceable(url: str, overwrite: bool, storage_options: StorageOptions, publishing: Remote) -> None:
    if not (entries := objects.entries(Remote(url, storage_options))):
        return
    if not set(entries) & set(ZARR_ROOTS):
        if objects.exists(publishing):
            return
        raise InputError(f"{url} holds objects and is not a Zarr store, so it is never replaced. Choose another name.")
    if not overwrite and not is_unchanged_container(url, storage_options):
        raise ownership.not_ours(url)


def _take_over(folder: Remote, stem: str, token: Remote) -> None:
    """Clear what other runs left, tokens first. Writing our own shows that the folder can be written."""
    left = [name for name in objects.entries(folder) if name.startswith(f"{stem}-")]
    objects.delete(folder, [name for name in left if name.endswith(".token")])
    for store in (folder.child(name) for name in left if name.endswith(".zarr")):
        objects.delete(store, objects.keys(store))
    try:
        objects.put(token, b"")
    except FileNotFoundError:
        raise InputError(f"Cannot write to {folder.name}: there is no such bucket. Create it first.") from None


def _require_token(token: Remote, output: Remote) -> None:
    if not objects.exists(token):
        raise BusyError(f"A later run took over {output.name}, so this one did not write it. Let that run finish.")


def _replace(output: Remote, temporary: Remote, written: Sequence[str]) -> None:
    for stage in reversed(_stages(objects.keys(output))):
        objects.delete(output, stage)
    for stage in _stages(written):
        objects.copy(temporary, output, stage)


def _stages(keys: Sequence[str]) -> list[list[str]]:
    """Chunks, then the metadata of arrays, which can be opened by their own paths, then that of the root."""
    metadata = [key for key in keys if key.rsplit("/", 1)[-1] in (*ZARR_ROOTS, ".zmetadata")]
    chunks = sorted(set(keys).difference(metadata))
    return [chunks, [key for key in metadata if "/" in key], [key for key in metadata if "/" not in key]]
