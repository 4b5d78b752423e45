"""Columns of vectors in Parquet, pandas, polars and Arrow; and AnnData objects."""

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.sparse import csc_matrix, csr_matrix

from emstream import PCA, open_array
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.opening import open_source
from tests.processes import call
from tests.sources.matrices import assert_holds, sample_labels

VECTORS = np.random.default_rng(0).normal(size=(20, 6)).astype(np.float32)
LISTS = {
    "list": pa.array(list(VECTORS)),
    "large list": pa.array(list(VECTORS), pa.large_list(pa.float32())),
    "fixed size": pa.array(list(VECTORS), pa.list_(pa.float32(), 6)),
    "nested": pa.array(VECTORS.reshape(20, 2, 3).tolist(), pa.list_(pa.list_(pa.float32()))),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS.reshape(20, 2, 3)),
}


def in_parquet(table, folder):
    pq.write_table(table, folder / "table.parquet", row_group_size=7)
    return folder / "table.parquet"


HOLDERS = {
    "parquet": in_parquet,
    "arrow": lambda table, folder: pa.concat_tables([table[:9], table[9:]]),
    "pandas": lambda table, folder: table.to_pandas(),
    "pandas on arrow": lambda table, folder: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda table, folder: pl.from_arrow(table),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("kind", LISTS)
def test_a_column_of_vectors_is_the_data(tmp_path, holder, kind):
    tokens = [[1] * (row % 3 + 1) for row in range(20)]
    table = pa.table({"text": ["words"] * 20, "views": np.arange(20), "tokens": tokens, "emb": LISTS[kind]})
    source = open_source(HOLDERS[holder](table, tmp_path))
    assert_holds(source, VECTORS)
    assert source.dtype == np.float32
    assert source.companion("views")[:].tolist() == list(range(20))


@pytest.mark.parametrize("holder", HOLDERS)
def test_in_doubt_the_user_chooses(tmp_path, holder):
    data = HOLDERS[holder](pa.table({"a": [1.0, 2], "b": [3.0, 4], "point": [[5.0, 6], None]}), tmp_path)
    with pytest.raises(InputError, match=r"--dataset point.*--dataset \*"):
        open_source(data)
    assert_holds(open_source(data, ReadOptions(dataset="point")), [[5, 6], [np.nan, np.nan]])
    assert_holds(open_source(data, ReadOptions(dataset="*")), [[1, 3], [2, 4]])


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_vector_of_another_length_is_named(tmp_path, holder):
    data = HOLDERS[holder](pa.table({"emb": [*VECTORS.tolist(), [1.0]]}), tmp_path)
    with pytest.raises(InputError, match="row 21, column 'emb'"):
        PCA(1).fit(data)


@pytest.mark.parametrize("holder", ["parquet", "arrow", "polars"])
def test_sparks_dense_and_sparse_vectors(tmp_path, holder):
    dense = {"type": 1, "size": None, "indices": None, "values": [1.0, 2, 3]}
    sparse = {"type": 0, "size": 3, "indices": [2], "values": [5.0]}
    zeros = {"type": 0, "size": 3, "indices": [], "values": []}
    kind = pa.struct(
        {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
    )
    table = pa.table({"features": pa.array([sparse, dense, None, zeros] * 3, kind)})
    assert_holds(open_source(HOLDERS[holder](table, tmp_path)), [[0, 0, 5], [1, 2, 3], [np.nan] * 3, [0, 0, 0]] * 3)


def test_a_frames_vectors_are_reconstructed_in_place():
    frame = pd.DataFrame({"title": list("abcdefghijklmnopqrst"), "emb": list(VECTORS)})
    rebuilt = PCA(6).fit(frame).reconstruct(frame)
    assert rebuilt.title.equals(frame.title)
    np.testing.assert_allclose(np.stack(rebuilt.emb), VECTORS, atol=1e-5)


def test_parquet_columns_that_are_not_needed_are_never_read(tmp_path):
    path = in_parquet(pa.table({"text": ["words"] * 20, "doc_id": np.arange(20) - 3, "emb": LISTS["list"]}), tmp_path)
    metadata = pq.read_metadata(path)
    with open(path, "r+b") as file:
        for text in (metadata.row_group(group).column(0) for group in range(metadata.num_row_groups)):
            file.seek(text.dictionary_page_offset + 1)
            file.write(b"\xff" * (text.total_compressed_size - 1))
    source = open_source(path)
    assert_holds(source, VECTORS)
    assert sample_labels(source) == list(range(-3, 17))
    with pytest.raises(InputError, match="damaged"):
        source.companion("text")


COUNTS = np.random.default_rng(1).poisson(1, (12, 5)).astype(np.float32)


def annotated(matrix):
    obs = pd.DataFrame({"batch": pd.Categorical(["b", "a", None] * 4, ["b", "a"])}, [f"c{i}" for i in range(12)])
    var = pd.DataFrame({"keep": [True, True, False, True, True]}, list("vwxyz"))
    return anndata.AnnData(matrix, obs, var, layers={"twice": matrix * 2}, obsm={"X_umap": COUNTS[:, :2]})


@pytest.mark.parametrize("backed", [False, True])
@pytest.mark.parametrize("kind", [np.asarray, csr_matrix, csc_matrix])
def test_an_anndata_object_is_its_x_with_its_tables(tmp_path, kind, backed):
    data = annotated(kind(COUNTS))
    if backed:
        data.write_h5ad(tmp_path / "cells.h5ad")
        data = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    data.obs["weight"] = np.arange(12.0)  # not in the file
    source = open_source(data)
    assert_holds(source, COUNTS)
    assert (source.storage.sparse, bool(source.paths)) == (kind is not np.asarray, backed)
    assert (sample_labels(source)[1], source.layout.features.names) == ("c1", list("vwxyz"))
    assert source.companion("obs/weight")[:].tolist() == list(range(12))
    assert_holds(open_source(data[2:7]), COUNTS[2:7])
    assert_holds(open_source(data, ReadOptions(dataset="layers/twice")), 2 * COUNTS)
    assert_holds(open_source(data, ReadOptions(dataset="obsm/X_umap")), COUNTS[:, :2])
    expected = np.linalg.eigvalsh(np.cov(COUNTS[:, [0, 1, 3, 4]].T.astype(float)))[::-1][:2]
    np.testing.assert_allclose(PCA(2, feature_mask="keep").fit(data).explained_variance_, expected, rtol=1e-5)
    if backed:
        data.file.close()


def test_a_series_of_vectors_is_a_matrix_to_an_estimator():
    rows = np.random.default_rng(0).normal(size=(20, 4))
    for series in (pd.Series(list(rows)), pl.Series(rows)):
        np.testing.assert_allclose(np.asarray(PCA(2).fit_transform(series)), PCA(2).fit_transform(rows))


def test_a_model_of_a_layer_reads_that_layer_and_says_when_it_cannot(tmp_path):
    x, layer = np.random.default_rng(0).normal(size=(2, 20, 4))
    cells = anndata.AnnData(x, layers={"counts": layer})
    pca = PCA(2).fit(open_array(cells, "layers/counts"))
    np.testing.assert_allclose(pca.transform(cells), pca.transform(layer))
    pca.save(tmp_path / "m.h5")
    anndata.AnnData(x).write_h5ad(tmp_path / "bare.h5ad")
    assert "layers/counts" in call("transform", tmp_path / "m.h5", tmp_path / "bare.h5ad", "-o", tmp_path / "s.npy").err
