"""The parts that many public docstrings share. A line such as `{X}` stands for one of them."""

import inspect
from collections.abc import Mapping
from typing import TypeVar

_Documented = TypeVar("_Documented")

_SHARED = {
    "X": """\
X : path, URL, glob, list of those, array-like or the result of `open_array`
    Samples by features. Further axes are flattened into features, and NaN is a gap. Arrays may be those of NumPy,
    SciPy (sparse), pandas, polars, xarray, Dask, h5py, Zarr or AnnData.""",
    "y": """\
y : array-like or str, optional
    Each row's class: values, a file, or a name in the data's store. Only the classifier uses it.""",
    "sample_weight": """\
sample_weight : array-like or str, optional
    How many times each row counts: values, a file, or a name in the data's store.""",
    "out": """\
out : path, optional
    Streams the result to this .h5, .nc, .zarr, .h5ad, .parquet, .npy or .csv, and returns None.
overwrite : bool, default=False
    Replaces an `out` that emstream did not write.""",
    "dtype": """\
dtype : {"float32", "float64"}, optional
    The type of the result's numbers.""",
    "like_input": """\
like_input : bool, default=False
    `out` keeps the variable's name, attributes, bounds and grid mapping, so that it can stand in for the input.""",
    "fit_parameters": """\
max_iter : int, optional
    Another name for `max_passes`.
random_state : int, RandomState or Generator, optional
    Seeds the start. None is the seed 0, so a fit repeats bit for bit.""",
    "whiten": """\
whiten : bool, default=False
    Scales each score to unit variance.""",
    "copy": """\
copy : bool, default=True
    Accepted for scikit-learn's sake, and unused: the data is never changed.""",
    "reject": """\
reject : float, optional
    `predict` gives no label to a row whose highest probability is below this.""",
    "nearest": """\
nearest : bool, default=False
    Codes a row in the cluster that reconstructs it best, and not in the most probable.""",
    "attributes": """\
components_ : ndarray of shape (k, p)
    Orthonormal axes, by falling variance. In factor models, the loadings.
loadings_ : ndarray of shape (k, p)
    W transposed, rotated if that was asked for.
explained_variance_ : ndarray of shape (k,)
    Along each orthonormal axis, with divisor n - 1.
explained_variance_ratio_ : ndarray of shape (k,)
    Its share of the total variance.
rotated_variance_ : ndarray of shape (k,) or None
    Along each rotated pattern.
noise_variance_ : float, or ndarray of shape (p,) in factor models
    What the components leave unexplained.
mean_ : ndarray of shape (p,)
    NaN for a feature that was set aside.
var_ : ndarray of shape (p,)
    Of each feature's observed cells, with divisor n.
scale_ : ndarray of shape (p,) or None
    What each centred feature is divided by.
n_components_ : int
    k.
n_features_in_ : int
    p.
feature_names_in_ : ndarray of str
    Only if the data named its features.
n_samples_ : int
    The rows of the data.
n_samples_seen_ : int
    The same.
converged_ : bool
    Whether the fit reached `tol`.
approximate_ : bool
    Whether the model comes from an online fit or an update.
residual_ : float
    What was compared with `tol`.
residuals_ : ndarray of shape (k,) or None
    The relative residual of each eigenpair, for PCA and PPCA of complete data.
log_likelihood_ : float
    The mean over the training samples.
loglike_ : list of float
    Their total after each pass that measured it.
n_iter_ : int
    Whole passes of the solver.
passes_ : float
    Reads of the data, those before the solver's included.
solver_ : str
    The solver that ran.
missing_ : str
    How gaps were treated, once "auto" has chosen.
notices_ : tuple of str
    What the command would have said about the data and the fit.
model_ : Model
    What the plots and the model file are made from.""",
    "cluster_attributes": """\
weights_ : ndarray of shape (M,)
    Each cluster's share of the samples. The arrays of each cluster, below, have a leading axis of M.
means_ : ndarray of shape (M, p)
    Each cluster's mean.""",
}


def filled_in(docstring: str | None, own: Mapping[str, str]) -> str:
    """The docstring with its shared parts, and these of its own."""
    parts = {f"{{{name}}}": text for name, text in {**_SHARED, **own}.items()}
    return "\n".join(parts.get(line, line) for line in inspect.cleandoc(docstring or "").split("\n"))


def documented(function: _Documented) -> _Documented:
    """Fills in a function's docstring."""
    function.__doc__ = filled_in(function.__doc__, {})
    return function
