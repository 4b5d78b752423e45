"""select."""

import dataclasses
from typing import Any

from emstream.errors import NOT_CONVERGED
from emstream.options import FitOptions
from emstream_cli import options
from emstream_cli.help import command
from emstream_cli.invocation import invoked, record_of
from emstream_cli.tables import table

_MOST_SIZES = 10_000


def _sizes(text: str) -> list[int]:
    """'1:20', '2:50:4' or '1,2,5', both ends included."""
    try:
        bounds = [[int(word) for word in part.split(":")] for part in text.split(",")]
        ranges = [range(part[0], part[min(1, len(part) - 1)] + 1, *part[2:]) for part in bounds]
    except (ValueError, TypeError):
        ranges = []
    if not all(sizes and sizes.step > 0 for sizes in ranges) or not 0 < sum(map(len, ranges)) <= _MOST_SIZES:
        raise ValueError(f"{text!r} is not a rising range like 1:20 or 2:50:4, or a list like 1,2,5.")
    return [size for sizes in ranges for size in sizes]


@command("""
    emstream select frames.h5 -k 1:20
    emstream select frames.h5 -k 0:4 --model mppca --clusters 1:8
    emstream select clouds.nc -k 1:12 --by cells
""")
@options.data_argument
@options.option("Model", "-k --components ks RANGE", _sizes, "Like 1:20, 2:50:4 or 1,2,5.", required=True)
@options.option("Model", "--clusters counts RANGE", _sizes, "The same, for a mixture's clusters.  [1]")
@options.option(
    "Model", "--by", ("rows", "cells"), "Hold out rows, or hide cells and fill them.  [rows]", default="rows"
)
@options.option("Model", "--holdout SHARE", float, "Of the rows or cells, to judge by.  [0.2]", default=0.2)
@options.model_options
@options.pass_options
def select(
    data: tuple[str, ...], ks: list[int], counts: list[int] | None, by: str, holdout: float, **given: Any
) -> int:
    """Compare model sizes on held-out rows or hidden cells, and by BIC.

    PCA is judged as probabilistic PCA, which has the same axes.
    """
    wanted = record_of(FitOptions, given)
    with invoked(given) as run:
        from emstream.workflows.select import select

        found = select(list(data), wanted, run.context, ks, counts or [1], holdout, by)
        result = dataclasses.asdict(found)
        run.finish(result, _selection_text(result, wanted.model.mixture))
        return 0 if found.recommended.converged else NOT_CONVERGED


def _selection_text(result: dict[str, Any], mixture: bool) -> str:
    def size(candidate: dict[str, Any]) -> str:
        return f"-k {candidate['k']}" + (f" --clusters {candidate['clusters']}" if mixture else "")

    def remark(candidate: dict[str, Any]) -> str:
        words = {"best": candidate == result["recommended"], "not converged": not candidate["converged"]}
        return ", ".join(word for word, applies in words.items() if applies)

    columns = {"clusters": "{clusters}"} if mixture else {}
    columns |= {"k": "{k}", "parameters": "{parameters}", "training": "{log_likelihood:.7g}"}
    if result["by"] == "cells":
        columns |= {"RMSE": "{rmse:.4g}", "in 95% interval": "{coverage:.1%}"}
        reason = f"the error of hidden cells. Feature means have an RMSE of {result['baseline_rmse']:.4g}"
    else:
        columns["held out"] = "{held_out_log_likelihood:.7g}"
        reason = "held-out log-likelihood"
    columns["BIC"] = "{bic:.1f}"
    rows = ([*(cell.format(**each) for cell in columns.values()), remark(each)] for each in result["candidates"])
    return (
        f"{table([*columns, ''], rows, left=[len(columns)])}\n"
        f"Recommended: {size(result['recommended'])}, by {reason}. BIC prefers {size(result['best_bic'])}."
    )
