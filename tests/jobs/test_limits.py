"""Past each stated limit the refusal is clear, in a process with little memory and little time."""

import sys
import zlib

import h5py
import numpy as np
import pytest

from tests.jobs.folder import DATA, ran, write_job

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")


@pytest.fixture
def refused(job, nursery):
    def refused(*said, status=2, arguments=("run", job)):
        found, text = nursery.run(*arguments, capped=True)
        assert found == status, text
        assert all(words in text for words in said), text

    return refused


def test_a_job_file_may_have_a_mebibyte_and_no_more(job, refused):
    job.write_text(job.read_text().ljust(2**20, "#"))
    ran(job, "--dry-run")
    with job.open("ab") as file:
        file.truncate(2**36)
    refused("larger than 1.0 MiB")


@pytest.mark.parametrize(
    "text",
    ["k = " + "[" * 500_000, "k = " + "{a=" * 300_000, "a." * 500_000 + "a = 1", "[" + '"a" . ' * 150_000 + "a]"],
    ids=["lists", "tables", "dotted key", "dotted header"],
)
def test_deep_nesting_in_a_job_file(job, refused, text):
    job.write_text(text)
    refused("more than 64 deep")


def test_a_job_file_of_nothing_but_mistakes(job, refused):
    job.write_text("".join(f"key{number} = 1\n" for number in range(70_000)))
    refused("key0 is not a key", "more problems")


def test_deep_groups(job, refused):
    with h5py.File(job.with_name("data.h5"), "w") as file:
        file["/".join("g" * 2000) + "/values"] = DATA
    refused("64")


def test_link_cycles(job, refused, nursery):
    with h5py.File(job.with_name("data.h5"), "a") as file:
        file["group/back"], file["one"], file["other"] = file["/"], h5py.SoftLink("/other"), h5py.SoftLink("/one")
    assert nursery.run("run", job, capped=True)[0] == 0
    refused("one", arguments=("run", job, "--dataset", "one"))


def test_a_chunk_that_declares_too_much(job, refused):
    with h5py.File(job.with_name("data.h5"), "w") as file:
        file.create_dataset("values", (2**15, 3 * 2**15), "u1", chunks=(2**15, 3 * 2**15), compression="gzip")
    refused("chunk", "2.0 GiB")


def test_a_chunk_that_decodes_to_more_than_it_declares(job, refused):
    packer = zlib.compressobj()
    first, each = (packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    with h5py.File(job.with_name("data.h5"), "w") as file:
        values = file.create_dataset("values", DATA.shape, "f8", chunks=DATA.shape, compression="gzip")
        values.id.write_direct_chunk((0, 0), first + each * 4096)
    refused("corrupt")


@pytest.mark.parametrize("features", [10**8, 10**12])
def test_more_features_than_the_memory_holds(job, refused, features):
    with h5py.File(job.with_name("data.h5"), "w") as file:
        file.create_dataset("values", (1000, features), "f4", chunks=(1, 2**20))
    write_job(job, memory="256MiB")
    refused("needs", status=2)


def test_a_model_that_declares_huge_arrays_or_a_newer_format(job, refused):
    ran(job)
    model = job.with_name("model.h5")
    with h5py.File(model, "a") as file:
        del file["components"]
        file.create_dataset("components", (3, 10**12), np.float64, chunks=(1, 2**20))
    refused("model.h5", arguments=("inspect", model))
    with h5py.File(model, "a") as file:
        file.attrs["format_version"] = 99
    refused("format version 99", "Upgrade", arguments=("run", job, "--init", model, "-o", job.with_name("new.h5")))
