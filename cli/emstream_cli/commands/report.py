"""The command that draws a model."""

from typing import Any

import click

from emstream_cli import options
from emstream_cli.help import command
from emstream_cli.invocation import invoked


@command("""
    emstream report model.h5 -o report.html
    emstream report model.h5 frames.h5 -o report.pdf --memory 512MiB
""")
@options.model_argument
@click.argument("data", nargs=-1, type=options.PATH)
@options.output_option("FILE", "Ends in .html for a self-contained page, or in .png, .pdf or .svg.")
@options.from_table("missing_value", "regress_out")
@options.pass_options
@options.overwrite_option
def report(model_path: str, data: tuple[str, ...], **given: Any) -> None:
    """Draw a model as a page or a figure.

    It shows the variance, the convergence, the components in the data's own shape and the largest loadings. With DATA,
    one pass adds the scores, the gaps and the most unusual samples. Needs the extra `plot`.
    """
    with invoked(given) as run:
        from emstream.plots import report

        model = run.load(model_path)
        location = report(model, given["output"], list(data) or None, context=run.context)
        run.finish({"output": location, "passes": int(bool(data))}, f"Wrote the report to {location}.")
