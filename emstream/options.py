"""Every option, once. The command line, job files and estimators all fill in these three records."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

from emstream.errors import InputError
from emstream.text import parse_bytes

MODELS = ("pca", "ppca", "fa", "mppca", "mfa")
MODEL_ALIASES = {"spca": "ppca"}
MIXTURES = ("mppca", "mfa")
FACTOR_MODELS = ("fa", "mfa")  # one noise variance for each feature
SOLVERS = ("auto", "accelerated", "em", "online", "covariance", "snapshot")
MISSING = ("likelihood", "least-squares", "error")
NOISE = ("shared", "per-cluster")
ROTATIONS = ("varimax",)


@dataclass(frozen=True)
class ReadOptions:
    """How a store becomes a matrix of samples by features. None means: work it out from the file."""

    dataset: str | None = None
    sample_axes: Sequence[int | str] | None = None
    transpose: bool = False
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)  # may hold credentials
    # Text tables only.
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    skip_rows: int | None = None


@dataclass(frozen=True)
class FitOptions:
    """Everything that decides the fitted numbers. An ARRAY is values, a file, or a name inside the data's store."""

    k: int | float | None = None  # a count, a share of the variance, or None for as many as there can be
    model: str = "pca"
    clusters: int = 1
    solver: str = "auto"
    missing: str = "likelihood"
    missing_value: float | None = None
    standardize: bool = False
    center: bool = True
    log1p: bool = False
    normalize_total: float | None = None
    sample_weight: Any = None  # ARRAY
    feature_weight: Any = None  # ARRAY or "coslat"
    feature_mask: Any = None  # ARRAY
    labels: Any = None  # ARRAY
    noise: str = "shared"
    rotation: str | None = None
    restarts: int = 4
    tol: float = 1e-4
    max_passes: int = 500
    seed: int = 0
    init: Any = None  # a model, or its path

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", MODEL_ALIASES.get(self.model, self.model))
        for name, choices in (("model", MODELS), ("solver", SOLVERS), ("missing", MISSING), ("noise", NOISE)):
            _require_choice(name, getattr(self, name), choices)
        if self.rotation is not None:
            _require_choice("rotation", self.rotation, ROTATIONS)
        for name, least in (("clusters", 1), ("restarts", 1), ("max_passes", 1), ("seed", 0)):
            _require_count(name, getattr(self, name), least)
        for name in ("standardize", "center", "log1p"):
            if getattr(self, name) not in (True, False):
                _refuse(name, getattr(self, name), "True or False")
        if not isinstance(self.missing_value, numbers.Real | None):
            _refuse("missing_value", self.missing_value, "a number")
        _require_positive("tol", self.tol)
        if self.normalize_total is not None:
            _require_positive("normalize_total", self.normalize_total)
        self._check_k()
        self._check_combinations()

    @property
    def share(self) -> float | None:
        """The share of the variance to keep, when k is given as one."""
        return None if self.k is None or isinstance(self.k, numbers.Integral) else float(self.k)

    def _check_k(self) -> None:
        if self.k is None:
            return
        if isinstance(self.k, numbers.Integral):
            _require_count("k", self.k, 1 if self.model == "pca" and self.labels is None else 0)
        elif not (isinstance(self.k, numbers.Real) and 0 < self.k < 1):
            _refuse("k", self.k, "a whole number of components, or a share of the variance between 0 and 1")
        elif self.model not in ("pca", "ppca") or self.solver in ("em", "online") or self.labels is not None:
            raise InputError(
                "k as a share of the variance needs --model pca or ppca, no --labels, and a fit that is neither "
                "online nor by --solver em. Give a number of components; `emstream select` helps to choose one."
            )

    def _check_combinations(self) -> None:
        mixture = self.model in MIXTURES
        conflicts = (
            (self.clusters > 1 and not mixture, "--clusters needs a mixture. Add --model mppca or --model mfa."),
            (mixture and not self.center, "A mixture's clusters have their own means. Drop --no-center."),
            (self.rotation and self.model != "fa", "--rotation applies to factors. Add --model fa, or drop it."),
            (self.noise != "shared" and self.model not in MIXTURES, "--noise needs --model mfa."),
            (
                self.missing == "least-squares" and (self.model != "pca" or self.labels is not None),
                "--missing least-squares has no likelihood, so it needs --model pca and no --labels. Drop it.",
            ),
            (
                self.missing == "least-squares" and self.solver == "online",
                "Online fits treat gaps by likelihood. Drop --missing least-squares, or use a batch solver.",
            ),
            (
                mixture and self.solver in ("covariance", "snapshot"),
                f"--solver {self.solver} cannot fit a mixture. Use auto, accelerated, em or online.",
            ),
            (
                self.solver == "snapshot" and (self.model == "fa" or self.labels is not None),
                "--solver snapshot fits only pca and ppca, without --labels. Use --solver auto.",
            ),
        )
        for conflict, message in conflicts:
            if conflict:
                raise InputError(message)


@dataclass(frozen=True)
class Resources:
    """Where and within what a job runs."""

    memory: str | int | None = None
    threads: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    scheduler_file: str | None = None
    client: Any = None  # a dask.distributed.Client
    dashboard: bool = False
    checkpoint: Any = None  # a path
    checkpoint_every: float = 300.0  # seconds, within a pass

    def __post_init__(self) -> None:
        if self.memory is not None:
            parse_bytes(self.memory)
        for name in ("threads", "workers"):
            if getattr(self, name) is not None:
                _require_count(name, getattr(self, name), 1)
        _require_positive("checkpoint_every", self.checkpoint_every)
        if self._clusters_named > 1:
            raise InputError("Give only one of --workers, --scheduler, --scheduler-file and client.")
        if self.dashboard and self.workers is None:
            raise InputError("--dashboard is that of a local cluster. Add --workers, or drop it.")

    @property
    def _clusters_named(self) -> int:
        return sum(choice is not None for choice in (self.workers, self.scheduler, self.scheduler_file, self.client))

    @property
    def on_cluster(self) -> bool:
        return self._clusters_named > 0

    @property
    def memory_bytes(self) -> int | None:
        return None if self.memory is None else parse_bytes(self.memory)


def _refuse(name: str, value: object, wanted: str) -> NoReturn:
    flag = "k (n_components)" if name == "k" else f"--{name.replace('_', '-')}"
    raise InputError(f"{flag} is {value!r}, but must be {wanted}.")


def _require_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        _refuse(name, value, f"one of {', '.join(choices)}")


def _require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        _refuse(name, value, f"a whole number of at least {least}")


def _require_positive(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        _refuse(name, value, "a positive number")
