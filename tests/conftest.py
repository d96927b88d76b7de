import gc
import json
import os
import shlex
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


@pytest.fixture
def suggest(cli, tmp_path):
    """Return the answer for a table; or for a refusal, the winner of each command that it offers.

    The table is a DataFrame, a file, or text with | between its lines.
    """

    def run(table, *flags):
        if not isinstance(path := table, Path):
            text = table.replace("|", "\n") if isinstance(table, str) else table.to_csv(index=False)
            (path := tmp_path / "t.csv").write_text(text, encoding="utf-8")
        status, out, run.error = cli("suggest", path, "--json", *flags)
        if status == 0:
            return json.loads(out)
        commands = [shlex.split(line)[1:] for line in run.error.splitlines()[1:]]
        return {" ".join(words[3:]): json.loads(cli(*words)[1])["best"] for words in commands}

    return run
