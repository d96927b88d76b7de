"""This checkout beside a release, each in processes of its own. It needs git's history."""

import compileall
import contextlib
import functools
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from benchmarks.timing import Row, in_turns

LATEST = "b5fbb81"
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
        for code in (ROOT, Path(folder)):  # as installing does
            for package in ("rs_gym", "baselines"):
                compileall.compile_dir(code / package, quiet=1)
        yield ROOT, Path(folder)


def run(code: Path, arguments: list[str], is_cold: bool = False) -> None:
    """Run Python on that code in a new folder; if `is_cold`, with no compiled kernel at hand."""
    with tempfile.TemporaryDirectory() as empty:
        Path(empty, "results.csv").write_text(_TABLE)
        env = os.environ | {"PYTHONPATH": str(code), "RS_GYM_CACHE": f"{empty}/chunks"}
        env |= {"NUMBA_CACHE_DIR": empty} if is_cold else {}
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


def side_by_side(names: Iterable[str], target: float, turns: int) -> Iterator[Row]:
    """Time each of these `workloads` on this code and on the latest release's."""
    with checkouts(LATEST) as both, timer(both[0]) as ours, timer(both[1]) as theirs:
        for name in names:
            timers: list[Callable[[], float]] = [functools.partial(t, name) for t in (ours, theirs)]
            yield in_turns(f"{name}, against {LATEST}", timers, target, turns)
