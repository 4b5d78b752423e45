"""What every array in memory must be."""

from typing import Any

import numpy as np

from emstream.errors import InputError


def require_numbers(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse complex and empty arrays, in words that code written for scikit-learn recognises."""
    if dtype.kind == "c":
        raise InputError("Complex data not supported. Give the real and imaginary parts as separate features.")
    if 0 in shape:
        lacking = "feature" if shape[0] else "sample"
        raise InputError(
            f"Found an array with 0 {lacking}(s) (shape={shape}) while a minimum of 1 is required. "
            "Give an array that holds data."
        )
