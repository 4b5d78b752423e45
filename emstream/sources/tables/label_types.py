"""Row labels in a text table, which are numbers or dates if every one of them is plainly written as such."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from emstream.arrays import Array, Vector
from emstream.sources.layout import Axis
from emstream.sources.tables.arrow_columns import label_type, label_values
from emstream.sources.tables.cells import Cells, matches, text_cells
from emstream.sources.times import TIME_ZONE

_DATE = r"\d{4}-\d\d-\d\d"
_CLOCK = r"[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,%d})?)?"
_ZONE = r"(?:Z|[+-]\d\d:?\d\d)"


class _Spelling(NamedTuple):
    pattern: str
    kind: Any  # Arrow's type


# In order of preference. A zero that a number would lose, as in 007 or 1.10, shows that the label is a name.
_SPELLINGS = (
    _Spelling(r"0|-?[1-9]\d{0,17}", pa.int64()),
    _Spelling(r"-?(?:0|[1-9]\d{0,14})(?:\.0|\.\d{0,20}[1-9])?(?:e[+-]\d\d?)?", pa.float64()),
    _Spelling(_DATE, pa.date32()),
    _Spelling(f"{_DATE}(?:{_CLOCK % 6})?", pa.timestamp("us")),
    _Spelling(f"{_DATE}(?:{_CLOCK % 9})?", pa.timestamp("ns")),
    _Spelling(f"{_DATE}{_CLOCK % 6}{_ZONE}", pa.timestamp("us", "UTC")),
)


class LabelType:
    """The spellings that every label so far has had."""

    def __init__(self) -> None:
        self._possible = list(_SPELLINGS)

    def add(self, labels: Cells) -> None:
        self._possible = [spelling for spelling in self._possible if _fits(labels, spelling)]

    def axis(self, name: str, text: Vector) -> Axis:
        if not self._possible:
            return Axis(name, len(text), text)
        kind = self._possible[0].kind
        return Axis(name, len(text), _Parsed(text, kind), {TIME_ZONE: "UTC"} if getattr(kind, "tz", None) else {})


def _fits(labels: Cells, spelling: _Spelling) -> bool:
    if not matches(labels, spelling.pattern).all():
        return False
    try:
        labels.cast(spelling.kind)
    except pa.ArrowInvalid:  # such as the 30th of February in a model's calendar
        return False
    return True


@dataclass(frozen=True, eq=False)
class _Parsed:
    text: Vector
    kind: Any

    def __len__(self) -> int:
        return len(self.text)

    def __getitem__(self, span: slice, /) -> Array:
        dtype = label_type(self.kind)
        assert dtype is not None
        return label_values(text_cells(self.text[span].tolist()).cast(self.kind), dtype)
