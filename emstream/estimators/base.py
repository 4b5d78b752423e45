"""The parameters that all estimators share, and fitting, checking and saving."""

import dataclasses
import numbers
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from emstream.engine.events import Event, Notice
from emstream.errors import ConvergenceWarning, HeywoodWarning, InputError
from emstream.estimators.attributes import Fitted
from emstream.estimators.inputs import Input, open_blocks, reading
from emstream.estimators.messages import log, python_errors, warn
from emstream.estimators.parameters import with_parameters
from emstream.estimators.protocol import Parameters
from emstream.models.model import Model
from emstream.models.notices import convergence_message, heywood_message
from emstream.options import FitOptions, ModelKind, ReadOptions, Resources, options_in
from emstream.outputs.publishing.target import Location
from emstream.sources.remote import is_url
from emstream.workflows.check import Check, check
from emstream.workflows.fit import fit
from emstream.workflows.shared.context import Context
from emstream.workflows.update import Queue, Stream, fit_blocks, options_of, update

USE_PARAMETERS = {"whiten": bool, "nearest": bool, "reject": float}  # these act after the fit, and are saved with it


@with_parameters
class Estimator(Parameters, Fitted):
    n_components: int | float | str | None = None
    _: dataclasses.KW_ONLY
    max_iter: int | None = None
    random_state: int | np.random.RandomState | np.random.Generator | None = None

    _kind: ClassVar[ModelKind]
    _inputs = ()  # paths that no output may replace
    _model_file = None  # the one it was loaded from, which only `save` may replace

    if TYPE_CHECKING:  # `with_options` adds a field for each option

        def __init__(self, *sizes: Any, **options: Any) -> None: ...

        def __getattr__(self, name: str) -> Any: ...

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fits to a path, URL, glob, list of files or array of any kind; or online, to an iterator of blocks."""
        notices: list[str] = []
        with python_errors():
            options, context = self._options(y, sample_weight), self._context(notices)
            if isinstance(X, Iterator):
                return self._adopt(fit_blocks(open_blocks(X, context), options, context), notices)
            with reading(X, context) as given:
                model = self._finished(fit(given.source, options, given.context), options)
                return self._adopt(model, notices, given)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, check_input: bool = True) -> Self:
        """Folds a batch of any size into the model so far. The result is approximate. `check_input` is unused."""
        with self._reading(X, fitted=self.__sklearn_is_fitted__()) as given:
            queue = self._queue(given)
            queue.add(given.source, given.nearby, sample_weight)
        self._state = queue
        return self

    def update(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Folds new samples into a fitted model, as `emstream update` does. The result is approximate."""
        notices: list[str] = []
        with self._reading(X, notices) as given:
            model = update(self.model_, given.source, given.nearby, None, sample_weight, self._labels(y))
            return self._adopt(model, notices, given)

    def check(self, X: Any, y: Any = None, sample_weight: Any = None) -> Check:
        """The model's `residual` and `log_likelihood` on this data, recomputed in one pass."""
        with self._reading(X) as given:
            labels = None if y is None else self._labels(y)
            return check(self.model_, given.source, given.nearby, sample_weight, labels)

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Writes the model as HDF5, or as Zarr if the name ends in .zarr. `emstream.load` and the commands read it."""
        settings = {name: kind(value) for name, kind in USE_PARAMETERS.items() if (value := getattr(self, name, None))}
        provenance = {key: value for key, value in self.model_.provenance.items() if key != "estimator"}
        model = replace(self.model_, provenance=provenance | ({"estimator": settings} if settings else {}))
        with python_errors():
            replace(self._context(), overwrite=overwrite, protected=self._inputs).save(model, path)

    def _repr_html_(self) -> str | None:
        if not self.__sklearn_is_fitted__():
            return None
        from emstream.plots.notebook import model_html

        return model_html(self.model_)

    def _options(self, y: Any = None, sample_weight: Any = None) -> FitOptions:
        params = self.get_params()
        chosen = {each.name: params[each.parameter] for each in options_in(FitOptions) if each.parameter in params}
        if self.max_iter is not None and self.max_passes != FitOptions.max_passes:
            raise InputError("max_iter is another name for max_passes. Give only one of them.")
        chosen |= {
            "model": self._kind,
            "seed": seed_of(self.random_state),
            "max_passes": self.max_passes if self.max_iter is None else self.max_iter,
            "tol": FitOptions.tol if isinstance(self.tol, numbers.Real) and self.tol == 0 else self.tol,
            "init": self.init.model_ if isinstance(self.init, Estimator) else self.init,
        }
        if not isinstance(chosen["init"], Model | str | os.PathLike | None):
            raise InputError(f"init is {self.init!r}, but must be a fitted estimator or the path of a model.")
        return FitOptions(**chosen, sample_weight=sample_weight, labels=self._labels(y))

    def _labels(self, y: Any) -> Any:
        """Only a classifier has a use for `y`."""
        return None

    def _finished(self, model: Model, options: FitOptions) -> Model:
        return model

    def _context(self, notices: list[str] | None = None) -> Context:
        def listen(event: Event) -> None:
            log(event)
            if isinstance(event, Notice) and notices is not None:
                notices.append(event.text)

        resources = Resources(**{each.name: getattr(self, each.parameter) for each in options_in(Resources)})
        context = Context(ReadOptions(cache=self.cache, storage_options=self.storage_options), resources, listen)
        return context.protecting(*self._inputs, self._model_file)

    def _reading(self, X: Any, notices: list[str] | None = None, fitted: bool = True) -> AbstractContextManager[Input]:
        """Only the model's features matter here, so rows that wait in a queue can go on waiting."""
        model = self._state.stream.model if isinstance(self._state, Queue) else self.model_ if fitted else None
        with python_errors():
            return reading(X, self._context(notices), model, type(self).__name__)

    def _queue(self, given: Input) -> Queue:
        if self._state is None:
            options = self._options()
            return Queue(Stream(options if options.k is not None else replace(options, k=min(given.source.shape))))
        queue = self._state if isinstance(self._state, Queue) else Queue(Stream(options_of(self._state), self._state))
        if isinstance(self.n_components, numbers.Integral) and self.n_components != queue.stream.options.k:
            raise InputError(
                f"n_components has changed from {queue.stream.options.k} to {self.n_components} since the first fit. "
                "Set it back, or call fit to start again."
            )
        return queue

    def _adopt(self, model: Model, notices: list[str], given: Input | None = None) -> Self:
        self._state, self._reading_notices = model, tuple(notices)
        paths = () if given is None else given.source.paths
        vars(self)["_inputs"] = tuple(path for path in paths if not is_url(path))  # a URL may hold credentials
        if model.report.heywood:
            warn(heywood_message(model), HeywoodWarning)
        if not (model.report.converged or model.report.approximate):
            warn(convergence_message(model), ConvergenceWarning)
        return self


def seed_of(random_state: Any) -> Any:
    """A generator is drawn from, as in scikit-learn, so that each fit differs."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4), "little")
    return 0 if random_state is None else random_state
