"""Resuming gives the bytes of an unbroken fit, and a checkpoint that is not this fit's is never used."""

import json
import os
import signal
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from emstream.engine.checkpoint import Checkpoint, UnusableCheckpointError
from emstream.engine.driver import Run
from emstream.engine.events import Advanced, Notice
from emstream.engine.records import decode, encode
from emstream.engine.statistics import Accumulator
from emstream.errors import BusyError, InputError, Interrupted
from emstream.options import FitOptions, Resources
from emstream.sources.opening import open_source
from emstream.workflows.fit import fit, fitting
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.resuming import holding
from tests.references import planted, with_gaps

TALL = planted(4500, 40, np.arange(1, 31) ** -0.3, noise=0.05)
LABELS = np.arange(len(TALL)) % 2
CLUMPS = TALL[:, :8] + LABELS[:, None]
GAPPY = with_gaps(CLUMPS, 0.2)
CASES = {
    "accelerated": (TALL, {"solver": "accelerated", "tol": 1e-8}),
    "share": (TALL, {"solver": "accelerated", "k": 0.9}),
    "weighted": (TALL, {"solver": "accelerated", "standardize": True, "sample_weight": 1.0 + LABELS}),
    "em": (TALL, {"solver": "em"}),
    "covariance": (np.tile(CLUMPS, (8, 1)), {"solver": "covariance", "model": "ppca"}),
    "snapshot": (planted(20, 17000), {"solver": "snapshot"}),
    "online": (TALL, {"solver": "online"}),
    "online gaps": (GAPPY, {"solver": "online"}),
    "online mixture": (CLUMPS, {"solver": "online", "model": "mppca", "clusters": 2}),
    "gaps": (GAPPY, {"model": "ppca"}),
    "bayes": (GAPPY, {"missing": "bayes", "tol": 1e-9, "sample_weight": 1.0 + LABELS}),
    "mfa by bayes": (GAPPY, {"model": "mfa", "clusters": 2, "missing": "bayes"}),
    "gaps by em": (GAPPY, {"solver": "em"}),
    "least squares": (GAPPY, {"missing": "least-squares"}),
    "fa": (TALL, {"model": "fa", "solver": "accelerated"}),
    "fa by covariance": (np.tile(CLUMPS, (8, 1)), {"model": "fa", "solver": "covariance", "rotation": "varimax"}),
    "mppca": (CLUMPS, {"model": "mppca", "clusters": 2}),
    "mfa with gaps": (GAPPY, {"model": "mfa", "clusters": 2}),
    "labels": (TALL, {"labels": LABELS, "solver": "accelerated"}),
    "labels with gaps": (GAPPY, {"labels": LABELS}),
}
EM = FitOptions(k=2, solver="em", max_passes=2)


def saving(path, listener=lambda event: None, **resources):
    return Context(resources=Resources(checkpoint=path, **resources), listener=listener)


@pytest.fixture
def saved(monkeypatch):
    """Every checkpoint that is written, with the blocks of its unfinished pass."""
    copies, save = [], Checkpoint.save

    def save_and_copy(self, run, durably):
        save(self, run, durably)
        copies.append((run.accumulator.blocks, self.path.read_bytes()))

    monkeypatch.setattr(Checkpoint, "save", save_and_copy)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    return copies


@pytest.fixture
def state(tmp_path):
    """The checkpoint of a fit that ran out of passes."""
    fit(TALL, EM, saving(tmp_path / "state"))
    return tmp_path / "state"


@pytest.mark.parametrize("case", CASES)
def test_resuming_within_or_between_passes_gives_the_same_bytes(case, tmp_path, saved):
    data, given = CASES[case]
    options = FitOptions(**{"k": 2, "max_passes": 5, "restarts": 1, **given})
    state, out = tmp_path / "state", tmp_path / "model.h5"
    fit(data, options, Context(), out)
    unbroken = out.read_bytes()
    model = fit(data, options, saving(state, checkpoint_every=1e-9, threads=1), out)
    assert out.read_bytes() == unbroken
    assert state.exists() != model.report.converged
    within, between = ([copy for blocks, copy in saved if bool(blocks) == part] for part in (True, False))
    for copy in dict.fromkeys([within[0], within[-2], between[0], between[len(between) // 2], between[-1]]):
        state.write_bytes(copy)
        events = []
        fit(data, options, saving(state, events.append, threads=2), out)
        assert any(isinstance(event, Notice) and event.text.startswith("Resuming") for event in events)
        assert out.read_bytes() == unbroken


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_part_of_the_pass_that_is_done(number, tmp_path, saved):
    def stop(event):
        if isinstance(event, Advanced) and event.number == 2:
            signal.raise_signal(number)

    with pytest.raises(Interrupted, match="state is saved") as stopped:
        fit(TALL, EM, saving(tmp_path / "state", stop))
    assert stopped.value.exit_status == 128 + number
    assert saved[-1][0] == 1
    resumed = fit(TALL, EM, saving(tmp_path / "state"))
    assert resumed.components.tobytes() == fit(TALL, EM, Context()).components.tobytes()


def test_more_passes_may_be_allowed_on_resuming(state):
    longer = replace(EM, max_passes=4)
    assert fit(TALL, longer, saving(state)).components.tobytes() == fit(TALL, longer, Context()).components.tobytes()


def test_layouts_and_scalar_types_come_back_as_they_were():
    whole = np.arange(24.0).reshape(4, 6)
    values = (whole, whole.T, whole[::-1, 1:4], np.broadcast_to(whole[0], (3, 6)), whole[:0], np.float32(0.1), whole)
    arrays = {}
    text = json.dumps(encode(values, arrays))
    assert len(arrays) == 5
    back = decode(json.loads(text), {name: array.copy() for name, array in arrays.items()})
    for ours, theirs in zip(back, values, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
        assert type(ours) is type(theirs)
        assert ours.strides == theirs.strides or not ours.size


@pytest.mark.parametrize(
    ("data", "options", "memory", "named"),
    [
        (TALL[::-1], EM, None, "other data"),
        (TALL, replace(EM, seed=1), None, "other options"),
        (TALL, replace(EM, sample_weight=1.0 + LABELS), None, "other options"),
        (TALL, EM, "900MiB", "other memory"),
    ],
)
def test_a_checkpoint_of_another_fit_is_refused_and_kept(state, data, options, memory, named):
    before = state.read_bytes()
    with pytest.raises(UnusableCheckpointError, match=named):
        fit(data, options, saving(state, memory=memory))
    assert state.read_bytes() == before


def test_cut_or_flipped_bytes_are_refused_unless_nothing_reads_them(state):
    whole, expected = state.read_bytes(), fit(TALL, EM, Context()).components.tobytes()
    rng, refused = np.random.default_rng(0), 0
    for length in (0, 3, 40, *rng.integers(len(whole), size=5)):
        state.write_bytes(whole[:length])
        with pytest.raises(UnusableCheckpointError, match="damaged"):
            fit(TALL, EM, saving(state))
    for place in rng.integers(len(whole), size=40):
        state.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert fit(TALL, EM, saving(state)).components.tobytes() == expected
        except InputError:
            refused += 1
    assert refused > 25


def _with_manifest(change):
    def edit(arrays):
        manifest = change(json.loads(arrays["emstream_checkpoint"].tobytes()))
        return arrays | {"emstream_checkpoint": np.frombuffer(json.dumps(manifest).encode(), np.uint8)}

    return edit


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (lambda arrays: arrays | {"array0": arrays["array0"] + 1}, "damaged"),
        (lambda arrays: arrays | {"array0": arrays["array0"][1:]}, "damaged"),
        (lambda arrays: arrays | {"array0": np.array([print], object)}, "damaged"),
        (lambda arrays: {name: array for name, array in arrays.items() if name != "array1"}, "damaged"),
        (lambda arrays: {"values": TALL}, "not an emstream checkpoint"),
        (_with_manifest(lambda manifest: []), "damaged"),
        (_with_manifest(lambda manifest: manifest | {"state": None}), "damaged"),
        (_with_manifest(lambda manifest: manifest | {"identity": 7}), "damaged"),
        (_with_manifest(lambda manifest: manifest | {"format_version": "one"}), "damaged"),
        (_with_manifest(lambda manifest: manifest | {"format_version": 99}), "newer emstream"),
    ],
)
def test_a_whole_file_with_wrong_contents_is_refused(state, edit, named):
    with np.load(state) as stored:
        arrays = edit(dict(stored))
    with state.open("wb") as file:
        np.savez(file, **arrays)
    with pytest.raises(InputError, match=named):
        fit(TALL, EM, saving(state))


def test_a_compressed_checkpoint_is_not_unpacked(state):
    with zipfile.ZipFile(state, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("array99.npy", bytes(10**6))
    with pytest.raises(UnusableCheckpointError, match="damaged"):
        fit(TALL, EM, saving(state))


@pytest.mark.parametrize("wrong", [Accumulator(), Run(None), Run(Accumulator()), Run(Accumulator(), swept="all")])
def test_a_right_checksum_does_not_vouch_for_a_wrong_state(state, wrong):
    with np.load(state) as stored:
        identity = json.loads(stored["emstream_checkpoint"].tobytes())["identity"]
    Checkpoint(state, identity, 1.0).save(wrong)
    with pytest.raises(UnusableCheckpointError, match="damaged"):
        fit(TALL, EM, saving(state))


def test_a_checkpoint_serves_one_run_at_a_time(state, tmp_path):
    with holding(state), pytest.raises(BusyError):
        fit(TALL, EM, saving(state))
    with fitting(open_source(TALL), EM, saving(state)), pytest.raises(BusyError):
        fit(TALL, EM, saving(state))
    assert os.listdir(tmp_path) == ["state"]


def test_a_checkpoint_tells_apart_starts_that_have_the_same_axes(tmp_path):
    start = fit(CLUMPS[:50], FitOptions(k=2), Context())
    options = replace(EM, model="fa", max_passes=1, init=start)
    fit(CLUMPS[:200], options, saving(tmp_path / "state"))
    other = replace(options, init=replace(start, noise_variance=2 * start.noise_variance))
    with pytest.raises(UnusableCheckpointError, match="other options"):
        fit(CLUMPS[:200], other, saving(tmp_path / "state"))
