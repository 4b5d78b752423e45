"""Per-row kernels give values in the model's units. These wrappers take them back through the steps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.passes import Kernel
from emstream.engine.preparation import Place, Step
from emstream.sources.source import Source


@dataclass(frozen=True, eq=False)
class Undone:
    """The kernel's `data`, and its `std` if it has one, with these steps undone. For tiles of all the columns."""

    kernel: Kernel
    steps: tuple[Step, ...]
    source: Source
    gaps_only: bool = False  # then the observed cells come out exactly as they were stored

    def __call__(self, tile: Tile, scratch: Scratch) -> dict[str, Array]:
        assert tile.rows is not None
        arrays: dict[str, Any] = dict(self.kernel(tile, scratch))
        place = Place(tile.rows, tile.stored, self.source, np.arange(arrays["data"].shape[1]))
        for step in reversed(self.steps):
            arrays["data"], slope = step.undo(arrays["data"], place)
            if "std" in arrays:
                arrays["std"] = arrays["std"] * slope
        if self.gaps_only:
            stored = replace(tile, values=tile.stored).dense().values
            gaps = np.isnan(stored)
            arrays["data"] = np.where(gaps, arrays["data"], stored)
            if "std" in arrays:
                arrays["std"] = np.where(gaps, arrays["std"], 0.0)
        return arrays


def undoing(kernel: Kernel, steps: tuple[Step, ...], source: Source, gaps_only: bool = False) -> Kernel:
    """The kernel itself, if there is nothing to undo."""
    steps = tuple(step for step in steps if not (step.marks_gaps or step.fills_gaps))
    return Undone(kernel, steps, source, gaps_only) if steps else kernel
