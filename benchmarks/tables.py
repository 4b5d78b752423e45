"""Results as Markdown, for the terminal and for the page in docs/."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import groupby

from benchmarks.results import Result, Run, Target

_RUN_COLUMNS = ("seconds", "peak MB", "passes", "s per pass", "eigenvalue error", "subspace sine")
_CONTESTS = {"seconds": "time", "megabytes": "memory", "eigenvalue_error": "eigenvalue error", "sine": "subspace sine"}


def markdown(result: Result) -> str:
    paragraphs = [
        *(
            table((workload, *_RUN_COLUMNS), [_run_cells(run) for run in runs])
            for workload, runs in groupby(result.runs, lambda run: run.workload)
        ),
        table(("target", "measured", "goal", "verdict"), [_target_cells(target) for target in result.targets]),
        _peer_wins(result.runs),
        *result.notes,
        result.failure and f"The suite stopped early: {result.failure}",
        f"<sub>{result.setting}</sub>",
    ]
    return "\n\n".join(filter(None, paragraphs))


def with_section(page: str, suite: str, result: Result) -> str:
    """The page with the text between the suite's markers replaced. A suite without markers gets a new section."""
    begin, end = f"<!-- begin {suite} -->", f"<!-- end {suite} -->"
    section = f"{begin}\n\n{markdown(result)}\n\n{end}"
    page, found = re.subn(f"{begin}.*?{end}", lambda _: section, page, flags=re.DOTALL)
    return page if found else f"{page}\n## {suite.capitalize()}\n\n{section}\n"


def figure(value: float) -> str:
    if math.isnan(value):
        return ""
    if 0 < abs(value) < 0.01:
        return re.sub(r"(\.0)?e-0?", "e-", f"{value:.1e}")
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    cells = [[cell.replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def _run_cells(run: Run) -> list[str]:
    remark = f"failed: {run.failure}" if run.failure else run.remark
    figures = (run.seconds, run.megabytes, run.passes, run.pass_seconds, run.eigenvalue_error, run.sine)
    return [f"{run.label} ({remark})" if remark else run.label, *map(figure, figures)]


def _target_cells(target: Target) -> list[str]:
    goal = f"{target.relation} {figure(target.bound)}"
    return [target.name, figure(target.value) or "no result", goal, "met" if target.met else "**missed**"]


def _peer_wins(runs: Sequence[Run]) -> str:
    ours = {run.workload: run for run in reversed(runs) if run.role == "emstream"}
    wins = [
        f"- {run.workload}: {run.label}, on {' and '.join(contests)}."
        for run in runs
        if run.role == "peer" and run.workload in ours and (contests := list(_contests_won(run, ours[run.workload])))
    ]
    return "\n".join(["Where a peer wins:", "", *wins]) if wins else ""


def _contests_won(peer: Run, ours: Run) -> Iterator[str]:
    """Of a peer that only timed some iterations, nothing but their speed can be compared."""
    contests = {"seconds_per_row": "time per row and pass"} if math.isnan(peer.eigenvalue_error) else _CONTESTS
    return (name for column, name in contests.items() if getattr(peer, column) < getattr(ours, column))
