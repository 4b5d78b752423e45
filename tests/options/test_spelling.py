"""Each caller reads an option's name in its own spelling, and a user's text is left alone."""

import pickle

import numpy as np
import pytest

import emstream
from emstream import PCA, InputError
from emstream.options import named
from emstream.spelling import Caller, spelled
from tests.processes import call


@pytest.mark.parametrize(
    ("arguments", "spellings"),
    [
        (("k",), ("-k", "n_components", "k")),
        (("restarts",), ("--restarts", "n_init", "restarts")),
        (("solver", "em"), ("--solver em", "solver='em'", 'solver = "em"')),
        (("center", False), ("--no-center", "center=False", "center = false")),
        (("missing_value", -9.0), ("--missing-value=-9.0", "missing_value=-9.0", "missing_value = -9.0")),
        (("overwrite", True), ("--overwrite", "overwrite=True", "--overwrite")),
    ],
)
def test_the_three_spellings(arguments, spellings):
    assert tuple(spelled(named(*arguments), caller) for caller in Caller) == spellings


def test_one_fault_as_three_callers_meet_it(tmp_path):
    np.save(data := tmp_path / "rows.npy", np.eye(3))
    (job := tmp_path / "job.toml").write_text('data = "rows.npy"\nk = 9\noutput = "model.h5"\n')
    with pytest.raises(InputError, match=r"n_components is 9.*with sample_axes or transpose"):
        PCA(9).fit(data)
    assert "with --sample-axes or --transpose" in call("fit", data, "-k", 9, "-o", tmp_path / "model.h5", status=2).err
    assert "Lower k, or choose other axes with sample_axes" in emstream.run(job).jobs[0]["error"]


def test_a_name_that_looks_like_a_flag_stays_as_it_is(tmp_path):
    with pytest.raises(InputError, match="the --max-passes one"):
        PCA(1).fit(tmp_path / "the --max-passes one.h5")


def test_spellings_outlast_pickling_and_quoting():
    inner = pickle.loads(pickle.dumps(InputError(f"Raise {named('max_passes')}.")))
    outer = InputError(f"It failed. {inner}")
    assert str(outer) == "It failed. Raise --max-passes."
    outer.respell(Caller.PYTHON)
    assert str(outer) == "It failed. Raise max_passes."
