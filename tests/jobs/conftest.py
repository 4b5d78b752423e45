import pytest

from tests.jobs.folder import DATA, store, write_job
from tests.jobs.nursery import Nursery


@pytest.fixture
def job(tmp_path, monkeypatch):
    """A job file beside its data, away from the working folder."""
    (folder := tmp_path / "job").mkdir()
    monkeypatch.chdir(tmp_path)
    store(folder / "data.h5", DATA)
    return write_job(folder / "job.toml")


@pytest.fixture(scope="session")
def nursery():
    with Nursery() as started:
        yield started
