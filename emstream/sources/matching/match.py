"""The outcome of looking for one set of features in another."""

from dataclasses import dataclass

from emstream.arrays import Array

ABSENT = -1


@dataclass(frozen=True, eq=False)
class Match:
    columns: Array  # where each expected feature lies among the found ones, or ABSENT
    notices: tuple[str, ...] = ()
    flipped: Array | None = None  # for each expected variant, whether the found one counts its other allele
    by_place: bool = False  # the same grid in another order
