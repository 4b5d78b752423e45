"""Where a method's per-row result goes, and in what form."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstream.errors import InputError
from emstream.estimators.messages import python_errors
from emstream.options import WriteOptions
from emstream.outputs.publishing.target import Location
from emstream.workflows.shared.context import Context


@dataclass(frozen=True)
class Destination:
    """A file, or with no `out` the caller."""

    out: Location | None = None
    overwrite: bool = False
    dtype: Any = None
    like_input: bool = False

    def within(self, context: Context) -> Context:
        """The context that writes here."""
        with python_errors():
            return replace(context, overwrite=self.overwrite, write=WriteOptions(self.precision, self.like_input))

    @property
    def is_plain(self) -> bool:
        """Whether the caller gets the result, in its usual type."""
        return self.out is None and self.dtype is None

    @property
    def precision(self) -> str | None:
        """The name of the type that was asked for."""
        try:
            return None if self.dtype is None else np.dtype(self.dtype).name
        except TypeError:
            raise InputError(f"dtype is {self.dtype!r}, but must be float32 or float64.") from None
