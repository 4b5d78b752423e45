"""What a report holds, section by section. The page and the figure file both follow it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from matplotlib.axes import Axes

from emstream.models.model import Model
from emstream.plots import facts, of_features, of_fit, of_samples
from emstream.plots.drawing import titled
from emstream.plots.facts import Table
from emstream.plots.geometry import long_axes, picture_of
from emstream.text import counted
from emstream.workflows.portrait.gathering import Portrait

WIDTH = 12.0  # inches across a report
_CLUSTERS = 60  # that get pictures of their own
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
    if model.is_mixture:
        yield from _of_clusters(model)
    else:
        yield from _of_directions(model)
    if seen is not None:
        yield from _of_samples(model, seen)
    elif model.report.missing_fraction:
        words = f"{facts.percent(model.report.missing_fraction)} of the fitted cells were gaps."
        yield Section("Gaps", words, [Panel(partial(of_samples.gaps_by_feature, model), _measured_size(model))])


def _shape_size(model: Model) -> Size:
    if (picture := picture_of(model.features)) is None:
        return Size(3, 2.9 if model.features.names else 2.3)
    if picture.bare:
        across = 6 if picture.aspect > 0.6 else 3
        return Size(across, (WIDTH / across - 0.26) * picture.aspect + 0.42 + 0.18 * (not picture.coloured))
    return _map_size(3 if picture.aspect > 0.4 else 2, picture.aspect)


def _measured_size(model: Model) -> Size:
    """With room for a scale."""
    picture = picture_of(model.features)
    return _CHART if picture is None or picture.bare else _shape_size(model)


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
    if (picture := picture_of(model.features)) is None:
        return ""
    key = " Mid-grey is zero." if picture.coloured else " Red is positive and blue negative."
    return key + " Features that take no part are grey." * (not model.gain.all())


def _components(model: Model, count: int, cluster: int = 0) -> list[Panel]:
    indices, size = range(min(count, model.n_components)), _shape_size(model)
    return [Panel(partial(of_features.component, model, index, cluster=cluster), size) for index in indices]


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
    if panels := _components(model, 12 if _shape_size(model).across == 6 else 6):
        which = f"The first {len(panels)} of {k:,}, each" if len(panels) < k else "Each" if k > 1 else "Shown"
        yield Section(f"{noun.capitalize()}s", f"{which} with its share of the variance.{_colour_key(model)}", panels)
    if k and (_has_names(model) or picture_of(model.features) is None):
        yield Section("Largest loadings", f"The features that weigh most in each {noun}.", _rankings(model, 6))
    plots = [of_features.mean, of_features.standard_deviation, of_features.unexplained][: 3 if k else 2]
    words = f"The unexplained share is the part of a feature's variance that the {noun}s leave over." * (k > 0)
    if floored := [facts.feature_name(model.features, column) for column in model.report.heywood[:8]]:
        words += f" It rests on its floor (a Heywood case) for: {facts.shortened('; '.join(floored), 300)}"
        words += "; and more." if len(model.report.heywood) > len(floored) else "."
    yield Section("Features", words, [Panel(partial(plot, model), _measured_size(model)) for plot in plots])


def _of_clusters(model: Model) -> Iterator[Section]:
    shown, size, noun = min(model.n_clusters, _CLUSTERS), _shape_size(model), facts.direction_noun(model)
    group = facts.group_noun(model)
    which = "Its" if shown == model.n_clusters else f"For the first {counted(shown, group)}, the"
    if not model.n_components:
        means = [Panel(partial(_named_mean, model, cluster), size) for cluster in range(shown)]
        yield Section(f"Each {group}", f"{which} mean.", means)
        return
    yield Section(f"Each {group}", f"{which} mean and leading {noun}s.{_colour_key(model)}")
    for cluster in range(shown):
        plots = [of_features.mean] + [of_features.unexplained] * (not model.isotropic)
        panels = [Panel(partial(plot, model, cluster=cluster), size) for plot in plots]
        if _has_names(model):
            panels += _rankings(model, 3 - len(panels), cluster)
        else:
            panels += _components(model, max(size.across - len(panels), 1), cluster)
        yield Section(f"{_cluster_title(model, cluster)} of the samples", "", panels, minor=True)


def _cluster_title(model: Model, cluster: int) -> str:
    name = facts.cluster_name(model, cluster)
    return f"{name[0].upper()}{name[1:]} · {facts.percent(model.weights[cluster])}"


def _named_mean(model: Model, cluster: int, ax: Axes) -> Axes:
    return titled(of_features.mean(model, cluster=cluster, ax=ax), _cluster_title(model, cluster))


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
        size = _shape_size(model)
        shown = range(min(size.across, len(seen.unusual)))
        panels = [Panel(partial(of_samples.unusual_sample, model, seen, index), size) for index in shown]
        yield Section("The most unusual, in their own shape", "", panels, minor=True)
    size = Size(2, max(_measured_size(model).height, 2.6))
    panels = [
        Panel(partial(plot, model, seen), size) for plot in (of_samples.gaps_by_feature, of_samples.gaps_by_sample)
    ]
    yield Section("Gaps", facts.gaps_sentence(seen), panels if seen.stretch_gaps.any() else ())
