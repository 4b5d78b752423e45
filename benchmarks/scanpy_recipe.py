"""scanpy's usual recipe, in RAM, from counts to a file of scores.

python -m benchmarks.scanpy_recipe DATA MODEL
"""

import sys
from pathlib import Path

from benchmarks.inputs.spectra import Spectrum

K, TOP_GENES, CLIP = 50, 2000, 10


def recipe(path: Path, scores: str | None = None) -> Spectrum:
    """The components are given over all genes."""
    import numpy as np
    import scanpy as sc

    cells = sc.read_h5ad(path)
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    sc.pp.highly_variable_genes(cells, flavor="seurat", n_top_genes=TOP_GENES)
    kept = cells.var["highly_variable"].to_numpy()
    cells = cells[:, kept].copy()
    sc.pp.scale(cells, max_value=CLIP)
    sc.pp.pca(cells, n_comps=K)
    components = np.zeros((K, len(kept)))
    components[:, kept] = cells.varm["PCs"].T
    if scores is not None:
        del cells.X
        cells.write_h5ad(scores)
    return Spectrum(cells.uns["pca"]["variance"].astype(np.float64), components)


if __name__ == "__main__":
    recipe(Path(sys.argv[1]), "scores.h5ad").save(Path(sys.argv[2]))
    print("{}")
