"""The command that runs job files."""

from collections.abc import Mapping
from typing import Any

import click

from emstream.text import counted
from emstream_cli import options
from emstream_cli.console import show, show_json, tell
from emstream_cli.help import command
from emstream_cli.tables import plan_text


@command("""
    emstream run nightly.toml
    emstream run jobs/*.toml --dry-run
    emstream run nightly.toml --date 2030-01-31 --memory 2GiB --force
""")
@click.argument("paths", metavar="JOB.toml...", nargs=-1, required=True, type=options.PATH)
@options.option("Options", "--dry-run", bool, "Check the jobs and print their plans; write nothing.")
@options.option("Options", "--force", bool, "Also run a job whose inputs and options are unchanged.")
@options.option("Options", "--date YYYY-MM-DD", str, "What {date} stands for.  [today]")
@options.option("Files", "--data DATA", options.PATH, "In place of the job's inputs. Repeat it.", multiple=True)
@options.option("Files", "-o --output MODEL", options.PATH, "The model file.")
@options.option("Files", "--scores OUT", options.PATH, "Each row's scores: .h5, .zarr, .h5ad, .parquet, .npy or .csv.")
@options.option("Files", "--whiten/--no-whiten", bool, "Give the scores unit variance.")
@options.from_table("dtype")
@options.option("Files", "--report FILE", options.PATH, "Pictures: .html, .png, .pdf or .svg.")
@options.option("Files", "--record FILE", options.PATH, "The JSON record of the run.  [MODEL.run.json]")
@options.option("Reruns", "--previous MODEL", options.PATH, "To start from and compare with.  [the job's last]")
@options.option("Reruns", "--warm-start/--no-warm-start", bool, "Start from the previous model.  [warm-start]")
@options.option("Reruns", "--keep-signs/--no-keep-signs", bool, "Keep its components' signs.  [keep-signs]")
@options.option("Reruns", "--max-drift DEGREES", float, "Fail if a principal angle to it is larger.")
@options.option("Reruns", "--max-eigenvalue-change SHARE", float, "Fail if an eigenvalue changes by more.")
@options.fit_options
@options.pass_options
@options.overwrite_option
def run(paths: tuple[str, ...], date: str | None, **given: Any) -> int:
    """Run job files, unattended.

    A job file is TOML: `data`, `k` and any other option of `emstream fit` as keys, then an [outputs] table with
    `model` and perhaps `scores`, `report` and `record`. Options given here override every file. One job's failure
    does not stop the others.
    """
    from emstream.engine.signals import signals_raised

    force, dry_run, as_json, quiet, verbose = (
        bool(given.pop(name)) for name in ("force", "dry_run", "json", "quiet", "verbose")
    )
    shown = {"DEBUG": verbose and not quiet, "INFO": not quiet}

    def log(level: str, line: str) -> None:
        if shown.get(level, True):
            tell(line)

    given["data"] = given["data"] or None
    if given["checkpoint"] == "false":
        given["checkpoint"] = False
    with signals_raised():
        from emstream.jobs.batch import run_batch

        batch = run_batch(paths, given, log, force, dry_run, date)
    if as_json:
        show_json({"exit_status": batch.exit_status, "jobs": batch.jobs})
    elif dry_run or not quiet:
        show("\n".join(map(_job_text, batch.jobs)))
    return batch.exit_status


def _job_text(record: Mapping[str, Any]) -> str:
    title = f"{record['job']}: {record['status'].replace('_', ' ')}"
    if record["status"] != "planned":
        return title
    plan = record["plan"]
    start = f", starting from {record['previous']}" if record["warm_start"] else ""
    size = f"{counted(record['n_samples'], 'sample')} by {counted(record['n_features'], 'feature')}"
    lines = [
        f"data: {record['provenance']['source']}, {size}",
        f"plan: {plan['model']} with k = {plan['k']}{start}; {plan_text(plan)}",
        *(f"{name}: {location}" for name, location in record["outputs"].items()),
    ]
    if plan["skips"]:
        lines.append("It would be skipped, since its inputs and options are unchanged.")
    return "\n  ".join([title, *lines])
