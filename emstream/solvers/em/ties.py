"""Whether the observed cells tie all features together.

Two groups of features that share fewer than k can be rotated against each other without changing the likelihood, so
nothing is known of one group in the rows that observe only the other.
"""

from collections.abc import Iterator

import numpy as np

from emstream.arrays import Array, divide_up
from emstream.engine.blocks import split

_PIECE = 256  # features whose partners are counted at once
_MOST_PARTNERS = 4096
_BEYOND_CHANCE = 8  # rows that two features would share if their gaps were independent
_GROWTH = 0.1  # of the fullest row's cells, in a round


def untied_features(observed: Array, k: int) -> Array | None:
    """From a (rows, p) mask: the features outside the group that grows from the fullest row, if they form another.

    A feature joins the group once it has been observed together with k of its members.
    """
    seen = observed.any(axis=0)
    tied = observed[observed.sum(axis=1).argmax()].copy()
    while (joining := _joining(observed, tied, np.flatnonzero(seen & ~tied), min(k, int(tied.sum())))).size:
        tied[joining] = True
    untied = np.flatnonzero(seen & ~tied)
    well_seen = observed[:, untied].sum(axis=0) > k + 1
    return untied if well_seen.any() else None


def are_chained(observed: Array) -> bool:
    """Whether some features are related only through others, as when each row observes one band."""
    counts = observed.sum(axis=0)
    met = observed[observed[:, counts.argmax()]].any(axis=0)
    return bool((counts[~met] * counts.max() >= _BEYOND_CHANCE * len(observed)).any())


def growing_groups(observed: Array, most_rounds: int) -> Iterator[Array]:
    """Masks of features: those of the fullest row, and then more, in the order of their ties to the group."""
    group = observed[observed.sum(axis=1).argmax()]
    more = max(round(_GROWTH * group.sum()), divide_up(len(group), most_rounds))
    while not group.all():
        yield group
        members = (observed & group).sum(axis=1)
        ties = np.where(group, np.inf, np.einsum("i,ij->j", members**2, observed))
        group = np.isin(np.arange(len(group)), np.argsort(-ties, kind="stable")[: group.sum() + more])


def _joining(observed: Array, tied: Array, candidates: Array, k: int) -> Array:
    anchored = (observed & tied).sum(axis=1) >= k
    beside = np.asarray(observed.any(axis=0, where=anchored[:, None]))
    joining: Array = candidates[beside[candidates]]
    if joining.size or not candidates.size:
        return joining
    # No one row holds k members beside a candidate, but several rows may between them.
    rows = observed[observed[:, candidates].any(axis=1)]
    members = rows[:, np.flatnonzero(tied & rows.any(axis=0))[:_MOST_PARTNERS]].astype(np.float32)
    partners = [
        np.count_nonzero(rows[:, candidates[piece]].T.astype(np.float32) @ members, axis=1)
        for piece in split(slice(0, len(candidates)), _PIECE)
    ]
    return np.extract(np.concatenate(partners) >= k, candidates)
