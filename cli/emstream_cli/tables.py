"""Results as aligned text."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from emstream.options import ModelKind
from emstream.text import counted, format_bytes, printable


def table(header: Sequence[str], rows: Iterable[Sequence[object]], left: Sequence[int] = ()) -> str:
    """Columns are aligned to the right, except those in `left`."""
    cells = [list(header), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligned = (
        (cell.ljust(widths[i]) if i in left else cell.rjust(widths[i]) for i, cell in enumerate(row)) for row in cells
    )
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def model_text(summary: Mapping[str, Any]) -> str:
    mixed = summary["weights"] is not None
    title = (
        f"{summary['model']}: {counted(summary['n_components'], 'component')}"
        f"{' in each of ' + counted(summary['n_clusters'], 'cluster') if mixed else ''}, "
        f"{counted(summary['n_samples'], 'sample')}, {counted(summary['n_features'], 'feature')}"
    )
    body = _clusters(summary) if mixed else _components(summary)
    figures = []
    kind = ModelKind(summary["model"])
    if not mixed and kind.probabilistic:
        figures.append(f"{'' if kind.isotropic else 'mean '}noise variance {summary['noise_variance']:.7g}")
    if math.isfinite(summary["log_likelihood"]) and (kind.probabilistic or summary["missing_fraction"]):
        figures.append(f"log-likelihood {summary['log_likelihood']:.8g} per sample")
    return "\n".join(filter(None, [title, body, ", ".join(figures), _outcome(summary)]))


def _components(summary: Mapping[str, Any]) -> str:
    variances, ratios, residuals = (
        summary[name] for name in ("explained_variance", "explained_variance_ratio", "residuals")
    )
    columns = {
        "component": range(1, len(variances) + 1),
        "eigenvalue": [f"{value:.7g}" for value in variances],
        "explained": [f"{ratio:.2%}" for ratio in ratios],
        "cumulative": [f"{ratio:.2%}" for ratio in itertools.accumulate(ratios)],
    }
    if summary.get("rotated_variance") is not None:
        columns["rotated variance"] = [f"{value:.7g}" for value in summary["rotated_variance"]]
    if residuals is not None:
        columns["residual"] = [f"{residual:.1e}" for residual in residuals]
    return table(list(columns), zip(*columns.values(), strict=True)) if variances else ""


def _clusters(summary: Mapping[str, Any]) -> str:
    clusters, classes = summary["n_clusters"], summary["classes"]
    columns: dict[str, Any] = {"cluster": range(clusters)}
    if classes is not None:
        columns["class"] = [classes[cluster * len(classes) // clusters] for cluster in range(clusters)]
    columns["weight"] = [f"{weight:.4f}" for weight in summary["weights"]]
    columns["noise"] = [f"{noise:.4g}" for noise in summary["noise_variance"]]
    columns["explained"] = [f"{sum(ratios):.2%}" for ratios in summary["explained_variance_ratio"]]
    columns["eigenvalues"] = [
        " ".join(f"{value:.4g}" for value in values[:6]) + " ..." * (len(values) > 6)
        for values in summary["explained_variance"]
    ]
    return table(list(columns), zip(*columns.values(), strict=True), left=[len(columns) - 1])


def _outcome(summary: Mapping[str, Any]) -> str:
    passes = f"{summary['passes']:.3g} pass{'es' * (summary['passes'] != 1)} ({summary['solver']})"
    if summary["approximate"]:
        return f"approximate, after {passes}"
    return (
        f"{'converged' if summary['converged'] else 'NOT converged'} after {passes}, residual {summary['residual']:.1e}"
    )


def plan_text(plan: Mapping[str, Any]) -> str:
    width = f", {plan['basis_width']} vectors" * bool(plan["basis_width"])
    blocks = (
        f"{counted(plan['blocks'], 'block')} of {counted(plan['block'], 'column' if plan['by_columns'] else 'row')}"
    )
    return (
        f"solver {plan['solver']} ({plan['precision']}{width}), {blocks}, {counted(plan['threads'], 'thread')}; "
        f"peak memory {format_bytes(plan['peak_memory'])}, "
        f"or {format_bytes(plan['peak_memory_with_gaps'])} if there are gaps."
    )


def arrays_text(arrays: Sequence[Mapping[str, Any]]) -> str:
    def sizes(values: Sequence[int] | None) -> str:
        return " x ".join(map(str, values)) if values else "-"

    rows = (
        (
            *(array["name"], sizes(array["shape"]), array["dtype"] or "-", sizes(array["chunks"])),
            *(array["compression"] or "-", array["convention"] or "-", array["problem"] or ""),
        )
        for array in arrays
    )
    return table(("array", "shape", "type", "chunks", "compression", "convention", ""), rows, left=range(7))
