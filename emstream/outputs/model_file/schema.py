"""What a model file holds: the one description from which it is both written and checked."""

from dataclasses import dataclass
from typing import Literal

from emstream.engine.preparation import Step
from emstream.options import ModelKind
from emstream.preparation.sequence import STEPS

FORMAT_VERSION = 2  # a model that the first release reads correctly is still written as version 1
DETAILS = "emstream_model"  # the root attribute, in JSON, for whatever has no array or attribute of its own


@dataclass(frozen=True)
class Entry:
    """An array of a model file. Only mixtures and classifiers have the dimension `cluster`."""

    dimensions: tuple[str, ...]
    finite: Literal["all", "kept", "none"] = "all"  # where values must be finite; "kept" spares features set aside
    non_negative: bool = False
    map_name: str | None = None  # of its copy over the data's own axes


# By the name of the Model field that each one stores.
MODEL_ARRAYS = {
    "mean": Entry(("cluster", "feature"), "kept", map_name="mean_map"),
    "components": Entry(("cluster", "component", "feature"), map_name="component_maps"),
    "explained_variance": Entry(("cluster", "component"), non_negative=True),
    "explained_variance_ratio": Entry(("cluster", "component"), "none"),
    "loadings": Entry(("cluster", "component", "feature"), map_name="loading_maps"),
    "weights": Entry(("cluster",), non_negative=True),
    "scale": Entry(("feature",), "kept", non_negative=True, map_name="scale_map"),
    "residuals": Entry(("component",), "none"),
    "spare": Entry(("spare_axis", "feature")),
    "parameter_covariance": Entry(("cluster", "parameter_pair", "feature")),
    "rotation_matrix": Entry(("cluster", "component", "unrotated_component")),
    "rotated_variance": Entry(("cluster", "component"), non_negative=True),
    "weightless_regression": Entry(("component", "feature"), "none"),
    "feature_weight": Entry(("feature",), "kept", non_negative=True),
    "feature_count": Entry(("feature",), non_negative=True),
    "feature_mean": Entry(("feature",), "kept"),
    "feature_variance": Entry(("feature",), "kept", non_negative=True),
}
REPORT_ARRAYS = {"history": Entry(("history_step", "history_column"), "none"), "heywood": Entry(("heywood_feature",))}
OTHER_ARRAYS = {"feature_mask": Entry(("feature",)), "classes": Entry(("class",), "none")}

# FitReport fields that are root attributes of the same name.
REPORT_ATTRS = (
    *("n_samples", "converged", "passes", "log_likelihood", "solver", "residual", "approximate"),
    *("total_weight", "missing_fraction"),
)


def noise_entry(kind: ModelKind, noise: str, is_classifier: bool) -> Entry:
    """The noise variance is stored without the axes along which it is constant."""
    finite: Literal["kept", "none"] = "kept" if kind.probabilistic else "none"  # PCA needs no likelihood
    if kind.isotropic:
        return Entry(("cluster",), finite, non_negative=True)
    shared = kind.may_share_noise and noise == "shared" and not is_classifier
    return Entry(("feature",) if shared else ("cluster", "feature"), finite, True, "noise_variance_map")


def step_array(kind: type[Step], field: str) -> tuple[str, Entry]:
    """The name and the entry of one of the arrays of a step of preparation."""
    return f"{kind.option}_{field}", Entry(kind.arrays[field], "none")


def reserved_names() -> set[str]:
    """Names that the data's own axes and coordinates may not take."""
    entries = {
        **MODEL_ARRAYS,
        **REPORT_ARRAYS,
        **OTHER_ARRAYS,
        "noise_variance": noise_entry(ModelKind.FA, "shared", False),
    }
    entries |= dict(step_array(kind, field) for kind in STEPS for field in kind.arrays)
    names = {name for key, entry in entries.items() for name in (key, entry.map_name or key, *entry.dimensions)}
    return names | {"regression_maps", "correlation_maps"}
