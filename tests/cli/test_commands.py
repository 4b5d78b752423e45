"""Each command, through its arguments, streams, files and exit status."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr

from tests.processes import call
from tests.references import reference, with_gaps


def read(path, name):
    if path.endswith(".npy"):
        return np.load(path)
    if path.endswith(".csv"):
        return pd.read_csv(path).to_numpy()
    if path.endswith(".zarr"):
        return zarr.open(path, mode="r")[name][...]
    with h5py.File(path) as file:
        return file[name][...]


@pytest.mark.parametrize("name", ["new.h5", "new.zarr"])
def test_fit(data, name):
    result, (values, axes) = call("fit", "data.h5", "-k", 3, "-o", name, "--json"), reference(data, 3)
    assert result.json | {"converged": True, "passes": 1, "n_samples": 300, "n_features": 20} == result.json
    assert result.json["seconds"] > 0
    np.testing.assert_allclose(read(name, "components"), axes, atol=1e-9)
    np.testing.assert_allclose(read(name, "explained_variance"), values)
    assert "300 samples by 20 features" in result.err
    assert "pass 1:" in result.err
    quiet = call("fit", "data.h5", "-k", 3, "-o", name, "--quiet")
    assert f"{values[0]:.7g}" in quiet.out
    assert not quiet.err


def test_scores_need_no_model_file(data):
    assert call("fit", "data.h5", "-k", 3, "--scores", "alone.npy", "--json").json["output"] is None
    call("transform", "model.h5", "data.h5", "-o", "scores.npy")
    np.testing.assert_allclose(np.load("alone.npy"), np.load("scores.npy"), atol=1e-9)
    assert "Missing option '-o'" in call("fit", "data.h5", "-k", 3, status=2).err


def test_a_fit_that_has_not_converged_is_written_and_marked(data):
    result = call("fit", "data.h5", "-k", 8, "--solver", "em", "--max-passes", 2, "-o", "m.h5", "-q", status=3)
    assert "Not converged" in result.err
    with h5py.File("m.h5") as file:
        assert not file.attrs["converged"]
    assert "did not converge" in call("transform", "m.h5", "data.h5", "-o", "s.npy").err


@pytest.mark.parametrize("suffix", ["h5", "zarr", "npy", "csv"])
@pytest.mark.parametrize("whiten", [[], ["--whiten"]])
def test_transform_and_reconstruct(data, suffix, whiten):
    (values, axes), centred = reference(data, 3), (data - data.mean(axis=0)).reshape(300, -1)
    call("transform", "model.h5", "data.h5", "-o", f"scores.{suffix}", *whiten)
    np.testing.assert_allclose(read(f"scores.{suffix}", "scores"), centred @ axes.T / values ** (len(whiten) / 2))
    expected = (centred @ axes.T @ axes).reshape(data.shape) + data.mean(axis=0)
    call("reconstruct", "model.h5", "data.h5", "-o", "direct.h5")
    hint = whiten if suffix in ("npy", "csv") else []
    call("reconstruct", "model.h5", f"scores.{suffix}", "--from-scores", *hint, "-o", "decoded.zarr")
    np.testing.assert_allclose(read("direct.h5", "data"), expected)
    np.testing.assert_allclose(read("decoded.zarr", "data"), expected)


def test_scores_of_another_model_are_not_decoded(data):
    call("transform", "model.h5", "data.h5", "-o", "scores.h5")
    call("fit", "data.h5", "-k", 3, "--standardize", "-o", "other.h5")
    result = call("reconstruct", "other.h5", "scores.h5", "--from-scores", "-o", "out.h5", status=2)
    assert "another model" in result.err


def test_a_model_remembers_how_its_data_was_read(data):
    with h5py.File("two.h5", "w") as file:
        file["first"], file["second"] = np.zeros((4, 5, 300)), np.moveaxis(data, 0, -1)
    call("fit", "two.h5", "--dataset", "second", "--transpose", "-k", 3, "-o", "m.h5")
    for source, shape in {"two.h5": (4, 5, 300), "data.h5": (300, 4, 5)}.items():
        call("reconstruct", "m.h5", source, "-o", "out.npy")
        assert np.load("out.npy").shape == shape
        assert np.load("out.npy").mean() == pytest.approx(data.mean())


def test_impute_and_score(data):
    np.save("gaps.npy", np.nan_to_num(gappy := with_gaps(data, 0.2), nan=-999))
    assert "gaps" in call("fit", "gaps.npy", "-k", 3, "--model", "spca", "--missing-value", -999, "-o", "m.h5").err
    call("impute", "m.h5", "gaps.npy", "--std", "-o", "filled.h5")
    filled, std, gaps = read("filled.h5", "data"), read("filled.h5", "std"), np.isnan(gappy)
    assert (filled == data)[~gaps].all()
    assert not std[~gaps].any()
    assert ((filled - data)[gaps] / std[gaps]).std() == pytest.approx(1, abs=0.1)
    assert call("score", "m.h5", "gaps.npy", "-o", "s.zarr", "--json").json["n_samples"] == 300
    saved = call("inspect", "m.h5", "--json").json["log_likelihood"]
    assert read("s.zarr", "log_likelihood").mean() == pytest.approx(saved)
    assert call("check", "m.h5", "gaps.npy", "--json").json["log_likelihood"] == pytest.approx(saved)


def test_sample_is_seeded(data):
    for name, seed in {"a.npy": 1, "b.npy": 1, "c.npy": 2}.items():
        call("sample", "model.h5", "-n", 50, "--seed", seed, "-o", name)
    assert np.load("a.npy").shape == (50, 4, 5)
    assert Path("a.npy").read_bytes() == Path("b.npy").read_bytes() != Path("c.npy").read_bytes()


def test_update_compare_and_check(data):
    np.save("old.npy", data[:100]), np.save("new.npy", data[100:])
    call("fit", "old.npy", "-k", 3, "-o", "old.h5")
    assert "approximate" in call("update", "old.h5", "new.npy", "-o", "both.h5").out
    assert call("compare", "both.h5", "model.h5", "--json").json["max_angle"] < 1e-3
    assert "degrees" in call("compare", "old.h5", "model.h5").out
    call("check", "both.h5", "old.npy", "new.npy", "--tol", 1e-4)
    assert "residual" in call("check", "old.h5", "data.h5", "--tol", 1e-4, status=3).out


def test_classify_a_table(data):
    frame = pd.DataFrame(data.reshape(300, -1)).add_prefix("x").assign(kind=["low", "high"] * 150, count=2)
    frame.loc[frame.kind == "high", "x0"] += 3
    frame.to_csv("table.csv", index=False)
    fit = call("fit", "table.csv", "-k", 3, "--labels", "kind", "--sample-weight", "count", "-o", "m.h5", "--json")
    assert fit.json["n_features"] == 20
    frame.iloc[:, ::-1].to_csv("reversed.csv", index=False)
    call("predict", "m.h5", "reversed.csv", "-o", "labels.csv")
    assert read("labels.csv", "label")[:, -1].tolist() == frame.kind.tolist()
    assert call("check", "m.h5", "table.csv", "--json").json["log_likelihood"] == pytest.approx(
        fit.json["log_likelihood"]
    )


def test_select(data):
    assert "Recommended: -k 3," in call("select", "data.h5", "-k", "1:8").out
    assert [each["k"] for each in call("select", "data.h5", "-k", "0:4:2,7", "--json").json["candidates"]] == [
        0,
        2,
        4,
        7,
    ]


def test_inspect(data):
    page = call("inspect", "data.h5").out
    assert all(word in page for word in ("images", "300 x 4 x 5", "float64", "covariance", "peak memory"))
    with h5py.File("data.h5", "a") as file:
        file["\x1b[31mmore"] = data
    page = call("inspect", "data.h5").out
    assert "more" in page
    assert "--dataset" in page
    assert "\x1b" not in page
    assert "eigenvalue" in call("inspect", "model.h5").out


def test_the_demo_takes_no_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "secret" not in call("demo", "http://user:secret@127.0.0.1/x", status=2).err
    assert not list(tmp_path.iterdir())


def test_demo(tmp_path):
    result = call("demo", tmp_path / "new", "--json").json
    np.testing.assert_allclose(result["explained_variance"], result["planted_variance"], rtol=1e-5)
    assert result["angle"] < 0.01
    Path(result["data"]).unlink()


@pytest.mark.parametrize("options", [("--model", "mppca", "--clusters", 2), ("--model", "fa", "--labels", "l.npy")])
def test_check_of_a_standardised_model_with_clusters(data, options):
    np.save("l.npy", np.arange(300) % 2)
    fit = call("fit", "data.h5", "-k", 1, "--standardize", *options, "-o", "m.h5", "--json").json
    assert call("check", "m.h5", "data.h5", "--json").json["log_likelihood"] == pytest.approx(fit["log_likelihood"])


def test_select_names_a_bad_holdout_or_range(data):
    assert "--holdout 0.999" in call("select", "data.h5", "-k", "1:3", "--holdout", 0.999, status=2).err
    assert "rising" in call("select", "data.h5", "-k", "5:1:-1", status=2).err


def test_update_says_when_the_weights_are_dropped(data):
    np.save("weights.npy", np.full(300, 9))
    call("fit", "data.h5", "-k", 3, "--sample-weight", "weights.npy", "-o", "weighted.h5")
    assert "counts once" in call("update", "weighted.h5", "data.h5", "-o", "new.h5").err
