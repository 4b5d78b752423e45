"""Notices that several kinds of source give."""

from collections.abc import Sequence

from emstream.text import counted, listed


def set_aside_notices(names: Sequence[str]) -> tuple[str, ...]:
    """For the columns of a table that hold no numbers."""
    if not names:
        return ()
    return (f"Set aside {counted(len(names), 'column')} of text or other non-numbers: {listed(map(repr, names))}.",)
