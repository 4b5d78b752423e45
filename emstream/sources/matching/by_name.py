"""Columns found by their names. A name that occurs twice is never matched by guess."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.options import named
from emstream.sources.layout import Features
from emstream.sources.matching.comparison import Mismatch, coordinates_difference
from emstream.sources.matching.match import ABSENT, Match
from emstream.sources.positions import coordinate_at
from emstream.text import counted, listed

_GENE_IDS = "gene_ids"
_COPY = re.compile(r"(.*)[-._]\d+")  # how scanpy, R and pandas tell repeated names apart


def match_by_name(found: Features, expected: Features, used: Array) -> Match | None:
    """None if they are the same columns in the same order. Those that are not `used` may be absent."""
    names, wanted = _keys(found, expected, used)
    if names == wanted or numbered_alike(names, wanted):
        _require_same_coordinates(found, expected, np.arange(len(wanted)))
        return None
    candidates = _candidates(names, wanted)
    if missing := [
        name for name, places, needed in zip(wanted, candidates, used, strict=True) if needed and not places
    ]:
        raise Mismatch(
            f"it lacks {counted(len(missing), 'column')}: {listed(map(repr, missing))}. "
            f"Its numeric columns are {listed(map(repr, names))}",
            f"Add or rename them, or check {named('transpose')}, {named('header')} and {named('row_labels')}.",
        )
    claims = Counter(place for places in candidates for place in places)
    is_clear = np.array([len(places) == 1 and claims[places[0]] == 1 for places in candidates])
    if unclear := dict.fromkeys(wanted[place] for place in np.flatnonzero(used & ~is_clear)):
        raise Mismatch(
            f"more than one is called {listed(map(repr, unclear))}, so the columns cannot be matched",
            "Rename them, or give exactly the same columns in the same order.",
        )
    columns = np.array([places[0] if clear else ABSENT for places, clear in zip(candidates, is_clear, strict=True)])
    _require_same_coordinates(found, expected, columns)
    return Match(columns, _notices([name for place, name in enumerate(names) if place not in claims], columns))


def numbered_alike(names: Sequence[str], others: Sequence[str]) -> bool:
    """Whether both list the same names in the same order, but one has numbered the repeats: G, G and G, G-1."""
    if len(names) != len(others):
        return False
    seen = set()
    for name, other in zip(names, others, strict=True):
        plain, numbered = sorted((name, other), key=len)
        copy = _COPY.fullmatch(numbered)
        if name != other and not (copy and copy[1] == plain and plain in seen):
            return False
        seen.add(plain)
    return True


def _keys(found: Features, expected: Features, used: Array) -> tuple[list[str], list[str]]:
    """Gene identifiers where they serve, since symbols repeat and change; otherwise the names."""
    ids, wanted_ids = _gene_ids(found), _gene_ids(expected)
    has_all = bool(wanted_ids) and set(ids).issuperset(wanted_ids[place] for place in np.flatnonzero(used))
    if has_all and _names_agree(found, expected, ids, wanted_ids):
        return ids, wanted_ids
    return found.names or [], expected.names or []


def _gene_ids(features: Features) -> list[str]:
    found = (each.values.astype(str).tolist() for each in features.coordinates if each.name == _GENE_IDS)
    ids: list[str] = next(found, [])
    return ids if len(set(ids)) == len(ids) else []


def _names_agree(found: Features, expected: Features, ids: list[str], wanted_ids: list[str]) -> bool:
    """Whether no identifier belongs to a name that the other side gives to another gene, as mere row numbers would."""
    name_of = dict(zip(ids, found.names or [], strict=True))
    present = set(name_of.values())
    pairs = [(name_of[key], name) for key, name in zip(wanted_ids, expected.names or [], strict=True) if key in name_of]
    crossed = sum(ours != theirs and theirs in present and not ours.startswith(theirs) for ours, theirs in pairs)
    return 2 * crossed < len(pairs)


def _candidates(names: list[str], wanted: list[str]) -> list[list[int]]:
    """A name with no exact match may differ in case, in padding or in how its accents are stored."""
    exact, loose = defaultdict(list), defaultdict(list)
    taken = set(wanted)
    for place, name in enumerate(names):
        exact[name].append(place)
        if name not in taken:
            loose[_loosely(name)].append(place)
    # Where only one side has numbered its repeats, the plain name may stand for any of them.
    for name in taken.difference(exact):
        if (copy := _COPY.fullmatch(name)) and len(exact.get(copy[1], ())) > 1:
            loose[_loosely(name)] = exact[copy[1]]
    return [exact.get(name) or loose[_loosely(name)] for name in wanted]


def _loosely(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def _require_same_coordinates(found: Features, expected: Features, columns: Array) -> None:
    present = np.flatnonzero(columns != ABSENT)

    def at(features: Features, places: Array) -> Features:
        compared = (each for each in features.coordinates if each.name != _GENE_IDS)
        return replace(
            features, coordinates=tuple(coordinate_at(each, {features.axes[0].name: places}) for each in compared)
        )

    renamed = {found.axes[0].name: expected.axes[0].name}
    if difference := coordinates_difference(at(found, columns[present]), at(expected, present), renamed):
        raise Mismatch(difference)


def _notices(extra: list[str], columns: Array) -> tuple[str, ...]:
    notices = []
    if extra:
        notices.append(
            f"Ignored {counted(len(extra), 'column')} that the model does not have: {listed(map(repr, extra))}."
        )
    if absent := int(np.count_nonzero(columns == ABSENT)):
        notices.append(f"Did without {counted(absent, 'column')} that the model leaves out.")
    return tuple(notices) or ("Matched the columns by name.",)
