"""Whether the observed cells tie all features together.

Two groups of features that share fewer than k can be rotated against each other without changing the likelihood, so
nothing is known of one group in the rows that observe only the other.
"""

import numpy as np

from emstream.arrays import Array
from emstream.engine.blocks import split

_PIECE = 256  # features whose partners are counted at once
_MOST_PARTNERS = 4096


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


def _joining(observed: Array, tied: Array, candidates: Array, k: int) -> Array:
    anchored = (observed & tied).sum(axis=1) >= k
    joining: Array = candidates[observed.any(axis=0, where=anchored[:, None])[candidates]]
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
