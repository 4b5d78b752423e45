"""Testing a saved model against data."""

from dataclasses import dataclass, replace
from typing import Any

from emstream.errors import InputError
from emstream.models.model import Model
from emstream.options import named
from emstream.workflows.shared.companions import gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.earlier_fit import options_of
from emstream.workflows.shared.measure import measure
from emstream.workflows.shared.posing import pose_problem
from emstream.workflows.shared.provenance import GIVEN_IN_MEMORY, saved_option
from emstream.workflows.shared.reading import in_row_order, opened, unchanged


@dataclass(frozen=True)
class Check:
    """PCA's residual on complete data is the largest |S v - lambda v| / lambda; any other is one EM step's change."""

    residual: float
    residuals: list[float] | None  # of each pair
    log_likelihood: float  # mean per sample
    saved_residual: float
    saved_log_likelihood: float
    approximate: bool
    n_samples: int
    passes: float


def check(model: Model, data: object, context: Context, sample_weight: Any = None, labels: Any = None) -> Check:
    """Weights and labels that the fit found by name are looked up again, unless others are given."""
    sample_weight = _as_saved(model, "sample_weight", context) if sample_weight is None else sample_weight
    labels = _as_saved(model, "labels", context) if labels is None else labels
    options = replace(options_of(model, sample_weight, labels), feature_mask=None, solver="accelerated")
    options = replace(options, missing=model.missing if model.missing in ("least-squares", "bayes") else "likelihood")
    with opened(data, context, model) as source, context.running() as (context, executor), unchanged(source):
        inputs = gather(source, options, context.read, model)
        inputs = replace(inputs, dataset=replace(inputs.dataset, full_width=True))
        problem = pose_problem(inputs, options, executor.budget, lenient=True)
        with in_row_order(source, executor, context) as in_order:
            found, passes = measure(model, replace(inputs.dataset, source=in_order), problem, context)
    report, residuals = model.report, None if found.residuals is None else found.residuals.tolist()
    saved = (report.residual, report.log_likelihood, report.approximate)
    return Check(found.residual, residuals, found.log_likelihood, *saved, source.shape[0], passes)


def _as_saved(model: Model, name: str, context: Context) -> str | None:
    """Never a URL: a model file must not decide what is fetched."""
    saved, flag = saved_option(model, name), named(name)
    if not isinstance(saved, str):
        return None
    if saved != GIVEN_IN_MEMORY and "://" not in saved and "::" not in saved:
        context.say(f"Using the fit's {flag} {saved}.")
        return saved
    if name == "labels":
        raise InputError(f"The model is a classifier, so it needs each row's class. Add {named('labels')}.")
    context.say(f"The fit had weights that the model does not hold. Every row counts once; {flag} changes that.")
    return None
