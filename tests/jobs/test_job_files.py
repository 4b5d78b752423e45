"""What a job file may say, and what its author is told when it is wrong."""

import dataclasses
import datetime
import os

import numpy as np
import pytest

from emstream import jobs
from emstream.jobs.job import load_job
from emstream.jobs.schema import KEYS
from emstream.options import FitOptions, ReadOptions, Resources
from emstream.outputs.model_file.files import read_model
from emstream_cli.commands.run import run
from tests.jobs.folder import DATA, contents, ran, read, record_of, store, write_job
from tests.processes import call
from tests.references import assert_matches_reference, reference

PLAIN = '# Größe\ndata = "data.h5"\nk = 3\n[outputs]\nmodel = "modèle.h5"\n'


def loaded(path, **overrides):
    return load_job(str(path), overrides, datetime.datetime(2030, 3, 1))


def test_every_option_of_a_fit_is_a_key_and_every_key_is_an_option_of_the_command():
    fields = {item.name for kind in (FitOptions, ReadOptions, Resources) for item in dataclasses.fields(kind)}
    assert fields - KEYS.keys() == {"client"}
    flags = {parameter.name for parameter in run.params}
    assert {key.removeprefix("outputs.") for key in KEYS} <= flags


def test_a_job_writes_its_outputs_beside_its_file(job):
    write_job(job, {"scores": "scores.h5"}, whiten=True)
    assert ran(job)["status"] == "done"
    assert sorted(os.listdir(job.parent)) == ["data.h5", "job.toml", "model.h5", "run.json", "scores.h5"]
    assert_matches_reference(read_model(job.with_name("model.h5")), DATA)
    values, axes = reference(DATA, 3)
    expected = (DATA - DATA.mean(axis=0)) @ axes.T / np.sqrt(values)
    np.testing.assert_allclose(read(job.with_name("scores.h5"), "scores"), expected, atol=1e-8)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_files_saved_on_other_systems_mean_the_same(job, encoding, ending):
    job.write_text(PLAIN, "utf-8")
    expected = loaded(job)
    job.write_bytes(PLAIN.replace("\n", ending).encode(encoding))
    assert loaded(job) == expected


def test_a_legacy_code_page_matters_only_in_a_value(job):
    job.write_bytes(PLAIN.encode("cp1252"))
    assert "UTF-8" in ran(job, status=2)["error"]
    job.write_bytes(PLAIN.replace("è", "e").encode("cp1252"))
    assert loaded(job).options.k == 3


def test_other_spellings_mean_the_same(job):
    job.write_text(
        "inputs = ['.\\data.h5']\ncomponents = 3\nmax-passes = 7\nno-center = true\nsample-axes = '0'\n"
        "output = 'model.h5'\nrecord = 'run.json'"
    )
    found, expected = loaded(job), loaded(write_job(job, max_passes=7, center=False, sample_axes=[0]))
    assert (found.data, found.options, found.read) == (expected.data, expected.options, expected.read)
    assert found.written == expected.written


@pytest.mark.parametrize(
    ("keys", "outputs", "said"),
    [
        ({"max_pases": 3}, {}, "Did you mean max_passes?"),
        ({"zzz": 3}, {}, "The keys there are anomalies, balance,"),
        ({}, {"scors": "s.h5"}, "Did you mean scores?"),
        ({}, {"tol": 0.1}, "Move tol above"),
        ({"k": "3"}, {}, "k must be a number"),
        ({"k": True}, {}, "k must be a number"),
        ({"k": None}, {}, "k is missing"),
        ({"threads": 1.5}, {}, "threads must be a whole number"),
        ({"standardize": "yes"}, {}, "standardize must be true or false"),
        ({"model": "model.h5"}, {}, "model must be one of pca, ppca"),
        ({"max_passes": 0}, {}, "max_passes is 0"),
        ({"clusters": 2}, {}, "clusters needs a mixture"),
        ({"memory": "lots"}, {}, "memory"),
        ({"max_drift": 100}, {}, "max_drift must be an angle"),
        ({"data": []}, {}, "data must be a path"),
        ({"data": "a\nb"}, {}, "single quotes"),
        ({"inputs": "data.h5"}, {}, "second time"),
        ({"data": "$EMSTREAM_NOT_SET/x"}, {}, "EMSTREAM_NOT_SET, which is not set"),
        ({"data": "${broken"}, {}, "malformed variable"),
        ({"data": "{data}.h5"}, {}, "unknown placeholder {data}"),
        ({}, {"model": None}, "outputs.model is missing"),
        ({}, {"scores": "scores.xlsx"}, "which format to write"),
        ({}, {"report": "report.doc"}, ".html, .png, .pdf or .svg"),
        ({}, {"record": "record.txt"}, "end in .json"),
        ({}, {"scores": "./model.h5"}, "same path"),
        ({"checkpoint": "m.zarr/state"}, {"model": "m.zarr"}, "lies inside"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(job, keys, outputs, said):
    write_job(job, outputs, **keys)
    assert said in ran(job, status=2)["error"]
    assert sorted(os.listdir(job.parent)) == ["data.h5", "job.toml"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("k = 3\ndata = frames.h5", "line 2"),
        ("data = \u201cdata.h5\u201d", "straight quotes"),
        ('data = "C:\\Users\\data.h5"', "single quotes"),
        ("[fit]\nk = 3", "only tables"),
        ("k = " + "9" * 5000, "not valid TOML"),
        ("", "data is missing"),
    ],
    ids=range(6),
)
def test_bad_toml_is_explained(job, text, said):
    job.write_text(text, "utf-8")
    assert said in ran(job, status=2)["error"]


def test_what_is_no_job_file_is_refused(job):
    for path, said in ((job.parent, "folder"), (job.with_name("jb.toml"), "job.toml?"), (job.with_name("data.h5"), "")):
        assert said in ran(path, status=2)["error"]


def test_all_of_a_files_mistakes_come_at_once(job):
    error = ran(write_job(job, sover="em", seed="one", tol=-1), status=2)["error"]
    assert [line.split()[0] for line in error.splitlines()] == ["sover", "seed", "tol"]


def test_variables_expand_also_to_numbers_and_truths(job, monkeypatch):
    monkeypatch.setenv("NAME", "frames")
    monkeypatch.setenv("COUNT", "2")
    write_job(job, data=["$NAME.h5", "${NO_SUCH:-{date}}$$.h5"], k="$COUNT", threads="${COUNT}", log1p="${NO:-true}")
    found = loaded(job)
    assert [os.path.basename(path) for path in found.data] == ["frames.h5", "2030-03-01$.h5"]
    assert (found.options.k, found.options.share, found.resources.threads, found.options.log1p) == (2, None, 2, True)


def test_dates_fill_in_and_only_their_folders_are_made(job):
    job.with_name("data.h5").rename(job.with_name("20300228{x}.h5"))
    write_job(job, {"model": "out/{date:%Y/%m}/{date}.h5"}, data="{date-1:%Y%m%d}{{x}}.h5")
    assert "no folder" in ran(job, "--date", "2030-03-01", status=2)["error"]
    job.with_name("out").mkdir()
    ran(job, "--date", "2030-03-01")
    assert os.listdir(job.parent / "out/2030/03") == ["2030-03-01.h5"]
    assert "--date" in call("run", job, "--date", "tomorrow", status=2).err


def test_secrets_reach_no_log_record_or_model(job, monkeypatch):
    monkeypatch.setenv("STORE_TOKEN", "hunter2hunter2")
    monkeypatch.setenv("PHRASE", "correct-horse")
    job.with_name("data.h5").rename(job.with_name("hunter2hunter2.h5"))
    job.write_text(
        'data = "$STORE_TOKEN.h5"\nk = 3\noutput = "model.h5"\n'
        'storage_options = {key = "${PHRASE}", secret = "battery$staple{}"}'
    )
    assert loaded(job).read.storage_options == {"key": "correct-horse", "secret": "battery$staple{}"}
    results = [call("run", job, *flags, "-v") for flags in (["--dry-run"], ["--json"], ["--json"])]
    results.append(call("run", job, "--dataset", "absent", status=2))
    written = contents(job.parent, but=["job.toml"]).values()
    for text in (*written, *((result.out + result.err).encode() for result in results)):
        assert not any(secret in text for secret in (b"hunter2", b"horse", b"staple"))


def test_the_command_line_overrides_and_its_paths_are_the_working_folders(job, tmp_path):
    store(tmp_path / "other.h5", DATA[:100])
    write_job(job, workers=2, standardize=True, k=None)
    assert loaded(job, k=1, scheduler_file="file").resources.workers is None
    write_job(job, standardize=True, k=None)
    ran(job, "-k", 2, "--no-standardize", "--data", "other.h5", "-o", "here.h5")
    assert_matches_reference(read_model(tmp_path / "here.h5"), DATA[:100])


def test_an_array_is_a_name_in_the_store_or_a_file_beside_the_job(job):
    weights = np.arange(300) % 3
    store(job.with_name("data.h5"), DATA, counts=weights)
    np.save(job.with_name("counts.npy"), weights)
    for name in ("counts", "counts.npy"):
        ran(write_job(job, dataset="values", sample_weight=name))
        assert_matches_reference(read_model(job.with_name("model.h5")), np.repeat(DATA, weights, axis=0))


def test_a_glob_leaves_out_the_jobs_own_outputs_in_any_folder(job, tmp_path):
    job = job.parent.rename(tmp_path / "run[1]") / job.name
    write_job(job, {"model": "model-{date}.h5", "scores": "scores.h5"}, data="**/*.h5")
    assert [ran(job, "--date", day)["n_samples"] for day in ("2030-01-01", "2030-01-02")] == [300, 300]


@pytest.mark.parametrize("outputs", [{"model": "data.h5"}, {"scores": "data.h5"}, {"model": "job.toml"}])
def test_no_input_is_replaced(job, outputs):
    before = contents(write_job(job, outputs, data="*.h5", overwrite=True).parent)
    assert "input" in ran(job, status=2)["error"]
    assert contents(job.parent, but=["run.json"]) == before


def test_a_dry_run_prints_the_plan_and_writes_nothing(job):
    write_job(job, {"model": "{date}/model.h5"})
    before = sorted(job.parent.rglob("*"))
    text = call("run", job, "--dry-run").out
    assert all(words in text for words in ("300 samples by 12 features", "k = 3", "peak memory", "model.h5"))
    assert sorted(job.parent.rglob("*")) == before
    ran(write_job(job))
    assert "would be skipped" in call("run", job, "--dry-run").out
    assert "no folder" in ran(job, "--dry-run", "--scores", "absent/scores.h5", status=2)["error"]


def test_every_file_is_checked_first_and_one_failure_stops_no_other(job):
    def other(name, **keys):
        return write_job(job.with_name(f"{name}.toml"), {"model": f"{name}.h5", "record": f"{name}.json"}, **keys)

    absent, slow, invalid = other("a", data="absent.h5"), other("b", solver="em", max_passes=1), other("c", kk=1)
    result = call("run", absent, slow, job, invalid, "--json", status=2)
    assert [each["status"] for each in result.json["jobs"]] == ["failed", "not_converged", "done", "failed"]
    assert "c.toml" in result.err.splitlines()[0]
    assert call("run", job, slow, status=3).out.splitlines() == [f"{job}: skipped", f"{slow}: not converged"]
    assert "also written by" in call("run", job, write_job(absent), status=2).err


def test_the_record_has_the_same_keys_however_a_run_ends(job):
    done = ran(job)
    assert record_of(job) == done
    assert (done["converged"], done["passes"], done["provenance"]["options"]["k"]) == (True, 1, 3)
    assert done["residual"] < 1e-4 and done["seconds"] > 0 and done["peak_memory"] > 2**20
    for keys, status, exit_status in (({}, "skipped", 0), ({"k": 99}, "failed", 2), ({"kk": 1}, "failed", 2)):
        printed = ran(write_job(job, **keys), status=exit_status)
        assert record_of(job) == printed
        assert (list(printed), printed["status"], printed["exit_status"]) == (list(done), status, exit_status)


def test_the_log_has_no_terminal_codes_and_quiet_leaves_only_trouble(job):
    assert "\\x1b[31m" in call("run", job.with_name("\x1b[31m.toml"), "--quiet", status=2).err
    result = call("run", job, "--force", "--quiet")
    assert (result.out, result.err) == ("", "")


def test_python_runs_jobs_too(job, caplog):
    caplog.set_level("INFO", "emstream.jobs")
    batch = jobs.run(job, k=2, scores=job.with_name("scores.npy"), date=datetime.date(2030, 1, 1))
    assert (batch.exit_status, batch.jobs) == (0, (record_of(job),))
    assert np.load(job.with_name("scores.npy")).shape == (300, 2)
    assert "pass 1" in caplog.text
    assert "Did you mean solver?" in jobs.run([job], sover="em").jobs[0]["error"]


def test_selections_and_lists_are_keys(job):
    job.write_text(
        'data = "data.h5"\nk = 1\noutput = "model.h5"\ndataset = ["a", "b{date:%Y}"]\nisel = ["0=::2"]\n'
        'no_valid_range = true\ncache = "kept"\n[sel]\nlat = "-20:20"\ntime.month = [12, 1]\ntime.year = "{date:%Y}"'
    )
    read = loaded(job, sel={"lat": "0:9"}).read
    assert read.sel == {"lat": "0:9", "time.month": [12, 1], "time.year": "2030"}
    assert (read.dataset, read.isel, read.valid_range) == (("a", "b2030"), {"0": "::2"}, False)
    assert (read.cache, loaded(job, cache="off").read.cache) == (str(job.with_name("kept")), "off")


def test_covariates_and_masks_are_names_or_files(job):
    first, second = np.random.default_rng(0).normal(size=(2, 300))
    kept = np.arange(300) % 4 > 0
    store(job.with_name("data.h5"), DATA, first=first)
    np.save(job.with_name("second.npy"), second)
    np.save(job.with_name("kept.npy"), kept)
    keys = {"dataset": "values", "regress_out": ["first", "second.npy"], "sample_mask": "kept.npy", "dtype": "float32"}
    record = ran(write_job(job, {"scores": "scores.h5"}, **keys))
    design = np.column_stack([np.ones(300), first, second])[kept]
    residuals = DATA[kept] - design @ np.linalg.lstsq(design, DATA[kept])[0]
    np.testing.assert_allclose(record["explained_variance"], reference(residuals, 3)[0], rtol=1e-6)
    assert read(job.with_name("scores.h5"), "scores").dtype == np.float32
    assert ran(job)["status"] == "skipped"
    np.save(job.with_name("second.npy"), second[::-1])
    assert ran(job)["status"] == "done"
