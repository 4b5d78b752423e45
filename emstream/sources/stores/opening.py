"""The way in to every binary store."""

from contextlib import closing
from dataclasses import dataclass, replace

from emstream.arrays import Vector
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.conventions.choosing import Catalogue
from emstream.sources.conventions.pandas_frames import Frame
from emstream.sources.conventions.reading import Reading
from emstream.sources.conventions.stored_vectors import find_vector
from emstream.sources.layout import Axis, Labelled
from emstream.sources.remote import redact
from emstream.sources.source import Source
from emstream.sources.stores.detection import detect
from emstream.sources.stores.store import Store
from emstream.sources.stores.stored_source import bare_layout, open_member
from emstream.sources.stores.unread_formats import refuse_if_plink_table
from emstream.text import printable


@dataclass(frozen=True)
class Candidate:
    """An array as `inspect` lists it."""

    name: str  # what --dataset takes
    shape: tuple[int, ...] | None = None
    dtype: str | None = None
    chunks: tuple[int, ...] | None = None
    compression: str | None = None
    convention: str | None = None
    problem: str | None = None  # why it cannot be read


def is_store(location: str, options: ReadOptions) -> bool:
    """Whether a path or URL holds a binary array store, judged by its content."""
    return detect(location, options) is not None


def open_store(location: str, options: ReadOptions, n_parts: int = 1, memory: int | None = None) -> Source | None:
    """None if something else is there. It is one of `n_parts` inputs, in a process with a cap of `memory` bytes."""
    opener = detect(location, options, n_parts > 1)
    if opener is None:
        refuse_if_plink_table(location)
        return None
    store = opener()
    store.memory = memory
    return open_member(store, options.array_name, options, n_parts=n_parts)


def open_store_vector(location: str, name: str | None, options: ReadOptions) -> Vector:
    """A numeric or text array, flattened: the one called `name`, or the store's only one."""
    with closing(_open(location, options)) as store:
        if name is not None and (vector := _named_vector(store, name, options)) is not None:
            return vector
        reading = Catalogue(store, options).choose(name, "with :NAME after the file's name")
        if isinstance(reading, Frame):
            return reading.column(None)
        if (vector := _named_vector(store, reading.node.path, options)) is None:
            raise InputError(f"{reading.title} is not a dense array of numbers or text. Choose one that is.")
        return vector


def _named_vector(store: Store, name: str, options: ReadOptions) -> Vector | None:
    """With the labels that the store gives its values."""
    vector = find_vector(store, name, options=options)
    node = store.node(name)
    if node is None:
        if vector is not None:
            return vector
        frames = [each for each in Catalogue(store, options).readings() if isinstance(each, Frame)]
        return frames[0].column(name) if len(frames) == 1 else None
    if vector is None:
        return None
    table = store.node(node.parent)  # AnnData's obs or var
    if table and table.text("_index") and (index := find_vector(store, table.path, table.text("_index"))) is not None:
        return Labelled(vector, (Axis("", len(index), index),)) if len(index) == len(vector) else vector
    return Reading(store, node, options).placed(vector)


def list_arrays(location: str, options: ReadOptions) -> list[Candidate]:
    with closing(_open(location, options)) as store:
        unarranged = replace(options, sample_axes=None, transpose=False)
        return [_candidate(reading) for reading in Catalogue(store, unarranged).readings()]


def _open(location: str, options: ReadOptions) -> Store:
    if (opener := detect(location, options)) is None:
        raise InputError(f"{redact(location)} is not an HDF5, Zarr, NetCDF, NumPy or MATLAB store. Check the path.")
    return opener()


def _candidate(reading: Reading) -> Candidate:
    candidate = Candidate(printable(reading.node.shown) or "/")
    try:
        if not reading.node.problem or reading.node.is_array:
            values = reading.values
            dtype = "records" if values.dtype.names else str(values.dtype)
            candidate = Candidate(
                candidate.name, reading.shape, dtype, values.chunks, values.compression, reading.convention
            )
        bare_layout(reading)
        reading.cells()
    except InputError as error:
        return replace(candidate, problem=printable(str(error).removeprefix(f"{reading.title} ")))
    return candidate
