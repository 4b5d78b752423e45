"""What a report holds, section by section. The page and the figure file both follow it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from emstream.models.model import Model
from emstream.plots import facts, of_features, of_fit, of_gaps, of_samples, of_scores
from emstream.plots.drawing import titled
from emstream.plots.facts import Table
from emstream.plots.geometry import long_axes, picture_of
from emstream.plots.variables import drawn_apart, prepared_units
from emstream.sources.layout import Features, Variable
from emstream.text import counted
from emstream.workflows.portrait.gathering import Portrait

WIDTH = 12.0  # inches across a report
_CLUSTERS = 60  # that get pictures of their own
_VARIABLES = 4  # likewise
_LOADINGS = 10


@dataclass(frozen=True)
class Size:
    across: int  # panels in a row
    height: float  # inches

    @property
    def width(self) -> float:
        return WIDTH / self.across

    def narrowed(self) -> "Size":
        """For a phone, where a wide picture's labels would shrink too far."""
        return Size(3, 0.65 * self.height + 0.5)


_CHART = Size(3, 2.9)
_HALF = Size(2, 4.2)
_SERIES = Size(2, 2.0)


@dataclass(frozen=True)
class Panel:
    draw: Callable[..., Axes]  # takes `ax`
    size: Size
    ranking: tuple[str, Sequence[tuple[str, float]]] | None = None  # the same as a title and named bars, for a page


@dataclass(frozen=True)
class Section:
    title: str
    words: str = ""
    panels: Sequence[Panel] = ()
    table: Table | None = None
    minor: bool = False


def sections(model: Model, seen: Portrait | None) -> Iterator[Section]:
    yield _of_the_fit(model, seen)
    yield from _of_clusters(model) if model.is_mixture else _of_directions(model)
    if seen is not None:
        yield from _of_scores(model, seen)
    if not model.is_mixture:
        yield _of_features(model)
    if seen is not None:
        yield from _of_samples(model, seen)
        yield from _of_gaps(model, seen)
    elif model.report.missing_fraction:
        words = f"{facts.percent(model.report.missing_fraction)} of the fitted cells were gaps."
        yield Section("Gaps", words, _for_each_variable(model, [of_gaps.gaps_by_feature], _measured_size))


def _variables(model: Model) -> tuple[Variable, ...]:
    return drawn_apart(model)[:_VARIABLES]


def _for_each_variable(
    model: Model, plots: Sequence[Callable[..., Axes]], size_of: Callable[[Features], Size]
) -> list[Panel]:
    """The plots take the model, and the name of a variable."""
    sizes = [(variable.name, size_of(variable.features)) for variable in _variables(model)]
    return [Panel(partial(plot, model, variable=name), size) for name, size in sizes for plot in plots]


def _shape_size(features: Features) -> Size:
    if (picture := picture_of(features)) is None:
        return Size(3, 2.9 if features.names else 2.3)
    if picture.bare:
        across = 6 if picture.aspect > 0.6 else 3
        return Size(across, (WIDTH / across - 0.26) * picture.aspect + 0.42 + 0.18 * (not picture.coloured))
    return _map_size(3 if picture.aspect > 0.4 else 2, picture.aspect)


def _measured_size(features: Features) -> Size:
    """With room for a scale."""
    picture = picture_of(features)
    return _CHART if picture is None or picture.bare else _shape_size(features)


def _in_a_row(model: Model) -> int:
    """How many pictures of the first variable fit side by side."""
    return _shape_size(_variables(model)[0].features).across


def _map_size(across: int, aspect: float) -> Size:
    return Size(across, min((WIDTH / across - 1.4) * aspect, 3.6) + 0.95)


def _of_the_fit(model: Model, seen: Portrait | None) -> Section:
    plots = [of_fit.cluster_weights] * model.is_mixture
    plots += [of_fit.scree, of_fit.cumulative_variance] * (model.n_components > 0)
    plots += [of_fit.convergence] * (of_fit.recorded(model, 1) > 1)
    plots += [of_fit.likelihood] * (of_fit.recorded(model, 2) > 2)
    words = (
        "Error bars are North's sampling errors, for independent samples. Components whose bars overlap may be "
        "mixed, so read them together."
    )
    if not model.isotropic:
        words = f"The variance along the principal axes of the loadings, noise included. {words}"
    title = {"class": "Classes", "cluster": "Clusters"}[facts.group_noun(model)] if model.is_mixture else "Variance"
    size = Size(2, 3.1) if len(plots) in (2, 4) else _CHART
    return Section(
        f"{title} and fit",
        words if model.n_components else "With k = 0 the model has no components, only means and noise.",
        [Panel(partial(plot, model), size) for plot in plots],
        facts.cluster_table(model, seen) if model.is_mixture else facts.variance_table(model),
    )


def _colour_key(model: Model) -> str:
    if (picture := picture_of(_variables(model)[0].features)) is None:
        return ""
    key = " Mid-grey is zero." if picture.coloured else " Red is positive and blue negative."
    are_drawn = model.gain.all() or (model.weightless_regression is not None and np.isfinite(model.mean).all())
    key += " Features that take no part are grey." * (not are_drawn)
    count = len(drawn_apart(model))
    return key + f" The first {_VARIABLES} of {count} variables are drawn." * (count > _VARIABLES)


def _has_physical_units(model: Model) -> bool:
    """Whether regression maps say more than components do: the values have units, or weights distort a picture."""
    variables = drawn_apart(model)
    is_weighted = model.feature_weight is not None and picture_of(variables[0].features) is not None
    return len(variables) > 1 or is_weighted or bool(prepared_units(model, variables[0]))


def _rankings(model: Model, count: int, cluster: int = 0) -> list[Panel]:
    size = Size(3, 1.0 + 0.19 * min(_LOADINGS, model.n_features))
    return [
        Panel(
            partial(of_features.loadings, model, index, cluster=cluster, count=_LOADINGS),
            size,
            (facts.direction_title(model, index, cluster), facts.largest_loadings(model, index, cluster, _LOADINGS)),
        )
        for index in range(min(count, model.n_components))
    ]


def _has_names(model: Model) -> bool:
    axes = [model.features.axes[index] for index in long_axes(model.features)]
    return any(axis.labels is not None and axis.labels[0:1].dtype.kind in "OUT" for axis in axes)


def _of_directions(model: Model) -> Iterator[Section]:
    noun, k = facts.direction_noun(model), model.n_components
    if not k:
        return
    count = min(k, 12 if _in_a_row(model) == 6 else 6)
    words = f"The first {count} of {k:,}, each" if count < k else "Each" if k > 1 else "Shown"
    words += f" with its share of the variance{', after a varimax rotation' * bool(model.rotation)}."
    plot: Callable[..., Axes] = of_features.component
    if _has_physical_units(model):
        plot = of_features.regression_map
        words += " They are regression maps: each feature's change, in its own units, for one standard deviation of "
        words += "the score."
    panels = _for_each_variable(model, [partial(plot, index=index) for index in range(count)], _shape_size)
    yield Section(f"{noun.capitalize()}s", words + _colour_key(model), panels)
    if _has_names(model) or all(picture_of(variable.features) is None for variable in _variables(model)):
        yield Section("Largest loadings", f"The features that weigh most in each {noun}.", _rankings(model, 6))


def _of_features(model: Model) -> Section:
    noun, k = facts.direction_noun(model), model.n_components
    plots: list[Callable[..., Axes]] = [of_features.mean, of_features.standard_deviation, of_features.unexplained]
    plots = plots[: 3 if k else 2]
    words = f"The unexplained share is the part of a feature's variance that the {noun}s leave over." * (k > 0)
    if steps := [step.description for step in model.preparation.steps if step.description]:
        words = f"These are of the values after the {' and '.join(steps)}. {words}".strip()
    if model.preparation.needs_samples:  # then the mean is zero
        plots = plots[1:]
    if floored := [facts.feature_name(model.features, column) for column in model.report.heywood[:8]]:
        words += f" It rests on its floor (a Heywood case) for: {facts.shortened('; '.join(floored), 300)}"
        words += "; and more." if len(model.report.heywood) > len(floored) else "."
    return Section("Features", words, _for_each_variable(model, plots, _measured_size))


def _of_clusters(model: Model) -> Iterator[Section]:
    shown, noun = min(model.n_clusters, _CLUSTERS), facts.direction_noun(model)
    group = facts.group_noun(model)
    which = "Its" if shown == model.n_clusters else f"For the first {counted(shown, group)}, the"
    if not model.n_components:
        means = [partial(_named_mean, cluster=cluster) for cluster in range(shown)]
        yield Section(f"Each {group}", f"{which} mean.", _for_each_variable(model, means, _shape_size))
        return
    yield Section(f"Each {group}", f"{which} mean and leading {noun}s.{_colour_key(model)}")
    for cluster in range(shown):
        plots: list[Callable[..., Axes]] = [of_features.mean] + [of_features.unexplained] * (not model.isotropic)
        rankings = _rankings(model, 3 - len(plots), cluster) if _has_names(model) else []
        count = 0 if rankings else min(max(_in_a_row(model) - len(plots), 1), model.n_components)
        plots += [partial(of_features.component, index=index) for index in range(count)]
        panels = _for_each_variable(model, [partial(plot, cluster=cluster) for plot in plots], _shape_size) + rankings
        yield Section(f"{_cluster_title(model, cluster)} of the samples", "", panels, minor=True)


def _cluster_title(model: Model, cluster: int) -> str:
    name = facts.cluster_name(model, cluster)
    return f"{name[0].upper()}{name[1:]} · {facts.percent(model.weights[cluster])}"


def _named_mean(model: Model, cluster: int, variable: str, ax: Axes) -> Axes:
    title = " · ".join(filter(None, (_cluster_title(model, cluster), variable)))
    return titled(of_features.mean(model, cluster=cluster, variable=variable, ax=ax), title)


def _of_scores(model: Model, seen: Portrait) -> Iterator[Section]:
    if seen.series is not None and seen.series.means.size:
        is_pooled = (seen.series.highest > seen.series.lowest).any()
        words = "Samples that are close in time are pooled: the line is their mean, and the band their range."
        plots = [partial(of_scores.score_series, model, seen, index) for index in range(len(seen.series.means))]
        yield Section("Scores against time", words if is_pooled else "", [Panel(plot, _SERIES) for plot in plots])
    if seen.maps is not None and seen.maps.means.size:
        size, words = _measured_size(seen.maps.grid), "Each sample's score, at its place on the grid."
        plots = [partial(of_scores.score_map, model, seen, index) for index in range(len(seen.maps.means))]
        yield Section("Scores as maps", words, [Panel(plot, size) for plot in plots])


def _of_samples(model: Model, seen: Portrait) -> Iterator[Section]:
    plots = [of_samples.scores] * (seen.plane.rank > 0) + [of_samples.unusual_samples]
    words = (
        f"{counted(seen.n_samples, 'sample')} of {facts.without_folders(seen.source)}. Surprise is a sample's distance "
        "from the model over its observed cells, in standard deviations of what the model expects."
    )
    if model.n_clusters > 1 and seen.plane.rank == 2:
        words += f" Ellipses lie two standard deviations from the mean of each {facts.group_noun(model)}."
    panels = [Panel(partial(plot, model, seen), _HALF) for plot in plots]
    yield Section("Samples", words, panels, facts.unusual_table(model, seen))
    if seen.unusual and not _has_names(model):
        shown = range(min(_in_a_row(model), len(seen.unusual)))
        samples = [partial(of_samples.unusual_sample, data=seen, index=index) for index in shown]
        panels = _for_each_variable(model, samples, _shape_size)
        yield Section("The most unusual, in their own shape", "", panels, minor=True)


def _of_gaps(model: Model, seen: Portrait) -> Iterator[Section]:
    if not seen.stretch_gaps.any():
        yield Section("Gaps", facts.gaps_sentence(seen))
        return
    panels = _for_each_variable(model, [partial(of_gaps.gaps_by_feature, data=seen)], _measured_size)
    panels += [Panel(partial(plot, model, seen), _CHART) for plot in (of_gaps.times_seen, of_gaps.gaps_by_sample)]
    yield Section("Gaps", facts.gaps_sentence(seen), panels)
    if seen.filled is not None:
        plots = [partial(of_gaps.filled_sample, data=seen, before=before) for before in (True, False)]
        words = "The one whose gaps are nearest to a third of its cells, in the data's own units."
        yield Section(
            "A sample before and after filling", words, _for_each_variable(model, plots, _pair_size), minor=True
        )


def _pair_size(features: Features) -> Size:
    picture = picture_of(features)
    if picture is None:
        return Size(2, _CHART.height)
    return Size(3, 3.2) if picture.bare and picture.aspect > 0.6 else _map_size(2, picture.aspect)
