"""A sentence that names the cause, the right exit status, and nothing lost."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.processes import call


@pytest.fixture
def bad_files(data):
    arrays = {"text": np.array([[b"a", b"b"]] * 3), "complex": np.ones((5, 3), complex), "empty": np.ones((0, 3))}
    arrays |= {"one": np.ones((1, 3)), "narrow": np.ones((5, 7)), "gaps": np.full((5, 3), np.nan)}
    for name, values in arrays.items():
        with h5py.File(f"{name}.h5", "w") as file:
            file["values"] = values
    with h5py.File("several.h5", "w") as file:
        file["a/left"] = file["right"] = data
    with h5py.File("corrupt.h5", "w") as file:
        start = (
            file.create_dataset("x", data=data, chunks=(50, 4, 5), compression="gzip").id.get_chunk_info(3).byte_offset
        )
    with open("corrupt.h5", "r+b") as file:
        file.seek(start + 100)
        file.write(bytes(200))
    Path("truncated.h5").write_bytes(Path("data.h5").read_bytes()[:20_000])
    Path("precious.h5").write_text("notes")
    np.save("negative.npy", -np.ones(300))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit dta.h5 -k 2", ["dta.h5"]),
        ("fit data.h5 --dataset imags -k 2", ["imags", "images"]),
        ("fit several.h5 -k 2", ["a/left", "right", "--dataset"]),
        ("fit truncated.h5 -k 2", ["truncated.h5"]),
        ("fit text.h5 -k 1", ["text"]),
        ("fit complex.h5 -k 1", ["complex"]),
        ("fit empty.h5 -k 1", ["empty.h5"]),
        ("fit one.h5 -k 1", ["1 sample", "--sample-axes"]),
        ("fit gaps.h5 -k 1", ["gap"]),
        ("fit data.h5 -k 21", ["at most 20", "-k"]),
        ("fit data.h5 -k 0", ["at least 1"]),
        ("fit data.h5 -k 1.5", ["between 0 and 1"]),
        ("fit data.h5 -k many", ["many"]),
        ("fit data.h5", ["-k"]),
        ("fit data.h5 -k 2 --sample-axes 5", ["5"]),
        ("fit data.h5 -k 2 --memory lots", ["512MiB"]),
        ("fit data.h5 -k 2 --memory 10MiB", ["bytes", "--memory"]),
        ("fit data.h5 -k 2 --threads 0", ["--threads"]),
        ("fit data.h5 -k 2 --tol nan", ["--tol"]),
        ("fit data.h5 -k 2 --clusters 3", ["--model mppca"]),
        ("fit data.h5 -k 2 --sample-weight negative.npy", ["row 0", "negative"]),
        ("fit data.h5 -k 2 --feature-weight negative.npy", ["300 values", "20 features"]),
        ("fit data.h5 -k 2 --init data.h5", ["not an emstream model"]),
        ("fit data.h5 -k 2 --checkpoint precious.h5", ["precious.h5", "not an emstream checkpoint"]),
        ("fit data.h5 -k 2 --checkpoint nowhere/state", ["nowhere"]),
        ("fit data.h5 -k 2 --standardise", ["--standardize"]),
        ("fit data.h5 -k 2 -o precious.h5", ["--overwrite"]),
        ("fit data.h5 -k 2 -o data.h5 --overwrite", ["input"]),
        ("fit data.h5 -k 2 -o nowhere/m.h5", ["nowhere"]),
        ("transform model.h5 narrow.h5", ["7 features", "20"]),
        ("transform data.h5 model.h5", ["not an emstream model"]),
        ("transform model.h5 data.h5 -o model.h5", ["input"]),
        ("transform model.h5 data.h5 -o scores.txt", [".csv"]),
        ("reconstruct model.h5 data.h5 --from-scores", ["20 columns", "3 components"]),
        ("predict model.h5 data.h5", ["--labels"]),
        ("sample model.h5 -n 0", ["at least 1"]),
        ("update model.h5 narrow.h5", ["7 features"]),
        ("transfrom", ["Did you mean 'transform'"]),
    ],
)
def test_refusals(bad_files, line, words):
    call("fit", "data.h5", "-k", 1, "-o", "out.h5")
    before = {name: Path(name).read_bytes() for name in os.listdir()}
    result = call(*line.split(), *([] if " -o " in line else ["-o", "out.h5"]), status=2)
    assert all(word in result.err for word in words), result.err
    assert not result.out
    assert {name: Path(name).read_bytes() for name in os.listdir()} == before


@pytest.mark.parametrize("line", ["fit corrupt.h5 -k 2", "transform model.h5 corrupt.h5"])
def test_a_corrupt_chunk(bad_files, line):
    assert "chunk" in call(*line.split(), "-o", "out.h5", status=2).err
    assert not os.path.exists("out.h5")
