import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.outputs.rows.csv_table import CsvTable
from emstream.outputs.rows.fields import Field
from emstream.sources.layout import Axis, Layout
from emstream.sources.opening import open_source
from tests.sources.matrices import assert_holds, cells, said, sample_labels

NAN = np.nan
CLEAN = "site,pH,depth,flow\nZoë,1234.5,2,-0.25\nb,3,4.5,1e3\nc,5.25,7,8\n"
VALUES = [[1234.5, 2, -0.25], [3, 4.5, 1000], [5.25, 7, 8]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def table(tmp_path):
    def write_and_open(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_source(path, ReadOptions(**options))

    return write_and_open


def quoted(text):
    return "".join(",".join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in text.splitlines())


SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": "  " + CLEAN.replace(",", "   "),
    "spaces and tabs": CLEAN.replace(",", "\t", 2).replace(",", " ").replace("2 -", "2\t-").replace("7 8", "7\t8"),
    "decimal commas": EUROPEAN,
    "decimal commas between spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": quoted(CLEAN).replace(".", ","),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\N{NO-BREAK SPACE}234"),
    "typeset minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "fortran": CLEAN.replace("1e3", "1.0D+03"),
    "quotes": quoted(CLEAN),
    "padded quotes": quoted(CLEAN).replace(",", " , "),
    "padding": CLEAN.replace(",", " , "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "empty lines": "\n" + CLEAN.replace("\n", "\n  \n"),
    "separator rows": CLEAN.replace("\nb", "\n,,,\nb") + ",,,\n,,,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "trailing separator in the header": f"{HEADER},\n{BODY}",
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "River survey, 2024\n\n" + CLEAN,
    "padded title": "River survey,,,\nPoints,3,,\n,,,\n" + CLEAN,
    "comments": '# Exported: "today\n# By: a, b\n' + CLEAN.replace("\nb", "\n# resumed\nb"),
    "commented header": "# " + CLEAN,
    "groups": "Place,Water,,\n" + CLEAN,
    "units": f"{HEADER}\n,-,m,l/s\n{BODY}",
    "totals": CLEAN + "Total,1242.75,13.5,1007.75\n",
    "decomposed accents": CLEAN.replace("ë", "e\N{COMBINING DIAERESIS}"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_as_the_clean_file(table, spelling):
    source = table(SPELLINGS[spelling])
    assert_holds(source, VALUES)
    assert source.layout.features.names == ["pH", "depth", "flow"]
    assert sample_labels(source) == ["Zoë", "b", "c"]


@pytest.mark.parametrize(
    ("text", "names", "labels", "values"),
    [
        ("1,2,3\n4.5,5.5,6.5\n", None, None, [[1, 2, 3], [4.5, 5.5, 6.5]]),
        ("1\n2\n", None, None, [[1], [2]]),
        ("my value\n1\n2.5\n", ["my value"], None, [[1], [2.5]]),
        ("a,0\nb,3\n", None, ["a", "b"], [[0], [3]]),
        ("a,1,2,3\nb,4,6,5\n", None, ["a", "b"], [[1, 2, 3], [4, 6, 5]]),
        ("a,7,2\nb,3,4\n", None, ["a", "b"], [[7, 2], [3, 4]]),
        ("Sample 1\t7\t2\nSample 2\t3\t4\n", None, ["Sample 1", "Sample 2"], [[7, 2], [3, 4]]),
        ('"x" "y"\n"1" 7 2\n"2" 3 4\n', ["x", "y"], [1, 2], [[7, 2], [3, 4]]),
        ("x\ty\ng1\t7\t2\ng2\t3\t4\n", ["x", "y"], ["g1", "g2"], [[7, 2], [3, 4]]),
        (",x,y\n0,7,2\n1,3,4\n", ["x", "y"], [0, 1], [[7, 2], [3, 4]]),
        (",0,1\n0,7,2\n1,3,4\n", ["0", "1"], [0, 1], [[7, 2], [3, 4]]),
        (",2.5,1\n4.5,7,2\n1,3,4\n", None, None, [[NAN, 2.5, 1], [4.5, 7, 2], [1, 3, 4]]),
        ("id,x\n007,7\nA9,3\n11,4\n", ["x"], ["007", "A9", "11"], [[7], [3], [4]]),
        ("time,x\n0.5,7\n1,3\n1.5,4\n", ["x"], [0.5, 1, 1.5], [[7], [3], [4]]),
        ("Country,1990,2005\nNA,7,2\nFR,3,4\nDE,1,1\n", ["1990", "2005"], ["NA", "FR", "DE"], [[7, 2], [3, 4], [1, 1]]),
        ("nm,400.5,401,401.5\na,7,2,3\nb,3,4,1\n", ["400.5", "401", "401.5"], ["a", "b"], [[7, 2, 3], [3, 4, 1]]),
        ("0,1,2\n" + "0.5,0.25,1.5\n" * 5, ["0", "1", "2"], None, [[0.5, 0.25, 1.5]] * 5),
        ("# x y\n1 2\n3 4\n", ["x", "y"], None, [[1, 2], [3, 4]]),
        ("k,'=x,'-1\n'@a,7,2\n\"'\tb\",3,4\n'c,5,6\n", ["=x", "-1"], ["@a", "\tb", "'c"], [[7, 2], [3, 4], [5, 6]]),
        ('k,x\n"two\nlines, ""so""",1\nb,2\n', ["x"], ['two\nlines, "so"', "b"], [[1], [2]]),
        ("x,y,z\n1,NA,\n?,2,\nn/a,#N/A,\n", ["x", "y", "z"], None, [[1, NAN, NAN], [NAN, 2, NAN], [NAN] * 3]),
        ("x,y\n1,2\n,\n3,4\n,\n", ["x", "y"], None, [[1, 2], [NAN, NAN], [3, 4], [NAN, NAN]]),
        ("x,y\n,\n1,2\n", ["x", "y"], None, [[NAN, NAN], [1, 2]]),
        (",\n7,2\n3,4\n", None, None, [[NAN, NAN], [7, 2], [3, 4]]),
        ('x\n""\n1\n""\n', ["x"], None, [[NAN], [1], [NAN]]),
        ("k,x,y\na,,\nb,1,2\nc,,\n", ["x", "y"], ["a", "b", "c"], [[NAN, NAN], [1, 2], [NAN, NAN]]),
        ("s1,,\ns2,7,2\ns3,3,4\n", None, ["s1", "s2", "s3"], [[NAN, NAN], [7, 2], [3, 4]]),
        ("k,x,y\n,400,410\na,7,2\nb,3,4\n", ["x", "y"], ["a", "b"], [[7, 2], [3, 4]]),
        ("k,x,y\nWavelength,5,4\na,7,2\nb,3,4\n", ["x", "y"], ["a", "b"], [[7, 2], [3, 4]]),
        ("g,x,y\nn,2,1\nid,,\na,7,2\nb,3,4\n", ["x", "y"], ["a", "b"], [[7, 2], [3, 4]]),
        ("x,y,z\n400,410,420\n" + "0.5,2,1\n1,0.5,2\n" * 3, list("xyz"), None, [[0.5, 2, 1], [1, 0.5, 2]] * 3),
        ("x,y,z\n400,410,420\n0.5,2.5,1.5\n1.5,0.5,2\n", list("xyz"), None, [[0.5, 2.5, 1.5], [1.5, 0.5, 2]]),
        ("u,u,v,v\n1,2,1,2\n" + "0.5,2.5,1.5,3.5\n" * 2, list("uuvv"), None, [[0.5, 2.5, 1.5, 3.5]] * 2),
        (
            "k,x,y\nblank,0,0\ns1,7.5,2.5\ns2,8.5,2.25\n",
            ["x", "y"],
            ["blank", "s1", "s2"],
            [[0, 0], [7.5, 2.5], [8.5, 2.25]],
        ),
        ("k,x,y\n,5,1\na,7,2\nb,3,4\n", ["x", "y"], ["", "a", "b"], [[5, 1], [7, 2], [3, 4]]),
        ("id,x\n1.10,7\n1.1,3\n", ["x"], ["1.10", "1.1"], [[7], [3]]),
        ("t,x\n2000-02-29,7\n2000-02-30,3\n", ["x"], ["2000-02-29", "2000-02-30"], [[7], [3]]),
        ('x\n1\n""\n-inf\n', ["x"], None, [[1], [NAN], [-np.inf]]),
    ],
)
def test_headers_labels_and_gaps(table, text, names, labels, values):
    source = table(text)
    assert_holds(source, values)
    assert (source.layout.features.names, sample_labels(source)) == (names, labels)


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        ('x,y\n"1,234",2\n3,4\n', "'1,234'.*--decimal", {"decimal": "."}, [[1234, 2], [3, 4]]),
        ("x;y\n1.234;2\n3;4\n", "'1.234'.*--decimal", {"decimal": ","}, [[1234, 2], [3, 4]]),
        ("x\n1,5\n2\n3,25\n", "--decimal", {"decimal": ","}, [[1.5], [2], [3.25]]),
        ("x\n1,5\n-3,25\n", "one column.*--decimal", {"decimal": ","}, [[1.5], [-3.25]]),
        ("1,2,3,4\n" + "3,1,4,1\n" * 5, "--header or --no-header", {"header": True}, [[3, 1, 4, 1]] * 5),
        ("2 3\n1 2 3\n4 5 7\n", "line 1 has 2 cells.*--skip-rows", {"skip_rows": 1}, [[1, 2, 3], [4, 5, 7]]),
        ("k,x\n1,5\n2,6\nX,7\n", "'X'.*--row-labels", {"row_labels": True}, [[5], [6], [7]]),
        (b"k,x\n\xc7\xee\xed\xe0,5\n", "line 2.*--encoding", {"encoding": "cp1251"}, [[5]]),
        ("1:2\n3:4\n", "--delimiter", {"delimiter": ":"}, [[1, 2], [3, 4]]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(table, content, message, options, values):
    with pytest.raises(InputError, match=message):
        table(content)
    assert_holds(table(content, **options), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows of numbers"),
        ("a,b\n1,2\n3,oops\n5,6\n", r"line 3 \(row 2\), column 2 \('b'\): 'oops'"),
        ("a,b\n1,oops\n3,4\n", r"line 2 \(row 1\), column 2"),
        ("k,b\nx,oops\ny,4\nz,5\n", r"line 2 \(row 1\), column 2"),
        ("1,oops,3\n4,5,6\n7,8,9\n", r"line 1 \(row 1\), column 2: 'oops'"),
        ("1,2\n3,4\n5", "line 3 has 1 cell where"),
        ("a,b,c\n1,2\n3,4,5\n6,7,8\n", "line 2 has 2 cells"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("a,b,c,d\n1,2,3\n4,5,6\n", "line 1 has 4 cells"),
        ('a,b\n1,"x\n2,y\n', "line 2: a quote"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated or damaged"),
        (bytes(range(256)) * 4, "not in a format"),
    ],
)
def test_a_broken_table_is_refused_by_line(table, content, message):
    with pytest.raises(InputError, match=message):
        table(content)


@pytest.mark.parametrize("options", [{"delimiter": "ab"}, {"decimal": ";"}, {"encoding": "nope"}, {"skip_rows": -1}])
def test_a_bad_option_is_named(table, options):
    with pytest.raises(InputError, match=f"--{next(iter(options)).replace('_', '-')}"):
        table(CLEAN, **options)


def test_options_override_what_is_detected(table):
    assert_holds(table("id,x\n1,2\n3,4\n", row_labels=False), [[1, 2], [3, 4]])
    assert_holds(table("c,1990,2005\nFR,3,4\n", header=False), [[1990, 2005], [3, 4]])


LONG = "a,b,note\n" + "10,20,\n" * 60_000


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1,oops,", r"line 60,002 \(row 60,001\), column 2 \('b'\)"),
        ('1,"1,234",', "--decimal"),
        ("1,2", "line 60,002 has 2 cells"),
        ("1,2,3\n4,5,6\n7,8,oops", r"line 60,004 .*column 3"),
    ],
)
def test_faults_are_found_however_far_down(table, last, message):
    with pytest.raises(InputError, match=message):
        table(LONG + last)


def test_a_column_whose_text_starts_late_is_set_aside(table):
    source = table(LONG + '1,2,"re-run,\ntwice"\n')
    assert source.shape == (60_001, 2)
    assert source.companion("note")[59_999:].tolist() == ["", "re-run,\ntwice"]


def test_columns_are_companions_and_notices_say_what_was_taken(table):
    source = table("k,x,kind,y\na,1,cat,2\nb,3,dog,4\n")
    assert_holds(source, [[1, 2], [3, 4]])
    assert [source.companion(name)[1:].tolist() for name in ("k", "kind", "y")] == [["b"], ["dog"], [4]]
    assert source.companion("z") is None
    assert all(part in said(source) for part in ("line 1 as the header", "'k' as row labels", "Set aside", "'kind'"))


@pytest.mark.parametrize("options", [{"transpose": True}, {"sample_axes": [1]}])
def test_columns_can_be_the_samples(table, options):
    source = table(CLEAN, **options)
    assert_holds(source, np.transpose(VALUES))
    assert (source.layout.features.names, sample_labels(source)) == (["Zoë", "b", "c"], ["pH", "depth", "flow"])
    assert source.companion("depth")[:].tolist() == [2, 4.5, 7]


def test_random_numbers_read_back_exactly_and_are_never_taken_for_a_header(table):
    rng = np.random.default_rng(0)
    for n_rows, width in rng.integers(1, 12, (30, 2)):
        values = rng.normal(size=(n_rows, width)) * 10.0 ** rng.integers(-8, 8, width)
        assert_holds(table("".join(",".join(map(repr, row)) + "\n" for row in values.tolist())), values)


@pytest.mark.parametrize("labels", [None, ["=1+1", "-2", "\ta;b", 'x, "y"'], [10, 7, 8, 9]])
def test_a_table_that_emstream_wrote_reads_back(tmp_path, labels):
    values = np.array([[0.1, NAN], [NAN, NAN], [1e-30, 3], [-2, 1 / 3]])
    layout = Layout((Axis("sample", 4, labels and np.array(labels)), Axis("feature", 2, np.array(["@a", "+1"]))))
    with open(tmp_path / "out.csv", "wb") as file:
        CsvTable(file, Field("data", float, like_input=True), layout).write(0, values)
    source = open_source(tmp_path / "out.csv")
    assert_holds(source, values)
    assert (source.layout.features.names, sample_labels(source)) == (["@a", "+1"], labels)


@pytest.mark.parametrize("name", ["virus3.dat", "oil_DataTrn.txt"])
def test_whitespace_samples(samples, name):
    assert_holds(open_source(samples / name), np.loadtxt(samples / name))


@pytest.mark.parametrize("name", ["metaboliteData.csv", "metaboliteDataComplete.csv"])
def test_csv_samples(samples, name):
    source, frame = open_source(samples / name), pd.read_csv(samples / name, index_col=0, float_precision="round_trip")
    np.testing.assert_array_equal(cells(source), frame)
    assert source.layout.features.names == list(frame.columns)
    assert sample_labels(source) == [label.strip() for label in frame.index]


def test_a_doubtful_second_header_is_data_and_draws_a_notice(table):
    source = table("k,x,y\ndose,2,1\ns1,7.5,2.5\ns2,0.5,0.25\n")
    assert source.shape == (3, 2)
    assert "line 2 as data" in said(source)


def test_a_second_identifier_draws_a_notice(tmp_path):
    (tmp_path / "t.csv").write_text(",Unnamed: 0,depth\n0,0,2.5\n1,1,3.5\n")
    assert "Kept 'Unnamed: 0' among the numbers" in said(open_source(tmp_path / "t.csv"))
