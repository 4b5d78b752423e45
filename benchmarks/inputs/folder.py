"""The data folder: makes each file and reference once, at a given scale."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import click

from benchmarks.inputs.spectra import Spectrum, dense_spectrum
from benchmarks.inputs.stores import Blocks, contiguous_hdf5

REFERENCE_PAIRS = 100
FEWEST_ROWS = 320  # at any scale, so that every k and batch size still fits


@dataclass(frozen=True)
class Recipe:
    name: str
    rows: int  # at scale 1
    features: int
    blocks: Callable[[int], Blocks]  # given the rows wanted
    write: Callable[[Path, int, Blocks], None] = contiguous_hdf5
    suffix: str = ".h5"
    spectrum: Callable[[Path], Spectrum] = lambda path: dense_spectrum(path, REFERENCE_PAIRS)
    original: "Recipe | None" = None  # the same numbers, plainly stored and without gaps, whose reference serves


@dataclass(frozen=True)
class Data:
    paths: tuple[Path, ...]  # joined along the rows
    rows: int
    features: int
    reference: Spectrum

    @property
    def path(self) -> Path:
        (only,) = self.paths
        return only

    @property
    def shape(self) -> str:
        return f"{self.rows:,} x {self.features:,}"

    def repeated(self, times: int) -> "Data":
        """The file named several times over: more rows, with the same spectrum and no more disk or page cache."""
        divisors = times * (self.rows - 1) / (times * self.rows - 1)
        reference = replace(self.reference, values=self.reference.values * divisors)
        return Data(self.paths * times, self.rows * times, self.features, reference)


@dataclass(frozen=True)
class Folder:
    root: Path
    scale: float = 1.0

    def rows(self, recipe: Recipe) -> int:
        return max(round(recipe.rows * self.scale), FEWEST_ROWS)

    def provide(self, recipe: Recipe) -> Data:
        return Data((self._file(recipe),), self.rows(recipe), recipe.features, self._reference(recipe))

    def discard(self, recipe: Recipe) -> None:
        _remove(self._path(recipe, recipe.suffix))

    def _path(self, recipe: Recipe, suffix: str) -> Path:
        return self.root / f"{recipe.name}-{self.rows(recipe)}{suffix}"

    def _file(self, recipe: Recipe) -> Path:
        rows = self.rows(recipe)
        return _made(self._path(recipe, recipe.suffix), lambda path: recipe.write(path, rows, recipe.blocks(rows)))

    def _reference(self, recipe: Recipe) -> Spectrum:
        original = recipe.original or recipe
        path = self._path(original, ".reference.h5")
        return Spectrum.load(_made(path, lambda draft: original.spectrum(self._file(original)).save(draft)))


def _made(path: Path, make: Callable[[Path], None]) -> Path:
    """Makes what is absent under another name first, so that an interrupted run leaves no half-made input."""
    if not path.exists():
        click.echo(f"making {path}", err=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f"partial-{path.name}")
        try:
            _remove(draft)
            make(draft)
            draft.rename(path)
        finally:
            _remove(draft)
    return path


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
