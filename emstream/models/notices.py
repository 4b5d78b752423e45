"""What a user should be told about a fitted model."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from emstream.arrays import Array
from emstream.models.model import Model
from emstream.models.solution import Solution
from emstream.options import FitOptions, named
from emstream.text import counted, listed

APPROXIMATE = "This is an online estimate, so it is approximate. `emstream check` measures by how much."
_METHODS = {"likelihood": "maximum likelihood", "bayes": "variational Bayes", "least-squares": "least squares"}


def _kept_columns(model: Model) -> Array:
    mask = model.preparation.feature_mask
    return np.arange(model.n_features) if mask is None else np.flatnonzero(mask)


def floored_features(solutions: Sequence[Solution], model: Model) -> tuple[int, ...]:
    """The Heywood cases of a factor model. A constant is none: it has no variance to share out."""
    columns = _kept_columns(model)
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


def fit_notices(solutions: Sequence[Solution], model: Model, options: FitOptions) -> Iterator[str]:
    yield from _of_the_data(model)
    yield from _of_residue(solutions, model)
    yield from _of_gaps(solutions, model, options)
    yield from _of_the_fit(solutions, model)
    yield from _of_options(solutions, model, options)
    report = model.report
    if report.heywood:
        yield heywood_message(model)
    if report.approximate:
        yield APPROXIMATE
    elif not report.converged:
        yield convergence_message(model)
    elif report.residual > options.tol:
        yield (
            f"The smallest components are near the limit of float64, so their residuals reach {report.residual:.2g}. "
            f"Use {named('standardize')} if the features differ greatly in size, or lower {named('k')}."
        )


def _of_the_data(model: Model) -> Iterator[str]:
    never_seen = model.feature_count == 0
    if (mask := model.preparation.feature_mask) is not None:
        never_seen &= mask
    if (unseen := np.flatnonzero(never_seen)).size:
        yield f"Set aside {counted(len(unseen), 'feature')} with no observed value: {_features(model, unseen)}."
    constant = np.flatnonzero(model.feature_variance == 0)
    floored = not model.isotropic and model.missing != "bayes"
    if constant.size and (model.scale is not None or floored):
        treatment = "have their noise variance at its floor" if floored else "keep a scale of 1"
        yield f"Constant features {treatment}: {_features(model, constant)}."


def _of_residue(solutions: Sequence[Solution], model: Model) -> Iterator[str]:
    marks = [each.scaling.moments.residue for each in solutions]
    if any(mark is None for mark in marks) or (model.scale is None and model.isotropic):
        return
    if (columns := _kept_columns(model)[np.all(np.array(marks), axis=0)]).size:
        yield (
            f"The variation in {_features(model, columns)} is so slight beside the others that it looks like "
            "rounding, and was taken as none. If it is data, rescale it."
        )


def _of_gaps(solutions: Sequence[Solution], model: Model, options: FitOptions) -> Iterator[str]:
    if not (share := model.report.missing_fraction):
        return
    reason = ""
    if model.missing == "bayes" and options.missing == "auto":
        reason = ", since they are too few to determine every feature well"
    method = _METHODS.get(model.missing, _METHODS["likelihood"])
    yield f"{100 * share:.3g}% of the cells are gaps. The observed cells were fitted by {method}{reason}."
    if (overfitted := _columns(model, solutions, [each.overfitted for each in solutions])).size:
        yield (
            f"{method.capitalize()} overfits here: too few cells are observed for k = {model.n_components} in "
            f"{_features(model, overfitted)}. The components and the fillings may be far off, and their deviations too "
            f"small. Use {named('missing', 'bayes')}, lower {named('k')}, or set such features aside with "
            f"{named('min_observed')}."
        )
    if (untied := _columns(model, solutions, [each.untied for each in solutions])).size:
        yield (
            f"The rows fall into groups that share too few features: in the rows that were sampled, "
            f"{_features(model, untied)} had fewer than k = {model.n_components} partners among the rest. Nothing ties "
            f"the groups together, so components and fillings across them are arbitrary. Lower {named('k')}, add rows "
            "that observe both, or fit each group alone."
        )


def _columns(model: Model, solutions: Sequence[Solution], features: Sequence[Array | None]) -> Array:
    """The data's columns for some live features of each solution, in order and without repeats."""
    kept = _kept_columns(model)
    columns = [kept[each.scaling.live[own]] for each, own in zip(solutions, features, strict=True) if own is not None]
    return np.array(list(dict.fromkeys(chain.from_iterable(columns))), np.intp)


def _of_options(solutions: Sequence[Solution], model: Model, options: FitOptions) -> Iterator[str]:
    """Those that could not have their way."""
    closed_form = model.kind.spectral and not model.report.missing_fraction
    one_maximum = closed_form or (model.n_components == 0 and not model.kind.mixture)
    if one_maximum and options.restarts != FitOptions().restarts:
        yield f"{named('restarts')} had no effect: this fit has a single maximum, which needs no search."
    elif any(each.given_start for each in solutions) and options.restarts != FitOptions().restarts:
        yield f"{named('restarts')} had no effect: the fit began from the {named('init')} model."
    explained = float(model.explained_variance_ratio[0].sum())
    if options.share is not None and model.report.missing_fraction and explained < options.share:
        yield (
            f"The {counted(model.n_components, 'component')} explain {explained:.3g} of the variance, less than "
            f"the {options.share:g} asked for. The observed cells, or the passes allowed, did not suffice for more."
        )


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
