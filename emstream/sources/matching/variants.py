"""Another cohort's variants, found by name and allele."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from emstream.arrays import Array
from emstream.sources.layout import Features
from emstream.sources.matching.comparison import Mismatch
from emstream.sources.matching.match import ABSENT, Match
from emstream.text import counted

_UNNAMED = ("", ".")
_UNSEEN_ALLELE = ("", ".", "0")  # PLINK's mark for the allele that a monomorphic variant never showed


class _Variant(NamedTuple):
    name: str | None
    locus: str | None
    counted: str
    other: str


def are_variants(features: Features) -> bool:
    return len(features.axes) == 1 and {"allele_1", "allele_2"} <= {each.name for each in features.coordinates}


def match_variants(found: Features, expected: Features, used: Array) -> Match | None:
    """None if they are the same variants in the same order. One that cannot be told for certain is absent."""
    ours, theirs = _variants(found), _variants(expected)
    if len(ours) == len(theirs) and all(map(_identical, ours, theirs)):
        return None
    by_name, by_locus = defaultdict(list), defaultdict(list)
    for place, variant in enumerate(ours):
        if variant.name:
            by_name[variant.name].append(place)
        if variant.locus:
            by_locus[variant.locus].append(place)
    columns = np.full(len(theirs), ABSENT)
    flipped = np.zeros(len(theirs), bool)
    is_named_there = np.zeros(len(theirs), bool)
    for column, variant in enumerate(theirs):
        namesakes = by_name.get(variant.name or "") or [
            place for place in by_locus.get(variant.locus or "", ()) if not (variant.name and ours[place].name)
        ]
        fitting = [(place, flip) for place in namesakes if (flip := _flip(ours[place], variant)) is not None]
        is_named_there[column] = bool(namesakes)
        if len(fitting) == 1:
            columns[column], flipped[column] = fitting[0]
    claims = np.bincount(columns[columns != ABSENT], minlength=len(ours))
    columns[claims[columns] > 1] = ABSENT
    matched = columns != ABSENT
    if not (matched & used).any():
        raise Mismatch(
            "none of its variants has the same name and alleles",
            "Give both cohorts the same variant names, such as with plink2 --set-all-var-ids.",
        )
    flipped &= matched
    return Match(columns, _notices(matched[used], flipped[used], is_named_there[used]), flipped)


def _variants(features: Features) -> list[_Variant]:
    texts = {each.name: each.values.astype(str).tolist() for each in features.coordinates}
    names = [None if name in _UNNAMED else name for name in features.names or [""] * features.size]
    loci: list[str | None] = [None] * features.size
    if "chromosome" in texts and "position" in texts:
        places = zip(texts["chromosome"], texts["position"], strict=True)
        loci = [f"{chromosome.removeprefix('chr')}:{position}" for chromosome, position in places]
    alleles = (map(str.upper, texts[name]) for name in ("allele_1", "allele_2"))
    return list(map(_Variant, names, loci, *alleles))


def _identical(found: _Variant, expected: _Variant) -> bool:
    if (found.counted, found.other) != (expected.counted, expected.other):
        return False
    if found.name and expected.name:
        return found.name == expected.name and (found.locus == expected.locus or None in (found.locus, expected.locus))
    return found.locus == expected.locus


def _flip(found: _Variant, expected: _Variant) -> bool | None:
    """Whether the found variant counts the other allele; None if it has different ones."""
    straight = _agree((found.counted, expected.counted), (found.other, expected.other))
    swapped = _agree((found.counted, expected.other), (found.other, expected.counted))
    return None if straight == swapped else swapped


def _agree(*pairs: tuple[str, str]) -> bool:
    known = [(ours, theirs) for ours, theirs in pairs if ours not in _UNSEEN_ALLELE and theirs not in _UNSEEN_ALLELE]
    return bool(known) and all(ours == theirs for ours, theirs in known)


def _notices(matched: Array, flipped: Array, is_named_there: Array) -> tuple[str, ...]:
    summary = f"Matched {int(matched.sum()):,} of {counted(len(matched), 'variant')} by name and allele"
    if flipped.any():
        summary += f"; {int(flipped.sum()):,} count the other allele, and were flipped"
    notices = [f"{summary}."]
    if absent := int((~is_named_there).sum()):
        notices.append(f"{counted(absent, 'variant')} of the model's are absent, and count as gaps.")
    if unclear := int((is_named_there & ~matched).sum()):
        notices.append(f"{counted(unclear, 'variant')} have other alleles or occur twice, and count as gaps.")
    return tuple(notices)
