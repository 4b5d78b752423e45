"""Results as Markdown, for the terminal and for the page in docs/."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import groupby

from benchmarks.results import Result, Run, Target

_RUN_COLUMNS = {
    "seconds": "seconds",
    "megabytes": "peak MB",
    "passes": "passes",
    "pass_seconds": "s per pass",
    "eigenvalue_error": "eigenvalue error",
    "sine": "subspace sine",
}
_CONTESTS = {"seconds": "time", "megabytes": "memory", "eigenvalue_error": "eigenvalue error", "sine": "subspace sine"}


def markdown(result: Result, for_manual: bool = False) -> str:
    """The terminal gets each target with its goal and verdict. The manual gets the figures alone."""
    paragraphs = [
        *(_runs_table(workload, list(runs)) for workload, runs in groupby(result.runs, lambda run: run.workload)),
        _derived_figures(result) if for_manual else _verdicts(result.targets),
        _peer_wins(result.runs),
        *result.notes,
        result.failure and f"The suite stopped early: {result.failure}",
        f"<sub>{result.setting}</sub>",
    ]
    return "\n\n".join(filter(None, paragraphs))


def with_section(page: str, suite: str, result: Result) -> str:
    """The page with the text between the suite's markers replaced. A suite without markers gets a new section."""
    begin, end = f"<!-- begin {suite} -->", f"<!-- end {suite} -->"
    section = f"{begin}\n\n{markdown(result, for_manual=True)}\n\n{end}"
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
    cells.insert(1, ["-" * max(width, 3) for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def _runs_table(workload: str, runs: Sequence[Run]) -> str:
    measured = [column for column in _RUN_COLUMNS if any(figure(getattr(run, column)) for run in runs)]
    rows = [[_label(run), *(figure(getattr(run, column)) for column in measured)] for run in runs]
    return table([workload, *(_RUN_COLUMNS[column] for column in measured)], rows)


def _label(run: Run) -> str:
    remark = f"failed: {run.failure}" if run.failure else run.remark
    return f"{run.label} ({remark})" if remark else run.label


def _derived_figures(result: Result) -> str:
    """The targets whose value stands in no table of runs."""
    shown = {getattr(run, column) for run in result.runs for column in (*_RUN_COLUMNS, "mebibytes")}
    derived = [target for target in result.targets if target.value not in shown]
    return table(("", "measured"), [(target.name, figure(target.value) or "no result") for target in derived])


def _verdicts(targets: Sequence[Target]) -> str:
    rows = []
    for target in targets:
        goal, verdict = f"{target.relation} {figure(target.bound)}", "met" if target.met else "**missed**"
        rows.append((target.name, figure(target.value) or "no result", goal, verdict))
    return table(("target", "measured", "goal", "verdict"), rows)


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
