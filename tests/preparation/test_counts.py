"""The steps for cells, genotypes and spectra, against scanpy and the dense formulas."""

import warnings

import numpy as np
import pytest
from scipy import sparse

import emstream
from emstream import PCA, InputError
from tests.preparation.fields import eigenvalues

RECIPE = {"normalize_total": "median", "log1p": True, "standardize": True}


def cells(n=300, p=200):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(-1.5, 1.2, p) + rng.normal(size=(n, 3)) @ rng.normal(0, 0.4, (3, p)))
    rates[:, 0], rates[:, 1] = 400, 0  # one gene's few zeros lie beyond the clip, and one is never expressed
    counts = rng.poisson(rates).astype(np.float64)
    counts[5, 0] = 0
    return counts


def by_scanpy(counts, top, clip):
    with warnings.catch_warnings(action="ignore"):
        import anndata
        import scanpy as sc

        data = anndata.AnnData(sparse.csr_matrix(counts, dtype=np.float64))
        sc.pp.normalize_total(data)
        sc.pp.log1p(data)
        kept = np.ones(data.n_vars, bool)
        if top:
            kept = sc.pp.highly_variable_genes(data, flavor="seurat", n_top_genes=top, inplace=False).highly_variable
        data = data[:, np.asarray(kept)].copy()
        sc.pp.scale(data, max_value=clip)
    return np.asarray(kept), np.asarray(data.X)


def assert_equals_scanpy(fitted, data, counts, top, clip):
    kept, scaled = by_scanpy(counts, top, clip)
    np.testing.assert_array_equal(np.isfinite(fitted.mean_), kept)
    np.testing.assert_allclose(fitted.explained_variance_, eigenvalues(scaled, 5), rtol=1e-6)
    wanted = (scaled - scaled.mean(axis=0)) @ fitted.components_[:, kept].T
    np.testing.assert_allclose(fitted.transform(data), wanted, atol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("top", [None, 60])
def test_the_single_cell_recipe_is_scanpys(tmp_path, form, top):
    counts = cells()
    PCA(5, **RECIPE, top_variable=top, clip=4, tol=1e-8).fit(form(counts)).save(tmp_path / "model.h5")
    assert_equals_scanpy(emstream.load(tmp_path / "model.h5"), form(counts), form(counts), top, 4)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_empty_barcodes_have_no_say_in_the_median(form):
    counts = np.vstack([cells(), np.zeros((400, 200))])
    median = np.median(counts[:300].sum(axis=1))
    fitted, wanted = (PCA(3, normalize_total=total, log1p=True).fit(form(counts)) for total in ("median", median))
    np.testing.assert_array_equal(fitted.explained_variance_, wanted.explained_variance_)
    with pytest.raises(InputError, match="No row has a positive sum"):
        PCA(3, normalize_total="median").fit(form(counts[300:]))


def test_the_recipe_on_a_10x_file(samples):
    path = samples / "10x_v3_filtered_feature_bc_matrix.h5"
    fitted = PCA(5, **RECIPE, top_variable=100, clip=10, tol=1e-8).fit(path)
    assert_equals_scanpy(fitted, path, sparse.csr_matrix(emstream.open_array(path)[:]), 100, 10)


def test_a_sample_mask_equals_the_rows_alone():
    counts, mask = cells(), np.arange(300) % 3 > 0
    masked = PCA(3, **RECIPE, top_variable=50, clip=5, sample_mask=mask).fit(counts)
    alone = PCA(3, **RECIPE, top_variable=50, clip=5).fit(counts[mask])
    np.testing.assert_allclose(masked.components_, alone.components_, atol=1e-9)
    with pytest.raises(InputError, match="sample_mask must be true or 1"):
        PCA(3, sample_mask=np.arange(300)).fit(counts)


def test_binomial_scaling_with_missing_calls_at_the_mean():
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.uniform(0, 0.6, 90), (60, 90)).astype(float)
    calls[rng.random(calls.shape) < 0.05] = np.nan
    frequency = np.nanmean(calls, axis=0) / 2
    common = np.minimum(frequency, 1 - frequency) >= 0.1
    scaled = np.nan_to_num((calls - 2 * frequency)[:, common] / np.sqrt(2 * frequency * (1 - frequency))[common])
    fitted = PCA(3, scale="binomial", missing="mean", maf=0.1).fit(calls)
    np.testing.assert_allclose(fitted.explained_variance_, eigenvalues(scaled))
    np.testing.assert_allclose(fitted.transform(calls), scaled @ fitted.components_[:, common].T, atol=1e-10)
    assert fitted.model_.missing == "mean"
    assert fitted.model_.report.missing_fraction == pytest.approx(np.isnan(calls[:, common]).mean())
    with pytest.raises(InputError, match="from 0 to 2"):
        PCA(3, scale="binomial").fit(np.nan_to_num(calls, nan=-1))


def test_poisson_scaling_and_the_way_back():
    counts = cells()[:, 2:] + 1
    scaled = counts / np.sqrt(np.outer(counts.sum(axis=1), counts.sum(axis=0)))
    fitted = PCA(4, scale="poisson", center=False).fit(counts)
    left, singular, right = np.linalg.svd(scaled, full_matrices=False)
    np.testing.assert_allclose(fitted.singular_values_, singular[:4])
    np.testing.assert_allclose(fitted.reconstruct(counts), (left[:, :4] * singular[:4]) @ right[:4] * counts / scaled)
    with pytest.raises(InputError, match="needs counts"):
        PCA(4, scale="poisson").fit(counts - 2)


def test_seldom_observed_features_are_set_aside_and_gaps_can_be_means():
    rng = np.random.default_rng(0)
    rows = np.where(
        rng.random((200, 12)) < np.linspace(0, 0.9, 12), np.nan, rng.normal(size=(200, 12)) * np.arange(1, 13)
    )
    kept = np.isfinite(rows).mean(axis=0) >= 0.5
    fitted = PCA(3, min_observed=0.5, missing="mean").fit(rows)
    np.testing.assert_array_equal(np.isfinite(fitted.mean_), kept)
    filled = np.where(np.isnan(rows), np.nanmean(rows, axis=0), rows)[:, kept]
    np.testing.assert_allclose(fitted.explained_variance_, eigenvalues(filled))


@pytest.mark.parametrize(
    "options",
    [{"clip": 3}, {"log": True, "log1p": True}, {"scale": "poisson", "log1p": True}, {"balance": True}, {"maf": 0.7}],
)
def test_steps_that_cannot_work_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        PCA(2, **options).fit(cells())
