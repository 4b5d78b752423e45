"""Which delimiter and decimal mark a text table uses, judged from its first lines."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.tables.cells import Cells, as_numpy, matches, number_pattern, pick
from emstream.sources.tables.records import WHITESPACE, Records, split_records

_DELIMITERS = "\t;|,"  # the earlier wins a tie
_SPELLED = {"tab": "\t", r"\t": "\t", "comma": ",", "semicolon": ";", "space": WHITESPACE, "whitespace": WHITESPACE}
_NUMBER = f"{number_pattern('.')}|{number_pattern(',')}"
_DECLARATION = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)  # Excel's first line


@dataclass(frozen=True, eq=False)
class Split:
    """The first lines, cut with one delimiter."""

    delimiter: str
    records: Records
    numbers: Array  # for each cell, whether it is a number with either decimal mark

    @classmethod
    def of(cls, lines: list[str], delimiter: str, name: str) -> "Split":
        records = split_records(lines, 1, delimiter, name)
        return cls(delimiter, records, matches(records.cells, _NUMBER))

    @property
    def width(self) -> int:
        """The usual width of the rows that hold numbers. The other rows break a tie."""
        votes: Counter[int] = Counter()
        for width, numbers in zip(self.records.widths.tolist(), self.records.total(self.numbers), strict=True):
            votes[width] += len(self.records) if numbers else 1
        return max(votes, key=votes.__getitem__, default=0)

    @property
    def digits(self) -> int:
        """How many digits end up in numbers: the right delimiter strands the fewest in words."""
        digits = as_numpy(pc.count_substring_regex(self.records.cells, pattern=r"\d"), np.int64)
        return int(digits[self.numbers].sum())

    @property
    def may_be_one_column(self) -> bool:
        """Whether a single name stands above lines like 1,5, whose commas may be decimal marks."""
        if self.delimiter != "," or self.width != 2:
            return False
        rows = self.records[self.records.filled() > 0]
        if len(rows) < 2 or rows.widths[0] != 1 or rows.widths.max() > 2:
            return False
        whole, fractions = (rows[1:].columns(np.array([place])) for place in (0, 1))
        return bool(matches(whole, r"[-+]?\d+").all() and matches(fractions, r"\d*").all())

    def has_word(self, pattern: str) -> bool:
        """Whether, in most rows, a cell that is not a number matches."""
        found = self.records.total(matches(self.records.cells, pattern) & ~self.numbers)
        return 2 * int(np.count_nonzero(found)) >= len(self.records)


def declared_delimiter(line: str) -> str | None:
    declaration = _DECLARATION.fullmatch(line.rstrip("\r\n"))
    return declaration[1] if declaration else None


def chosen_delimiter(options: ReadOptions) -> str | None:
    if options.decimal not in (None, ".", ","):
        raise InputError(f"{named('decimal')} is {options.decimal!r}, but must be '.' or ','.")
    if options.delimiter is None:
        return None
    delimiter = _SPELLED.get(options.delimiter.lower(), options.delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"{named('delimiter')} is {options.delimiter!r}, but must be one character, 'tab' or 'space'.")
    return delimiter


def best_split(lines: list[str], name: str, decimal: str | None) -> Split:
    """The split that finds the most numbers. Spaces delimit only where nothing else does: labels hold them too."""
    splits: dict[str, Split] = {}
    failures: dict[str, InputError] = {}
    for delimiter in _DELIMITERS + WHITESPACE:
        if delimiter == WHITESPACE or any(delimiter in line for line in lines):
            try:
                splits[delimiter] = Split.of(lines, delimiter, name)
            except InputError as error:
                failures[delimiter] = error
    spaced = splits.pop(WHITESPACE, None)
    rivals = [split for split in splits.values() if split.width > 1]
    if decimal == "," and spaced and not spaced.has_word(".*,.*"):
        rivals = [split for split in rivals if split.delimiter != ","]
    best = max(rivals, key=lambda split: split.digits, default=None)
    if best and not (spaced and _spaces_fit_better(spaced, best)):
        return best
    if failures and not (spaced and spaced.digits):
        raise failures[max(failures, key=lambda mark: (mark != WHITESPACE, "".join(lines).count(mark)))]
    assert spaced
    if spaced.width == 1:  # a single column, whose name may hold spaces
        with suppress(InputError):
            return Split.of(lines, "\t", name)
    return spaced


def _spaces_fit_better(spaced: Split, rival: Split) -> bool:
    """As in '1,5 2,5' or in a mix of tabs and spaces, where the rival leaves numbers stuck together."""
    if spaced.digits <= rival.digits:
        return False
    stuck = rival.has_word(rf"(?:.*\s)?(?:{_NUMBER})\s+(?:{_NUMBER})")
    return not rival.digits or (stuck and not spaced.has_word(f".*[{rival.delimiter}].*"))


def decimal_mark(cells: Cells, delimiter: str, name: str) -> str | None:
    """The mark that the cells bear out; None when they are all whole numbers."""
    point, comma = (matches(cells, number_pattern(mark)) for mark in ".,")
    only_point, only_comma = np.count_nonzero(point & ~comma), np.count_nonzero(comma & ~point)
    if only_point or only_comma:
        return "." if only_point >= only_comma else ","
    either = pick(cells, np.flatnonzero(point))
    dotted = matches(either, r".*\..*")
    # Among whole numbers between semicolons, 1.234 is as likely a thousand as not.
    doubtful = matches(either, ".*,.*") | (dotted & (delimiter == ";" and not dotted.all()))
    if doubtful.any():
        raise InputError(
            f"In {name}, {either[int(doubtful.argmax())].as_py()!r} may be a decimal fraction or a number with its "
            f"thousands separated. Name the decimal mark with {named('decimal', '.')} or {named('decimal', ',')}"
        )
    return "." if dotted.any() else None
