"""The former place of `open_file`."""

from emstream.sources.stores.formats.hdf5.file import open_file

__all__ = ["open_file"]
