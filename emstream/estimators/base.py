"""The parameters that all estimators share, and fitting, checking and saving."""

import dataclasses
import numbers
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from emstream.engine.events import Event, Notice
from emstream.errors import ConvergenceWarning, HeywoodWarning, InputError
from emstream.estimators.attributes import Fitted
from emstream.estimators.docstrings import documented
from emstream.estimators.inputs import Input, open_blocks, reading
from emstream.estimators.messages import log, python_errors, warn
from emstream.estimators.parameters import with_parameters
from emstream.estimators.protocol import Parameters
from emstream.models.model import Model
from emstream.models.notices import convergence_message, heywood_message
from emstream.options import FitOptions, ModelKind, ReadOptions, Resources, options_in
from emstream.outputs.publishing.target import Location
from emstream.preparation.regression import covariates_in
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
    _fitted_covariates = None  # `regress_out` as it was for the latest rows

    if TYPE_CHECKING:  # `with_options` adds a field for each option

        def __init__(self, *sizes: Any, **options: Any) -> None: ...

        def __getattr__(self, name: str) -> Any: ...

    @documented
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fits the model.

        An iterator of blocks of rows is fitted online, in one pass.

        Parameters
        ----------
        {X}
        {y}
        {sample_weight}

        Returns
        -------
        self
            The estimator.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).fit(rows).explained_variance_ratio_.round(2)
        array([0.98])
        """
        notices: list[str] = []
        with python_errors():
            options, context = self._options(y, sample_weight), self._context(notices)
            if isinstance(X, Iterator):
                return self._adopt(fit_blocks(open_blocks(X, context), options, context), notices)
            with reading(X, context) as given:
                model = self._finished(fit(given.source, options, given.context), options)
                return self._adopt(model, notices, given)

    @documented
    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, check_input: bool = True) -> Self:
        """Folds a batch of any size into the model so far. The result is approximate.

        The preparation learns from the first batch alone. Set `regress_out` to each batch's own covariates.

        Parameters
        ----------
        {X}
        {y}
        {sample_weight}
        check_input : bool, default=True
            Accepted for scikit-learn's sake, and unused.

        Returns
        -------
        self
            The estimator.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).partial_fit(rows[:3]).partial_fit(rows[3:]).n_samples_seen_
        5
        """
        with self._reading(X, fitted=self.__sklearn_is_fitted__()) as given:
            queue = self._queue(given)
            queue.add(given.source, given.nearby, sample_weight)
        self._state = queue
        vars(self)["_fitted_covariates"] = self.regress_out
        return self

    @documented
    def update(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Folds new samples into a fitted model, as `emstream update` does. The result is approximate.

        Unlike `partial_fit`, it uses the estimator's cluster and checkpoint.

        Parameters
        ----------
        {X}
        {y}
        {sample_weight}

        Returns
        -------
        self
            The estimator.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).fit(rows).update([[5, 11, 0], [6, 13, 1]]).n_samples_
        7
        """
        notices: list[str] = []
        with self._reading(X, notices) as given:
            self._require_new_covariates()
            model = update(self.model_, given.source, given.nearby, None, sample_weight, self._labels(y))
            return self._adopt(model, notices, given)

    @documented
    def check(self, X: Any, y: Any = None, sample_weight: Any = None) -> Check:
        """Measures, in one pass, how well the model fits some data.

        Parameters
        ----------
        {X}
        {y}
        {sample_weight}

        Returns
        -------
        Check
            With `residual` and `log_likelihood`, and the fit's own as `saved_residual` and `saved_log_likelihood`.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).fit(rows).check(rows).residual < 1e-9
        True
        """
        with self._reading(X) as given:
            labels = None if y is None else self._labels(y)
            return check(self.model_, given.source, given.nearby, sample_weight, labels)

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Writes a model file, which `emstream.load` and the commands read.

        Parameters
        ----------
        path : path or URL
            Zarr if it ends in .zarr, and otherwise HDF5 that netCDF libraries read.
        overwrite : bool, default=False
            Replaces a file that emstream did not write.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).fit(rows).save("model.h5")
        """
        settings = {name: kind(value) for name, kind in USE_PARAMETERS.items() if (value := getattr(self, name, None))}
        provenance = {key: value for key, value in self.model_.provenance.items() if key != "estimator"}
        model = replace(self.model_, provenance=provenance | ({"estimator": settings} if settings else {}))
        with python_errors():
            replace(self._context(), overwrite=overwrite, protected=self._inputs).save(model, path)

    def to_xarray(self) -> Any:
        """Gives the model's arrays with their labels, under the names that they have in a model file.

        Returns
        -------
        xarray.Dataset
            With `components` and, on the data's own grid, `component_maps`, `regression_maps` and `correlation_maps`.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> from emstream import PCA
        >>> field = xr.DataArray(np.arange(24.0).reshape(4, 2, 3) ** 2, dims=("time", "lat", "lon"))
        >>> PCA(1).fit(field).to_xarray().regression_maps.dims
        ('component', 'lat', 'lon')
        """
        import xarray as xr

        with TemporaryDirectory() as folder:
            self.save(path := os.path.join(folder, "model.zarr"))
            return xr.load_dataset(path, engine="zarr", consolidated=False)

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
        if isinstance(self.regress_out, list) and all(isinstance(each, str) for each in self.regress_out):
            chosen["regress_out"] = tuple(self.regress_out)  # as the command gives them, so that they are recorded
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
        if queue.stream.model is not None and queue.stream.model.preparation.needs_samples:
            self._require_new_covariates()
            queue.stream.model = self._with_own_covariates(queue.stream.model)
        return queue

    def _require_new_covariates(self) -> None:
        """Those of the last rows would pass for those of as many new ones."""
        are_values = not all(isinstance(each, str | os.PathLike) for each in covariates_in(self.regress_out))
        if are_values and self.regress_out is self._fitted_covariates:
            raise InputError(
                "regress_out still holds the covariates of the rows that were fitted last. "
                "Give those of the new rows first, as a new array: set_params(regress_out=...)."
            )

    def _adopt(self, model: Model, notices: list[str], given: Input | None = None) -> Self:
        self._state, self._reading_notices = model, tuple(notices)
        vars(self)["_fitted_covariates"] = self.regress_out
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
