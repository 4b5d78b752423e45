"""The command, as a process of its own."""

import datetime
import json
import os
import signal
import subprocess
import sys

import dask.config
import h5py
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from emstream.engine.events import Advanced
from emstream.errors import EmstreamError, Interrupted
from tests.engine.cluster.parts import bits, context, fitted, make_rows, require_clean, until, write_hdf5


def command(*arguments, **options):
    words = [sys.executable, "-m", "emstream_cli", *map(str, arguments)]
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def components(path):
    with h5py.File(path) as file:
        return bits(file["components"][...])


def tls_settings(folder):
    """Dask's own settings for a cluster that requires encryption, with one self-signed certificate."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")]), datetime.timedelta(days=1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).sign(
        key, hashes.SHA256()
    )
    pem, path = serialization.Encoding.PEM, folder / "tls.pem"
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + private)
    roles = {role: {"cert": str(path), "key": str(path)} for role in ("client", "scheduler", "worker")}
    return {"distributed": {"comm": {"require-encryption": True, "tls": {"ca-file": str(path), **roles}}}}


def test_own_workers_over_tls_say_nothing(stored, tmp_path):
    (tmp_path / "dask.json").write_text(json.dumps(tls_settings(tmp_path)))
    (tmp_path / "temporary").mkdir()
    environment = {**os.environ, "DASK_CONFIG": str(tmp_path / "dask.json"), "TMPDIR": str(tmp_path / "temporary")}
    run = command("fit", stored, "-k", 3, "-o", tmp_path / "model.h5", "--workers", 1, "--quiet", env=environment)
    assert (run.communicate()[1], run.returncode) == ("", 0)
    assert components(tmp_path / "model.h5") == bits(fitted(stored).components[0])
    assert not [path for path in (tmp_path / "temporary").iterdir() if "emstream" in path.name]


def test_tls_settings_keep_a_run_off_a_plain_cluster(client, stored, tmp_path):
    settings = dask.config.merge(dask.config.config, tls_settings(tmp_path))
    with dask.config.set(settings), pytest.raises(EmstreamError, match="encryption required"):
        fitted(stored, context(scheduler=client.scheduler.address))


def test_ctrl_c_leaves_a_shared_cluster_clean(client, stored, tmp_path):
    client.write_scheduler_file(file := tmp_path / "scheduler.json")
    client.scheduler_file = None
    endless = ("--model", "fa", "--solver", "em", "--tol", 1e-300, "--max-passes", 10**6)
    run = command("fit", stored, "-k", 9, "-o", tmp_path / "model.h5", *endless, "--scheduler-file", file)
    until(
        lambda: any("sum_blocks" in str(key) for key in list(client.cluster.scheduler.tasks)) or run.poll() is not None
    )
    run.send_signal(signal.SIGINT)
    errors = run.communicate()[1]
    assert (run.returncode, "Traceback" in errors, "distributed" in errors) == (130, False, False), errors
    require_clean(client)
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("starts_on_cluster", [True, False])
def test_a_checkpoint_within_a_pass_moves_between_executors(client, tmp_path, starts_on_cluster):
    path, checkpoint = write_hdf5(tmp_path / "rows.h5", make_rows(24_000, 24)), tmp_path / "state"
    first, second = (client, None) if starts_on_cluster else (None, client)

    def interrupt(event):
        if isinstance(event, Advanced) and event.number == 2 and 0 < event.fraction < 1:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(Interrupted, match="The state is saved"):
        fitted(path, context(listener=interrupt, client=first, checkpoint=checkpoint), solver="em", max_passes=3)
    events = []
    model = fitted(
        path, context(listener=events.append, client=second, checkpoint=checkpoint), solver="em", max_passes=3
    )
    assert next(event.number for event in events if isinstance(event, Advanced)) == 2
    assert bits(model) == bits(fitted(path, solver="em", max_passes=3))


def test_a_local_fit_does_not_import_dask(stored, tmp_path):
    environment = {**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}
    imports = command("fit", stored, "-k", 3, "-o", tmp_path / "model.h5", env=environment).communicate()[1]
    assert "emstream.engine.placement" in imports
    assert " dask" not in imports
