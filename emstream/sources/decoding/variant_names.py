"""The ids and alleles of variants, as arrays of text that one long insertion cannot make gigabytes wide."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike

from emstream.arrays import Array

VARIANTS_AT_ONCE = 2**12  # until they are abridged, all are held as wide as the longest

_LONGEST = {"id": 64, "allele_1": 12, "allele_2": 12}  # letters
_HASH_LETTERS = 8


def abridged(texts: ArrayLike, column: str) -> Array:
    """A text that is too long for its column ends in "~" and a hash, so it still matches itself in another cohort."""
    wide = np.asarray(texts, str)
    lengths = np.char.str_len(wide)
    width = int(lengths.max(initial=1))
    width = min(width, _LONGEST.get(column, width))
    narrow = wide.astype(f"U{width}")
    narrow[lengths > width] = [_cut(text, width) for text in wide[lengths > width].tolist()]
    return narrow


def _cut(text: str, length: int) -> str:
    ending = "~" + hashlib.sha256(text.encode(errors="replace")).hexdigest()[:_HASH_LETTERS]
    return text[: length - len(ending)] + ending
