"""From what a caller hands over to a model, and to a portrait of some data."""

import dataclasses
import numbers
import os
from typing import Any

from emstream.errors import InputError
from emstream.models.model import Model
from emstream.options import ReadOptions, Resources
from emstream.plots.docstrings import documented
from emstream.workflows.portrait import gathering as portraits
from emstream.workflows.portrait.gathering import Portrait
from emstream.workflows.shared.context import Context


def as_model(subject: object, context: Context | None = None) -> Model:
    model = getattr(subject, "model_", subject)
    if isinstance(model, Model | str | os.PathLike):
        return (context or Context()).load(model)
    raise InputError(
        f"Cannot plot this {type(subject).__name__}. Give an emstream estimator that has been fitted, or a model file."
    )


def context_of(options: dict[str, Any], context: Context | None = None) -> Context:
    """`context`, changed by options such as `dataset`, `memory` and `overwrite`."""
    context, left = context or Context(), dict(options)

    def taken(record: type) -> dict[str, Any]:
        return {item.name: left.pop(item.name) for item in dataclasses.fields(record) if item.name in left}

    read = dataclasses.replace(context.read, **taken(ReadOptions))
    resources = dataclasses.replace(context.resources, **taken(Resources))
    overwrite = bool(left.pop("overwrite", context.overwrite))
    if left:
        raise InputError(f"There is no option {min(left)!r}. Options are named as the command's: dataset, memory, ...")
    return dataclasses.replace(context, read=read, resources=resources, overwrite=overwrite)


@documented
def portrait(model: object, data: object, **options: Any) -> Portrait:
    """Gathers, in one pass, all that the plots show of some data.

    Parameters
    ----------
    {model}
    data : array-like or path
        Anything that the model applies to.
    {options}

    Returns
    -------
    Portrait
        Give it to any number of plots, or to `report`, in place of the data, which is then not read again.

    {example}
    >>> pca = PCA(2).fit(rows)
    >>> seen = plots.portrait(pca, rows, threads=1)
    >>> plots.scores(pca, seen, ax=ax).get_title("left")
    'Scores of 6 samples'
    """
    context = context_of(options)
    return as_portrait(as_model(model, context), data, context)


def as_portrait(model: Model, data: object, context: Context | None = None) -> Portrait:
    if not isinstance(data, Portrait):
        return portraits.portrait(model, data, context or Context())
    if data.model_digest != portraits.model_digest(model):
        raise InputError("The portrait was made with another model. Make one with this model, or give the data itself.")
    return data


def require_index(name: str, index: object, count: int) -> None:
    if not (isinstance(index, numbers.Integral) and 0 <= int(index) < count):
        choices = f"Choose from 0 to {count - 1}." if count else "There is none to choose."
        raise InputError(f"There is no {name} {index!r}. {choices}")
