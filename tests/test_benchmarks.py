"""The benchmark harness must measure truly: its figures go into the manual."""

import json
import math
import sys
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks import __main__ as command_line
from benchmarks import tables
from benchmarks.commands import Command
from benchmarks.harness import Bench
from benchmarks.inputs import planted
from benchmarks.inputs.folder import Folder, Recipe
from benchmarks.inputs.spectra import Spectrum
from benchmarks.results import Result, Run, Target

SMALL = Recipe("small", 600, 300, partial(planted.low_rank, features=300))


@pytest.fixture
def bench(tmp_path):
    return Bench(Folder(tmp_path), tmp_path, repeats=1, result=Result(""))


def python(bench, code, role="emstream"):
    return Command("python", role, bench.data(SMALL), (sys.executable, "-S", "-c", code))


def dense_pca(rows):
    values, vectors = np.linalg.eigh(np.cov(rows.astype(np.float64), rowvar=False))
    return Spectrum(values[::-1][:10], vectors.T[::-1][:10])


@pytest.mark.parametrize("rows, features", [(600, 300), (330, 400)])
def test_references_and_the_planted_spectrum_match_numpy(tmp_path, rows, features):
    recipe = Recipe("planted", rows, features, partial(planted.low_rank, features=features))
    data, values = Folder(tmp_path).provide(recipe), np.vstack(list(recipe.blocks(rows)))
    assert max(data.reference.errors(dense_pca(values))) < 1e-10
    assert max(data.repeated(3).reference.errors(dense_pca(np.tile(values, (3, 1))))) < 1e-10
    assert max(planted.low_rank_spectrum(rows, features).errors(dense_pca(values))) < 1e-6


def test_errors_are_the_worst_eigenvalue_and_the_widest_angle():
    reference = Spectrum(np.array([4.0, 2.0, 1.0]), np.eye(3))
    fitted = Spectrum(np.array([4.04, 1.9]), np.array([[-1, 0, 0], [0, 0.8, 0.6]]))
    assert reference.errors(fitted) == pytest.approx((0.05, 0.6))


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks run on Linux")
class TestMeasuring:
    def test_peak_memory_is_the_childs_alone(self, bench):
        ballast = np.ones(100_000_000, np.uint8)
        idle, busy = bench.measure("", python(bench, "print({})"), python(bench, "b'x' * 60_000_000; print({})"))
        assert idle.megabytes < 30 < 60 < busy.megabytes < ballast.nbytes / 1e6

    def test_runs_that_fail_stall_or_do_not_converge_have_no_time_to_converge(self, bench):
        runs = failed, stalled, unconverged = bench.measure(
            "",
            python(bench, "raise SystemExit('no disk')"),
            replace(python(bench, "import time; time.sleep(60)", "peer"), limit=0.05),
            python(bench, "print({}); raise SystemExit(3)"),
        )
        assert failed.failure == "exit status 1: no disk"
        assert (stalled.remark, unconverged.remark) == ("stopped after 0.05 s", "not converged")
        assert not any(Target("", run.seconds_to_converge, "at most", math.inf).met for run in runs)

    def test_a_failed_suite_loses_no_results(self, tmp_path, monkeypatch):
        def run(bench, fails):
            bench.target("answer", 42, "at most", 50)
            bench.target("unmeasured", math.nan, "at most", 50)
            if fails:
                raise OSError("disk full")

        for name, fails in (("headline", True), ("gaps", False)):
            suite = SimpleNamespace(LIBRARIES=(), run=partial(run, fails=fails))
            monkeypatch.setitem(sys.modules, command_line.SUITES[name], suite)
        page = tmp_path / "page.md"
        page.write_text("before\n<!-- begin headline -->\nstale\n<!-- end headline -->\nafter\n")
        monkeypatch.setattr(command_line, "_PAGE", page)
        for step in ("keep_to_two_cores", "compile_bytecode"):
            monkeypatch.setattr(command_line.machine, step, lambda: None)
        invoke = partial(CliRunner().invoke, command_line.main)

        measured = invoke(["headline", "gaps", "--data", str(tmp_path)])
        assert measured.exit_code == 1
        assert [measured.stdout.count(word) for word in ("| met ", "**missed**")] == [2, 2]
        assert json.loads((tmp_path / "results" / "gaps-1.json").read_text())["targets"][0]["value"] == 42
        assert invoke(["--write", "--data", str(tmp_path)]).exit_code == 0
        text = page.read_text()
        assert [text.count(word) for word in ("before", "stale", "after", "disk full")] == [1, 0, 1, 1]
        assert [text.count(word) for word in ("| 42 ", "no result", "| met ", "missed")] == [2, 2, 0, 0]


def test_the_page_says_where_a_peer_wins():
    ours = Run("tall", "emstream", "emstream", 100, 2, 90, pass_seconds=1, eigenvalue_error=1e-7, sine=1e-4)
    runs = [
        ours,
        replace(ours, label="quick", role="peer", seconds=1, megabytes=900, sine=1e-6),
        replace(ours, label="slow", role="peer", seconds=9),
        replace(ours, label="read", role="yardstick", seconds=1),
        Run("tall", "slice", "peer", rows=10, seconds=1, megabytes=9, pass_seconds=0.5),
    ]
    wins = [line for line in tables.markdown(Result("", runs)).splitlines() if line.startswith("- ")]
    assert wins == ["- tall: quick, on time and subspace sine."]
