import h5py
import pytest

from tests.processes import call
from tests.references import planted


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Images in data.h5, and their PCA in model.h5, in the working folder."""
    monkeypatch.chdir(tmp_path)
    images = (planted(300, 20) + 5).reshape(300, 4, 5)
    with h5py.File("data.h5", "w") as file:
        file["images"] = images
    call("fit", "data.h5", "-k", 3, "-o", "model.h5")
    return images
