"""No message, log line or record shows a credential."""

import numpy as np
import pytest

import emstream
from emstream.errors import InputError
from emstream.options import named
from emstream.redaction import guarding_secrets, redact_text, remember
from emstream.spelling import Caller
from tests.processes import call

URL = "http://me:SEKRIT@127.0.0.1:1/x.h5?sig=SEKRIT"  # each use below is refused before any request


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        (f"No file matches /jobs/simplecache::{URL}.", "No file matches /jobs/simplecache::http://127.0.0.1:1/x.h5."),
        ("zip://a.npy::s3://key:se/cr@bucket/a.zip", "zip://a.npy::s3://bucket/a.zip"),
        ("'https://a:b@one/x?t=1', (https://two/y#z)", "'https://one/x', (https://two/y)"),
        ("no folder /jobs/https:/me:it's@host/a", "no folder /jobs/https:/host/a"),
        ("s3://bucket/year=2020/part-?.npy", "s3://bucket/year=2020/part-?.npy"),
        ("abfs://box/a.zarr?sv=1&sig=x", "abfs://box/a.zarr"),
        ("Is a@b.h5 meant? See tcp://[::1]:8786.", "Is a@b.h5 meant? See tcp://[::1]:8786."),
    ],
)
def test_urls_lose_their_credentials_and_nothing_else(text, shown):
    assert redact_text(text) == shown


def test_a_secret_is_hidden_by_its_value_until_the_run_ends():
    with guarding_secrets():
        remember(["https://me:two%20words@host/a", "--storage-option=secret=hunter2", "/data/key=folder1/a.h5"])
        remember({"client_kwargs": {"aws_session_token": "abcdefg", "region_name": "us-east-1"}})
        assert redact_text("two words hunter2 abcdefg us-east-1 folder1") == "*** *** *** us-east-1 folder1"
    assert redact_text("hunter2") == "hunter2"


def test_every_spelling_of_a_message_is_redacted():
    error = InputError(f"Drop {named('init', URL)} or {named('max_passes')}.")
    assert str(error) == "Drop --init http://127.0.0.1:1/x.h5 or --max-passes."
    error.respell(Caller.PYTHON)
    assert str(error) == "Drop init='http://127.0.0.1:1/x.h5' or max_passes."


@pytest.mark.parametrize(
    "arguments",
    [
        ["inspect", "x.npy", URL],
        ["inspect", "x.npy", "secret=SEKRIT"],
        [URL],
        ["fit", "x.npy", "-k", URL, "-o", "m.h5"],
        ["fit", "x.npy", "-k", 1, "--solver", URL, "-o", "m.h5"],
        ["fit", "x.npy", "-k", 1, "-o", f"simplecache::{URL}"],
        ["fit", "x.npy", "-k", 1, "-o", "m.h5", "--checkpoint", URL],
        ["run", URL, "--json"],
        ["run", "job.toml", "--json"],
    ],
    ids=range(9),
)
def test_commands_show_no_secret(tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", np.eye(3))
    (tmp_path / "job.toml").write_text(f'data = "simplecache::{URL}"\nk = 2\noutput = "m.h5"')
    result = call(*arguments, status=2)
    assert result.err
    assert "SEKRIT" not in result.out + result.err + "".join(path.read_text() for path in tmp_path.glob("*.json"))


def test_python_errors_show_no_secret():
    with pytest.raises(InputError, match=r"simplecache::http://127\.0\.0\.1:1/x\.h5") as raised:
        emstream.open_array(f"simplecache::{URL}")
    assert "SEKRIT" not in repr(raised.value)
