"""One set of features looked for in another, and a source's columns picked to give them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.layout import Features
from emstream.sources.matching.by_name import match_by_name
from emstream.sources.matching.by_place import match_by_place
from emstream.sources.matching.comparison import Mismatch, disagreement, meaning_difference, paired_variables
from emstream.sources.matching.match import ABSENT, Match
from emstream.sources.matching.matched import MatchedSource
from emstream.sources.matching.variants import are_variants, match_variants
from emstream.sources.source import Source
from emstream.text import counted, listed


def find_features(found: Features, expected: Features, used: Array | None = None) -> Match | None:
    """Where the expected features lie among the found ones; None if they are the same as they stand.

    Raises `Mismatch`. A named feature that is not `used` may be absent, and so may any variant.
    """
    used = np.ones(expected.size, bool) if used is None else used
    if found.variables and expected.variables:
        return _match_variables(found, expected, used)
    if difference := meaning_difference(found, expected):
        raise Mismatch(difference, "Give data of the same quantity in the same units, or correct its attributes.")
    if are_variants(found) and are_variants(expected):
        return match_variants(found, expected, used)
    if found.names is not None and expected.names is not None:
        return match_by_name(found, expected, used)
    difference = disagreement(found, expected)
    if difference is None:
        return None
    if match := match_by_place(found, expected):
        return match
    raise Mismatch(difference)


def same_features(found: Features, expected: Features) -> Match | None:
    """As `find_features`, but both must hold just the same features, in whatever order."""
    if found.size != expected.size:
        raise Mismatch(f"it has {counted(found.size, 'feature')} instead of {expected.size:,}")
    match = find_features(found, expected)
    if match is not None and (absent := np.flatnonzero(match.columns == ABSENT)).size:
        raise Mismatch(f"it lacks column {expected.describe(int(absent[0]))}")
    return match


def match_columns(source: Source, features: Features, used: Array | None = None) -> Source:
    """The source with the columns of a model that has these features, in the model's order."""
    found = source.layout.features
    if found.size != features.size and not _can_be_picked(found, features):
        raise InputError(
            f"{source.name} has {counted(found.size, 'feature')}, but the model has {features.size:,}. "
            "Check that this is the right data; "
            f"{named('transpose')}, {named('sample_axes')} and {named('dataset')} choose how it is read."
        )
    try:
        match = find_features(found, features, used)
    except Mismatch as mismatch:
        remedy = mismatch.remedy or f"Put the data on the model's grid, or check {named('sample_axes')}."
        raise InputError(f"{source.name} does not match the model: {mismatch}. {remedy}") from None
    return rearranged(source, match, features)


def rearranged(source: Source, match: Match | None, expected: Features) -> Source:
    if match is None:
        return source
    is_plain_pick = not match.by_place and not expected.variables and match.columns.min() != ABSENT
    keeps_own_labels = is_plain_pick and (match.flipped is None or not match.flipped.any())
    return MatchedSource(source, match, None if keeps_own_labels else expected)


def without_columns(source: Source, names: Iterable[str]) -> Source:
    """The source without the features of these names, which remain its companions."""
    unwanted = set(names)
    present = (source.layout.features.names or []) if unwanted else []
    dropped = [name for name in present if name in unwanted]
    if not dropped:
        return source
    if len(dropped) == len(present):
        raise InputError(f"{source.name} has no numeric columns besides {listed(map(repr, dropped))}. Add features.")
    kept = np.flatnonzero([name not in unwanted for name in present])
    notice = f"Left {listed(map(repr, dropped))} out of the features, as weights or labels."
    return MatchedSource(source, Match(kept, (notice,)))


def other_variable(found: Features, expected: Features) -> str | None:
    """A clause, if both are fields of different names. That is often harmless, as with sst and tos, but not always."""
    ours, theirs = found.quantity, expected.quantity
    are_fields = all(each.quantity.attrs or _has_coordinates(each) for each in (found, expected))
    is_output = ours.name == "data"  # what `impute` and `reconstruct` call any variable
    if not (ours.name and theirs.name and are_fields) or ours.name == theirs.name or is_output:
        return None
    if ours.standard_name and theirs.standard_name:
        return None
    return f"its variable is {ours.name!r} instead of {theirs.name!r}"


def _can_be_picked(found: Features, expected: Features) -> bool:
    """Whether both sides say enough of each feature to find some among others."""
    if found.variables and expected.variables:
        return True
    return (found.names is not None and expected.names is not None) or (are_variants(found) and are_variants(expected))


def _has_coordinates(features: Features) -> bool:
    return features.names is None and any(axis.labels is not None for axis in features.axes)


def _match_variables(found: Features, expected: Features, used: Array) -> Match | None:
    columns, notices = [], []
    for ours, theirs in paired_variables(found, expected):
        try:
            match = find_features(ours.features, theirs.features, used[theirs.columns])
        except Mismatch as mismatch:
            raise Mismatch(f"in {ours.name!r}, {mismatch}", mismatch.remedy) from None
        match = match or Match(np.arange(ours.features.size))
        columns.append(np.where(match.columns == ABSENT, ABSENT, ours.columns.start + match.columns))
        notices += [f"{ours.name}: {notice}" for notice in match.notices]
    whole = Match(np.concatenate(columns), tuple(notices) or ("Matched the variables by name.",))
    if np.array_equal(whole.columns, np.arange(found.size)):
        return None
    return replace(whole, by_place=np.array_equal(np.sort(whole.columns), np.arange(found.size)))
