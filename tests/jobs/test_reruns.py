"""A job that has run before: skipping, warm starts, signs, drift and stale checkpoints."""

import os
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from emstream.jobs import attempt
from emstream.outputs.model_file.files import read_model
from emstream.workflows.compare import compare, signed_like
from tests.jobs.folder import DATA, contents, ran, read, record_of, store, write_job
from tests.references import HERE, assert_matches_reference, fitted, planted, reference, with_gaps


def test_an_unchanged_job_is_skipped_unless_forced(job):
    ran(write_job(job, {"scores": "scores.zarr"}))
    before = contents(job.parent, but=["run.json"])
    skipped = ran(write_job(job, {"scores": "scores.zarr"}, threads=1, max_drift=5))
    assert (skipped["status"], skipped["passes"], skipped["converged"]) == ("skipped", 0, True)
    assert contents(job.parent, but=["run.json", "job.toml"]).items() <= before.items()
    assert ran(job, "--force")["status"] == "done"
    assert ran(job)["status"] == "skipped"


CHANGES = {
    "data": lambda folder: store(folder / "data.h5", DATA[::-1]),
    "another file": lambda folder: store(folder / "data2.h5", DATA[:0:-1]),
    "weights": lambda folder: np.save(folder / "weights.npy", np.arange(12.0) + 2),
    "init": lambda folder: HERE.save(fitted(DATA[:50], 3), folder / "init.h5"),
    "scores deleted": lambda folder: (folder / "scores.npy").unlink(),
    "model deleted": lambda folder: (folder / "model.h5").unlink(),
    "model replaced": lambda folder: HERE.save(fitted(DATA, 3), folder / "model.h5"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_input_or_a_lost_output_runs_the_job_again(job, change):
    np.save(job.with_name("weights.npy"), np.arange(12.0) + 1)
    HERE.save(fitted(DATA, 3), job.with_name("init.h5"))
    keys = {"data": "data*.h5", "feature_weight": "weights.npy", "init": "init.h5", "overwrite": True}
    ran(write_job(job, {"scores": "scores.npy"}, **keys))
    assert ran(job)["status"] == "skipped"
    CHANGES[change](job.parent)
    assert ran(job)["status"] == "done"


def test_changed_labels_or_options_run_the_job_again(job):
    write_job(job, {"scores": "scores.h5"}, labels="labels.csv")
    for names, flags in (("ab", []), ("ac", []), ("ac", ["--whiten"]), ("ac", ["--whiten", "--tol", 1e-5])):
        job.with_name("labels.csv").write_text("class\n" + "\n".join(names * 150))
        assert ran(job, *flags)["status"] == "done"


def test_a_model_that_did_not_converge_is_taken_further(job):
    write_job(job, solver="em", max_passes=2, tol=1e-9)
    first, second = ran(job, status=3), ran(job, status=3)
    assert second["status"] == "not_converged"
    assert second["residual"] < first["residual"]


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_after_more_rows_a_warm_refit_is_right_and_takes_no_more_passes(job, gaps):
    data = with_gaps(planted(2100, 60, np.arange(1, 41) ** -0.7, noise=0.02), gaps)
    store(job.with_name("data.h5"), data[:2000])
    ran(write_job(job, solver="accelerated"))
    store(job.with_name("data.h5"), data)
    warm = ran(job)
    cold = ran(job, "--no-warm-start", "-o", "cold.h5")
    assert (warm["warm_start"], cold["warm_start"]) == (True, False)
    assert warm["passes"] <= cold["passes"] + (not gaps)  # here the cold start's sample is nearly all the rows
    np.testing.assert_allclose(warm["explained_variance"], cold["explained_variance"], rtol=1e-3)


def _along(axis):
    """Data whose one direction is `axis`."""
    return np.outer(np.linspace(-9, 9, 300), axis) + 0.01 * planted(300, 3, [1])


@pytest.mark.parametrize("keep", [True, False])
def test_signs_stay_continuous_in_the_model_and_the_scores_across_dates(job, keep):
    write_job(job, {"model": "{date}/model.h5", "scores": "{date}/scores.h5"}, k=1, keep_signs=keep)
    for day, axis in (("2030-01-01", [1, -0.9, 0]), ("2030-01-05", [0.9, -1, 0]), ("2030-01-06", [0.8, -1, 0])):
        store(job.with_name("data.h5"), _along(axis))
        record = ran(job, "--date", day)
    assert record["previous"].endswith("2030-01-05/model.h5")
    sign = 1 if keep else -1
    assert sign * read(job.parent / day / "model.h5", "components")[0, 0] > 0.5
    assert sign * read(job.parent / day / "scores.h5", "scores")[-1, 0] > 5


def test_signs_follow_clusters_that_have_changed_places():
    model = fitted(np.vstack([DATA, planted(300, 12, seed=1) + 50]), 2, model="mppca", clusters=2, restarts=1)
    swapped = {name: getattr(model, name)[::-1] for name in ("mean", "components", "loadings")}
    flips = np.array([[1, -1], [-1, -1]])[..., None]
    previous = replace(model, **swapped | {"components": swapped["components"] * flips})
    np.testing.assert_array_equal(signed_like(model, previous).components, model.components * flips[::-1])


def test_drift_is_reported_and_too_much_of_it_keeps_every_output(job):
    ran(write_job(job, {"scores": "scores.csv"}, max_drift=10))
    before, moved = contents(job.parent), DATA + 0.7 * planted(300, 12, seed=5)
    store(job.with_name("data.h5"), moved)
    failed = ran(job, status=1)
    (old_values, old_axes), (values, axes) = reference(DATA, 3), reference(moved, 3)
    angles = np.degrees(subspace_angles(old_axes.T, axes.T))[::-1]
    np.testing.assert_allclose(failed["drift"]["principal_angles"], angles, rtol=1e-6)
    np.testing.assert_allclose(failed["drift"]["eigenvalue_changes"], values / old_values - 1, rtol=1e-6)
    assert record_of(job)["status"] == "failed" and "max_drift" in failed["error"]
    assert "max_eigenvalue_change" in ran(job, "--max-drift", 90, "--max-eigenvalue-change", 0.01, status=1)["error"]
    assert all(job.with_name(name).read_bytes() == before[name] for name in ("model.h5", "scores.csv"))
    ran(job, "--max-drift", 90)
    assert_matches_reference(read_model(job.with_name("model.h5")), moved)


def test_other_features_start_cold_or_fail_a_job_that_limits_drift(job):
    ran(job)
    store(job.with_name("data.h5"), DATA[:, :8])
    assert "cannot be measured" in ran(job, "--max-drift", 45, status=1)["error"]
    record = ran(job)
    assert (record["warm_start"], record["drift"], record["n_features"]) == (False, None, 8)


@pytest.mark.parametrize("spoil", ["data", "cut"])
def test_a_stale_checkpoint_is_named_and_the_job_starts_afresh(job, spoil):
    write_job(job, solver="em", warm_start=False, checkpoint="state", tol=1e-7)
    ran(job, "--max-passes", 1, status=3)
    state, data = job.with_name("state"), DATA[:200] if spoil == "data" else DATA
    if spoil == "data":
        store(job.with_name("data.h5"), data)
    else:
        state.write_bytes(state.read_bytes()[:-100])
    notices = " ".join(ran(job)["notices"])
    assert ("other data" if spoil == "data" else "damaged") in notices
    assert "afresh" in notices and "Resuming" not in notices
    assert_matches_reference(read_model(job.with_name("model.h5")), data)
    assert not state.exists()


def test_another_file_at_the_checkpoints_path_is_never_removed(job):
    ran(write_job(job, checkpoint="notes.txt"))
    job.with_name("notes.txt").write_text("mine")
    for flags in ([], ["--force"]):
        assert "not an emstream checkpoint" in ran(job, *flags, status=2)["error"]
    assert job.with_name("notes.txt").read_text() == "mine"


def test_data_that_changes_between_the_fit_and_the_scores_is_noticed(job, monkeypatch):
    def touch_and_transform(*arguments, transform=attempt.transform):
        os.utime(job.with_name("data.h5"), (0, 0))
        transform(*arguments)

    monkeypatch.setattr(attempt, "transform", touch_and_transform)
    assert "changed" in ran(write_job(job, {"scores": "scores.h5"}, checkpoint=False), status=1)["error"]
    assert sorted(os.listdir(job.parent)) == ["data.h5", "job.toml", "run.json"]


@pytest.mark.parametrize("model", ["model.h5", "{date}/model.h5"])
def test_more_passes_go_on_from_the_checkpoint_and_are_no_drift(job, model):
    write_job(job, {"model": model}, solver="em", tol=1e-7)
    earlier = ran(job, "--date", "2030-01-01", "--tol", 1e-2)["outputs"]["model"] if "date" in model else None
    ran(job, "--date", "2030-01-02", "--max-passes", 1, status=3)
    record = ran(job, "--date", "2030-01-02")
    assert any(notice.startswith("Resuming") for notice in record["notices"])
    assert record["previous"] == earlier


def test_a_column_of_weights_is_no_change_of_features(job):
    rows = np.column_stack([DATA[:, :4], np.arange(300) % 3])
    np.savetxt(job.with_name("data.csv"), rows, delimiter=",", header="a,b,c,d,w", comments="")
    ran(write_job(job, data="data.csv", sample_weight="w"))
    record = ran(job, "--force", "--dry-run")
    assert (record["warm_start"], record["n_features"]) == (True, 4)


def test_a_named_previous_model_that_is_absent_is_mentioned(job):
    assert "no previous model" in ran(job, "--previous", "absent.h5", "--dry-run")["notices"][-1]


def test_a_dry_run_refuses_the_places_that_a_run_would(job):
    job.with_name("mine.npy").write_text("mine")
    for flag, name, message in (
        ("--output", "data.h5", "the input"),
        ("--scores", "mine.npy", "--overwrite"),
        ("--checkpoint", "mine.npy", "not an emstream checkpoint"),
    ):
        assert message in ran(job, "--dry-run", flag, job.with_name(name), status=2)["error"]
    job.with_name("model.h5.checkpoint").write_text("mine")
    ran(job, "--dry-run", "--scores", job.with_name("mine.npy"), "--overwrite", "--checkpoint", "false")


@pytest.mark.parametrize("classes", [None, np.arange(2)])
def test_planes_that_cross_are_paired_by_their_class_or_their_direction(classes):
    rows = np.vstack([_along([1, 0, 0]), _along([0, 1, 0])]) + np.repeat([[0, 0, 0], [0, 0, 0.01]], 300, axis=0)
    model = replace(fitted(rows, 1, labels=np.arange(600) // 300), kind="mppca", classes=classes)
    assert compare(model, replace(model, mean=model.mean[::-1])).max_angle < 1e-6
    swapped = replace(model, mean=model.mean[::-1], components=model.components[::-1])
    assert compare(model, swapped).max_angle == pytest.approx(0 if classes is None else 90, abs=1)
