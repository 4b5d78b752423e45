"""The table of options as click's, and the few options that only commands have. Each is None unless it is given."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import click

from emstream.errors import InputError
from emstream.options import OPTIONS, FitOptions, Option, ReadOptions, Resources, options_in
from emstream.options.values import FLAG
from emstream_cli.help import SectionOption

Decorator: TypeAlias = Callable[[Callable[..., Any]], Callable[..., Any]]

PATH = click.Path(readable=False)  # for completion only: the library says what is wrong with a path


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def option(section: str, names: str, kind: Any, text: str, **settings: Any) -> Decorator:
    """An option of a single command. `names` ends in the metavar, unless `kind` is bool or a tuple of choices."""
    words = names.split()
    if kind is bool:
        settings |= {"is_flag": True, "default": None}
    elif isinstance(kind, tuple):
        settings |= {"type": click.Choice(kind)}
    else:
        settings |= {"type": kind, "metavar": words.pop()}
    return click.option(*words, cls=SectionOption, section=section, help=text, **settings)


def flags_of(declared: Option) -> list[str]:
    """As click and the reference write them."""
    if declared.negatable:
        return [f"{declared.flag}/--no-{declared.flag.removeprefix('--')}"]
    return list(declared.flags or [declared.flag])


def shown_default(declared: Option) -> str:
    """Empty where there is none worth showing."""
    if declared.default is None or declared.default is False:
        return ""
    if declared.default is True:
        return "on"
    return f"{declared.default:g}" if isinstance(declared.default, float) else str(declared.default)


def _from_table(declared: Option) -> Decorator:
    value, names = declared.value, " ".join([*flags_of(declared), declared.name])
    text = declared.help + (" Repeatable." if value.repeatable else "")
    text += f"  [{default}]" if (default := shown_default(declared)) else ""
    if value is FLAG or value.choices:
        return option(declared.section, names, value.choices or bool, text)
    if value.parse in (int, float):
        return option(declared.section, f"{names} {declared.metavar}", value.parse, text)

    def parsed(ctx: click.Context, parameter: click.Parameter, written: str | tuple[str, ...] | None) -> Any:
        if written is None or written == ():
            return None
        try:
            return value.parse(list(written) if value.repeatable else written)
        except InputError as error:
            raise click.BadParameter(str(error)) from None

    kind = PATH if value.is_path else str
    return option(
        declared.section, f"{names} {declared.metavar}", kind, text, multiple=value.repeatable, callback=parsed
    )


def from_table(*names: str) -> Decorator:
    """These options of the table."""
    return together(*(_from_table(OPTIONS[name]) for name in names))


def _all_of(record: type, but: Iterable[str] = ()) -> Decorator:
    usable = (each.name for each in options_in(record) if each.value.job_type is not None)
    return from_table(*(name for name in usable if name not in but))


def output_option(metavar: str, text: str) -> Decorator:
    return option("Options", f"-o --output {metavar}", PATH, text, required=True)


data_argument = click.argument("data", nargs=-1, required=True, type=PATH)
model_argument = click.argument("model_path", metavar="MODEL", type=PATH)

_CHECKPOINTS = ("checkpoint", "checkpoint_every")
checkpoint_options = from_table(*_CHECKPOINTS)
fit_options = together(_all_of(FitOptions), checkpoint_options)
model_options = _all_of(FitOptions, but=("k", "clusters"))  # for a command that takes ranges of those
read_options = _all_of(ReadOptions)
resource_options = _all_of(Resources, but=_CHECKPOINTS)
console_options = together(
    option("Output", "--json", bool, "Print the result as one JSON object."),
    option("Output", "-q --quiet", bool, "No progress and no notices."),
    option("Output", "-v --verbose", bool, "Also the plan, and the time and memory taken."),
)
overwrite_option = option("Output", "--overwrite", bool, "Replace an output that emstream did not write.")
pass_options = together(read_options, resource_options, console_options)  # of any command that reads data
