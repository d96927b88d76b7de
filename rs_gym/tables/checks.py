"""Checks of a table's verdict. Each raises Doubt where another reading would change it."""

import shlex

import numpy as np
import pandas as pd

from rs_gym.checks import Array
from rs_gym.tables import words
from rs_gym.tables.cells import as_text
from rs_gym.tables.columns import Column, firsts
from rs_gym.tables.layout import could_count
from rs_gym.tables.reading import Reading
from rs_gym.tables.request import LONG, WIDE, Doubt, Request
from rs_gym.tables.results import Found
from rs_gym.tables.sheet import ROW
from rs_gym.tables.strata import CLEAR, Lead, Strata, chance_of

_MOST_RESULTS = 2_000_000  # that columns are checked on; of more, a random share of the rows
_MOST_LEVELS = 12  # that are each offered as a reading
_CONDITIONS = 5  # levels of a site, a seed or the like, from which they stand for all such
_SURELY = 0.001  # the significance level at which blocks are suggested
_FAR, _GAP = 6.0, 2.5  # times as far out as most results, and as the next one
_MOST = 0.7  # of the results
_FEW = 8  # rows or values, which a command can list
_CODES = (0, -1, -99, -999, -9999, 999, 9999)  # that may stand for all of an alternative's results


def _coded(found: Found) -> Array:
    """Return a mask of the results that may be codes: whole numbers, off the scale of the rest."""
    values, owners = found.values, found.alternatives
    levels, counts = np.unique(values, return_counts=True)
    negative = levels[levels < 0]
    # Marks from -2 to 2 have a zero, and marks from 1 to 10 beside -1 and -2 do not.
    is_off_scale = len(negative) == 1 or (len(negative) <= 3 and 0 not in levels)
    codes = [negative] * (is_off_scale and len(levels) > 2 * len(negative))
    for end, beside in ((0, 1), (-1, -2)) if len(levels) > _CONDITIONS else ():
        gap = abs(levels[end] - levels[beside])
        is_widest = gap > _GAP * np.sort(np.diff(levels))[-2]
        if is_widest or (counts[end] > 2 and gap > levels[1:-1].std()):
            codes.append(levels[[end]])
    for own in codes:
        mask = np.isin(values, own)
        is_mixed = np.isin(owners[mask], owners[~mask]).any()
        if mask.any() and mask.mean() < 0.5 and not any(own % 1) and (is_mixed or own[0] in _CODES):
            return mask
    return np.zeros(len(values), bool)


def _far(found: Found) -> Array:
    """Return a mask of a few results that are far further from their median than the rest are."""
    medians = pd.Series(found.values).groupby(found.alternatives).transform("median")
    apart = abs(found.values - medians.to_numpy())
    apart *= found.counts if found.is_yes_no else 1  # as one user with thousands of trials is
    ranked = np.sort(apart[apart > 0])
    ranked = ranked[int(_MOST * (len(ranked) - 1)) :]
    before_gaps = ranked[:-1][ranked[1:] > np.maximum(_GAP * ranked[:-1], _FAR * ranked[:1])]
    return apart > before_gaps.min(initial=np.inf)


def _is_in_order(column: Column) -> bool:
    """Return whether it tells the time, or has a run of numbers that rows share, as days do."""
    is_shared = column.is_whole and column.repeats and column.n_levels > _MOST_LEVELS
    return column.is_clock or (is_shared and bool(np.ptp(column.numbers) < column.n_levels))


class Verdict:
    """Who is chosen by some of a reading's results, and the checks of that.

    Attributes:
        raw, found: the results, and those without the effects of any blocks.
        chosen: a mask of the alternatives.
        lead: theirs over the rest.
    """

    def __init__(self, reading: Reading, select: int) -> None:
        self.reading, self.request = reading, reading.request
        self.sign = reading.request.sign or 1
        found = reading.found
        lots = np.random.default_rng(0).random(len(reading.sheet.rows)) * len(found.values)
        lots[found.rows[[found.values.argmin(), found.values.argmax()]]] = 0
        self.raw = self.found = found = found.those((lots < _MOST_RESULTS)[found.rows])
        self.fit = fit = self._strata(found, found.blocks)
        self.chosen = fit.best(select)
        self.lead = fit.lead(self.chosen)
        if fit.is_shared:  # the blocks' effects are taken out, but not the noise that they took
            means, total = fit.adjusted[found.alternatives], fit.counts.sum()
            left = found.values * self.sign - fit.effects - means
            left *= np.sqrt(total / max(total - fit.n_levels, 1))
            self.found = found.those(..., values=self.sign * (means + left))
        self._inflation, self._noise, self._advice = 0.5, np.inf, ""

    def _strata(self, found: Found, levels: Array) -> Strata:
        return Strata(found.alternatives, levels, found.sums(self.sign), len(found.names))

    def _lead_if(self, found: Found) -> Lead:
        """Return the lead of those that are chosen now, if the results were these."""
        return self._strata(found, found.blocks).lead(self.chosen)

    def _ahead(self, lead: Lead) -> str:
        leader, rival = (self.found.names[i] for i in lead[:2])
        return f"{rival!r} is ahead of {leader!r}" if lead.z < 0 else f"{leader!r} has another lead"

    def extremes(self) -> None:
        """Ask if the verdict rests on a few far results, or on a footer below an empty row."""
        reading, found, numbers = self.reading, self.raw, self.reading.sheet.rows
        mask = next(filter(np.any, [_coded(found), _far(found)]), _far(self.found))
        gaps = np.flatnonzero(np.diff(numbers) > 1)
        if len(gaps) == 1 and len(numbers) - gaps[0] <= 3 < gaps[0]:
            mask |= found.rows > gaps[0]
        if not mask.any() or "real-extremes" in self.request.assume:
            return
        rows, lead = np.unique(found.rows[mask]), self._lead_if(found.those(~mask))
        first = np.flatnonzero(mask)[firsts(found.values[mask])]
        cells = [reading.values[found.columns[k]].at(found.rows[k]) for k in first[:_FEW]]
        is_code = not cells[1:] and (mask.sum() > 1 or found.values[first[0]] in _CODES)
        whole_rows = not is_code and len(rows) <= _FEW and reading.without(found, mask)
        by_value = self.request.adding(where=[f"@value!={cell}" for cell in cells])
        # At an end of a wide table, a whole row of small ones may be spreads or ranks.
        is_at_an_end = mask.sum() > len(rows) and min(rows[0], len(numbers) - rows[-1]) < 4
        are_small = abs(found.values[mask]).mean() < abs(found.values).mean()
        if lead.shakes(self.lead) or (whole_rows and is_at_an_end and are_small):
            raise Doubt(
                f"a few results are apart from the rest: {', '.join(cells[:3])} in "
                f"{reading.sheet.listed(rows)}. Without them {self._ahead(lead)}. With --where, "
                "leave out what is a failure's code or no result; or say that they are real:",
                *[whole_rows or by_value] * (len(first) <= _FEW or bool(whole_rows)),
                self.request.adding(assume="real-extremes"),
            )

    def _as_blocks(self, strata: Strata, name: str, flag: str, *ways: Request) -> Lead:
        """Ask if the levels as blocks change the winner, and note the sharpest of such blocks."""
        lead = strata.lead(self.chosen)
        if lead.z < -1e-3 and not strata.chance > 5 * CLEAR:
            change = f"with {name} as a block, {self._ahead(lead)}"
            if strata.lead(self.chosen, is_plain=True).z - lead.z > 1:
                raise Doubt(
                    f"there is no single verdict: {change}, and otherwise behind. To compare like "
                    "with like, add --block:",
                    *ways,
                )
            self.reading.warnings.append(f"It is close: {change}, as {flag} would show.")
        if strata.is_shared and strata.chance < _SURELY and strata.noise < self._noise:
            self._noise, self._advice = strata.noise, flag
        return lead

    def _factor(self, column: Column) -> None:
        """Check the verdict with a column's levels as blocks, and within each of them."""
        reading, request, found = self.reading, self.request, self.found
        levels, name = column.codes[found.rows], repr(column.name)
        strata = self._strata(found, levels)
        repeats_results = strata.cells.by(strata.levels).squares.sum() <= 1e-12 * self.fit.noise
        if (
            not strata.free
            or strata.n_levels == len(levels)
            or (repeats_results and (strata.is_shared or request.weight))
        ):
            return
        ways = [request.adding(block=column), request.adding(ignore=column)]
        labels = column.texts if column.n_levels <= _MOST_LEVELS else []
        is_progress = column.is_called(words.STEPS)  # of learning, whose end is what counts
        if column.is_clock and is_progress:
            ways, labels = ways[1:], [column.at(np.nanargmax(column.positions))]
        each = [request.adding(where=f"{column}={label}") for label in labels]
        measures = sum(words.says(label, words.MEASURES) for label in labels)
        figures = sum(words.says(label, words.FIGURES) for label in labels)  # one row for each
        if (column.is_even and measures > 1) or (not column.repeats and 2 * figures > len(labels)):
            raise Doubt(
                f"{name} has different measures, which have no mean. Say which to go by:",
                *each,
                ways[-1],
            )
        lead = self._as_blocks(strata, name, f"--block {shlex.quote(column.handle)}", *ways)
        # Many sites or seeds are a sample of conditions. A few labels may be unlike things, such
        # as train and test, and with no repeats there is no noise to judge their differences by.
        is_sample = column.is_bookkeeping and not is_progress
        is_few = strata.n_levels < _CONDITIONS
        heeds_noise = any([strata.dof, is_sample, column.is_numeric, column.is_remark, not is_few])
        if dissent := strata.dissent(self.lead.leader, ~self.chosen, heeds_noise):
            rival, level, share = dissent
            where = f"{column}={[*column.texts, ''][np.unique(levels)[level]]}"
            cause = (
                f"the levels of {name} disagree: {found.names[self.lead.leader]!r} does not lead "
                f"{found.names[rival]!r} where {where}"
            )
            could_name = bool(request.alternative) and not column.is_bookkeeping
            if is_few or not is_sample or share > 2 / 3:
                raise Doubt(
                    f"there is no single verdict, since {cause}. Say which you mean:",
                    *each or [request.adding(where=where)],
                    *ways,
                    *[request.adding(alternative=column)] * could_name,
                )
            reading.warnings.append(
                f"This verdict is of the mean over all, but {cause}. --where picks one."
            )
        inflation = strata.clustering
        if strata.chance < CLEAR and self.lead.z > 1.2 * lead.z:
            inflation = max(inflation, (self.lead.z / max(lead.z, 1e-3)) ** 2)
        if inflation > self._inflation:
            self._inflation, reading.cautious = inflation, column

    def row_order(self) -> None:
        """Check the verdict against a straight line in the rows' numbers, where names alternate."""
        found, rows, request = self.raw, self.reading.sheet.rows, self.request
        turns = np.count_nonzero(np.diff(found.alternatives[np.argsort(found.rows)]))
        is_plain = request.kind == LONG and found.counts is None and turns > 2 * len(found.names)
        if is_plain and not {"trend", "no-trend"} & set(request.assume):
            column = Column(-1, "row number", ROW, np.array(rows, float), np.arange(len(rows)))
            self._trend(column, request.adding(assume="trend"))

    def _trend(self, column: Column, *offers: Request) -> None:
        """Check the verdict against a straight line in a date, or in any other number.

        Blocks do not allow for one unless every alternative is in them all, so others are left out.
        """
        found, request = self.found if self.fit.is_whole else self.raw, self.request
        sums, owners = found.sums(), found.alternatives
        if self._strata(found, column.codes[found.rows]).is_whole:
            return  # its levels do as blocks
        x = pd.Series(column.positions[found.rows])
        spans = x.groupby(owners)
        apart = (x - spans.transform("mean")).fillna(0).to_numpy()
        squares = sums.counts @ apart**2
        slope = sums.counts @ (apart * (sums.means - sums.by(owners).means[owners])) / squares
        level = found.those(..., values=found.values - slope * np.nan_to_num(x - x.mean()))
        before, after = (self._strata(own, 0 * owners) for own in (found, level))
        chosen = before.best(self.chosen.sum())
        plain, lead = before.lead(chosen), after.lead(chosen)
        chance = chance_of(slope**2 * squares, 1, after.noise, len(x) - len(chosen) - 1)
        is_changed = lead.shakes(plain) if _is_in_order(column) else lead.z < -2
        if chance < CLEAR and is_changed and plain.z - lead.z > 1:
            ends = np.array([spans.min().max(), spans.max().min()])
            days = np.datetime_as_string(ends.astype("M8[s]"), "auto")
            low, high = days if column.holds_dates else map(as_text, ends)
            raise Doubt(
                f"there is no single verdict: the results follow {column.name!r}, in which the "
                f"alternatives differ. Allowing for that trend, {self._ahead(lead)}. Compare them "
                "where they overlap, or say that it does not count:",
                *offers,
                request.adding(where=[f"{column}>={low}", f"{column}<={high}"]),
                request.adding(assume="no-trend"),
            )

    def _size(self, column: Column) -> None:
        """Ask if the results may be totals over so many as a column says, and that matters."""
        found, value, request = self.raw, self.reading.values[0], self.request
        sizes, is_trials = column.numbers[found.rows], could_count(value, column)
        if found.values.max() <= 1 or not sizes.min() > 0:
            return
        each = found.those(..., values=found.values / sizes)
        scatter = [own.sums().by(found.alternatives) for own in (found, each)]
        before, after = (np.nansum(own.squares / own.means**2) for own in scatter)
        is_proportional = after < before / 4
        is_count = is_trials and not (value.is_result or column.is_bookkeeping or column.is_even)
        is_total = not value.says(words.MEANS | words.RATES)
        is_size = is_proportional or (is_total and (is_count or column.says(words.TRIALS)))
        lead = self._lead_if(each)
        if is_size and lead.z < 0:
            ratio = request._replace(value=[f"{value}/{column}"])
            raise Doubt(
                f"there is no single verdict: per {column.name!r}, {self._ahead(lead)}. Say which "
                "you mean:",
                request.adding(trials=column) if is_trials else ratio,
                request.adding(ignore=column),
            )

    def left_out(self) -> None:
        """Check the verdict against each column that has no part, and the layout's own blocks."""
        reading, request, found = self.reading, self.request, self.found
        # Another result is an effect of the alternative, so holding it level would be unfair.
        others = [c for c in reading.free if c.is_label or not c.says(words.OUTCOMES)]
        for column in request.block + others:
            is_factor = column.is_label or 2 * column.n_levels <= len(column.codes)
            is_measured = not (is_factor or request.trials or request.has_blocks)
            is_free = column in others
            if is_free and column.is_whole and found.counts is None and request.kind == LONG:
                self._size(column)
            # The rows of frequencies are in the order of their results, not of time.
            is_excused = "no-trend" in request.assume or (request.weight and not column.repeats)
            if (_is_in_order(column) or is_measured) and not is_excused:
                self._trend(column)
            is_labelled = request.weight and column.is_remark
            if is_free and is_factor and np.ptp(column.codes) and not is_labelled:
                self._factor(column.as_blocks)
        if request.has_blocks:
            return
        if request.kind != LONG and not (request.is_tally or "independent" in request.assume):
            is_wide, self._noise = request.kind == WIDE, np.inf
            self._as_blocks(
                self._strata(found, found.rows if is_wide else found.columns),
                "each row" if is_wide else "each column",
                "--block",
                request._replace(has_blocks=True),
                request.adding(assume="independent"),
            )
        if self._advice:
            reading.notes.append(
                f"the results look blocked: add {self._advice}, which makes comparisons sharper, "
                "and fair where some are missing"
            )
