"""A whole report, from its claim on the output to the published file."""

import os
from contextlib import ExitStack
from typing import Any

from emstream.engine.memory import MIB, Budget, Footprint
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.outputs.publishing.target import Location
from emstream.plots.docstrings import documented
from emstream.plots.geometry import MOST_CELLS
from emstream.plots.outline import sections
from emstream.plots.page import write_page
from emstream.plots.sheet import MOST_PIXELS, write_sheet
from emstream.plots.subjects import as_model, as_portrait, context_of
from emstream.sources.remote import redact
from emstream.workflows.portrait.gathering import Portrait, portrait_of
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.reading import opened

_FORMATS = ("html", "png", "pdf", "svg")
_CHART_BYTES = 36 * MIB  # fonts, one panel's pixels, and the remains of earlier panels
_MESH_BYTES = 128  # for each cell of a map


@documented
def report(model: object, out: Location, data: object = None, *, context: Context | None = None, **options: Any) -> str:
    """Draws a model, and perhaps some data under it, as a self-contained page or as one tall figure.

    Parameters
    ----------
    {model}
    out : str or path
        Ends in .html for a page, or in .png, .pdf or .svg. An earlier report is replaced; any other file only with
        `overwrite=True`.
    data : array-like, path or Portrait, optional
        One pass over it adds the scores, the most unusual samples and the gaps.
    context : Context, optional
        The settings of an enclosing command or job, which the options then change.
    {options}

    Returns
    -------
    str
        Where the report was written.

    Examples
    --------
    >>> from emstream import PCA, report
    >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
    >>> report(PCA(1).fit(rows), "report.html").endswith("report.html")
    True
    """
    name = redact(os.fspath(out))
    if (suffix := os.path.splitext(name)[1][1:].lower()) not in _FORMATS:
        raise InputError(f"Cannot tell a report's format from {name!r}. End its name in .html, .png, .pdf or .svg.")
    context = context_of(options, context).protecting(model)
    fitted = as_model(model, context)
    drawing = _drawing_bytes(fitted, suffix)
    with ExitStack() as stack:
        seen = as_portrait(fitted, data) if isinstance(data, Portrait) else None
        source = None if data is None or seen else stack.enter_context(opened(data, context, fitted))
        target = stack.enter_context(context.claim(out, () if source is None else source.paths))
        assert target is not None
        if source is None or context.resources.on_cluster:  # otherwise the pass's plan covers the drawing
            Budget.of_this_process(context.resources.memory_bytes).threads_for(Footprint(step=drawing), 1, 1)
        content = sections(fitted, seen if source is None else portrait_of(fitted, source, context, drawing))
        if suffix == "html":
            write_page(target.temporary, fitted, content)
        else:
            write_sheet(target.temporary, suffix, fitted, content)
    return target.location


def _drawing_bytes(model: Model, suffix: str) -> int:
    """Panels are drawn one at a time, but a figure file has the pixels of all."""
    k, p = model.n_components, model.n_features
    one_panel = _CHART_BYTES + _MESH_BYTES * min(p, MOST_CELLS**2) + 8 * (2 * k + 6) * p
    return one_panel + (0 if suffix == "html" else 4 * MOST_PIXELS)
