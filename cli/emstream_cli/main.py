"""The entry point: the list of commands, and the way from any failure to a sentence and an exit status."""

import difflib
import gc
import importlib
import io
import os
import sys
import traceback
from collections.abc import Sequence

import click

from emstream.errors import EmstreamError, Interrupted
from emstream.redaction import guarding_secrets, remember
from emstream.version import VERSION
from emstream_cli.console import complain, settle_streams
from emstream_cli.help import write_examples

# Section of the help, then each command's name and module.
_COMMANDS = {
    "Fit": {"fit": "fitting", "update": "fitting", "select": "selecting", "run": "run"},
    "Apply a model": dict.fromkeys(("transform", "reconstruct", "impute", "score", "predict", "sample"), "applying"),
    "Look": {"inspect": "looking", "check": "looking", "compare": "looking", "report": "report", "demo": "looking"},
}
_MODULES = {name: module for section in _COMMANDS.values() for name, module in section.items()}
_EXAMPLES = """
emstream demo
emstream fit frames.h5 -k 10 -o model.h5
emstream transform model.h5 frames.h5 -o scores.zarr
emstream fit --help
"""
_COMPLETION = 'Shell completion: eval "$(_EMSTREAM_COMPLETE=bash_source emstream)"; zsh and fish likewise.'


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _MODULES:
            command: click.Command = getattr(
                importlib.import_module(f"emstream_cli.commands.{_MODULES[cmd_name]}"), cmd_name
            )
            return command
        if not ctx.resilient_parsing and (close := difflib.get_close_matches(cmd_name, _MODULES, 1)):
            ctx.fail(f"No such command {cmd_name!r}. Did you mean {close[0]!r}?")
        return None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in _COMMANDS.items():
            commands = {name: command for name in names if (command := self.get_command(ctx, name))}
            with formatter.section(title):
                formatter.write_dl([(f"{name:11}", each.get_short_help_str(100)) for name, each in commands.items()])

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        write_examples(_EXAMPLES, formatter)
        formatter.write_paragraph()
        formatter.write_text(_COMPLETION)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(VERSION, "-V", "--version", prog_name="emstream", message="%(prog)s %(version)s")
def emstream() -> None:
    """PCA, probabilistic PCA, factor analysis and their mixtures, for arrays too large for memory."""


def invoke(arguments: Sequence[str]) -> int:
    """Runs a command line and gives its exit status."""
    with guarding_secrets():
        remember(list(arguments))
        return _exit_status_of(arguments)


def _exit_status_of(arguments: Sequence[str]) -> int:
    try:
        return int(emstream.main(list(arguments), "emstream", standalone_mode=False) or 0)
    except click.ClickException as error:
        usage = io.StringIO()
        error.show(usage)
        complain(usage.getvalue().rstrip(), prefix="")
        return error.exit_code
    except click.Abort as abort:  # click's wrapping of any KeyboardInterrupt
        interrupt = abort.__cause__ if isinstance(abort.__cause__, Interrupted) else Interrupted(2)
        complain(str(interrupt), prefix="")
        return interrupt.exit_status
    except EmstreamError as error:
        complain(str(error))
        return error.exit_status
    except Exception as error:
        if "--verbose" in arguments or "-v" in arguments:
            complain(traceback.format_exc().rstrip(), prefix="")
        complain(_explained(error))
        return 1


def _explained(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return (
            "The memory ran out. Give --memory a size that this process may really use, and the plan will keep to it."
        )
    if isinstance(error, OSError):
        return f"{error}. Check the disk, the path and its permissions, and run again."
    return f"Unexpected {type(error).__name__}: {error}. Please report it, with the output of --verbose."


def main() -> None:
    # The parallelism is ours. Saying so before NumPy loads also spares BLAS the start of its own threads.
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"))
    with settle_streams():
        status = invoke(sys.argv[1:])
    gc.freeze()  # collecting at exit takes a third of a second once Dask is loaded
    sys.exit(status)
