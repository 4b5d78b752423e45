"""A model and a portrait in words and tables. This needs no plotting library."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.models.model import Model
from emstream.sources.layout import Axis, Features
from emstream.sources.times import as_iso, is_time
from emstream.text import counted, printable
from emstream.workflows.portrait.gathering import Portrait, Sample

_KINDS = {
    "pca": "PCA",
    "ppca": "Probabilistic PCA",
    "fa": "Factor analysis",
    "mppca": "Mixture of probabilistic PCA",
    "mfa": "Mixture of factor analysers",
}


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: Sequence[int] = ()  # the columns that hold text, not numbers

    @classmethod
    def of(cls, columns: Mapping[str, Sequence[object]], names: Sequence[str] = ()) -> "Table":
        rows = [[shortened(cell, 80) for cell in row] for row in zip(*columns.values(), strict=True)]
        return cls(list(columns), rows, [position for position, title in enumerate(columns) if title in names])


def shortened(name: object, limit: int) -> str:
    """Printable, and cut in the middle, since names often differ only at one end."""
    text = printable(str(name))
    return text if len(text) <= limit else f"{text[: limit - 1 - limit // 3]}…{text[-(limit // 3) :]}"


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 or not share else f"{100 * share:.2g}%"


def number(value: float, digits: int) -> str:
    """To so many significant digits, or to the units; with an exponent only if it is very large or very small."""
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}" if value else "0"
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    return f"{value:,.{max(digits - 1 - exponent, 0)}f}"


def kind_of(model: Model) -> str:
    return _KINDS[model.kind] if model.classes is None else f"Density classifier ({model.kind})"


def direction_noun(model: Model) -> str:
    return "component" if model.isotropic else "factor"


def group_noun(model: Model) -> str:
    return "class" if model.classes is not None and len(model.classes) == model.n_clusters else "cluster"


def source_of(model: Model) -> str:
    return without_folders(str(model.provenance.get("source", "unnamed data")))


def without_folders(source: str) -> str:
    """A source's name is its path or URL, then perhaps a colon and an array's path."""
    return shortened(re.sub(r"^(\w+://[^/]*)?[^:]*/(?=[^:])", "", source), 120)


def notices(model: Model) -> list[str]:
    return [shortened(notice, 600) for notice in model.report.notices[:12]]


def outcome(model: Model) -> str:
    report = model.report
    passes = f"{report.passes:.3g} pass{'es' * (report.passes != 1)}"
    state = "Approximate" if report.approximate else "Converged" if report.converged else "Not converged"
    residual = f", with a residual of {report.residual:.1e}" * math.isfinite(report.residual)
    return f"{state} after {passes} of the {shortened(report.solver, 20)} solver{residual}."


def key_figures(model: Model) -> dict[str, str]:
    report, shape = model.report, model.features.shape
    figures = {"samples": f"{report.n_samples:,}"}
    figures["features"] = " \N{MULTIPLICATION SIGN} ".join(f"{size:,}" for size in shape or (1,))
    if model.classes is not None:
        figures["classes"] = f"{len(model.classes):,}"
    if model.is_mixture and group_noun(model) == "cluster":
        figures["clusters"] = f"{model.n_clusters:,}"
    k = model.n_components
    figures[f"{direction_noun(model)}{'s' * (k != 1)}{' each' * model.is_mixture}"] = f"{k:,}"
    if k and not model.is_mixture:
        figures[_explained(model)] = percent(direction_shares(model, 0).sum())
    if report.missing_fraction:
        figures["gaps"] = percent(report.missing_fraction)
    if math.isfinite(report.log_likelihood) and (model.kind.probabilistic or model.is_mixture):
        figures["log-likelihood per sample"] = f"{report.log_likelihood:,.6g}"
    return figures


def sampling_errors(model: Model) -> Array:
    """(M, k): lambda sqrt(2 / n), after North, Bell, Cahalan and Moeng (1982), with each cluster's own n."""
    samples = np.maximum(model.report.total_weight * model.weights, 1.0)
    errors: Array = model.explained_variance * np.sqrt(2 / samples)[:, None]
    return errors


def cluster_name(model: Model, cluster: int) -> str:
    if model.classes is None:
        return f"cluster {cluster}"
    owner, own = divmod(cluster, each := model.n_clusters // len(model.classes))
    return f"class {shortened(model.classes[owner], 40)}{f' ({own + 1} of {each})' * (each > 1)}"


def direction(model: Model, index: int, cluster: int) -> Array:
    """(p,): a component, rotated if the model is, or a factor's loadings."""
    if not model.isotropic or model.rotation_matrix is None:
        return np.asarray((model.components if model.isotropic else model.loadings)[cluster, index])
    lengths = model.rotation_matrix[cluster, index] * np.sqrt(model.explained_variance[cluster])
    return np.asarray(lengths @ model.components[cluster] / (np.linalg.norm(lengths) or 1.0))


def direction_shares(model: Model, cluster: int) -> Array:
    """(k,) of the variance. A factor's share leaves out the noise that lies along it."""
    shares: Array = model.explained_variance_ratio[cluster]
    if not model.isotropic:
        squares = np.vecdot(model.loadings[cluster], model.loadings[cluster])
        shares = squares / (squares.sum() + model.noise_variance[cluster, model.gain > 0].sum())
    elif model.rotated_variance is not None:
        shares = shares.sum() * model.rotated_variance[cluster] / (model.rotated_variance[cluster].sum() or 1.0)
    return shares


def _explained(model: Model) -> str:
    return "variance explained" if model.isotropic else "variance due to the factors"


def direction_title(model: Model, index: int, cluster: int) -> str:
    noun = f"Rotated {direction_noun(model)}" if model.rotation else direction_noun(model).capitalize()
    return f"{noun} {index + 1} · {percent(direction_shares(model, cluster)[index])}"


def score_name(model: Model, index: int) -> str:
    """What a portrait's score lies along."""
    return f"overall axis {index + 1}" if model.n_clusters > 1 else direction_title(model, index, 0).lower()


def score_title(model: Model, index: int) -> str:
    return f"Score of {score_name(model, index)}"


def largest_loadings(model: Model, index: int, cluster: int, count: int) -> list[tuple[str, float]]:
    values, live = direction(model, index, cluster), np.flatnonzero(model.gain)
    columns = live[np.argsort(-np.abs(values[live]), kind="stable")[:count]]
    return [(feature_name(model.features, column), float(values[column])) for column in columns]


def label_text(axis: Axis, label: Any) -> str:
    """A time becomes a date, in its own calendar. Any other number comes with its axis's name."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if not isinstance(label, int | float | np.integer | np.floating) or isinstance(label, np.timedelta64):
        return str(label)
    if date := _date_text(replace(axis, size=1, labels=np.array([label]))):
        return date
    if isinstance(label, int | np.integer):
        return f"{axis.name} {label}"
    return f"{axis.name} {label:.7g}"


def _date_text(axis: Axis) -> str:
    """The axis's first label to the second, without trailing zeros; empty if it is not a date."""
    if not is_time(axis):
        return ""
    try:
        iso = str(as_iso(axis)[:1][0])
    except (OverflowError, ValueError):
        return ""  # beyond the calendar
    return iso.partition(".")[0].replace("T", " ").removesuffix(":00").removesuffix(" 00:00")


def label_at(axis: Axis, index: int) -> str:
    return label_text(axis, index if axis.labels is None else axis.labels[index : index + 1][0])


def feature_name(features: Features, column: int) -> str:
    for variable in features.variables:
        if column < variable.columns.stop and features.axes[0].labels is None:
            return f"{variable.name}: {feature_name(variable.features, column - variable.columns.start)}"
    indices = [int(index) for index in np.unravel_index(column, features.shape or (1,))]
    if all(axis.labels is None for axis in features.axes):
        return f"column {column}" if len(indices) < 2 else str(indices)
    return ", ".join(map(label_at, features.axes, indices))


def sample_name(sample: Sample) -> str:
    return ", ".join(label_text(axis, label) for axis, label in sample.labels) or f"row {sample.row:,}"


def variance_table(model: Model) -> Table:
    ratios = model.explained_variance_ratio[0]
    columns: dict[str, Sequence[object]] = {
        "component": range(1, model.n_components + 1),
        "eigenvalue": [number(value, 6) for value in model.explained_variance[0]],
        "sampling error": [f"± {number(error, 3)}" for error in sampling_errors(model)[0]],
        "explained": [f"{ratio:.2%}" for ratio in ratios],
        "cumulative": [f"{ratio:.2%}" for ratio in ratios.cumsum()],
    }
    if model.isotropic and model.rotation:
        columns["explained after rotation"] = [f"{share:.2%}" for share in direction_shares(model, 0)]
    return Table.of(columns)


def cluster_table(model: Model, seen: Portrait | None = None) -> Table:
    noun, clusters = group_noun(model), range(model.n_clusters)
    columns: dict[str, Sequence[object]] = {
        noun: [cluster_name(model, cluster).removeprefix(f"{noun} ") for cluster in clusters],
        "weight": [f"{weight:.2%}" for weight in model.weights],
    }
    if model.n_components:
        columns[_explained(model)] = [f"{direction_shares(model, cluster).sum():.2%}" for cluster in clusters]
    columns["mean noise variance"] = [number(noise[model.gain > 0].mean(), 4) for noise in model.noise_variance]
    if seen is not None:
        columns["samples assigned"] = [f"{count:,.0f}" for count in seen.cluster_counts]
    return Table.of(columns, [noun])


def unusual_table(model: Model, seen: Portrait) -> Table:
    samples, live = seen.unusual, model.gain > 0
    columns: dict[str, Sequence[object]] = {"rank": range(1, len(samples) + 1)}
    if any(each.labels for each in samples):
        columns["sample"] = [sample_name(each) for each in samples]
    columns["row"] = [f"{each.row:,}" for each in samples]
    if model.is_mixture:
        columns["nearest"] = [cluster_name(model, each.cluster) for each in samples]
    columns["surprise"] = [f"{each.surprise:,.2f}" for each in samples]
    columns["log-likelihood"] = [number(each.log_likelihood, 5) for each in samples]
    columns["reconstruction error"] = [number(each.reconstruction_error, 4) for each in samples]
    if any(gaps := [int(np.isnan(each.values[live]).sum()) for each in samples]):
        columns["gaps"] = [f"{count:,}" for count in gaps]
    columns["worst-fitted feature"] = [feature_name(model.features, each.worst_feature) for each in samples]
    return Table.of(columns, ["sample", "nearest", "worst-fitted feature"])


def gaps_sentence(seen: Portrait) -> str:
    never, gaps = int(np.count_nonzero(seen.feature_gaps == seen.n_samples)), int(seen.stretch_gaps.sum())
    start = f"{counted(never, 'feature')} {'is' if never == 1 else 'are'} never observed. " * bool(never)
    if not gaps:
        return f"{start}There are no {'other ' * bool(never)}gaps."
    share = gaps / (seen.n_samples * (len(seen.feature_gaps) - never))
    counts = seen.n_samples - seen.feature_gaps[seen.feature_gaps < seen.n_samples]
    return (
        f"{start}{percent(share)} of the {'other ' * bool(never)}cells are gaps: {gaps:,} in all. The median feature "
        f"is seen in {np.median(counts):,.0f} of {counted(seen.n_samples, 'sample')}, "
        f"and the rarest in {counts.min():,.0f}."
    )
