"""Where a text table's title ends and its data begin, and what its header and row labels are."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.dense import NoSamples
from emstream.sources.tables.cells import as_label, lengths, parse_numbers
from emstream.sources.tables.dialect import Split, best_split, chosen_delimiter, decimal_mark, declared_delimiter
from emstream.sources.tables.header import (
    counts_up,
    dates_rows,
    is_header,
    is_second_header,
    names_columns,
    names_rows,
    names_times,
)
from emstream.sources.tables.records import Records, split_records
from emstream.text import counted

_CORNERS = ("id", "index", "name", "sample", "sample_id", "unnamed: 0")  # no row has such a label
_LABELS_COMPARED = 100


@dataclass(frozen=True, eq=False)
class Outline:
    """All that is needed to read a table's rows."""

    delimiter: str
    decimal: str | None
    first_line: int  # of the data, counted from 1
    width: int
    least_width: int  # without the columns that may be no more than trailing separators
    names: list[str] | None
    labelled: bool  # the first column holds row labels
    numeric: Array  # for each column, whether it is known to hold numbers
    notices: tuple[str, ...]


def find_outline(lines: list[str], name: str, options: ReadOptions) -> Outline:
    """The outline of the table that starts with `lines`, in which those to skip are already empty."""
    delimiter = chosen_delimiter(options)
    first = next((index for index, line in enumerate(lines) if line.strip()), None)
    if first is None:
        where = f" after {named('skip_rows')}" if options.skip_rows else ""
        raise NoSamples(f"{name} has no rows{where}. Check the file.")
    if declared := declared_delimiter(lines[first]):
        delimiter, lines = delimiter or declared, [*lines[:first], "", *lines[first + 1 :]]
    comments = _leading_comments(lines)
    lines = ["" if number in comments else line for number, line in enumerate(lines, 1)]
    split = Split.of(lines, delimiter, name) if delimiter else best_split(lines, name, options.decimal)
    if not delimiter and not options.decimal and split.may_be_one_column:
        raise InputError(
            f"{name} may be one column with decimal commas, or two columns below a title. "
            f"Name the decimal mark with {named('decimal', ',')} or {named('decimal', '.')}"
        )
    return _Head(split, comments, name, options).outline()


def ragged(name: str, line: int, found: int, expected: int) -> InputError:
    return InputError(
        f"{name}, line {line:,} has {counted(found, 'cell')} where the table's rows have {expected:,}. "
        f"The file may be truncated; mend or remove that line, or set {named('delimiter')} or {named('skip_rows')}."
    )


def _leading_comments(lines: list[str]) -> dict[int, str]:
    """By line number, the text of the lines at the top that start with '# ' or '##'."""
    comments = {}
    for number, line in enumerate(lines, 1):
        if line.startswith(("# ", "##")) or line.strip() == "#":
            comments[number] = line.lstrip("# ")
        elif line.strip():
            break
    return comments


class _Head:
    """The first rows of full width, with the kind of each cell."""

    def __init__(self, split: Split, comments: dict[int, str], name: str, options: ReadOptions) -> None:
        self.name = name
        self.options = options
        self.comments = comments
        self.delimiter = split.delimiter
        self.width = split.width
        self.all_lines = split.records.lines  # of rows of bare separators too
        self.everything = records = split.records[split.records.filled() > 0]
        if not (split.numbers.any() or (options.header and len(records))):
            raise InputError(
                f"{name} has no rows of numbers at its start. "
                f"If it is a table, check {named('delimiter')} and {named('skip_rows')}."
            )
        full = records[(records.widths >= self.width) & (records.filled(self.width) == 0)]
        in_use = lengths(full.columns(np.arange(self.width))).reshape(-1, self.width).sum(axis=0) > 0
        self.used = self.width - int(in_use[::-1].argmax())
        self.rows = records[(records.widths >= self.used) & (records.filled(self.width) == 0)]
        if not len(self.rows):
            raise ragged(name, records.lines[0], records.widths[0], self.width)
        cells = self.rows.columns(np.arange(self.width))
        self.decimal = options.decimal or decimal_mark(cells, self.delimiter, name)
        values, words = parse_numbers(cells, self.decimal)
        self.values, self.words = values.reshape(-1, self.width), words.reshape(-1, self.width)
        self.numbers: Any = ~np.isnan(self.values)
        self.numeric = self.numbers.any(axis=0) & (
            self.numbers.sum(axis=0) >= self.words[self.numbers.any(axis=1)].sum(axis=0)
        )

    def outline(self) -> Outline:
        start = self._after_titles()
        header = self._header_row(start)
        below_header: tuple[str, ...] = ()
        if header is None:
            data = start
            header_line, names = self._names_above(start)
        else:
            data, below_header = self._after_header(header)
            header_line, names = self.rows.lines[header], self.rows.row(header)
        if data >= len(self.rows):
            raise NoSamples(
                f"{self.name} has a header but no rows below it. Check the file, or pass {named('header', False)}."
            )
        if names is not None:
            names = [as_label(text) for text in [*names, *[""] * self.width][: self.width]]
        top = header_line or self.rows.lines[data]
        if names is not None:
            # Rows of gaps below the header are data, and rows that do not fit are left for the reader to refuse.
            first_line = max(top, self.rows.lines[data - 1] if data else 0)
            first_line = self.all_lines[self.all_lines > first_line][0]
        elif top == self.everything.lines[0]:  # with no title above, there is nothing for empty rows to set apart
            first_line = top = self.all_lines[0]
        else:
            first_line = top
        labelled = self._labelled(names, data)
        numeric = self.numbers[data:].any(axis=0) & ~self.words[data:].any(axis=0)
        numeric[0] &= not labelled
        notices = self._notices(top, names is not None, below_header)
        return Outline(
            self.delimiter, self.decimal, int(first_line), self.width, self.used, names, labelled, numeric, notices
        )

    def _after_titles(self) -> int:
        """The first row that is more than one phrase padded with separators, or whose phrase is like the next label."""
        title = self.words[:, 0] & (self.rows.filled(1) == 0) & (self.used > 1)
        start = int(title.argmin())
        if self.numbers[start].any():
            while start and self._label_form(start - 1) == self._label_form(start):
                start -= 1
        return start

    def _label_form(self, row: int) -> str:
        return re.sub(r"\d+", "0", self.rows.row(row)[0])

    def _header_row(self, start: int) -> int | None:
        if self.options.header is False:
            return None
        worded = self._worded_header(start)
        if worded is not None:
            # Some names left blank: they may be those of groups of columns, above a header of numbers.
            partial = self.rows.filled(1)[worded] < self.used - 1 and worded + 1 < len(self.rows)
            return worded + 1 if partial and self._numbered_header(worded + 1) else worded
        if self._short_header(start) and not self.words[start, 1:].any():
            return None
        verdict = self.options.header or self._numbered_header(start)
        if verdict is None:
            raise self._doubt(start)
        return start if verdict else None

    def _worded_header(self, start: int) -> int | None:
        """The fullest of the rows above the data that have words, and no numbers, in the numeric columns."""
        words, numbers = self.words[:, self.numeric].sum(axis=1), self.numbers[:, self.numeric].any(axis=1)
        detail = (self.rows.filled() <= 2) & self.words[:, 0] & (self.used > 3)  # such as 'Points,1024,,'
        candidates, past_details = list[int](), False
        for row in range(start, len(self.rows)):
            if numbers[row] and (candidates or not detail[row]):
                break
            past_details |= numbers[row]
            if not numbers[row] and words[row] > (self.numeric.sum() / 2 if past_details else 0):
                candidates.append(row)
        return max(candidates, key=self.rows.filled(1).__getitem__, default=None)

    def _numbered_header(self, row: int) -> bool | None:
        """Whether a row with numbers in it is the header; None if unsure."""
        corner, below = self.rows.row(row)[0], self.values[row + 1 :]
        if not corner and len(below) > 1 and (self.words[row + 1 :, 0].all() or counts_up(below[:, 0])):
            return True
        words, numbers = self.words[row] & self.numeric, self.numbers[row] & self.numeric
        if words.sum() > numbers.sum() or (self.words[row, 0] and corner.lower() in _CORNERS):
            return True
        with np.errstate(invalid="ignore", over="ignore"):
            verdict = is_header(self.values[row, numbers], below[:, numbers])
        return None if words.any() and not verdict else verdict

    def _doubt(self, row: int) -> InputError:
        place, words = f"{self.name}, line {self.rows.lines[row]:,}", self.words[row] & self.numeric
        if not words.any():
            return InputError(
                f"{place} may be data, or numbers that name the columns. "
                f"Pass {named('header')} or {named('header', False)}."
            )
        column = int(words.argmax())
        return InputError(
            f"{place} (row 1), column {column + 1:,}: {self.rows.row(row)[column]!r} is not a number, but other cells "
            f"of that row are. Correct it, or pass {named('header')} if the line names the columns."
        )

    def _after_header(self, header: int) -> tuple[int, tuple[str, ...]]:
        """The first row of data, past a second header of units or of numbers, and what to say of that."""
        row = header + 1
        if row >= len(self.rows):
            return row, ()
        numbers = self.numbers[row] & self.numeric
        if not numbers.any():
            if self.words[row, self.numeric].sum() < max(2, self.numeric.sum() / 2):
                return row, ()
            skipped = "Skipped the row below the header, which holds words such as units and no numbers."
            return self._after_index_name(row + 1), (skipped,)
        if self.options.header or self.words[row, 1:][self.numeric[1:]].any():
            return row, ()
        line, verdict = self.rows.lines[row], self._second_header(row, numbers)
        if verdict:
            skipped = (
                f"Skipped line {line:,}, whose numbers name the columns again ({named('header')} reads it as data)."
            )
            return self._after_index_name(row + 1), (skipped,)
        if verdict is None:
            remedy = f"pass {named('skip_rows', int(line) - 1)} {named('header')}"
            return row, (
                f"Took line {line:,} as data, though it is unlike the rows below. If it is a header, {remedy}.",
            )
        return row, ()

    def _second_header(self, row: int, numbers: Array) -> bool | None:
        """Whether a row of numbers below the header names the columns too; None if unsure."""
        corner, below = self.rows.row(row)[0], slice(row + 1, None)
        if self._is_index_name(row + 1) and self._label_form(row + 1) != self._label_form(row):
            return True
        has_labels = len(self.rows) > row + 2 and (self.words[below, 0].all() or counts_up(self.values[below, 0]))
        if has_labels and self.words[row, 0] and names_columns(corner) and not names_columns(self.rows.row(row + 1)[0]):
            return True
        above = self.rows.row(row - 1)
        names = [above[column] if column < len(above) else "" for column in np.flatnonzero(numbers)]
        forms = {self._label_form(each) for each in range(row + 1, min(row + _LABELS_COMPARED, len(self.rows)))}
        odd_label = bool(has_labels and self.words[row, 0]) and len(forms) == 1 and self._label_form(row) not in forms
        with np.errstate(invalid="ignore", over="ignore"):
            verdict = is_second_header(self.values[row, numbers], self.values[below][:, numbers], names, odd_label)
        if has_labels and self.used > 1 and not corner:  # a header, or a sample that lacks its name
            return True if verdict is not False or counts_up(self.values[row, numbers]) else None
        return verdict

    def _is_index_name(self, row: int) -> bool:
        """Below a header of several levels, pandas gives the index's name a line of its own."""
        if row + 1 >= len(self.rows) or self.used < 2 or self.rows.filled(1)[row] or not self.words[row, 0]:
            return False
        is_key = names_rows(self.rows.row(row)[0]) or names_times(self.rows.row(row)[0])
        return bool(is_key or not self.words[row + 1, 0])

    def _after_index_name(self, row: int) -> int:
        return row + 1 if self._is_index_name(row) else row

    def _above(self, row: int) -> Records:
        """The line just above a row, if there is one."""
        return self.everything[self.everything.lines < self.rows.lines[row]][-1:]

    def _short_header(self, start: int) -> bool:
        """Whether the line above has a name for each column but a first one of labels, as R writes it."""
        above = self._above(start)
        if self.options.header is False or not len(above) or not above.filled()[0] == above.widths[0] == self.used - 1:
            return False
        values, words = parse_numbers(above.columns(np.arange(self.used - 1)), self.decimal)
        labels = self.values[start:, 0]
        numbered = np.array_equal(labels, labels.round()) and len(set(labels)) == len(labels)
        if self.options.header or self.options.row_labels:
            return True
        if not self.numeric[0]:
            return bool(words.sum() > len(words) / 2 or not np.isnan(values).any())
        return bool(words.all() and numbered)

    def _names_above(self, start: int) -> tuple[int, list[str] | None]:
        """The line and names of a header that is not a row of full width; (0, None) if there is no header."""
        above = self._above(start)
        if self._short_header(start):
            return above.lines[0], ["", *above.row(0)]
        if len(above):
            numbers = ~np.isnan(parse_numbers(above.columns(np.arange(above.widths[0])), self.decimal)[0])
            if numbers.any() or above.filled()[0] > max(1, self.used / 2):  # too much like a row to be a title
                raise ragged(self.name, above.lines[0], above.widths[0], self.used)
        elif self.comments and self.options.header is None:
            line, comment = max(self.comments.items())  # as numpy.savetxt writes a header
            if not {":", "=", '"'} & set(comment):
                names = split_records([comment], line, self.delimiter, self.name)
                if len(names) and names.widths[0] == self.used:
                    return line, names.row(0)
        return 0, None

    def _labelled(self, names: list[str] | None, data: int) -> bool:
        if self.options.row_labels is not None:
            return self.options.row_labels
        is_text = self.words[data:, 0].sum() > self.numbers[data:, 0].sum()
        is_key = names is not None and (names_rows(names[0]) or dates_rows(names[0], self.values[data:, 0]))
        return self.used > 1 and bool(is_text or is_key)

    def _notices(self, top: int, has_header: bool, below_header: tuple[str, ...]) -> tuple[str, ...]:
        skipped = np.count_nonzero(self.everything.lines < top) + sum(line < top for line in self.comments)
        notices = (
            (skipped, f"Skipped {counted(int(skipped), 'line')} above the table, which starts on line {top:,}."),
            (has_header, f"Took line {top:,} as the header ({named('header', False)} reads it as data)."),
            (not has_header, f"Found no header: line {top:,} is data ({named('header')} takes it as column names)."),
            *((True, notice) for notice in below_header),
            (self.decimal == ",", f"Read commas as decimal marks ({named('decimal')} sets this)."),
        )
        return tuple(notice for applies, notice in notices if applies)
