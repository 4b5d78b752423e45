"""What the tile sizes and memory counts of all passes share. Plans are made from the counts that passes run under.

Neither depends on whether the kernels are compiled, so a checkpoint or a worker may have them or not.
"""

from emstream.arrays import Array, padded
from emstream.engine.memory import MIB
from emstream.engine.passes import Kernel, Restricted
from emstream.solvers.problem import Problem

_TILE_BYTES = 4 * MIB
STRIP_BYTES = 128  # two such registers


def tile_rows(row_bytes: int, least: int = 16, most: int = 2048) -> int:
    """A power of two, so that tiles tend to divide chunks."""
    return min(max(power_of_two(_TILE_BYTES // row_bytes), least), most)


def power_of_two(most: int) -> int:
    return 1 << (max(most, 1).bit_length() - 1)


def strip_bytes(vectors: int, p: int, item: int) -> int:
    """Of the padded copy that the compiled kernels make of some vectors."""
    return padded(vectors * item, STRIP_BYTES) * p


def item_size(problem: Problem) -> int:
    return 4 if problem.single else 8


def for_class(problem: Problem, kernel: Kernel, columns: Array | None = None) -> Kernel:
    return kernel if problem.label is None and columns is None else Restricted(kernel, problem.label, columns)
