"""Out-of-core PCA, probabilistic PCA, factor analysis and their mixtures."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from emstream.errors import BusyError, ConvergenceWarning, EmstreamError, HeywoodWarning, InputError, RunError
from emstream.version import VERSION as _VERSION

__version__ = _VERSION
__all__ = [
    "PCA",
    "PPCA",
    "BusyError",
    "ConvergenceWarning",
    "DensityClassifier",
    "EmstreamError",
    "FactorAnalysis",
    "HeywoodWarning",
    "InputError",
    "MixtureFA",
    "MixturePPCA",
    "NotFittedError",
    "RunError",
    "compare",
    "demo",
    "inspect",
    "load",
    "open_array",
    "report",
    "run",
    "select",
]

_HOMES = {
    "estimators.classifier": ("DensityClassifier",),
    "estimators.functions": ("compare", "demo", "inspect", "load", "select"),
    "estimators.linear": ("PCA", "PPCA", "FactorAnalysis"),
    "estimators.messages": ("NotFittedError",),
    "estimators.mixtures": ("MixtureFA", "MixturePPCA"),
    "estimators.opened_array": ("open_array",),
    "jobs": ("run",),
    "plots": ("report",),
}

if TYPE_CHECKING:
    from emstream.estimators.classifier import DensityClassifier
    from emstream.estimators.functions import compare, demo, inspect, load, select
    from emstream.estimators.linear import PCA, PPCA, FactorAnalysis
    from emstream.estimators.messages import NotFittedError
    from emstream.estimators.mixtures import MixtureFA, MixturePPCA
    from emstream.estimators.opened_array import open_array
    from emstream.jobs import run
    from emstream.plots import report
else:

    def __getattr__(name):
        for module, names in _HOMES.items():
            if name in names:
                return getattr(_import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})
