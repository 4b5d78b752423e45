"""The benchmark command."""

import pkgutil
import signal
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import click
from pydantic import TypeAdapter

from benchmarks import machine, tables
from benchmarks.harness import Bench
from benchmarks.inputs.folder import Folder
from benchmarks.results import Result

# A suite is a module with RECIPES (its data), LIBRARIES (its peers' packages) and run(bench).
_HERE = Path(__file__).parent
_MODULES = [module.name for module in pkgutil.iter_modules([str(_HERE / "suites")])]
_MODULES.sort(key=lambda name: name == "beyond_ram")  # last, because it empties the page cache
SUITES = {name.replace("_", "-"): f"benchmarks.suites.{name}" for name in _MODULES}

_PAGE = _HERE.parent / "docs" / "benchmarks.md"
_RESULT = TypeAdapter(Result)
_FOLDER = click.Path(file_okay=False, resolve_path=True, path_type=Path)


@click.command(epilog=f"Suites: {', '.join(SUITES)}.")
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)), metavar="[SUITE]...")
@click.option("--data", type=_FOLDER, default=_HERE / "data", help="Where data and results are kept.")
@click.option("--scale", type=click.FloatRange(0, min_open=True), default=1.0, help="Multiplies the rows.")
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True, help="Runs of each quick command.")
@click.option("--prepare", is_flag=True, help="Only make the data and its references.")
@click.option("--write", is_flag=True, help="Put the kept results into docs/benchmarks.md; runs only suites named.")
def main(suites: Sequence[str], data: Path, scale: float, repeats: int, prepare: bool, write: bool) -> None:
    """Runs emstream and its peers on two cores, and prints time, memory, passes and error. Default: every suite."""
    if write and (scale != 1 or prepare):
        raise click.UsageError("--write publishes full-size results. Drop --scale and --prepare.")
    folder, names = Folder(data, scale), suites if suites or write else list(SUITES)
    if names:
        machine.compile_bytecode()
    if prepare:
        _prepare(names, folder)
        return
    machine.keep_to_two_cores()
    failed = [name for name in names if _run(name, folder, repeats).failed]
    if write:
        _write_page(folder)
    if failed:
        raise click.ClickException(f"Something failed in: {', '.join(failed)}.")


def _prepare(names: Sequence[str], folder: Folder) -> None:
    for name in names:
        for recipe in import_module(SUITES[name]).RECIPES:
            folder.provide(recipe)


def _run(name: str, folder: Folder, repeats: int) -> Result:
    """Whatever was measured before a failure is still printed and kept."""
    result, path = Result(setting=""), _result_path(name, folder)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        suite = import_module(SUITES[name])
        result.setting = machine.setting(suite.LIBRARIES)
        with TemporaryDirectory(dir=folder.root) as scratch:
            suite.run(Bench(folder, Path(scratch), repeats, result))
    except Exception as error:
        traceback.print_exc()
        result.failure = f"{type(error).__name__}: {error}"
    path.write_bytes(_RESULT.dump_json(result, indent=1))
    click.echo(f"\n## {name}\n\n{tables.markdown(result)}\n")
    return result


def _result_path(name: str, folder: Folder) -> Path:
    return folder.root / "results" / f"{name}-{folder.scale:g}.json"


def _write_page(folder: Folder) -> None:
    kept = {name: path for name in SUITES if (path := _result_path(name, folder)).exists()}
    if not kept:
        raise click.ClickException(f"{folder.root} holds no full-size results. Run a suite first.")
    page = _PAGE.read_text(encoding="utf-8")
    for name, path in kept.items():
        page = tables.with_section(page, name, _RESULT.validate_json(path.read_bytes()))
    _PAGE.write_text(page, encoding="utf-8")
    click.echo(f"Wrote {', '.join(kept)} to {_PAGE}", err=True)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that temporary data is deleted
    main(prog_name="python -m benchmarks")
