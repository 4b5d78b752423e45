"""Applying a model to a few rows of a plain array, where opening and planning would cost far more than the work."""

from contextlib import nullcontext
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import NotFinite, Tile
from emstream.engine.machine import single_threaded_blas
from emstream.errors import InputError
from emstream.estimators.inputs import selects
from emstream.estimators.results import Result, Workflow
from emstream.models.model import Model
from emstream.models.rowwise import Encode, Predict, Rowwise, Score
from emstream.models.rowwise.operators import Operators
from emstream.workflows import apply

_MOST_PRODUCTS = 2**18  # BLAS leaves smaller products to one thread, so their bits do not depend on its threads
_NOT_PLANNED = "Gaps need a plan for their memory."

_kinds_run: WeakKeyDictionary[Operators, set[type]] = WeakKeyDictionary()


def at_once(workflow: Workflow, X: Any, result: Result) -> Array | None:
    """The result, or None if the rows must take the general way, which also explains any fault in them."""
    model = workflow.args[0]
    if not _are_few_and_plain(X, model) or (kernel := _kernel_of(workflow, result)) is None:
        return None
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


def _are_few_and_plain(X: Any, model: Model) -> bool:
    if type(X) is not np.ndarray or X.ndim != 2 or X.dtype.kind not in "iuf" or X.shape[1] != model.n_features:
        return False
    if model.preparation.steps or selects(model):
        return False
    return 0 < X.size * (model.n_components + 1) <= _MOST_PRODUCTS


def _kernel_of(workflow: Workflow, result: Result) -> Rowwise | None:
    model, *settings = workflow.args
    if result.name == "scores":
        whiten, nearest = settings
        return Encode(model, gap_refusal=_NOT_PLANNED, whiten=whiten, nearest=nearest)
    if workflow.func is apply.score:
        return Score(model, gap_refusal=_NOT_PLANNED, **workflow.keywords)
    if workflow.func is apply.predict and workflow.keywords["reject"] is None:
        return Predict(model, gap_refusal=_NOT_PLANNED)
    return None
