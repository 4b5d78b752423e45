"""The ids and alleles of variants, as arrays of text that one long insertion cannot make gigabytes wide."""

import hashlib
from collections.abc import Iterable

import numpy as np

from emstream.arrays import Array

VARIANTS_AT_ONCE = 2**12  # until they are abridged, all are held as wide as the longest

_LONGEST = {"id": 64, "allele_1": 24, "allele_2": 24}  # letters
_HASH_LETTERS = 8


def abridged(texts: Iterable[str], column: str) -> Array:
    """A text that is too long for its column ends in "~" and a hash, so it still matches itself in another cohort."""
    longest = _LONGEST.get(column)
    if longest is None:
        return np.array(texts, str)
    return np.array([text if len(text) <= longest else _cut(text, longest) for text in texts], str)


def _cut(text: str, length: int) -> str:
    ending = "~" + hashlib.sha256(text.encode(errors="replace")).hexdigest()[:_HASH_LETTERS]
    return text[: length - len(ending)] + ending
