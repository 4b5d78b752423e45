"""The commands that write one row for each sample."""

from typing import Any

from emstream.text import counted, listed
from emstream_cli import options
from emstream_cli.help import command
from emstream_cli.invocation import invoked

_output = options.output_option("OUT", "Ends in .h5, .nc, .zarr, .h5ad, .parquet, .npy or .csv.")
_arguments = options.together(options.model_argument, options.data_argument, _output)
_nearest = options.option("Options", "--nearest", bool, "Use the cluster that reconstructs best, not the likeliest.")
_shared = options.together(
    options.from_table("missing_value", "regress_out", "dtype"), options.pass_options, options.overwrite_option
)


def _apply(workflow: str, given: dict[str, Any], subject: object, **settings: Any) -> None:
    with invoked(given) as run:
        from emstream.workflows import apply

        model = run.load(given["model_path"])
        getattr(apply, workflow)(model, subject, run.context, given["output"], **settings)
        written = run.progress.written[-1]
        run.finish(
            {"output": written.location, "arrays": written.arrays, "n_samples": written.n_samples, "passes": 1},
            f"Wrote {listed(written.arrays)} for {counted(written.n_samples, 'sample')} to {written.location}.",
        )


@command("emstream transform model.h5 frames.h5 -o scores.zarr")
@_arguments
@options.option("Options", "--whiten", bool, "Scale each coordinate to unit variance.")
@_nearest
@_shared
def transform(data: tuple[str, ...], whiten: bool | None, nearest: bool | None, **given: Any) -> None:
    """Write each sample's latent coordinates.

    The array is `scores`: projections for pca, and posterior means otherwise. A mixture adds each row's `cluster`.
    """
    _apply("transform", given, list(data), whiten=bool(whiten), nearest=bool(nearest))


@command("""
    emstream reconstruct model.h5 frames.h5 -o denoised.h5
    emstream reconstruct model.h5 scores.zarr --from-scores -o decoded.h5
""")
@_arguments
@options.option("Options", "--from-scores", bool, "DATA holds scores to decode.")
@options.option("Options", "--whiten", bool, "Those scores are whitened; .h5 and .zarr say so themselves.")
@_nearest
@options.from_table("like_input")
@_shared
def reconstruct(
    data: tuple[str, ...], from_scores: bool | None, whiten: bool | None, nearest: bool | None, **given: Any
) -> None:
    """Write the best rank-k reconstruction.

    The array is `data`, in the input's shape.
    """
    if from_scores:
        _apply("decode", given, list(data), whiten=bool(whiten))
    else:
        _apply("reconstruct", given, list(data), nearest=bool(nearest))


@command("emstream impute model.h5 cloudy.nc --std -o filled.nc")
@_arguments
@options.option("Options", "--std", bool, "Add `std`, each filled cell's standard deviation.")
@options.from_table("like_input")
@_shared
def impute(data: tuple[str, ...], std: bool | None, **given: Any) -> None:
    """Fill the gaps, and leave observed cells untouched.

    The array is `data`, in the input's shape. Each gap gets its mean given the row's observed cells.
    """
    _apply("impute", given, list(data), std=bool(std))


@command("emstream score model.h5 new.h5 -o novelty.h5")
@_arguments
@_nearest
@_shared
def score(data: tuple[str, ...], nearest: bool | None, **given: Any) -> None:
    """Write each sample's likelihood and reconstruction error.

    The arrays are `log_likelihood` and `reconstruction_error`, a sum of squares. Both are over the observed cells.
    """
    _apply("score", given, list(data), nearest=bool(nearest))


@command("emstream predict classifier.h5 new.h5 --reject 0.9 -o labels.h5")
@_arguments
@options.option("Options", "--reject P", float, "Give no label where the best probability is below P.")
@_shared
def predict(data: tuple[str, ...], reject: float | None, **given: Any) -> None:
    """Write each sample's cluster or class.

    The arrays are `label`, `probability` and `log_probability`. A rejected row's label is -1, or empty text.
    """
    _apply("predict", given, list(data), reject=reject)


@command("emstream sample model.h5 -n 1000 -o draws.h5")
@options.model_argument
@options.option("Options", "-n --samples count N", int, "How many to draw.", required=True)
@_output
@options.option("Options", "--seed N", int, "[0]", default=0)
@options.from_table("dtype", "storage_options")
@options.resource_options
@options.console_options
@options.overwrite_option
def sample(count: int, seed: int, **given: Any) -> None:
    """Draw samples from a model.

    The array is `data`. A mixture adds each row's `label`.
    """
    _apply("sample", given, count, seed=seed)
