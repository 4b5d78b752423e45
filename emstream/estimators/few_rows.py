"""Applying a model to a few rows of a plain array, where opening and planning would cost far more than the work."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import NotFinite, Tile
from emstream.engine.machine import single_threaded_blas
from emstream.errors import InputError
from emstream.estimators.results import Result
from emstream.models.rowwise import Rowwise
from emstream.models.rowwise.operators import Operators

_MOST_PRODUCTS = 2**18  # BLAS leaves smaller products to one thread, so their bits do not depend on its threads
_NOT_PLANNED = "Gaps need a plan for their memory."

_kinds_run: WeakKeyDictionary[Operators, set[type]] = WeakKeyDictionary()


def at_once(kernel: Rowwise, X: Any, result: Result) -> Array | None:
    """The result, or None if the rows must take the general way, which also explains any fault in them."""
    model = kernel.model
    if type(X) is not np.ndarray or X.ndim != 2 or X.dtype.kind not in "iuf" or X.shape[1] != model.n_features:
        return None
    if model.preprocessing.steps or not 0 < X.size * (model.n_components + 1) <= _MOST_PRODUCTS:
        return None
    kernel = replace(kernel, gap_refusal=_NOT_PLANNED)
    kinds = _kinds_run.setdefault(kernel.operators, set())
    deriving = nullcontext() if type(kernel) in kinds else single_threaded_blas()  # what is derived is kept
    try:
        with deriving, np.errstate(all="ignore"):
            arrays = kernel(Tile(X), Scratch())
    except (NotFinite, InputError):
        return None
    kinds.add(type(kernel))
    values = arrays[result.name]
    if result.name == "scores" and model.is_mixture:
        values = np.column_stack([arrays["cluster"], values])
    return values.astype(result.precision(X.dtype))
