"""A cap is kept or refused, and a refusal says what would do."""

import re

import numpy as np
import pytest

from emstream.engine import memory
from emstream.engine.memory import MIB
from tests.processes import call
from tests.references import planted, with_gaps

ROWS = planted(200, 6000).astype(np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The test process stands in for a new one, whatever it holds by now."""
    monkeypatch.setattr(memory, "resident_memory", lambda: 80 * MIB)
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS)
    np.save("gaps.npy", with_gaps(ROWS, 0.1))
    np.save("batch.npy", np.array([f"batch {row % 40}" for row in range(len(ROWS))]))


def refusal(*arguments):
    return call(*arguments, "--memory", "64MiB", status=2).err.splitlines()[-1]


def planned(*options):
    return call("inspect", "rows.npy", "-k", 10, "--threads", 1, "--json", *options).json["plan"]["peak_memory"]


@pytest.mark.parametrize(
    "command",
    [
        "fit rows.npy -k 3 --scores scores.parquet",
        "fit gaps.npy -k 12 --tol 0.5 --scores scores.csv",
        "fit rows.npy -k 3 --min-observed 0.5 --regress-out batch.npy --standardize --clip 3",
    ],
    ids=["scores", "gaps", "learning"],
)
def test_the_size_that_a_refusal_suggests_is_enough_for_the_whole_command(command):
    arguments = (*command.split(), "-o", "model.h5")
    call(*arguments, "--memory", re.search(r"Raise --memory to (\d+MiB)", refusal(*arguments))[1])


def test_a_refusal_names_only_options_of_its_command():
    call("fit", "rows.npy", "-k", 3, "-o", "model.h5")
    assert "-k" in refusal("fit", "rows.npy", "-k", 3, "-o", "other.h5")
    for command in ("update", "transform", "reconstruct", "score"):
        assert set(re.findall(r" (--?[a-z]+)", refusal(command, "model.h5", "rows.npy", "-o", "out.h5"))) == {
            "--memory"
        }


def test_learning_is_refused_for_gaps_only_when_it_meets_one():
    np.save("sites.npy", np.array([f"site {row % 80}" for row in range(len(ROWS))]))
    options = ("-k", 3, "--regress-out", "sites.npy", "-o")
    call("fit", "rows.npy", *options, "capped.h5", "--memory", "256MiB")
    assert "--memory allows 256 MiB" in call("fit", "gaps.npy", *options, "gaps.h5", "--memory", "256MiB", status=2).err


def test_genotypes_are_planned_before_their_frequencies_are_known(tmp_path):
    calls = np.random.default_rng(0).integers(0, 256, 10 * 300, np.uint8)
    (tmp_path / "cohort.bed").write_bytes(b"\x6c\x1b\x01" + calls.tobytes())
    (tmp_path / "cohort.fam").write_text("".join(f"f{row} i{row} 0 0 1 -9\n" for row in range(40)))
    (tmp_path / "cohort.bim").write_text("".join(f"1 rs{place} 0 {place + 1} A C\n" for place in range(300)))
    assert "Raise --memory" in refusal("fit", "cohort.bed", "-k", 3, "--maf", 0.05, "-o", "model.h5")


def test_a_plan_foresees_the_preparation():
    levels = 8 * 40 * ROWS.shape[1]
    assert planned("--regress-out", "batch.npy") > planned() + 4 * levels
    assert planned("--log1p", "--top-variable", 300, "--model", "mppca", "--clusters", 40) < (
        planned("--log1p", "--model", "mppca", "--clusters", 40) / 2
    )
