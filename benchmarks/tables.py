"""What large tables cost: `python -m benchmarks.tables [NAME ...]`.

It writes a million rows in each layout, and runs `rs-gym suggest` on them with 2 GB of address
space. It prints the time, that over the time of a table of four rows, and the peak memory. It needs
a Unix.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

ROWS, CAP = 1_000_000, 2 * 10**9
_rng = np.random.default_rng(0)


def _long(n: int = ROWS) -> pd.DataFrame:
    return pd.DataFrame({"variant": _rng.choice(list("ABC"), n), "score": _rng.normal(50, 9, n)})


def _log() -> pd.DataFrame:
    return _long().assign(
        user_id=[f"u{k}" for k in _rng.integers(ROWS // 4, size=ROWS)],
        timestamp=pd.date_range("2025-01-01", periods=ROWS, freq="2s"),
        country=_rng.choice(["de", "fr", "jp", "br"], ROWS),
        seed=np.arange(ROWS) % 1000,
        memory=_rng.uniform(100, 900, ROWS),
    )


def _grid(columns: int, stem: str) -> pd.DataFrame:
    grid = _rng.normal(size=(ROWS, columns)).round(5)
    return pd.DataFrame(grid, columns=[f"{stem}{k}" for k in range(columns)])


def _counts() -> pd.DataFrame:
    visitors = _rng.integers(10**6, 10**7, ROWS)
    return (
        _long()
        .drop(columns="score")
        .assign(visitors=visitors, conversions=_rng.binomial(visitors, 0.1))
    )


def _cents() -> pd.DataFrame:
    return _long().drop(columns="score").assign(revenue=_rng.lognormal(8, 1, ROWS).astype(int))


def _names() -> list[str]:
    return [f"m{k}" for k in range(ROWS)]


# Each has a function that makes it, and flags.
TABLES: dict[str, tuple[Callable[[], pd.DataFrame], str]] = {
    "four rows": (lambda: _long(4).assign(variant=list("ABAB")), ""),
    "a billion visitors": (lambda: _counts()[:200], ""),
    "long": (_long, ""),
    "cents": (_cents, ""),
    "currency": (
        lambda: _long().assign(score=lambda t: t.score.mul(99).map("${:,.2f}".format)),
        "",
    ),
    "a log": (_log, ""),
    "a log in blocks": (_log, "--block user_id"),
    "no headings": (lambda: _log().set_axis(list("qxzjkwv"), axis=1), ""),
    "records.jsonl": (_long, ""),
    "wide": (lambda: _grid(20, "model "), ""),
    "wide in blocks": (lambda: _grid(4, "model "), "--block"),
    "by row": (lambda: _grid(5, "run ").assign(name=_names()), ""),
    "a million names": (lambda: _long().assign(variant=_names()), ""),
    "counts": (_counts, ""),
    "summaries": (lambda: _long().rename(columns={"score": "mean"}).assign(n=5000, sd=600.5), ""),
}


def _limit() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    resource.setrlimit(resource.RLIMIT_CPU, (90, 90))


def _run(path: Path, flags: str) -> tuple[float, float, str]:
    """Return the command's seconds of work, its peak memory in MB, and how it ended."""
    with tempfile.TemporaryFile("w+") as said:
        process = subprocess.Popen(
            [sys.executable, "-m", "rs_gym.cli", "suggest", str(path), *flags.split()],
            stdout=subprocess.DEVNULL,
            stderr=said,
            preexec_fn=_limit,
        )
        began = time.perf_counter()
        _, status, used = os.wait4(process.pid, 0)
        process.returncode, seconds = os.waitstatus_to_exitcode(status), time.perf_counter() - began
        said.seek(0)
        errors = [line.split(": ", 3)[-1][:50].strip() for line in said if "rror" in line]
    return (
        seconds,
        used.ru_maxrss / 1024,
        f"refused: {errors[-1:]}" if process.returncode else "read",
    )


if __name__ == "__main__":
    least = 0.0
    for name in ["four rows", "four rows", *(sys.argv[1:] or list(TABLES)[1:])]:
        with tempfile.TemporaryDirectory() as folder:
            (make, flags), path = TABLES[name], Path(folder, name)
            if name.endswith("jsonl"):
                make().to_json(path, orient="records", lines=True)
            else:
                make().to_csv(path, index=False)
            seconds, peak, ending = _run(path, flags)
        least = seconds if name == "four rows" else least
        print(
            f"{name}: {seconds:.1f} s ({seconds / least:.1f}×), {peak:.0f} MB, {ending}", flush=True
        )
