"""10x Genomics files and Matrix Market folders, and their types of feature."""

import gzip
import io
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from emstream.errors import InputError
from emstream.sources.stores.formats import matrix_market
from tests.processes import call
from tests.references import reference
from tests.sources.stores.reading import numbers, opened, read

assert_equal = np.testing.assert_array_equal

COUNTS = np.maximum(numbers((30, 8), "i4") - 50, 0)
TYPES = ["Gene Expression"] * 3 + ["Antibody Capture"] * 2 + ["Gene Expression"] * 3
GENES = np.array(TYPES) == "Gene Expression"
NAMES = [f"G{number}" for number in range(8)]
BARCODES = [f"cell{number}" for number in range(30)]


def write_folder(folder, suffix="", prefix="", order="csc", legacy=False, counts=COUNTS):
    matrix = io.BytesIO()
    scipy.io.mmwrite(matrix, scipy.sparse.coo_array(counts.T).asformat(order).tocoo())
    features = [(f"ID{name}", name, kind)[: 2 if legacy else 3] for name, kind in zip(NAMES, TYPES, strict=True)]
    files = {
        "matrix.mtx": matrix.getvalue(),
        "genes.tsv" if legacy else "features.tsv": "".join("\t".join(row) + "\n" for row in features).encode(),
        "barcodes.tsv": "\n".join(BARCODES).encode(),
    }
    for name, content in files.items():
        (folder / f"{prefix}{name}{suffix}").write_bytes(gzip.compress(content) if suffix else content)
    return folder


def write_file(folder):
    cells = scipy.sparse.csr_array(COUNTS)
    members = {"data": cells.data, "indices": cells.indices, "indptr": cells.indptr, "shape": COUNTS.shape[::-1]}
    labels = {"barcodes": BARCODES, "features/name": NAMES, "features/id": NAMES, "features/feature_type": TYPES}
    with h5py.File(folder / "cite.h5", "w") as file:
        for name, values in (members | {name: np.array(texts, "S") for name, texts in labels.items()}).items():
            file[f"matrix/{name}"] = values
    return folder / "cite.h5"


@pytest.mark.parametrize(
    "layout", [{}, {"suffix": ".gz", "prefix": "GSM1_"}, {"order": "csr"}, {"legacy": True}, {"counts": COUNTS / 3}]
)
def test_a_folder_reads_as_written(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(matrix_market, "_PIECE_BYTES", 100)
    monkeypatch.setattr(matrix_market, "_SORTED_AT_ONCE", 16)
    write_folder(tmp_path, **layout)
    for path in (tmp_path, next(tmp_path.glob("*matrix*"))):
        source = opened(path, feature_types=["all"])
        assert source.storage.sparse
        assert_equal(read(pickle.loads(pickle.dumps(source))), layout.get("counts", COUNTS))
        assert source.layout.axes[0].labels[:].tolist() == BARCODES
        assert source.layout.features.names == NAMES
        assert source.fingerprint() == opened(path, feature_types=["all"]).fingerprint()


@pytest.mark.parametrize("write", [write_file, write_folder])
def test_only_genes_are_read_unless_others_are_asked_for(tmp_path, write):
    path = write(tmp_path)
    source = opened(path)
    assert_equal(read(source), COUNTS[:, GENES])
    assert_equal(read(source, slice(4, 9), slice(2, 5)), COUNTS[:, GENES][4:9, 2:5])
    assert source.layout.features.names == np.array(NAMES)[GENES].tolist()
    assert "2 Antibody Capture" in source.notices[0]
    assert_equal(read(opened(path, transpose=True)), COUNTS[:, GENES].T)
    assert_equal(read(opened(path, feature_types=["Antibody Capture"])), COUNTS[:, ~GENES])
    assert_equal(read(opened(path, conventions="0.1")), COUNTS)
    with pytest.raises(InputError, match="no features of type 'Peaks'"):
        opened(path, feature_types=["Peaks"])


@pytest.mark.parametrize("of_all", [False, True])
def test_a_mask_may_cover_the_genes_or_every_feature(tmp_path, of_all):
    mask = np.arange(8) != 6
    np.save(tmp_path / "mask.npy", mask if of_all else mask[GENES])
    call("fit", write_file(tmp_path), "-k", 2, "--feature-mask", tmp_path / "mask.npy", "-o", tmp_path / "model.h5")
    with h5py.File(tmp_path / "model.h5") as file:
        np.testing.assert_allclose(file["explained_variance"][:], reference(COUNTS[:, mask & GENES], 2)[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("matrix.mtx", lambda lines: lines[:-3], "truncated or corrupt"),
        ("matrix.mtx", lambda lines: [*lines[:-1], "9 1 1"], "truncated or corrupt"),
        ("barcodes.tsv", lambda lines: lines[:-1], "list 8 and 29"),
    ],
)
def test_files_that_disagree_are_refused(tmp_path, name, change, message):
    path = write_folder(tmp_path) / name
    path.write_text("\n".join(change(path.read_text().splitlines())))
    with pytest.raises(InputError, match=message):
        opened(tmp_path)


def test_the_matrices_of_several_samples_are_joined_by_a_glob(tmp_path):
    for prefix in ("a_", "b_"):
        write_folder(tmp_path, prefix=prefix)
    with pytest.raises(InputError, match="several 10x matrices"):
        opened(tmp_path)
    assert_equal(read(opened(tmp_path / "*matrix.mtx*")), np.tile(COUNTS[:, GENES], (2, 1)))


def test_the_public_folder_equals_its_hdf5_twin(samples, more_samples):
    folder, twin = opened(more_samples / "10x_mtx"), opened(samples / "10x_v3_filtered_feature_bc_matrix.h5")
    assert_equal(read(folder), read(twin))
    for ours, theirs in zip(folder.layout.axes, twin.layout.axes, strict=True):
        assert_equal(ours.labels[:], theirs.labels[:])
