"""Every input. Files are cached by name and rows, so a recipe that changes needs a new name."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py

from benchmarks.inputs import patches, planted, stores
from benchmarks.inputs.folder import Recipe
from benchmarks.inputs.spectra import Spectrum, sparse_spectrum

GROWTH = 0.05


def _planted_spectrum(path: Path) -> Spectrum:
    with h5py.File(path) as file:
        return planted.low_rank_spectrum(*file[stores.DATASET].shape)


HEADLINE = Recipe("patches", 2**17, 2**12, patches.patches)
EIGHTH = replace(HEADLINE, rows=HEADLINE.rows // 8)
GROWN = Recipe("grown", round(HEADLINE.rows * (1 + GROWTH)), 2**12, partial(patches.grown_patches, growth=GROWTH))

GZIP = replace(HEADLINE, name="gzip", write=stores.gzip_hdf5, original=HEADLINE)
ZSTD = replace(HEADLINE, name="zstd", write=stores.zstd_zarr, suffix=".zarr", original=HEADLINE)

GAPS_20 = replace(HEADLINE, name="gaps20", blocks=partial(patches.scattered_gaps, share=0.2), original=HEADLINE)
GAPS_70 = replace(GAPS_20, name="gaps70", blocks=partial(patches.scattered_gaps, share=0.7))
HOLES = replace(GAPS_20, name="holes", blocks=partial(patches.square_holes, side=29))
EIGHTH_GAPS_20 = replace(GAPS_20, rows=EIGHTH.rows, original=EIGHTH)

TALL = Recipe("tall", 10**7, 8 * 8, partial(patches.patches, shape=(8, 8)))
BYTES = Recipe("bytes", 60_000, 28 * 28, partial(patches.byte_patches, shape=(28, 28)))
WIDE = Recipe("wide", 500, 288 * 384, partial(patches.patches, shape=(288, 384)))

CELLS = Recipe(
    "cells",
    200_000,
    20_000,
    partial(planted.cell_types, genes=20_000),
    write=stores.csr_h5ad,
    suffix=".h5ad",
    spectrum=partial(sparse_spectrum, k=50),
)
PLANTED = Recipe("planted", 2**21, 2**12, partial(planted.low_rank, features=2**12), spectrum=_planted_spectrum)
