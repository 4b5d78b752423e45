"""The options of the command line, job files and estimators, each declared once in `table.py`."""

from emstream.options.declaration import OPTIONS, Option, named, options_in, with_defaults_of, with_former_defaults
from emstream.options.model_kinds import ModelKind
from emstream.options.table import FitOptions, ReadOptions, Resources, WriteOptions

__all__ = [
    "OPTIONS",
    "FitOptions",
    "ModelKind",
    "Option",
    "ReadOptions",
    "Resources",
    "WriteOptions",
    "named",
    "options_in",
    "with_defaults_of",
    "with_former_defaults",
]
