"""This checkout beside a release, each in processes of its own. It needs git's history."""

import contextlib
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

FIRST, LATEST = "6da9e31", "a489d3a"
ROOT = Path(__file__).parents[1]
_TABLE = "A,B,C,D\n1,4,2,3\n2,5,9,1\n3,6,1,2.5\n2,2,2,7\n"
_STEP = "import gymnasium as g, rs_gym; e = g.make('RankingSelection-v0'); e.reset(); e.step(0)"


def first_jobs() -> dict[str, list[str]]:
    """Python's arguments for what a newcomer runs first."""
    snippet = re.findall("```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    return {
        "first env.step": ["-c", _STEP],
        "README's snippet": ["-c", snippet],
        "rs-gym suggest": ["-m", "rs_gym.cli", "suggest", "results.csv"],
    }


@contextlib.contextmanager
def checkouts(release: str) -> Iterator[tuple[Path, Path]]:
    """The folders of this code and of the release's."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", release])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield ROOT, Path(folder)


def run_cold(code: Path, arguments: list[str]) -> None:
    """Run Python on that code, with no compiled kernel to start from."""
    with tempfile.TemporaryDirectory() as empty:
        Path(empty, "results.csv").write_text(_TABLE)
        env = os.environ | {"PYTHONPATH": str(code), "NUMBA_CACHE_DIR": empty}
        command = [sys.executable, *arguments]
        subprocess.run(command, cwd=empty, env=env, check=True, capture_output=True)


@contextlib.contextmanager
def timer(code: Path) -> Iterator[Callable[[str], float]]:
    """A function that times one of `workloads.WORK` on that code."""
    command = [sys.executable, str(ROOT / "benchmarks" / "workloads.py")]
    env, pipe = os.environ | {"PYTHONPATH": str(code)}, subprocess.PIPE
    with subprocess.Popen(command, env=env, stdin=pipe, stdout=pipe, text=True) as process:

        def time(name: str) -> float:
            assert process.stdin and process.stdout  # noqa: PT018
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield time
