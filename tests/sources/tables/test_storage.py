import functools
import gc
import gzip
import http.server
import os
import pickle
import subprocess
import sys
import tempfile
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from emstream.errors import InputError, RunError
from emstream.options import ReadOptions
from emstream.sources.decoding.temporary import TemporaryFile, scratch_space
from emstream.sources.opening import open_source
from tests.sources.matrices import assert_holds, cells, said, sample_labels

SPILL = 1  # a memory cap under which no table stays in memory


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def labelled(n_rows, width):
    values = np.random.default_rng(0).integers(0, 999, (n_rows, width)) / 4
    return pd.DataFrame(values, [f"r{i}" for i in range(n_rows)], [f"c{i}" for i in range(width)])


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
def test_a_spilled_table_pickles_small_and_is_removed_with_its_source(tmp_path, temporary, writer, transpose):
    frame = labelled(600, 530)
    getattr(frame, writer)(tmp_path / "table")
    source = open_source(tmp_path / "table", ReadOptions(transpose=transpose), SPILL)
    assert len(pickle.dumps(source)) < 40_000
    copy, expected = pickle.loads(pickle.dumps(source)), frame.T if transpose else frame
    assert_holds(copy, expected)
    assert copy.layout.samples[0].labels[500:503].tolist() == list(expected.index[500:503])
    assert copy.companion("c7")[:].tolist() == list(frame["c7"])
    del copy
    assert_holds(source, expected)
    orphan = pickle.loads(pickle.dumps(source))
    del source
    gc.collect()
    assert not list(temporary.iterdir())
    with pytest.raises(RunError, match="TMPDIR"):
        cells(orphan)


def test_only_a_killed_runs_files_are_swept(temporary):
    script = "from emstream.sources.decoding.temporary import *; f = TemporaryFile(); input(f.name + chr(10))"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], env={**os.environ, "TMPDIR": str(temporary)}, **pipes) as run:
        path = run.stdout.readline().strip()
        os.utime(os.path.dirname(path), (0, 0))
        TemporaryFile()
        assert os.path.exists(path)
        run.kill()
    TemporaryFile()
    assert not list(temporary.iterdir())


def test_memory_does_not_grow_with_rows_or_columns(tmp_path):
    (tmp_path / "tall").write_text("k,a,b,c,d,e,f\n" + "name,1.5,2,3,4,5,6\n" * 1_000_000)
    (tmp_path / "wide").write_text((",".join(["7", "3.5"] * 10_000) + "\n") * 200)
    (tmp_path / "tiny").write_text("1,2\n")
    script = """
import sys
from emstream.sources.tables.opening import ReadOptions, open_table
for name in ("tiny", "tall", "wide"):
    shape = open_table(name, ReadOptions()).shape
    peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
    print(*shape, peak.split()[1], int("pandas" in sys.modules))
"""
    if not os.path.exists("/proc/self/status"):
        pytest.skip("needs Linux")
    output = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True).stdout
    tiny, tall, wide = np.array(output.split(), int).reshape(3, 4).tolist()
    assert (tall[:2], wide[:2], wide[3]) == ([1_000_000, 6], [200, 20_000], 0)
    assert wide[2] - tiny[2] < 45 * 1024


def test_the_fingerprint_follows_the_file(tmp_path):
    path = tmp_path / "table"
    path.write_text("1,2\n3,4\n")
    source = open_source(path)
    before = source.fingerprint()
    assert open_source(path).fingerprint() == before
    path.write_text("1,2\n3,4.5\n")
    assert source.fingerprint() != before


@pytest.mark.parametrize("name", ["table.gz", "table.parquet"])
def test_a_table_at_a_url(tmp_path, name):
    frame = labelled(5, 3)
    frame.to_parquet(tmp_path / "table.parquet")
    (tmp_path / "table.gz").write_bytes(gzip.compress(frame.to_csv().encode()))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            source = open_source(f"http://127.0.0.1:{server.server_port}/{name}?token=secret")
        finally:
            server.shutdown()
    assert_holds(source, frame)
    assert "secret" not in f"{source.name} {source.paths}"


def test_parquet_types_nulls_and_row_groups(tmp_path):
    frame = pd.DataFrame(
        {
            "count": pd.array([1, None, 3], "Int64"),
            "kind": pd.Categorical(["a", None, "b"]),
            "flag": [True, False, True],
            "image": [b"\xff", b"\xfe", b""],
            "x.y": np.float32([0.5, np.nan, 2]),
        },
        pd.Index([10, 30, 20], name="key"),
    )
    frame.to_parquet(tmp_path / "table", row_group_size=2)
    source = open_source(tmp_path / "table")
    assert_holds(source, [[1, 1, 0.5], [np.nan, 0, np.nan], [3, 1, 2]])
    assert (source.layout.features.names, sample_labels(source)) == (["count", "flag", "x.y"], [10, 30, 20])
    assert source.companion("kind")[:].tolist() == ["a", "", "b"]
    assert "'kind', 'image'" in said(source)


def test_a_parquet_column_of_lists_is_a_matrix(tmp_path):
    lists = pa.array([[1, 2], None, [3, None]], pa.list_(pa.float32()))
    pq.write_table(pa.table({"text": ["a", "b", "c"], "embedding": lists}), tmp_path / "table")
    source = open_source(tmp_path / "table")
    assert_holds(source, [[1, 2], [np.nan, np.nan], [3, np.nan]])
    assert (source.dtype, sample_labels(source)) == (np.float32, ["a", "b", "c"])
    pq.write_table(pa.table({"n": [1, 2], "embedding": [[1, 2], [3]]}), tmp_path / "table")
    with pytest.raises(InputError, match="row 2, column 'embedding'"):
        open_source(tmp_path / "table", ReadOptions(dataset="embedding"))


def test_a_truncated_or_empty_parquet_file(tmp_path):
    (tmp_path / "table").write_bytes(labelled(5, 3).to_parquet()[:-20])
    with pytest.raises(InputError, match="truncated"):
        open_source(tmp_path / "table")
    labelled(0, 3).to_parquet(tmp_path / "table")
    with pytest.raises(InputError, match="no rows"):
        open_source(tmp_path / "table")


def test_parquet_keeps_what_pandas_says_of_its_index_and_columns(tmp_path):
    frame = pd.DataFrame(
        {"a": [1.0, 2], "group": pd.Categorical([7, 8]), "month": pd.period_range("2020-01", "2020-02", freq="M")}
    )
    for index, expected in [
        (range(10, 14, 2), [10, 12]),
        (pd.MultiIndex.from_tuples([("x", 1), ("x", 2)]), ["x, 1", "x, 2"]),
    ]:
        frame.set_axis(index).to_parquet(tmp_path / "t.parquet")
        source = open_source(tmp_path / "t.parquet")
        assert (source.layout.features.names, sample_labels(source)) == (["a"], expected)


def test_a_folder_of_partitions_is_one_table(tmp_path):
    pd.DataFrame({"a": [1.0, 2, 3], "g": [10, 2, 10]}).to_parquet(tmp_path, partition_cols=["g"])
    source = open_source(tmp_path)
    assert_holds(source, [[2], [1], [3]])
    assert source.companion("g")[:].tolist() == [2, 10, 10]


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (pa.array([bytes(15) + b"\1", None], pa.binary(16)), ["00000000-0000-0000-0000-000000000001", ""]),
        (pa.array([b"\xff\0", b"\1"]), ["ff00", "01"]),
        (pa.array([2**60 + 1, None]), [str(2**60 + 1), ""]),
        (pa.array(["e\N{COMBINING ACUTE ACCENT}", "'=x"]), ["e\N{COMBINING ACUTE ACCENT}", "'=x"]),
    ],
)
def test_parquet_identifiers_lose_nothing(tmp_path, ids, expected):
    table = pa.table({"id": ids, "emb": [[1.0, 2], [3, 4]]})
    pq.write_table(table, tmp_path / "t.parquet")
    assert sample_labels(open_source(tmp_path / "t.parquet")) == expected
    assert sample_labels(open_source(table)) == expected


def test_documents_label_the_rows_only_on_request(tmp_path):
    texts = ["word " * 100, "short"]
    pq.write_table(pa.table({"text": texts, "emb": [[1.0, 2], [3, 4]]}), tmp_path / "t.parquet")
    assert sample_labels(open_source(tmp_path / "t.parquet")) is None
    assert sample_labels(open_source(tmp_path / "t.parquet", ReadOptions(row_labels=True))) == texts


@pytest.mark.parametrize("transpose", [False, True])
def test_a_spilled_table_says_where_its_rows_lie_and_how_far_parsing_is(tmp_path, transpose):
    values, heard = np.random.default_rng(0).normal(size=(9, 4)), []
    np.savetxt(tmp_path / "t.csv", values, delimiter=",")
    with scratch_space(None, lambda task, share: heard.append(share)):
        source = open_source(tmp_path / "t.csv", ReadOptions(transpose=transpose), SPILL)
    assert (heard[0], heard[-1], heard.count(1)) == (0, 1, 1)
    file, offset, size = source.locate(slice(1, 3))
    assert file.read(offset, size) == (values.T if transpose else values)[1:3].tobytes()
    source.close()
