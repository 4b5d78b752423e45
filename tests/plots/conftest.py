import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from tests.plots.names import HOSTILE, SOURCE
from tests.processes import call
from tests.references import planted, with_gaps

matplotlib.use("agg")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="session")
def hostile(tmp_path_factory):
    """A folder with a table whose every name is awkward, its model.h5, and the command's page.html."""
    folder = tmp_path_factory.mktemp("hostile")
    values = with_gaps(planted(40, len(HOSTILE)), 0.03)
    rows = [f"{name}{row}" for row, name in enumerate(np.resize(list(HOSTILE), 40))]
    pd.DataFrame(values, rows, list(HOSTILE)).to_csv(folder / SOURCE)
    call("fit", folder / SOURCE, "-k", 2, "--missing", "likelihood", "--tol", 1e-9, "-o", folder / "model.h5")
    call("report", folder / "model.h5", folder / SOURCE, "-o", folder / "page.html")
    return folder
