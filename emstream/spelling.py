"""Messages that name options, which each caller spells in its own way: `--max-passes`, `max_passes` or `n_init`.

`emstream.options.named` puts all the spellings of an option into the text, between two characters that Unicode keeps
for a program's own use. Whoever shows the text picks one. The rest, which may quote a user's names, is never touched.
"""

from enum import IntEnum
from typing import Self

from emstream.redaction import redact_text

_AROUND, _BETWEEN = "\ufdd0", "\ufdd1"


class Caller(IntEnum):
    """Who reads a message."""

    COMMAND = 0
    PYTHON = 1
    JOB = 2


def alternatives(command: str, python: str, job: str) -> str:
    """Words for a message that differ from caller to caller."""
    return _AROUND + _BETWEEN.join((command, python, job)) + _AROUND


class Message(str):
    """Text in one caller's spelling, which remembers the others. No credentials get through."""

    _marked: str

    def __new__(cls, text: str, caller: Caller = Caller.COMMAND) -> Self:
        marked = redact_text(unspelled(text))
        pieces = marked.split(_AROUND)
        for place in range(1, len(pieces), 2):
            spellings = pieces[place].split(_BETWEEN)
            pieces[place] = spellings[min(caller, len(spellings) - 1)]
        message = super().__new__(cls, "".join(pieces))
        message._marked = marked
        return message


def spelled(text: str, caller: Caller) -> str:
    """The text as this caller should read it."""
    return str(Message(text, caller))


def unspelled(text: str) -> str:
    """A message with all its spellings, to be made part of another."""
    return text._marked if isinstance(text, Message) else text
