"""What a notebook shows for a model. This needs no plotting library, and takes its colours from the notebook."""

from collections.abc import Iterable
from html import escape

from emstream.plots.facts import Table, cluster_table, key_figures, kind_of, notices, outcome, variance_table
from emstream.plots.subjects import as_model

_ROWS = 10


def model_html(model: object) -> str:
    """A small HTML fragment: the model's sizes, how its fit ended, and its leading components or its clusters."""
    fitted = as_model(model)
    figures = " · ".join(f"{name} <b>{escape(value)}</b>" for name, value in key_figures(fitted).items())
    lines = [f"<b>{escape(kind_of(fitted))}</b>", figures, escape(outcome(fitted))]
    remarks = (f"<small>{escape(notice)}</small>" for notice in notices(fitted))
    if fitted.is_mixture:
        table = _table(cluster_table(fitted), fitted.weights.tolist())
    else:
        table = _table(variance_table(fitted), fitted.explained_variance_ratio[0].tolist())
    return f'<div class="emstream-model">{"".join(f"<div>{line}</div>" for line in (*lines, table, *remarks))}</div>'


def _table(table: Table, shares: list[float]) -> str:
    if not table.rows:
        return ""
    header = _cells("th", table.header)
    rows = (
        f"<tr>{_cells('td', row)}<td>{_bar(share / (max(shares) or 1))}</td></tr>"
        for row, share in zip(table.rows[:_ROWS], shares, strict=False)
    )
    more = f"<small>and {len(table.rows) - _ROWS:,} more</small>" * (len(table.rows) > _ROWS)
    return f"<table><thead><tr>{header}<th></th></tr></thead><tbody>{''.join(rows)}</tbody></table>{more}"


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "".join(f'<{tag} style="padding:.2em .7em;text-align:right">{escape(text)}</{tag}>' for text in texts)


def _bar(length: float) -> str:
    return f'<div style="width:{8 * length:.2f}em;height:.7em;background:#3b7dbf"></div>'
