"""The table of options as the parameters of estimators and functions, in their signatures and their docstrings."""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from emstream.estimators.docstrings import filled_in
from emstream.options import OPTIONS, FitOptions, ModelKind, Option, ReadOptions, Resources, options_in

_Class = TypeVar("_Class", bound=type)
_Function = TypeVar("_Function", bound=Callable[..., Any])


def estimator_options(kinds: Iterable[ModelKind]) -> list[Option]:
    """The options that a constructor takes, if its estimator can be a model of these kinds."""
    kinds = list(kinds)
    return [
        each
        for each in (*options_in(FitOptions), *options_in(Resources), OPTIONS["cache"], OPTIONS["storage_options"])
        if not each.argument and (each.applies_to is None or any(map(each.applies_to, kinds)))
        if each.name != "model"
    ]


def with_parameters(cls: _Class) -> _Class:
    """Makes a base class of estimators a dataclass, whose fields are parameters."""
    dataclasses.dataclass(cls, eq=False, repr=False)
    return cls


def with_options(*kinds: ModelKind) -> Callable[[_Class], _Class]:
    """Makes an estimator a dataclass, with a keyword-only field for each option that it does not declare itself."""

    def decorate(cls: _Class) -> _Class:
        declared = {*inspect.get_annotations(cls), *getattr(cls, "__dataclass_fields__", ())}
        options = [each for each in estimator_options(kinds) if each.parameter not in declared]
        cls.__annotations__ = inspect.get_annotations(cls) | {each.parameter: _annotation(each) for each in options}
        for each in options:
            setattr(cls, each.parameter, dataclasses.field(default=each.default, repr=not each.secret))
        cls.__doc__ = _documented(cls.__doc__, options)
        dataclasses.dataclass(cls, eq=False, repr=False, kw_only=True)
        return cls

    return decorate


def with_reading_options(function: _Function) -> _Function:
    """Spells out a function's `**reading` as the options that it does not declare itself."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    options = [each for each in options_in(ReadOptions) if each.parameter not in signature.parameters]
    added = [
        inspect.Parameter(
            each.parameter, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=_annotation(each)
        )
        for each in options
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *added])
    function.__doc__ = _documented(function.__doc__, options)
    return function


def _annotation(option: Option) -> Any:
    fields = (field for record in (FitOptions, ReadOptions, Resources) for field in dataclasses.fields(record))
    return next(field.type for field in fields if field.name == option.name)


def _documented(docstring: str | None, options: Iterable[Option]) -> str:
    return filled_in(docstring, {"options": "\n".join(map(_entry, options))})


def _entry(option: Option) -> str:
    default = "optional" if option.default is None else f"default={option.default!r}"
    description = textwrap.fill(option.help, 100, initial_indent="    ", subsequent_indent="    ")
    return f"{option.parameter} : {option.value.python_type}, {default}\n{description}"
