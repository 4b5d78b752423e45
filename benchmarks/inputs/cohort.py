"""A simulated cohort as PLINK files, and its principal components by the dense formula."""

from pathlib import Path

import numpy as np
from scipy.sparse.linalg import eigsh

from benchmarks.inputs.spectra import Spectrum
from benchmarks.inputs.stores import Array, Blocks

BED = "cohort.bed"  # in the recipe's folder, beside its .bim and .fam

_POPULATIONS = 12
_MISSING = 0.01
_VARIANTS_AT_ONCE = 2000
_HEADER = bytes([0x6C, 0x1B, 0x01])
_CODES = np.array([3, 2, 0, 1], np.uint8)  # of 0, 1 and 2 copies of the first allele, and of a missing call
_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)


def calls(individuals: int, variants: int) -> Blocks:
    """Variants by individuals, with 3 for a missing call. Populations drift as in Balding and Nichols's model."""
    rng = np.random.default_rng(5)
    population = rng.integers(_POPULATIONS, size=individuals)
    drift = np.geomspace(0.1, 0.005, _POPULATIONS)  # F_ST
    for start in range(0, variants, _VARIANTS_AT_ONCE):
        ancestral = rng.uniform(0.05, 0.95, (min(_VARIANTS_AT_ONCE, variants - start), 1))
        by_population = rng.beta(ancestral * (1 / drift - 1), (1 - ancestral) * (1 / drift - 1))
        frequency = by_population.astype(np.float32)[:, population]
        draws = rng.random(frequency.shape, np.float32)
        copies = (draws < frequency**2).astype(np.uint8) + (draws < frequency * (2 - frequency))
        copies[rng.random(copies.shape, np.float32) < _MISSING] = 3
        yield copies


def plink_files(folder: Path, individuals: int, blocks: Blocks) -> None:
    folder.mkdir()
    path, variants = folder / BED, 0
    with path.open("wb") as bed:
        bed.write(_HEADER)
        for block in blocks:
            codes = np.pad(_CODES[block], ((0, 0), (0, -individuals % 4))).reshape(len(block), -1, 4)
            bed.write(np.bitwise_or.reduce(codes << _SHIFTS, axis=2).tobytes())
            variants += len(block)
    path.with_suffix(".bim").write_text("".join(f"1\trs{j}\t0\t{j + 1}\tA\tG\n" for j in range(variants)))
    path.with_suffix(".fam").write_text("".join(f"f{i}\ti{i}\t0\t0\t0\t-9\n" for i in range(individuals)))


def spectrum(folder: Path, k: int) -> Spectrum:
    """Of z = (g - 2f) / sqrt(2f (1 - f)), with zero for a missing call."""
    individuals = len((folder / BED).with_suffix(".fam").read_text().splitlines())
    gram = np.zeros((individuals, individuals))
    for block in _scaled(folder / BED, individuals):
        gram += block.T @ block
    values, vectors = eigsh(gram / (individuals - 1), k, tol=1e-10, v0=np.arange(individuals) + 1.0)
    axes = np.vstack([block @ vectors for block in _scaled(folder / BED, individuals)]).T[::-1]
    return Spectrum(values[::-1], axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _scaled(path: Path, individuals: int) -> Blocks:
    packed = np.fromfile(path, np.uint8, offset=len(_HEADER)).reshape(-1, (individuals + 3) // 4)
    for start in range(0, len(packed), _VARIANTS_AT_ONCE):
        codes = packed[start : start + _VARIANTS_AT_ONCE, :, None] >> _SHIFTS & 3
        dosages: Array = np.array([2, np.nan, 1, 0])[codes.reshape(len(codes), -1)[:, :individuals]]
        mean = np.nanmean(dosages, axis=1, keepdims=True)
        deviation = np.sqrt(mean * (1 - mean / 2))
        yield np.nan_to_num((dosages - mean) / np.where(deviation > 0, deviation, 1)).astype(np.float32)
