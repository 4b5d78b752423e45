"""What the fused kernel does beyond a tile in memory: rows in a file, packed codes and masks."""

import os

import numpy as np
import pytest

from emstream.arrays import FileRows, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.statistics import accumulate
from emstream.errors import InputError
from emstream.models.compiled.fused import FusedRows, padded_basis
from emstream.models.compiled.loading import NUMPY, VARIABLE, available
from emstream.models.pca_e_step import PcaEStep
from tests.references import fitted, planted, with_gaps


@pytest.fixture(params=[name for name in available() if name != NUMPY], autouse=True)
def build(request, monkeypatch):
    monkeypatch.setenv(VARIABLE, request.param)


@pytest.fixture
def in_file(tmp_path):
    descriptor = os.open(tmp_path / "rows", os.O_RDWR | os.O_CREAT)

    def write(values):
        os.pwrite(descriptor, values.tobytes(), 3)
        return FileRows(descriptor, 3, values.shape, values.dtype)

    yield write
    os.close(descriptor)


@pytest.mark.parametrize("shape", [(1, 1), (101, 37), (30, 2500)])
@pytest.mark.parametrize(("stored", "real"), [("f4", "f4"), ("f2", "f4"), ("u1", "f4"), ("f4", "f8"), ("i8", "f8")])
def test_rows_in_a_file_give_the_bits_of_their_tile(in_file, stored, real, shape):
    rng = np.random.default_rng(0)
    values = (9 * rng.random(shape)).astype(stored)
    if values.dtype.kind == "f":
        values = with_gaps(values, 0.1)
    kernel = PcaEStep(rng.random(shape[1]).astype(real), rng.normal(size=(7, shape[1])).astype(real), measure=True)
    found = accumulate(None, kernel.from_file(in_file(values), Scratch()))
    expected = accumulate(None, kernel(Tile(values), Scratch()))
    np.testing.assert_array_equal(found.sum_xy, expected.sum_xy)
    for name in ("sums", "squares", "gaps"):
        np.testing.assert_array_equal(getattr(found.columns, name), getattr(expected.columns, name))


def test_a_file_that_ends_early_is_left_to_the_reader(in_file):
    rows = in_file(np.ones((60, 5), np.float32))._replace(shape=(61, 5))
    assert PcaEStep(np.zeros(5, np.float32), np.ones((2, 5), np.float32)).from_file(rows, Scratch()) is None


def test_a_large_file_fits_as_its_array_does_and_names_a_bad_cell(tmp_path):
    values = planted(17_000, 500).astype(np.float32)
    np.save(tmp_path / "data.npy", values)
    from_file, in_memory = (fitted(data, 3, solver="accelerated") for data in (tmp_path / "data.npy", values))
    np.testing.assert_array_equal(from_file.components, in_memory.components)
    values[12_345, 6] = np.inf
    np.save(tmp_path / "data.npy", values)
    with pytest.raises(InputError, match="infinite value at row 12345, column 6"):
        fitted(tmp_path / "data.npy", 3, solver="accelerated")


@pytest.mark.parametrize("real", ["f4", "f8"])
@pytest.mark.parametrize("p", [1, 15, 16, 203, 1100])
def test_packed_codes_go_through_each_rows_table(p, real):
    rng = np.random.default_rng(p)
    packed = rng.integers(256, size=(50, (p + 3) // 4), dtype=np.uint8)
    codes = np.stack([packed >> bits & 3 for bits in (0, 2, 4, 6)], axis=2).reshape(50, -1)[:, :p]
    tables, basis = (rng.integers(-3, 4, shape).astype(real) for shape in ((50, 4), (5, p)))
    cells = np.take_along_axis(tables, codes, axis=1)
    image, _ = FusedRows(packed, np.zeros(p, real), None, Scratch(), tables=tables).multiply(padded_basis(basis))
    np.testing.assert_array_equal(image, basis @ cells.T @ cells)


def test_a_projection_reports_gaps():
    values = np.arange(70.0 * 9).reshape(70, 9)
    basis = padded_basis(np.ones((1, 9)))
    assert FusedRows.of(values, np.ones(9), None, Scratch()).project_finding_gaps(basis)[1] is None
    values[40, 2] = np.nan
    scores, mask = FusedRows.of(values, np.ones(9), None, Scratch()).project_finding_gaps(basis)
    np.testing.assert_array_equal(scores[:, 0], np.nansum(values - 1, axis=1))
    np.testing.assert_array_equal(mask.column_counts(), np.isfinite(values).sum(axis=0))
