"""Timing two pieces of work side by side, as a row of a table."""

import functools
from collections.abc import Callable

import numpy as np

from benchmarks.workloads import Work, seconds

Row = list[str]


def _time(seconds: float) -> str:
    unit, scale = next(
        (u, s)
        for u, s in (("s", 1), ("ms", 1e3), ("µs", 1e6), ("ns", 1e9))
        if seconds * s >= 1 or u == "ns"
    )
    return f"{seconds * scale:.3g} {unit}"


def race(name: str, ours: Work, yardstick: Work, target: float, turns: int = 6) -> Row:
    return in_turns(
        name, [functools.partial(seconds, work) for work in (ours, yardstick)], target, turns
    )


def in_turns(name: str, timers: list[Callable[[], float]], target: float, turns: int = 6) -> Row:
    """The best of ours and of the yardstick's turns, alternating."""
    best = np.min([[timer() for timer in timers] for _ in range(turns)], axis=0)
    ratio = best[1] / best[0]
    met = "met" if ratio >= target else "MISSED"
    return [name, *map(_time, best), f"{ratio:.3g}", f"{target:.3g}", met]
