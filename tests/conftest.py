import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def samples():
    """The folder of public files written by other software."""
    folder = os.environ.get("EMSTREAM_SAMPLES")
    if not folder:
        pytest.skip("EMSTREAM_SAMPLES is not set")
    return Path(folder)


@pytest.fixture(autouse=True, scope="session")
def _interruptible():
    """A shell's background job ignores SIGINT, and so would every process that a test starts and then interrupts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
