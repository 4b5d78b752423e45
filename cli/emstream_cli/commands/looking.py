"""inspect, check, compare and demo."""

import dataclasses
import math
from typing import Any

import click

from emstream.errors import NOT_CONVERGED
from emstream.options import FitOptions
from emstream_cli import options
from emstream_cli.console import tell
from emstream_cli.help import command
from emstream_cli.invocation import invoked, record_of
from emstream_cli.tables import arrays_text, model_text, plan_text, table


@command("""
    emstream inspect frames.h5 -k 50 --memory 512MiB
    emstream inspect model.h5
""")
@click.argument("path", type=options.PATH)
@options.from_table("k")
@options.from_table("clusters")
@options.model_options
@options.pass_options
def inspect(path: str, **given: Any) -> int:
    """Show a store's arrays and the plan for a fit, or a model's summary.

    The plan is for k = 10, unless the options of `emstream fit` say otherwise. No array is read.
    """
    wanted = record_of(FitOptions, given)
    with invoked(given) as run:
        from emstream.workflows.inspect import inspect

        found = inspect(path, wanted, run.context)
        run.finish(found, _model_page(found) if found["kind"] == "model" else _store_page(found))
        return 2 if "problem" in found and "n_samples" in found and given["memory"] else 0


def _model_page(found: dict[str, Any]) -> str:
    source = [f"fitted to {found['provenance']['source']}"] if "source" in found["provenance"] else []
    return "\n".join([model_text(found), *source, *found["notices"]])


def _store_page(found: dict[str, Any]) -> str:
    lines = [arrays_text(found["arrays"]), ""] if found["arrays"] else []
    if "description" in found:
        lines.append(f"{found['description']} Read as {found['dtype']}; {found['storage']}.")
    if plan := found.get("plan"):
        copy = " The data is first copied into row order." * plan["copies"]
        lines.append(f"Plan for {plan['model']} with k = {plan['k']}: {plan_text(plan)}{copy}")
    if "problem" in found:
        lines.append(f"No plan: {found['problem']}")
    return "\n".join(lines)


@command("emstream check model.h5 frames.h5 --tol 1e-3")
@options.model_argument
@options.data_argument
@options.option("Options", "--tol TOL", float, "Exit with status 3 if the residual is above this.")
@options.from_table("labels")
@options.from_table("sample_weight")
@options.from_table("missing_value", "regress_out")
@options.pass_options
def check(model_path: str, data: tuple[str, ...], **given: Any) -> int:
    """Recompute a model's residual and likelihood in one pass.

    For PCA of complete data the residual is |S v - lambda v| / lambda. Otherwise it is the relative change that one
    more EM step would make.
    """
    with invoked(given) as run:
        from emstream.workflows.check import check

        found = check(run.load(model_path), list(data), run.context, given["sample_weight"], given["labels"])
        rows = [
            ("residual", _figure(found.residual, ".2e"), _figure(found.saved_residual, ".2e")),
            ("log-likelihood", _figure(found.log_likelihood, ".8g"), _figure(found.saved_log_likelihood, ".8g")),
        ]
        run.finish(dataclasses.asdict(found), table(("", "on this data", "as saved"), rows, left=[0]))
        if failed := given["tol"] is not None and not found.residual <= given["tol"]:
            tell(f"The residual is above --tol {given['tol']:g}. Fit again, with --init to start from this model.")
        return NOT_CONVERGED if failed else 0


def _figure(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


@command("emstream compare yesterday.h5 today.h5")
@options.model_argument
@click.argument("other_path", metavar="MODEL2", type=options.PATH)
@options.from_table("storage_options")
@options.console_options
def compare(model_path: str, other_path: str, **given: Any) -> None:
    """Show the principal angles and eigenvalue changes between two models."""
    with invoked(given) as run:
        from emstream.workflows.compare import compare

        found = compare(run.load(model_path), run.load(other_path))
        angles = ", ".join(f"{angle:.4g}" for angle in found.principal_angles)
        changes = ((number, f"{change:+.4%}") for number, change in enumerate(found.eigenvalue_changes, 1))
        text = f"principal angles, in degrees: {angles}\n{table(('component', 'eigenvalue change'), changes)}"
        run.finish(dataclasses.asdict(found), text)


@command("emstream demo")
@click.argument("folder", metavar="[DIR]", type=options.PATH, default="emstream-demo")
@options.resource_options
@options.console_options
@options.overwrite_option
def demo(folder: str, **given: Any) -> None:
    """Make a store with a known answer, fit it, and show both.

    The store (128 MiB) and the model stay in DIR, which is emstream-demo unless given.
    """
    with invoked(given) as run:
        from emstream.workflows.demo import demo
        from emstream.workflows.inspect import summary

        found = demo(folder, run.context)
        result = summary(found.model)
        pairs = enumerate(zip(found.planted_variance, result["explained_variance"], strict=True), 1)
        rows = [(i, f"{known:.7g}", f"{fitted:.7g}", f"{abs(fitted / known - 1):.1e}") for i, (known, fitted) in pairs]
        text = (
            f"{table(('component', 'planted', 'fitted', 'error'), rows)}\n"
            f"After {result['passes']:.3g} passes the subspace is {found.angle:.1e} degrees from the planted one.\n"
            f"Next: emstream transform {found.model_path} {found.data_path} -o scores.csv"
        )
        known = {"planted_variance": found.planted_variance, "angle": found.angle}
        run.finish({**result, **known, "data": found.data_path, "output": found.model_path}, text)
