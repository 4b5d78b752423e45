"""Whether two sets of features are the same ones, and a source's columns picked to make them so."""

from emstream.sources.matching.comparison import Mismatch, disagreement
from emstream.sources.matching.finding import (
    find_features,
    match_columns,
    other_variable,
    rearranged,
    same_features,
    without_columns,
)
from emstream.sources.matching.labels import axis_difference
from emstream.sources.matching.matched import InputOrder, input_order

__all__ = [
    "InputOrder",
    "Mismatch",
    "axis_difference",
    "disagreement",
    "find_features",
    "input_order",
    "match_columns",
    "other_variable",
    "rearranged",
    "same_features",
    "without_columns",
]
