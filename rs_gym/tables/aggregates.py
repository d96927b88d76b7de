"""Rows and columns that sum up a table's other results, and so are not results themselves.

They are totals, means, spreads and ranks. Each is known by its numbers, whatever it is called.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables import words
from rs_gym.tables.cells import as_name
from rs_gym.tables.columns import Column
from rs_gym.tables.levels import renumbered
from rs_gym.tables.numbers import rounding
from rs_gym.tables.request import LONG, Columns, Doubt, Layout, Request
from rs_gym.tables.results import Found
from rs_gym.tables.sheet import AS_THEY_ARE, Sheet

_BY_CHANCE, _SURELY = 1e-3, 1e-5  # chances of a coincidence, below which to ask, and to leave out
_MOST_ROWS = 8  # of summaries, at one end of a table
_MOST_CELLS, _MOST_RANKED = 400_000, 50_000  # of a grid that is searched; and that is ranked
_TOTAL, _RATIO, _MIDDLES = "a total", "a ratio", ("a mean", "a quantile")
_SUMMARY_WORDS = words.SUMMARIES | words.SPREADS | {"all", "count", "min", "max", "rank", "cv"}

# What it is, its value for each column, and the least chance that a match with it has by itself.
_Statistic = tuple[str, Array, float]


class _Match(NamedTuple):
    """Rows of a grid that match statistics of the others. The most telling sorts first."""

    is_open: bool
    chance: float
    fewness: int
    what: str
    rows: Array


class Summary(NamedTuple):
    """Results that are worked out from others, and words for what they are.

    `masks` has one for each set of results that may be those, and only one if it `is_sure`.
    """

    masks: list[Array]
    what: str
    is_sure: bool


def _ranks(x: Array) -> Array:
    """Return the ranks along the last axis, from 1 for the lowest, with the mean rank for ties."""
    up, down = (np.argsort(np.argsort(own, kind="stable")) for own in (x, -x))
    return np.asarray(1 + 0.5 * (up + x.shape[-1] - 1 - down))


def _statistics(body: Array) -> Iterator[_Statistic]:
    """Yield each summary of a grid's rows."""
    own = np.ascontiguousarray(body.T)
    n, total = (~np.isnan(own)).sum(axis=1), np.nansum(own, axis=1)
    yield _TOTAL, total, 0.0
    mean = total / n
    sd = np.sqrt(np.nansum(np.square(own - mean[:, None]), axis=1) / (n - 1))
    yield from [("a mean", mean, 0.0), ("a count", 1.0 * n, 1.0)]
    for spread in (sd, sd * np.sqrt(1 - 1 / n), sd**2, sd / np.sqrt(n), sd / mean, 100 * sd / mean):
        yield "a spread", spread, 0.0
    yield from [("an extreme", pick.reduce(own, axis=1), 1.0) for pick in (np.fmin, np.fmax)]
    for ratio in (body[0] / body[1], body[1] / body[0]) if len(body) == 2 else ():
        for own in (ratio, ratio - 1, 1 - ratio):
            yield from [(_RATIO, own, 0.0), (_RATIO, 100 * own, 0.0)]
    if body.size <= _MOST_RANKED:
        quantile: Any = np.nanquantile if (n < len(body)).any() and len(n) <= 20 else np.quantile
        yield from [("a quantile", x, 0.0) for x in quantile(body, [0.25, 0.5, 0.75], axis=0)]
        yield "a mean", np.exp(np.nanmean(np.log(body), axis=0)), 0.0
        for sign in (1, -1) if body.shape[1] > 1 else ():
            yield "a rank", _ranks(sign * body).mean(axis=0), 0.0
            yield "a rank", _ranks(sign * mean), 0.0
            yield "a rank", 1.0 + np.searchsorted(np.sort(sign * mean), sign * mean), 0.0
            yield (
                "a count",
                1.0 * (sign * body == np.nanmax(sign * body, 1, keepdims=True)).sum(0),
                0.0,
            )


class _Grid:
    """Results as a grid of levels by something else, in which a row may sum up the others.

    A cell with several results has their mean. Counts have two cells: their size and their total.
    """

    def __init__(self, found: Found, levels: Array, across: Array, is_told: Array) -> None:
        self.levels, across = renumbered(levels), renumbered(across)
        self.is_counted, n = found.counts is not None, int(self.levels.max()) + 1
        self.are_names = np.array_equal(self.levels, renumbered(found.alternatives))
        self.is_told = np.bincount(self.levels[~is_told], minlength=n) == 0
        width = min(int(across.max()) + 1, max(_MOST_CELLS // n, 2))
        some, cell = found.those(kept := across < width), self.levels[kept] * width + across[kept]
        sizes = np.bincount(cell, minlength=n * width).reshape(n, width)
        parts, slack = [some.values], rounding(some.values)
        if some.counts is not None:
            parts = [some.counts, some.counts * some.values]
            slack = (not found.is_yes_no) * slack * some.counts

        def summed(x: Array) -> Array:
            totals = np.bincount(cell, x, n * width).reshape(n, width)
            return np.asarray(np.where(sizes, totals, np.nan) / (1 if self.is_counted else sizes))

        self.cells = np.hstack([summed(part) for part in parts])
        self.slack = np.hstack([*[0 * sizes] * self.is_counted, summed(slack)])

    @cached_property
    def _usual_slack(self) -> Array:
        """The median of each column's, in the first rows."""
        own = np.sort(self.slack[:200], axis=0)
        return np.asarray(own[((own == own).sum(axis=0) - 1) // 2, np.arange(own.shape[1])])

    def _chance(self, row: int, body: Array, statistic: Array, what: str) -> float:
        """Return how likely a result is to come so close to the statistic; infinity if it is not.

        Results are taken to scatter about their mean as Cauchy's distribution does.
        """
        x, own = self.cells[row], self.slack[row]
        told, gaps, most = ~np.isnan(x + statistic), np.abs(x - statistic), 0.05 * np.abs(statistic)
        if 2 * told.sum() <= len(x) - self.is_counted or (gaps > most)[told].any():
            return math.inf
        usual = self._usual_slack
        is_whole = self.is_counted or np.nanmin(np.r_[own, usual]) >= 0.5
        if not self.is_counted:  # whole numbers are exact, and not rounded
            own = np.where(own < 0.5, own, min(np.nanmin(own), np.nanmin(usual)))
            usual = usual * (usual < 0.5)
        if what == _RATIO:  # which may be a percentage
            usual = usual * 200 / np.nanmin(np.abs(self.cells[body]), axis=0)
        slack = np.minimum(own + usual * (len(body) ** 0.5 if what == _TOTAL else 1.0), most)
        if (gaps > slack + 1e-9 * np.abs(statistic))[told].any():
            return math.inf
        cells = self.cells[body]
        if len(x) == 1 and (len(body) < 3 or what not in (_TOTAL, "a mean")):
            return 1.0  # one number says too little
        # A result that recurs, such as a penalty, is no coincidence.
        told &= ~(np.abs(cells - x) <= 1e-6 * np.abs(x)).any(axis=0)
        if is_whole and what == _TOTAL:  # they scatter at least as counts do
            return float(np.prod(1.0 / (1.0 + 2.5 * np.sqrt(np.abs(x[told])))))
        if is_whole and not (what == "a rank" and np.nanmin(np.abs(cells)) > len(x)):
            return 1.0  # small whole numbers match one statistic or another all the time
        sd, apart = np.nanstd(cells, axis=0, ddof=1), x - np.nanmean(cells, axis=0)
        chances = (
            2 * (np.maximum(slack, own) + 1e-9 * np.abs(x)) * sd / (np.pi * (sd**2 + apart**2))
        )
        if not (told := told & (sd > 0)).any():
            return 1.0
        # Columns that move together, as in blocks, count as fewer: this is Kish's design effect.
        together = np.nanvar(np.nansum((cells - np.nanmean(cells, axis=0))[:, told] / sd[told], 1))
        effect = max(together / told.sum(), 1.0) if what in _MIDDLES else 1.0
        return float(np.minimum(chances[told], 1.0).prod() ** (1.0 / effect))

    def _best_match(self, row: int, body: Array, known: list[_Statistic]) -> tuple[float, str]:
        """Return the chance of a row's closest match with a statistic, and what that is."""
        chance, what = min(
            (max(self._chance(row, body, x, what), least), what) for what, x, least in known
        )
        if what in _MIDDLES and chance <= 1:
            # Made-up or coarse results often have one in the middle of the others.
            chance = min(chance * (1000 if len(body) < 4 else 30), 1.0)
        return chance, what

    def _is_borne_out(self, chance: float, rows: Array) -> bool:
        """Return whether a match is beyond doubt, by itself or with the rows' labels."""
        is_labelled = self.is_told[rows].all() and self.cells.shape[1] > 1
        return chance < _SURELY or (chance < math.inf and is_labelled)

    def _at_an_end(self, order: Array) -> Iterator[_Match]:
        """Yield each run of last rows that begins with a statistic of the rows before it."""
        most = _MOST_ROWS if self.cells.size <= _MOST_RANKED else _MOST_ROWS // 2
        for k in range(1, min(most, len(order) - 2) + 1):
            body, ends = order[:-k], order[-k:]
            statistics = _statistics(self.cells[body])
            known = list(itertools.islice(statistics, 1 if self.is_counted else None))
            if (first := self._best_match(ends[0], body, known))[0] == math.inf:
                continue
            others = (self._best_match(row, body, known) for row in ends[1:])
            chances, what = zip(first, *others, strict=True)
            if max(chances) < math.inf:
                chance = math.prod(chances)
                is_sure = self._is_borne_out(chance, ends) and what[0] != _RATIO
                yield _Match(not is_sure, chance, -k, what[0] if k == 1 else "summaries", ends)
            elif self._is_borne_out(chances[0], ends[:1]) and order[0] == 0:
                yield _Match(True, 0.0, -k, f"{what[0]}, and a footer,", ends)

    def _totals(self) -> Iterator[_Match]:
        """Yield a total that is anywhere; and a last alternative that is much like one."""
        order, totals = np.arange(n := len(self.cells)), np.nansum(self.cells, axis=0)
        row = int(np.nansum(np.abs(2 * self.cells - totals), axis=1).argmin())
        rest = totals - np.nan_to_num(self.cells[row])
        chance = n * self._chance(row, np.delete(order, row), rest, _TOTAL)
        yield _Match(not self._is_borne_out(chance, order[[row]]), chance, -1, _TOTAL, order[[row]])
        if (
            self.are_names
            and n > 3
            and self.cells[0, 1:].size
            and not self.is_counted
            and (self.cells > 0).all()
        ):
            shares = self.cells[-1] / (totals - self.cells[-1])
            if (np.abs(shares - 1) < 0.3).all() and self.cells[-1].mean() > 2 * self.cells[
                :-1
            ].mean(axis=1).max():
                yield _Match(True, 0.5 * _BY_CHANCE, -1, "roughly a total", order[-1:])

    def summaries(self) -> Summary | None:
        """Return the rows that most surely sum up the rest, or None."""
        order = np.arange(n := len(self.cells))
        found = [*self._at_an_end(order), *self._at_an_end(order[::-1])]
        for is_open, chance, _, what, rows in sorted(
            [*found, *(self._totals() if n > 2 else ())], key=lambda own: own[:3]
        ):
            # A mean that is kept does little harm, while counts that add up are worth a question.
            is_likely = chance < (1.0 if self.is_counted and self.are_names else _BY_CHANCE)
            if is_open and (what in _MIDDLES or not is_likely):
                continue
            sizes = np.abs(np.nanmean(self.cells[:3], axis=1))
            is_lopsided = n == 3 and 2 * sizes.min() <= np.median(sizes) and not self.is_counted
            mask = np.isin(self.levels, rows)
            if what == _RATIO or (what == _TOTAL and is_lopsided and not self.is_told[rows].all()):
                each = [self.levels == level for level in order[::-1]]
                return Summary(each, f"{what} or a difference" if what == _TOTAL else what, False)
            return Summary([mask], what, not is_open)
        return None


def _says_summary(label: str) -> bool:
    return not _SUMMARY_WORDS.isdisjoint(words.words_of(label))


def _grids(found: Found, layout: Layout, unused: Columns) -> Iterator[_Grid]:
    """Yield each arrangement of the results in which one level may sum up the others."""
    labelled = [c for c in (*layout.names, *unused) if not c.is_whole and c.n_levels <= 1000][:8]
    is_told = np.array([_says_summary(c.name) for c in layout.values])[found.columns]
    is_told &= layout.kind != LONG
    for column in labelled:
        says = np.array([*map(_says_summary, column.labels()), False])
        is_told |= says[column.levels[found.rows]]
    if layout.kind != LONG:
        yield _Grid(found, found.rows, found.columns, is_told)
        yield _Grid(found, found.columns, found.rows, is_told)
        return
    sizes = np.bincount(owners := found.alternatives)
    if not np.ptp(sizes[sizes > 0]):
        yield _Grid(found, owners, np.arange(len(owners)) % sizes.max(), is_told)
    # A summary may have a name of its own, below the results that it is of.
    order = np.argsort(found.rows, kind="stable")
    last = np.maximum.accumulate(np.where(sizes[owners[order]] > 1, np.arange(len(order)), 0))
    owners = owners.copy()
    owners[order] = owners[order][last]
    order, turns = np.lexsort((found.rows, owners)), np.empty(len(owners), np.int64)
    turns[order] = np.arange(len(order)) - np.bincount(owners).cumsum()[owners[order]]
    yield _Grid(found, turns - turns.min(), owners, is_told)
    yield _Grid(found, found.rows, 0 * owners, is_told)
    for column in labelled:
        is_label = column.is_bookkeeping or not column.numeric
        if column in unused and is_label and 2 < column.n_levels < len(column):
            yield _Grid(found, column.levels[found.rows] + 1, found.alternatives, is_told)


def summary_among(found: Found, layout: Layout, unused: Columns) -> Summary | None:
    """Return results that are a total, a mean, a rank or the like of the others; or None."""
    if len(found.values) < 3:
        return None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # of rows and columns with no results
        return next(
            filter(None, (grid.summaries() for grid in _grids(found, layout, unused))), None
        )


def refuse_a_called_summary(
    sheet: Sheet, layout: Layout, unused: Columns, request: Request
) -> None:
    """Raise Doubt if the last row is called a total or the like, though its numbers are none."""
    for column in layout.names[:1] or unused[:20]:
        last = as_name(column.at(-1)) if len(column) else ""
        if (
            "".join(words.words_of(last)) in words.SUMMARIES
            and column.sizes[column.levels[-1]] == 1
        ):
            raise Doubt(
                f"{sheet.place(-1, column)}: {last!r} looks like a summary. Leave it out, or not:",
                [request.adding(where=[own]) for own in (f"{column.handle}!={last}", AS_THEY_ARE)],
            )


def leaving_out(found: Found, layout: Layout, mask: Array) -> tuple[Array, list[Column]]:
    """Return the rows that hold these results and no others; or else no rows, and such columns."""
    rows = np.unique(found.rows[mask])
    if np.array_equal(np.isin(found.rows, rows), mask):
        return rows, []
    return rows[:0], [layout.values[k] for k in np.unique(found.columns[mask])]


def question(
    sheet: Sheet, found: Found, layout: Layout, summary: Summary, request: Request
) -> Doubt:
    """Return the refusal for results that may be a summary, or may be so by chance."""
    ways, places = [], []
    for mask in summary.masks:
        rows, columns = leaving_out(found, layout, mask)
        if columns:
            ways.append(request.adding(ignore=[column.handle for column in columns]))
            places.append(", ".join(repr(column.name) for column in columns))
        else:
            ways.append(
                request.adding(where=sheet.picking(rows, [*layout.names, *sheet.columns], "!="))
            )
            places.append(sheet.listed(rows))
    whole = {"value": [c.handle for c in layout.values]} if columns else {"where": [AS_THEY_ARE]}
    return Doubt(
        f"{' or '.join(places)} may be {summary.what} of other results. Leave it out, or not:",
        [*ways, request.adding(**whole)],
    )
