"""Which of a model's columns one picture shows. Several variables side by side each have a grid of their own."""

from emstream.errors import InputError
from emstream.models.model import Model
from emstream.sources.layout import Variable
from emstream.text import listed


def drawn_apart(model: Model) -> tuple[Variable, ...]:
    """The model's variables; or one without a name for all columns, if they have one grid or all have names."""
    features = model.features
    if features.variables and features.axes[0].labels is None:
        return features.variables
    return (Variable("", features, slice(0, features.size)),)


def variable_named(model: Model, name: str | None) -> Variable:
    if not name:
        return drawn_apart(model)[0]
    for variable in model.features.variables:
        if variable.name == name:
            return variable
    names = listed(repr(variable.name) for variable in model.features.variables)
    advice = f"The model has {names}." if model.features.variables else "The model has only one, so leave that out."
    raise InputError(f"There is no variable {name!r}. {advice}")


def prepared_units(model: Model, variable: Variable) -> str:
    """Of the fitted values; empty if they are unknown, or a step such as a logarithm lost them."""
    return str(model.preparation.attributes_of(variable.attrs).get("units", ""))
