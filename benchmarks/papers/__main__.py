"""The command that repeats the papers' experiments."""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from benchmarks import tables
from benchmarks.papers import coding, digits, hemisphere, reconstruction, roweis, spiral, virus
from benchmarks.papers.data import Unavailable
from benchmarks.papers.findings import Findings, save
from benchmarks.results import Result

EXPERIMENTS: dict[str, Callable[[], Findings]] = {
    "cost": roweis.cost,
    "iterations": roweis.iterations,
    "virus-gaps": virus.gaps,
    "virus-mixture": virus.mixture,
    "virus-error": virus.prediction_error,
    "hemisphere": hemisphere.run,
    "reconstruction": reconstruction.bundled,
    "oil": reconstruction.oil,
    "coding": coding.run,
    "spiral": spiral.run,
    "digits": digits.run,
}
PAGE = Path(__file__).parents[2] / "docs" / "papers.md"
_COMMAND = "python -m benchmarks.papers"


@click.command(epilog=f"\b\nExperiments: {', '.join(EXPERIMENTS)}.")
@click.argument("names", nargs=-1, type=click.Choice(list(EXPERIMENTS)), metavar="[EXPERIMENT]...")
@click.option("--write", is_flag=True, help="Replace their tables and pictures in docs/papers.md.")
def main(names: Sequence[str], write: bool) -> None:
    """Repeats the papers' experiments on one thread, and prints our figures beside theirs. Default: all of them."""
    for name in names or EXPERIMENTS:
        try:
            findings, result = _run(name)
        except Unavailable as reason:
            click.echo(f"Skipped {name}: {reason}", err=True)
            continue
        click.echo(f"## {name}\n\n{tables.markdown(result)}\n")
        if write:
            _write(name, findings, result)


def _run(name: str) -> tuple[Findings, Result]:
    """A warning becomes part of the result, so that a fit which did not converge cannot pass unseen."""
    start = time.process_time()
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        findings = EXPERIMENTS[name]()
    counts = Counter(warning.category.__name__ for warning in caught)
    notes = [*findings.paragraphs, *(f"Warnings: {count} of class `{kind}`." for kind, count in counts.items())]
    return findings, Result(f"`{_COMMAND} {name}`, {time.process_time() - start:.1f} s of CPU.", notes=notes)


def _write(name: str, findings: Findings, result: Result) -> None:
    if findings.picture is not None:
        link = f"images/papers-{name}.png"
        save(findings.picture, PAGE.parent / link)
        result.notes.insert(0, f"![{findings.picture.get_label()}]({link})")
    PAGE.write_text(tables.with_section(PAGE.read_text(encoding="utf-8"), name, result), encoding="utf-8")


if __name__ == "__main__":
    main(prog_name=_COMMAND)
