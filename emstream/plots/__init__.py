"""Pictures of a fitted model: a whole `report`, or one plot at a time on matplotlib axes.

Each function takes a fitted estimator, a model, or the path of a model file. matplotlib is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from emstream.errors import InputError

if TYPE_CHECKING:
    from emstream.plots.of_features import component, loadings, mean, regression_map, standard_deviation, unexplained
    from emstream.plots.of_fit import cluster_weights, convergence, cumulative_variance, likelihood, scree
    from emstream.plots.of_gaps import filled_sample, gaps_by_feature, gaps_by_sample, times_seen
    from emstream.plots.of_samples import scores, unusual_sample, unusual_samples
    from emstream.plots.of_scores import score_map, score_series
    from emstream.plots.reporting import report
    from emstream.plots.subjects import portrait

__all__ = [
    "cluster_weights",
    "component",
    "convergence",
    "cumulative_variance",
    "filled_sample",
    "gaps_by_feature",
    "gaps_by_sample",
    "likelihood",
    "loadings",
    "mean",
    "portrait",
    "regression_map",
    "report",
    "score_map",
    "score_series",
    "scores",
    "scree",
    "standard_deviation",
    "times_seen",
    "unexplained",
    "unusual_sample",
    "unusual_samples",
]
_MODULES = ("subjects", "of_fit", "of_features", "of_samples", "of_scores", "of_gaps", "reporting")


class _MissingExtra(InputError, ImportError):
    pass


def __getattr__(name: str) -> Any:
    for module in _MODULES if name in __all__ else ():
        try:
            members = vars(importlib.import_module(f"{__name__}.{module}"))
        except ModuleNotFoundError as error:
            if (package := str(error.name).partition(".")[0]) not in ("matplotlib", "jinja2"):
                raise
            advice = "Install it with: pip install 'emstream[plot]'"
            raise _MissingExtra(f"Pictures need {package}, which comes with the extra `plot`. {advice}") from None
        if name in members:
            return members[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
