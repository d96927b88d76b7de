import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import rs_gym  # noqa: F401

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # each process of the tests has a core to itself
os.environ["PYTHONUTF8"] = "1"
os.environ["RS_GYM_CACHE"] = ""  # none, unless a test asks for one


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all of torch, pandas and Numba


@pytest.fixture
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data files are not here")
    return folder


@pytest.fixture
def cli(capsys):
    """Run rs-gym in this process; give its exit status, output and errors."""
    from rs_gym.cli import main

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
