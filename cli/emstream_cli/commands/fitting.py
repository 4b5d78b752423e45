"""fit and update."""

from typing import TYPE_CHECKING, Any

import click

from emstream.errors import NOT_CONVERGED
from emstream.options import FitOptions
from emstream_cli import options
from emstream_cli.console import tell
from emstream_cli.help import command
from emstream_cli.invocation import Invocation, invoked, record_of
from emstream_cli.tables import model_text

if TYPE_CHECKING:
    from emstream.models.model import Model

_MODEL_FILE = "The model file: HDF5, or Zarr if it ends in .zarr."


@command("""
    emstream fit frames.h5 -k 10 -o model.h5
    emstream fit 'sst_*.nc' -k 5 --anomalies month --detrend --feature-weight coslat -o eofs.nc --scores pcs.nc
    emstream fit cells.h5ad -k 50 --normalize-total median --log1p --top-variable 2000 -o model.h5
    emstream fit frames.zarr -k 4 --model mppca --clusters 12 --workers 8 -o mixture.h5
""")
@options.data_argument
@options.option("Options", "-o --output MODEL", options.PATH, f"{_MODEL_FILE} Required, unless --scores is given.")
@options.option("Options", "--scores OUT", options.PATH, "Also write each row's scores, as `transform` would.")
@options.fit_options
@options.from_table("dtype")
@options.pass_options
@options.overwrite_option
def fit(data: tuple[str, ...], output: str | None, scores: str | None, **given: Any) -> int:
    """Fit a model, and print its eigenvalues.

    DATA is a path, URL or glob; several are joined along the samples. Gaps (NaN) need no option. An ARRAY is a name
    or column in the data's own store, a file, or FILE:NAME.
    """
    if output is None and scores is None:
        raise click.UsageError("Missing option '-o' / '--output'. Name the model file, such as -o model.h5.")
    if given["k"] is None:
        raise click.UsageError("Missing option '-k'. Give a number of components, or a share of the variance.")
    wanted = record_of(FitOptions, given)
    with invoked(given) as run:
        from emstream.workflows.fit import fit

        return _finish(run, fit(list(data), wanted, run.context, output, scores), output)


@command("emstream update model.h5 today.h5 -o model2.h5")
@options.model_argument
@options.data_argument
@options.output_option("MODEL", _MODEL_FILE)
@options.from_table("labels")
@options.from_table("sample_weight")
@options.from_table("missing_value", "regress_out")
@options.checkpoint_options
@options.pass_options
@options.overwrite_option
def update(model_path: str, data: tuple[str, ...], output: str, **given: Any) -> int:
    """Fold new samples into a model, without the old ones.

    The result is approximate; `emstream check` measures by how much.
    """
    with invoked(given) as run:
        from emstream.workflows.update import update

        model = update(run.load(model_path), list(data), run.context, output, given["sample_weight"], given["labels"])
        return _finish(run, model, output)


def _finish(run: Invocation, model: "Model", output: str | None) -> int:
    from emstream.models.notices import convergence_message
    from emstream.sources.remote import redact
    from emstream.workflows.inspect import summary

    result = summary(model)
    run.finish({**result, "output": output and redact(output)}, model_text(result))
    if run.given["quiet"] and not model.report.converged:
        tell(convergence_message(model))
    return 0 if model.report.converged else NOT_CONVERGED
