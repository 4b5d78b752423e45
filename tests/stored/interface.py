"""The public names, signatures and flags. `python -m tests.stored.interface NAME.json` pins those of a release."""

import inspect
import json
import sys
from pathlib import Path

import click

import emstream
from emstream import plots
from emstream.jobs.schema import KEYS
from emstream_cli.main import emstream as root


def parameters_of(function):
    """Each parameter's position, or None if it is keyword-only, and its default."""
    return {
        each.name: {
            "position": place if each.kind is each.POSITIONAL_OR_KEYWORD else None,
            "default": "required" if each.default is each.empty else repr(each.default),
        }
        for place, each in enumerate(inspect.signature(function).parameters.values())
    }


def python_names():
    found = {}
    for module in (emstream, plots):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, BaseException):
                found[path] = {f"is a {base.__name__}": {} for base in value.__mro__}
                continue
            found[path] = parameters_of(value)
            for member, item in inspect.getmembers(value) if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    found[f"{path}.{member}"] = parameters_of(item) if inspect.isfunction(item) else {}
    return found


def commands():
    context, found = click.Context(root), {}
    for name in root.list_commands(context):
        options = [each for each in root.get_command(context, name).params if isinstance(each, click.Option)]
        found[f"emstream {name}"] = {
            f"{flag} {choice}".strip(): {"takes a value": not option.is_flag, "required": option.required}
            for option in options
            for flag in (*option.opts, *option.secondary_opts)
            for choice in getattr(option.type, "choices", [""])
        }
    return found


def interface():
    return python_names() | commands() | {"job keys": {key: {} for key in sorted(KEYS)}}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(members)}" for name, members in interface().items())
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
