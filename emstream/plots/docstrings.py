"""The parts that the plots' docstrings share. A line that holds only {name} stands for one."""

import inspect
from collections.abc import Callable
from typing import TypeVar

_Documented = TypeVar("_Documented", bound=Callable[..., object])

_SHARED = {
    "{model}": """\
model : estimator, Model or path
    A fitted estimator, or a model file.""",
    "{data}": """\
data : array-like, path or Portrait
    Anything that the model applies to, which is then read once; or a `portrait` of it.""",
    "{index}": """\
index : int, default=0
    Of the component, counting from 0. Titles count from 1.""",
    "{cluster}": """\
cluster : int, default=0
    Of a mixture or classifier, counting from 0.""",
    "{variable}": """\
variable : str, optional
    Which of several variables to draw, on its own grid. By default the first, or all if their columns have names.""",
    "{ax}": """\
ax : matplotlib.axes.Axes, optional
    Where to draw. By default, a new pyplot figure.

Returns
-------
matplotlib.axes.Axes
    Those that were drawn on.""",
    "{options}": """\
**options
    The command's options for reading and resources, such as `dataset`, `memory`, `threads` or `client`.""",
    "{example}": """\
Examples
--------
>>> import numpy as np
>>> from matplotlib.figure import Figure
>>> from emstream import PCA, plots
>>> rows = np.array([[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1], [5, 11, 0]], float)
>>> ax = Figure().subplots()""",
}


def documented(function: _Documented) -> _Documented:
    """Fills in a function's docstring."""
    lines = inspect.cleandoc(function.__doc__ or "").split("\n")
    function.__doc__ = "\n".join(_SHARED.get(line, line) for line in lines)
    return function
