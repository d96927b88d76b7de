"""Running totals, whose rows each repeat all the results before them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables import words
from rs_gym.tables.columns import Column
from rs_gym.tables.levels import joint_levels, n_joint, renumbered
from rs_gym.tables.request import Columns, Doubt, Layout, Request
from rs_gym.tables.results import Found
from rs_gym.tables.sheet import AS_THEY_ARE, Sheet

_FEWEST_STEPS, _MOST_PICKED = 5, 100  # of a running total; and rows that a command may pick


def _in_time_order(found: Found, unused: Columns) -> tuple[Array, Array, Column | None]:
    """Return the results' order in time, and in that order their series; and the column of time."""
    series, time = found.alternatives, found.rows
    clock = next((c for c in unused if c.is_bookkeeping and (c.holds_dates or c.is_whole)), None)
    if clock is not None and clock.n_filled == len(clock) and clock.n_levels <= 100_000:
        if clock.is_whole:
            time = clock.whole[found.rows]
        elif all(label[:4].isdigit() for label in clock.labels()):
            time = np.argsort(np.argsort(clock.labels()))[clock.levels[found.rows]]
        parts = [c for c in unused if not c.numeric and c.is_even and c is not clock][:3]
        cells = renumbered(series * np.int64(clock.n_levels) + clock.levels[found.rows])
        if parts and cells.max() + 1 < len(cells):
            series = series * np.int64(n_joint(parts)) + joint_levels(parts)[found.rows]
    order = np.lexsort((time, series))
    return order, series[order], clock


class _Gains(NamedTuple):
    """Results in the order of time, and what each adds to the one before it in its series.

    `steps` is what its count adds, or without counts the same as `gains`.
    """

    found: Found
    is_first: Array
    gains: Array
    steps: Array
    has_clock: bool


def _gains(found: Found, unused: Columns) -> _Gains | None:
    """Return what the results gain, if they never fall."""
    order, series, clock = _in_time_order(found, unused)
    own, is_first = found.those(order), np.r_[True, np.diff(series) != 0]
    totals = own.values if own.counts is None else np.rint(own.values * own.counts)
    sizes = totals if own.counts is None else own.counts
    gains, steps = (np.where(is_first, x, np.diff(x, prepend=0)) for x in (totals, sizes))
    if (gains < 0).any() or (gains > steps).any():
        return None
    return _Gains(own, is_first, gains, steps, clock is not None)


def less_running_totals(
    sheet: Sheet, found: Found, layout: Layout, unused: Columns, request: Request
) -> Found | None:
    """Return what running totals gain at each step, if that is what the results are; else None.

    Raises:
        Doubt: if they grow as running totals do, but are not headed as such.
    """
    if len(found.values) < 4 or (found.counts is not None and not found.is_yes_no):
        return None
    first = found.those(
        np.arange(np.searchsorted(found.alternatives, found.alternatives[0], "right"))
    )
    if not (grown := _gains(first, unused) and _gains(found, unused)):
        return None
    own, is_first, gains, steps, has_clock = grown
    if any(column.says(words.RUNNING) for column in layout.used):
        if own.counts is None:
            return replace(own, values=gains)
        shares = gains / np.maximum(steps, 1)
        return replace(own, values=shares, counts=steps, squares=gains * (1 - shares)).those(
            steps > 0
        )
    series = is_first.cumsum() - 1
    sizes, is_counted = np.bincount(series), own.counts is not None
    # A running total begins with one step's worth, where sorted results begin with many.
    begins_low = (np.bincount(series, steps) >= 0.3 * sizes * steps[is_first]).all()
    is_long = sizes.min() >= _FEWEST_STEPS
    is_likely = (is_long and (begins_low or is_counted)) or (
        is_counted and has_clock and begins_low and sizes.min() > 2
    )
    if not is_likely or np.mean(steps > 0) < 0.8:
        return None
    last = own.rows[np.r_[is_first[1:], True]]
    latest = sheet.picking(last, unused, "=") if len(last) <= _MOST_PICKED else []
    raise Doubt(
        "the results only ever grow, as running totals do. If they are, take the last of each, or "
        "begin their heading with 'cumulative'. Otherwise take the rows as they are:",
        [request.adding(where=where) for where in (latest, [AS_THEY_ARE]) if where],
    )
