"""Which member of a store is its data, when none is named."""

import anndata
import h5py
import numpy as np
import pytest
import xarray as xr

from emstream.errors import InputError
from tests.sources.stores.reading import flattened, numbers, opened, read

CELLS = numbers((6, 3, 4))
GRID = ("time", "y", "x")
TEMPERATURE = (GRID, CELLS, {"standard_name": "air_temperature", "units": "K"})
WIDER = (("time", "k", "y", "x"), numbers((6, 2, 3, 4)))


def write(folder, **variables):
    xr.Dataset(variables).to_netcdf(folder / "a.nc")
    return folder / "a.nc"


@pytest.mark.parametrize(
    "other",
    [
        (GRID, CELLS + 1, {"flag_values": [0, 1]}),
        (GRID, CELLS + 1, {"standard_name": "air_temperature standard_error"}),
        (*WIDER, {"standard_name": "status_flag"}),
        (*WIDER, {"units": "days since 2000-01-01"}),
        (("y", "x"), CELLS[0], {"standard_name": "cell_area"}),
        (("y", "x"), CELLS[0]),
    ],
)
def test_a_variable_that_only_supports_the_data_is_passed_over(tmp_path, other):
    np.testing.assert_array_equal(read(opened(write(tmp_path, tas=TEMPERATURE, other=other))), flattened(CELLS))


@pytest.mark.parametrize("attribute", ["ancillary_variables", "coordinates", "cell_measures", "formula_terms"])
def test_a_variable_that_the_data_refers_to_is_passed_over(tmp_path, attribute):
    path = write(tmp_path, tas=(GRID, CELLS), other=WIDER)
    with h5py.File(path, "a") as file:
        file["tas"].attrs[attribute] = "other" if attribute[0] == "a" or attribute == "coordinates" else "key: other"
    assert opened(path).layout.name == "tas"


@pytest.mark.parametrize("other", [WIDER, (*WIDER, {"units": "m"}), (("time", "y"), CELLS[..., 0])])
def test_more_axes_do_not_make_a_variable_the_data(tmp_path, other):
    path = write(tmp_path, tas=TEMPERATURE, other=other)
    with pytest.raises(InputError, match=r"several arrays.*tas"):
        opened(path)
    assert opened(path, conventions="0.1").layout.name == ("other" if len(other[0]) == 4 else "tas")


def test_a_group_is_read_as_a_store_of_its_own_would_be(tmp_path):
    with h5py.File(tmp_path / "a.h5mu", "w") as file:
        anndata.io.write_elem(file.create_group("mod"), "rna", anndata.AnnData(CELLS[0], layers={"other": CELLS[1]}))
    np.testing.assert_array_equal(read(opened(tmp_path / "a.h5mu", dataset="mod/rna")), CELLS[0])
