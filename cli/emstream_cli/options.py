"""The options that commands share. Each is named after its field in emstream.options, and is None unless given."""

import json
from collections.abc import Callable
from typing import Any, TypeAlias

import click

from emstream.options import MISSING, MODEL_ALIASES, MODELS, NOISE, ROTATIONS, SOLVERS
from emstream_cli.help import SectionOption

Decorator: TypeAlias = Callable[[Callable[..., Any]], Callable[..., Any]]

PATH = click.Path(readable=False)  # for completion only: the library says what is wrong with a path


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def option(section: str, names: str, kind: Any, text: str, **settings: Any) -> Decorator:
    """`names` ends in the metavar, unless `kind` is bool or a tuple of choices."""
    words = names.split()
    if kind is bool:
        settings |= {"is_flag": True, "default": None}
    elif isinstance(kind, tuple):
        settings |= {"type": click.Choice(kind)}
    else:
        settings |= {"type": kind, "metavar": words.pop()}
    return click.option(*words, cls=SectionOption, section=section, help=text, **settings)


def _count_or_share(text: str) -> int | float:
    try:
        return int(text) if text.strip().lstrip("+-").isdigit() else float(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither a number of components, like 10, nor a share, like 0.95.") from None


def _axes(text: str) -> tuple[int | str, ...]:
    return tuple(int(word) if word.lstrip("-").isdigit() else word for word in map(str.strip, text.split(",")))


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _storage_options(ctx: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any] | None:
    """A message never repeats the text, which may hold a secret."""
    merged: dict[str, Any] = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if isinstance(whole := _json_or_text(text), dict):
            merged |= whole
        elif equals and key.isidentifier():
            parsed = _json_or_text(value)
            merged[key] = value if key in _ALWAYS_TEXT and not isinstance(parsed, dict) else parsed
        else:
            raise click.BadParameter("write KEY=VALUE, or one JSON object.")
    return merged or None


def _json_or_text(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


_ALWAYS_TEXT = ("key", "secret", "token", "username", "password", "profile", "project")

data_argument = click.argument("data", nargs=-1, required=True, type=PATH)
model_argument = click.argument("model_path", metavar="MODEL", type=PATH)


def output_option(metavar: str, text: str) -> Decorator:
    return option("Options", f"-o --output {metavar}", PATH, text, required=True)


k_option = option("Model", "-k --components k K", _count_or_share, "Components, or a share of the variance like 0.95.")
clusters_option = option("Model", "--clusters M", int, "Clusters in a mixture.  [1]")
labels_option = option("Model", "--labels ARRAY", PATH, "Each row's class: makes a classifier, one density per class.")
sample_weight_option = option("Preparation", "--sample-weight ARRAY", PATH, "How many times each row counts.")
missing_value_option = option("Preparation", "--missing-value V", float, "A value that marks a gap, besides NaN.")

model_options = together(
    option("Model", "--model", (*MODELS, *MODEL_ALIASES), "PCA, probabilistic PCA, factors, or mixtures.  [pca]"),
    option("Model", "--noise", NOISE, "Whether the clusters of mfa share their noise.  [shared]"),
    option("Model", "--rotation", ROTATIONS, "Rotate the loadings of fa."),
    option("Model", "--missing", MISSING, "How gaps are fitted.  [likelihood]"),
    labels_option,
    option("Preparation", "--standardize/--no-standardize", bool, "Divide each feature by its standard deviation."),
    option("Preparation", "--center/--no-center", bool, "Subtract each feature's mean.  [center]"),
    missing_value_option,
    option("Preparation", "--normalize-total TOTAL", float, "Scale each row to this sum."),
    option("Preparation", "--log1p", bool, "Then take log(1 + value)."),
    sample_weight_option,
    option("Preparation", "--feature-weight ARRAY|coslat", PATH, "Multiplies each feature's variance."),
    option("Preparation", "--feature-mask ARRAY", PATH, "Keep the features where this is true."),
    option("Solver", "--solver", SOLVERS, "auto takes the fastest that fits the memory.  [auto]"),
    option("Solver", "--tol TOL", float, "Stop at this relative residual.  [1e-4]"),
    option("Solver", "--max-passes N", int, "Give up after so many passes, with exit status 3.  [500]"),
    option("Solver", "--seed N", int, "For the start.  [0]"),
    option("Solver", "--restarts N", int, "Starts to race, for mixtures and factors.  [4]"),
    option("Solver", "--init MODEL", PATH, "Start from this model."),
)
checkpoint_options = together(
    option("Solver", "--checkpoint PATH", PATH, "Save the state here as the fit goes, and resume from it."),
    option("Solver", "--checkpoint-every SECONDS", float, "Between saves within a pass.  [300]"),
)
storage_option = option(
    "Reading",
    "--storage-option --storage-options storage_options KEY=VALUE",
    str,
    "For s3://, gs:// or https://. Repeat it, or give a JSON object.",
    multiple=True,
    callback=_storage_options,
)
read_options = together(
    option("Reading", "--dataset NAME", str, "The array inside the store."),
    option("Reading", "--sample-axes AXES", _axes, "Axes that index samples, like 0,1 or time.  [0]"),
    option("Reading", "--transpose", bool, "Samples lie along the last axis."),
    storage_option,
    option("Text tables", "--delimiter CHARACTER", _delimiter, "Between cells; also tab or space."),
    option("Text tables", "--decimal CHARACTER", str, "The decimal mark."),
    option("Text tables", "--encoding NAME", str, "Such as utf-8 or cp1252."),
    option("Text tables", "--header/--no-header", bool, "Whether the first row holds names."),
    option("Text tables", "--row-labels/--no-row-labels", bool, "Whether the first column holds names."),
    option("Text tables", "--skip-rows N", int, "Lines to skip above the table."),
)
resource_options = together(
    option("Resources", "--memory SIZE", str, "A cap on resident memory, like 512MiB; per worker on a cluster."),
    option("Resources", "--threads N", int, "[the cores that the process may use]"),
    option("Resources", "--workers N", int, "Start a local Dask cluster of so many processes."),
    option("Resources", "--dashboard", bool, "Give that cluster a dashboard, on loopback."),
    option("Resources", "--scheduler ADDRESS", str, "Use a running Dask cluster."),
    option("Resources", "--scheduler-file FILE", PATH, "The same, from its scheduler file."),
)
console_options = together(
    option("Output", "--json", bool, "Print the result as one JSON object."),
    option("Output", "-q --quiet", bool, "No progress and no notices."),
    option("Output", "-v --verbose", bool, "Also the plan, and the time and memory taken."),
)
overwrite_option = option("Output", "--overwrite", bool, "Replace an output that emstream did not write.")

fit_options = together(k_option, clusters_option, model_options, checkpoint_options)
pass_options = together(read_options, resource_options, console_options)  # of any command that reads data
