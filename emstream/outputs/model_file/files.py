"""The model file: plain arrays and attributes in HDF5 or Zarr. docs/model-file.md describes it."""

import os

from emstream.errors import EmstreamError, InputError
from emstream.models.model import Model
from emstream.outputs.containers.groups import NoGroupError, StorageOptions, create_group, open_group, root_attrs
from emstream.outputs.model_file.reading import load
from emstream.outputs.model_file.schema import FORMAT_VERSION
from emstream.outputs.model_file.writing import store
from emstream.outputs.publishing.target import Location, Target
from emstream.sources.remote import redact
from emstream.text import printable


def write_model(model: Model, target: Target) -> None:
    """Zarr when the name ends in .zarr, and otherwise HDF5. The same model gives the same bytes."""
    with create_group(target.temporary, target.storage_options) as group:
        store(model, group)


def read_model(location: Location, storage_options: StorageOptions = None) -> Model:
    """A validated model. Nothing in the file is executed, and nothing that it points to is read."""
    name = redact(os.fspath(location))
    try:
        with open_group(os.fspath(location), storage_options) as group:
            attrs = group.attrs()
            _check_version(name, attrs)
            return load(group, attrs)
    except EmstreamError:
        raise
    except Exception as error:  # the libraries raise all kinds on a damaged file
        raise InputError(_unreadable(name, error)) from None


def is_model_file(location: Location, storage_options: StorageOptions = None) -> bool:
    """Whether this claims to be a model, of any format version. Only its attributes are read."""
    return _claims_to_be_model(root_attrs(os.fspath(location), storage_options))


def _claims_to_be_model(attrs: dict[str, object]) -> bool:
    return "format_version" in attrs and "model" in attrs and "emstream_output" not in attrs


def _check_version(name: str, attrs: dict[str, object]) -> None:
    if not _claims_to_be_model(attrs):
        raise InputError(_not_a_model(name))
    version = attrs["format_version"]
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise InputError(
            f"{name} has model format version {version}, and this emstream reads up to version {FORMAT_VERSION}. "
            "Upgrade emstream to a newer release."
        )
    if not any(version in (known, [known]) for known in range(1, FORMAT_VERSION + 1)):
        raise ValueError("its format_version is not a version number")


def _not_a_model(name: str) -> str:
    return f"{name} is not an emstream model file. Give a file that `emstream fit` wrote."


def _unreadable(name: str, error: Exception) -> str:
    if isinstance(error, NoGroupError):
        return _not_a_model(name)
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return f"The model file {name} does not exist. Check the path."
    if isinstance(error, PermissionError):
        return f"The model file {name} cannot be read: permission denied. Check its permissions."
    if isinstance(error, MemoryError):
        return f"The model in {name} does not fit in memory: {str(error) or 'none is left'}. Use a machine with more."
    reason = printable(str(error)[:300])
    if isinstance(error, KeyError | TypeError | AttributeError | IndexError):
        reason = f"its description of itself is malformed ({reason})"
    return f"{name} is not a usable model file: {reason}. Copy it again, or fit the model anew."
