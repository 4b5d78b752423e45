"""What the workflows that go on from a fitted model take over from it."""

from dataclasses import replace
from typing import Any

from emstream.errors import InputError
from emstream.models.model import Model
from emstream.options import FitOptions, named
from emstream.preparation.regression import Regression
from emstream.workflows.shared.provenance import saved_option


def options_of(model: Model, sample_weight: Any = None, labels: Any = None) -> FitOptions:
    """What would fit such a model to other rows."""
    if (labels is None) != (model.classes is None):
        raise InputError(
            f"The model is a classifier, so it needs each row's class. Add {named('labels')}."
            if labels is None
            else f"The model has no classes, so labels mean nothing to it. Drop {named('labels')}."
        )
    preparation, seed = model.preparation, saved_option(model, "seed")
    return FitOptions(
        k=model.n_components,
        model=model.kind,
        clusters=model.n_clusters // (1 if model.classes is None else len(model.classes)),
        missing=_treatment_of_gaps(model),
        missing_value=preparation.setting("missing_value"),
        standardize=model.scale is not None and preparation.scale is None,
        center=model.center,
        log1p=bool(preparation.setting("log1p")),
        normalize_total=preparation.setting("normalize_total"),
        sample_weight=sample_weight,
        feature_weight=model.feature_weight,
        feature_mask=preparation.feature_mask,
        labels=labels,
        noise=model.noise,
        rotation=model.rotation,
        seed=seed if type(seed) is int and seed >= 0 else 0,
    )


def _treatment_of_gaps(model: Model) -> str:
    """A model that was left to choose may need a prior for its next rows. One that fills gaps has a step for that."""
    if model.missing in ("error", "bayes"):
        return model.missing
    return "auto" if model.missing == "likelihood" and saved_option(model, "missing") == "auto" else "likelihood"


def require_continuable(model: Model) -> None:
    """A trend in the row number would start again from zero in the new rows."""
    steps = (step for step in model.preparation.steps if isinstance(step, Regression))
    if any(each.is_trend and each.name == "row" for step in steps for each in step.covariates):
        raise InputError(
            f"The model's {named('detrend')} runs along the row number, which does not say where new rows lie in time. "
            f"Fit all rows at once, or give the data times, or give them as a covariate with {named('regress_out')}."
        )


def continuing(model: Model, earlier: Model) -> Model:
    """The features' labels, and how files were read, outlast a batch that came without them."""
    reading = dict(model.provenance.get("reading") or earlier.reading)
    if "conventions" in earlier.reading:
        reading.setdefault("conventions", earlier.reading["conventions"])
    return replace(model, features=earlier.features, provenance={**model.provenance, "reading": reading})
