"""Every option, once. Flags, job-file keys, the estimators' parameters and the reference all come from here.

An option that is new since the first release has `added=True`, so that older checkpoints and jobs stay valid.
"""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from emstream.errors import InputError
from emstream.options import selections, values
from emstream.options.declaration import check_values, named, option, refuse, tabled
from emstream.options.model_kinds import ALIASES, ModelKind
from emstream.text import parse_bytes

MODEL, PREPARATION, SOLVER = "Model", "Preparation", "Solver"
READING, TEXT_TABLES, WRITING, RESOURCES = "Reading", "Text tables", "Per-sample outputs", "Resources"


@tabled
@dataclass(frozen=True)
class FitOptions:
    """Everything that decides the fitted numbers. An ARRAY is values, a file, or a name inside the data's store."""

    k: int | float | None = option(
        None,
        values.COMPONENTS,
        MODEL,
        "The number of components, or a share of the variance such as 0.95.",
        metavar="K",
        flags=("-k", "--components"),
        python="n_components",
    )
    model: ModelKind = option(
        ModelKind.PCA,
        values.choice(*map(str, ModelKind), *ALIASES),
        MODEL,
        "PCA, probabilistic PCA, factor analysis, or a mixture of either of those two.",
    )
    clusters: int = option(
        1,
        values.count(1),
        MODEL,
        "The number of clusters in a mixture.",
        metavar="M",
        python="n_clusters",
        applies_to=lambda kind: kind.mixture,
    )
    noise: str = option(
        "shared",
        values.choice("shared", "per-cluster"),
        MODEL,
        "Whether the clusters of a mixture of factor analysers have their noise variances in common.",
        applies_to=lambda kind: kind.may_share_noise,
    )
    rotation: str | None = option(
        None,
        values.choice("varimax"),
        MODEL,
        "Rotates the loadings and the scores. The axes stay orthonormal.",
        applies_to=lambda kind: not kind.mixture,
    )
    labels: Any = option(
        None,
        values.ARRAY,
        MODEL,
        "Each row's class. Makes a classifier, with one density for each class. Rows without a label are left out.",
        metavar="ARRAY",
        python="y",
        argument=True,
    )
    missing: str = option(
        "auto",
        values.choice("auto", "likelihood", "bayes", "mean", "least-squares", "error"),
        MODEL,
        "How gaps are fitted. auto takes likelihood where the observed cells determine every feature well, else bayes.",
        former_defaults=("likelihood",),
    )

    # In the order in which they apply.
    sample_mask: Any = option(
        None, values.ARRAY, PREPARATION, "Fits only the rows where it is true.", metavar="ARRAY", added=True
    )
    missing_value: float | None = option(
        None, values.NUMBER, PREPARATION, "A value that marks a gap, as NaN does.", metavar="V"
    )
    normalize_total: float | str | None = option(
        None,
        values.TOTAL,
        PREPARATION,
        "Scales each row's observed cells to this sum. The word median takes the median of the rows' sums.",
        metavar="TOTAL|median",
    )
    log1p: bool = option(False, values.FLAG, PREPARATION, "Takes log(1 + value).")
    log: bool = option(False, values.FLAG, PREPARATION, "Takes the natural logarithm.", added=True)
    feature_mask: Any = option(
        None,
        values.ARRAY,
        PREPARATION,
        "Keeps the features where it is true. The others keep their place, as NaN.",
        metavar="ARRAY",
    )
    min_observed: float | None = option(
        None,
        values.share(1),
        PREPARATION,
        "Sets aside the features that are observed in a smaller share of the rows.",
        metavar="SHARE",
        added=True,
    )
    top_variable: int | None = option(
        None,
        values.count(1),
        PREPARATION,
        "Keeps so many of the most variable features, by Seurat's normalised dispersion of log counts.",
        metavar="N",
        added=True,
    )
    maf: float | None = option(
        None,
        values.share(0.5),
        PREPARATION,
        "Sets aside the variants whose minor allele frequency is lower.",
        metavar="F",
        added=True,
    )
    anomalies: str | None = option(
        None,
        values.choice("month", "season", "dayofyear", "hour"),
        PREPARATION,
        "Subtracts each feature's mean in each such group of times.",
        added=True,
    )
    detrend: bool = option(
        False,
        values.FLAG,
        PREPARATION,
        "Subtracts each feature's linear trend in time, or in the row number.",
        added=True,
    )
    regress_out: Any = option(
        None,
        values.ARRAYS,
        PREPARATION,
        "Subtracts each feature's regression on a covariate, numeric or categorical.",
        metavar="ARRAY",
        added=True,
    )
    scale: str | None = option(
        None,
        values.choice("binomial", "poisson", "none"),
        PREPARATION,
        "Scales genotypes as plink2 does, which is their default, or counts as Keenan and Kotula do.",
        added=True,
    )
    balance: bool = option(
        False, values.FLAG, PREPARATION, "Gives each of several variables the same total variance.", added=True
    )
    center: bool = option(True, values.FLAG, PREPARATION, "Subtracts each feature's mean.", negatable=True)
    standardize: bool = option(
        False,
        values.FLAG,
        PREPARATION,
        "Divides each feature by its standard deviation, with divisor n - 1. A constant keeps a scale of 1.",
        negatable=True,
    )
    clip: float | None = option(
        None, values.POSITIVE, PREPARATION, "Limits standardised values to this size.", metavar="C", added=True
    )
    feature_weight: Any = option(
        None,
        values.ARRAY,
        PREPARATION,
        "Multiplies each feature's variance. The word coslat takes cos(latitude).",
        metavar="ARRAY|coslat",
    )
    sample_weight: Any = option(
        None,
        values.ARRAY,
        PREPARATION,
        "How many times each row counts: a weight of 2 equals a repeated row.",
        metavar="ARRAY",
        argument=True,
    )

    solver: str = option(
        "auto",
        values.choice("auto", "accelerated", "em", "online", "covariance", "snapshot"),
        SOLVER,
        "The method. auto takes the fastest that fits the memory.",
    )
    tol: float = option(1e-4, values.POSITIVE, SOLVER, "The relative residual at which a fit stops.", metavar="TOL")
    max_passes: int = option(
        500,
        values.count(1),
        SOLVER,
        "A fit that has not converged after so many passes stops, and is marked.",
        metavar="N",
    )
    seed: int = option(0, values.count(0), SOLVER, "Seeds the start.", metavar="N", python="random_state")
    restarts: int = option(
        4,
        values.count(1),
        SOLVER,
        "How many starts are tried on a sample of the rows. The best is carried on.",
        metavar="N",
        python="n_init",
    )
    init: Any = option(None, values.MODEL, SOLVER, "Starts from this earlier model.", metavar="MODEL")

    def __post_init__(self) -> None:
        check_values(self)
        object.__setattr__(self, "model", ModelKind(self.model))
        least = 0 if self.model.probabilistic or self.labels is not None else 1
        if self.k is not None and self.share is None and self.k < least:
            refuse("k", self.k, f"a whole number of at least {least}")
        for conflict in self._conflicts():
            raise InputError(conflict)

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """Release 0.1.0 pickled the model's name."""
        vars(self).update(state, model=ModelKind(state["model"]))

    @property
    def share(self) -> float | None:
        """The share of the variance to keep, when k is given as one."""
        return None if self.k is None or isinstance(self.k, numbers.Integral) else float(self.k)

    @property
    def _changes_counts(self) -> bool:
        steps = (self.normalize_total, self.log1p, self.log, self.anomalies, self.detrend)
        return any(steps) or self.regress_out is not None

    def _conflicts(self) -> Iterator[str]:
        kind, classifier = self.model, self.labels is not None
        if self.share is not None and (not kind.spectral or self.solver in ("em", "online") or classifier):
            yield (
                f"k as a share of the variance needs {named('model', 'pca')} or ppca, no {named('labels')}, and a fit "
                f"that is neither online nor by {named('solver', 'em')}. "
                "Give a number of components; `emstream select` helps to choose one."
            )
        if self.clusters > 1 and not kind.mixture:
            yield f"{named('clusters')} needs a mixture. Add {named('model', 'mppca')} or {named('model', 'mfa')}."
        if kind.mixture and not self.center:
            yield f"A mixture's clusters have their own means. Drop {named('center', False)}."
        if self.rotation and kind.mixture:
            yield f"{named('rotation')} applies to a single subspace, not to a mixture. Drop it."
        if self.noise != "shared" and not kind.mixture:
            yield f"{named('noise')} needs {named('model', 'mfa')}."
        if self.clip is not None and not (self.standardize or self.scale == "binomial"):
            yield f"{named('clip')} limits standardised values. Add {named('standardize', True)}."
        if self.standardize and self.scale in ("binomial", "poisson"):
            yield f"{named('standardize')} would undo {named('scale', self.scale)}. Give only one of them."
        if self.log and self.log1p:
            yield f"{named('log')} and {named('log1p')} would take the logarithm twice. Give only one of them."
        if (self.scale in ("binomial", "poisson") or self.maf is not None) and self._changes_counts:
            yield f"{named('scale')} and {named('maf')} need the raw counts. Drop the steps that change them."
        if self.missing == "least-squares" and (kind.probabilistic or classifier):
            yield (
                f"{named('missing', 'least-squares')} has no likelihood, so it needs {named('model', 'pca')} and no "
                f"{named('labels')}. Drop it."
            )
        if self.missing == "least-squares" and self.solver == "online":
            yield (
                "Online fits treat gaps by likelihood. "
                f"Drop {named('missing', 'least-squares')}, or use a batch solver."
            )
        if kind.mixture and self.solver in ("covariance", "snapshot"):
            yield f"{named('solver', self.solver)} cannot fit a mixture. Use auto, accelerated, em or online."
        if self.solver == "snapshot" and (not kind.spectral or classifier):
            yield (
                f"{named('solver', 'snapshot')} fits only pca and ppca, without {named('labels')}. "
                f"Use {named('solver', 'auto')}."
            )


@tabled
@dataclass(frozen=True)
class ReadOptions:
    """How a store becomes a matrix of samples by features. None means: work it out from the file."""

    dataset: str | Sequence[str] | None = option(
        None,
        values.NAMES,
        READING,
        "The array inside the store, when there is no obvious one. Several are put side by side, as features.",
        metavar="NAME",
    )
    sample_axes: Sequence[int | str] | None = option(
        None,
        values.AXES,
        READING,
        "The axes that index samples, by number or name, such as 0,1 or time. The others are flattened into features.",
        metavar="AXES",
    )
    transpose: bool = option(False, values.FLAG, READING, "Samples lie along the last axis.")
    sel: Mapping[str, Any] | None = option(
        None,
        selections.SELECTIONS,
        READING,
        "Selects by coordinate, with both ends included: lat=-20:20, level=500, time=1983:1991, time.month=12,1,2.",
        metavar="DIM=SPEC",
        added=True,
    )
    isel: Mapping[str | int, Any] | None = option(
        None,
        selections.SELECTIONS,
        READING,
        "Selects by position, as a Python index or slice. An axis may be given by its number.",
        metavar="DIM=SPEC",
        added=True,
    )
    join: str | None = option(
        None,
        values.choice("samples", "features", "files"),
        READING,
        "How several paths combine: one below the other, side by side, or each file as one sample.",
        added=True,
    )
    valid_range: bool = option(
        True,
        values.FLAG,
        READING,
        "Whether cells outside a variable's valid_range, valid_min and valid_max are gaps.",
        negatable=True,
        added=True,
    )
    feature_types: str | Sequence[str] | None = option(
        None,
        values.NAMES,
        READING,
        "The kinds of feature to read from a 10x file, such as 'Antibody Capture', or all. "
        "By default, Gene Expression.",
        metavar="TYPE",
        added=True,
    )
    conventions: str = option(
        "current",
        values.choice("current", "0.1"),
        READING,
        "0.1 reads a file as that release did. Its models do so by themselves.",
        added=True,
    )
    cache: Any = option(
        "auto",
        values.CACHE,
        READING,
        "Keeps decoded blocks on local disk between passes: auto, off, or a folder to keep them in.",
        metavar="auto|off|DIR",
        recorded=False,
        added=True,
    )
    storage_options: Mapping[str, Any] | None = option(
        None,
        values.STORAGE_OPTIONS,
        READING,
        "Settings and credentials for s3://, gs:// or https://, as fsspec takes them.",
        metavar="KEY=VALUE",
        flags=("--storage-option", "--storage-options"),
        secret=True,
        recorded=False,
    )

    delimiter: str | None = option(
        None, values.DELIMITER, TEXT_TABLES, "The character between cells, or tab or space.", metavar="CHARACTER"
    )
    decimal: str | None = option(None, values.TEXT, TEXT_TABLES, "The decimal mark.", metavar="CHARACTER")
    encoding: str | None = option(None, values.TEXT, TEXT_TABLES, "Such as utf-8 or cp1252.", metavar="NAME")
    header: bool | None = option(None, values.FLAG, TEXT_TABLES, "Whether the first row holds names.", negatable=True)
    row_labels: bool | None = option(
        None, values.FLAG, TEXT_TABLES, "Whether the first column holds names.", negatable=True
    )
    skip_rows: int | None = option(None, values.count(0), TEXT_TABLES, "Lines to skip above the table.", metavar="N")

    def __post_init__(self) -> None:
        check_values(self)

    @property
    def array_name(self) -> str | None:
        """`dataset`, for a reader of one array. Several are opened one at a time."""
        if self.dataset is None or isinstance(self.dataset, str):
            return self.dataset
        if len(self.dataset) > 1:
            raise InputError(f"Only one array can be read here, but {named('dataset')} names several. Choose one.")
        return self.dataset[0]


@tabled
@dataclass(frozen=True)
class WriteOptions:
    """How the arrays that have an entry for each sample are stored."""

    dtype: str | None = option(
        None, values.choice("float32", "float64"), WRITING, "The type of the numbers that are written.", added=True
    )
    like_input: bool = option(
        False,
        values.FLAG,
        WRITING,
        "Keeps the variable's name, attributes, bounds and grid mapping, "
        "so that the output can stand in for the input.",
        added=True,
    )

    def __post_init__(self) -> None:
        check_values(self)


@tabled
@dataclass(frozen=True)
class Resources:
    """Where and within what a job runs."""

    memory: str | int | None = option(
        None,
        values.SIZE,
        RESOURCES,
        "Caps the resident memory, or each worker's, at a size such as 512MiB. A job that cannot fit is refused.",
        metavar="SIZE",
    )
    threads: int | None = option(
        None,
        values.count(1),
        RESOURCES,
        "By default, the cores that the affinity mask and the cgroup allow.",
        metavar="N",
    )
    workers: int | None = option(
        None, values.count(1), RESOURCES, "Starts a local Dask cluster of so many processes.", metavar="N"
    )
    dashboard: bool = option(False, values.FLAG, RESOURCES, "Gives that cluster a dashboard, on loopback.")
    scheduler: str | None = option(None, values.TEXT, RESOURCES, "Uses a running Dask cluster.", metavar="ADDRESS")
    scheduler_file: str | None = option(
        None, values.PATH, RESOURCES, "Uses the running Dask cluster that wrote this file.", metavar="FILE"
    )
    client: Any = option(None, values.CLIENT, RESOURCES, "Uses this client's cluster.")
    checkpoint: Any = option(
        None, values.PATH, SOLVER, "Saves the state here as the fit goes, and resumes from it.", metavar="PATH"
    )
    checkpoint_every: float = option(
        300.0, values.POSITIVE, SOLVER, "Seconds between saves within a pass.", metavar="SECONDS"
    )

    def __post_init__(self) -> None:
        check_values(self)
        if self.memory is not None:
            try:
                parse_bytes(self.memory)
            except InputError as error:
                raise InputError(f"{named('memory')}: {error}") from None
        if self._clusters_named > 1:
            rivals = ", ".join(map(named, ("workers", "scheduler", "scheduler_file")))
            raise InputError(f"Give only one of {rivals} and client.")
        if self.dashboard and self.workers is None:
            raise InputError(f"{named('dashboard')} is that of a local cluster. Add {named('workers')}, or drop it.")

    @property
    def _clusters_named(self) -> int:
        return sum(choice is not None for choice in (self.workers, self.scheduler, self.scheduler_file, self.client))

    @property
    def on_cluster(self) -> bool:
        return self._clusters_named > 0

    @property
    def memory_bytes(self) -> int | None:
        return None if self.memory is None else parse_bytes(self.memory)
