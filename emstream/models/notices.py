"""What a user should be told about a fitted model."""

from collections.abc import Iterator, Sequence

import numpy as np

from emstream.arrays import Array
from emstream.models.model import Model
from emstream.models.solution import Solution
from emstream.options import FitOptions, named
from emstream.text import counted, listed

APPROXIMATE = "This is an online estimate, so it is approximate. `emstream check` measures by how much."


def floored_features(solutions: Sequence[Solution], model: Model) -> tuple[int, ...]:
    """The Heywood cases of a factor model. A constant is none: it has no variance to share out."""
    mask = model.preprocessing.feature_mask
    columns = np.arange(model.n_features) if mask is None else np.flatnonzero(mask)
    floored = {
        int(column)
        for solution in solutions
        if solution.floored is not None and not model.isotropic
        for column in columns[solution.scaling.live[solution.floored.any(axis=0) & (solution.scaling.variance > 0)]]
    }
    return tuple(sorted(floored))


def heywood_message(model: Model) -> str:
    return (
        f"Heywood case: the noise variance of {_features(model, np.array(model.report.heywood))} stopped at its floor, "
        f"so the factors explain all of that variance. Try a lower {named('k')}, or leave out near-duplicate features."
    )


def convergence_message(model: Model) -> str:
    return (
        f"Not converged after {model.report.passes:.3g} passes: the residual is {model.report.residual:.2g}. "
        f"Raise {named('max_passes')} or {named('tol')}, or lower {named('k')}."
    )


def fit_notices(solutions: Sequence[Solution], model: Model, options: FitOptions | float) -> Iterator[str]:
    tol = options.tol if isinstance(options, FitOptions) else options
    yield from _of_the_data(model)
    yield from _of_the_fit(solutions, model)
    report = model.report
    if report.heywood:
        yield heywood_message(model)
    if report.approximate:
        yield APPROXIMATE
    elif not report.converged:
        yield convergence_message(model)
    elif report.residual > tol:
        yield (
            f"The smallest components are near the limit of float64, so their residuals reach {report.residual:.2g}. "
            f"Use {named('standardize')} if the features differ greatly in size, or lower {named('k')}."
        )


def _of_the_data(model: Model) -> Iterator[str]:
    never_seen = model.feature_count == 0
    if (mask := model.preprocessing.feature_mask) is not None:
        never_seen &= mask
    if (unseen := np.flatnonzero(never_seen)).size:
        yield f"Set aside {counted(len(unseen), 'feature')} with no observed value: {_features(model, unseen)}."
    if share := model.report.missing_fraction:
        method = "least squares" if model.missing == "least-squares" else "maximum likelihood"
        yield f"{100 * share:.3g}% of the cells are gaps. The observed cells were fitted by {method}."
    constant = np.flatnonzero(model.feature_variance == 0)
    if constant.size and (model.scale is not None or not model.isotropic):
        treatment = "keep a scale of 1" if model.isotropic else "have their noise variance at its floor"
        yield f"Constant features {treatment}: {_features(model, constant)}."


def _of_the_fit(solutions: Sequence[Solution], model: Model) -> Iterator[str]:
    yield from _of_collapse(solutions, model) if model.n_clusters > 1 else _of_rank(solutions, model)
    if reseeds := sum(solution.reseeds for solution in solutions):
        yield f"Restarted a cluster {counted(reseeds, 'time')}, because it had emptied or collapsed onto a few rows."


def _of_rank(solutions: Sequence[Solution], model: Model) -> Iterator[str]:
    rank = int(np.count_nonzero(model.explained_variance, axis=1).min())
    if rank < model.n_components:
        yield (
            f"The data has rank {rank}, which is below k = {model.n_components}. "
            "The other components have no variance, and their whitened scores are zero."
        )
    floored = any(solution.floored is not None and solution.floored.all(axis=1).any() for solution in solutions)
    if floored and model.isotropic and model.kind.probabilistic:
        yield (
            f"The components leave no variance over, so the noise variance rests on its floor, "
            f"{np.nanmin(model.noise_variance):.3g}, which then sets the likelihood. Lower {named('k')} to avoid that."
        )


def _of_collapse(solutions: Sequence[Solution], model: Model) -> Iterator[str]:
    """Names the classes, or without classes the clusters, that have no noise left."""
    collapsed = [np.zeros(1, bool) if each.floored is None else each.floored.all(axis=1) for each in solutions]
    if model.classes is None:
        names = [f"cluster {cluster}" for cluster in np.flatnonzero(collapsed[0])]
    else:
        names = [f"class {name!r}" for name, own in zip(model.classes.tolist(), collapsed, strict=True) if own.any()]
    if names:
        sizes = f"{named('k')} or {named('clusters')}" if model.kind.mixture else named("k")
        more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
        yield (
            f"The noise variance rests on its floor in {', '.join(names[:5])}{more} because the rows are too few, "
            f"repeated or exactly flat for k = {model.n_components}. The floor then sets the likelihood, and new rows "
            f"will seldom be placed there. Lower {sizes}, or drop those rows."
        )


def _features(model: Model, columns: Array) -> str:
    shown = [model.features.describe(int(column)) for column in columns[:5]]
    more = f" and {len(columns) - len(shown):,} more" if len(columns) > len(shown) else ""
    noun = "columns" if len(columns) > 1 else "column"
    return f"{noun} {listed(shown)}{more}"
