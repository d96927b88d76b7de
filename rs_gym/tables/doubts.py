"""Checking a table's verdict against each column that is left out of it."""

import shlex
from dataclasses import dataclass, field, replace

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables import counts, words
from rs_gym.tables.columns import Column
from rs_gym.tables.request import LONG, WIDE, Aim, Columns, Doubt, Layout, Request
from rs_gym.tables.results import Found
from rs_gym.tables.strata import Overturn, Strata, Sums

_MOST_RESULTS = 2_000_000  # that are looked at; of more, a random share of the rows
_MOST_LEVELS = 12  # that are each offered as a reading
_CONDITIONS = 5  # levels of a site, a seed or the like, from which they stand for all such
_MARKS_OF_FAILURE = (-1, -99, -999, -9999)
_BINS = 10  # into which a column of measurements is cut
_SURELY = 0.001  # the significance level at which blocks are suggested
_ADVICE = "which makes comparisons sharper, and fair where some are missing"
_MEASURES = words.RESULTS | words.MEASURES


@dataclass
class Findings:
    """What the columns that are left out say of the verdict, if they let it stand.

    Attributes:
        notes, warnings: sentences on what would sharpen it, and on why it may not hold.
        cautious: a column with which, as a block, it may be less sure; and why.
        likeliest: the column that looks most like blocks.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    cautious: tuple[Column, str] | None = None
    likeliest: Column | None = None


def _is_factor(column: Column) -> bool:
    """Return whether its values are levels, and not measurements."""
    return not column.numeric or column.is_bookkeeping or 2 * column.n_levels <= len(column)


def _names_measures(column: Column) -> bool:
    """Return whether its levels are different measures, such as accuracy and loss."""
    if column.numeric or column.n_levels > 50:
        return False
    told = [_MEASURES.intersection(words.words_of(label)) for label in column.labels()]
    return len(set(map(frozenset, filter(None, told)))) > 1 and not np.ptp(column.sizes)


def _less_blocks(alternatives: Array, sums: Sums, blocks: Array) -> Sums:
    """Return the results without the effects of any blocks that they share."""
    if not (fit := Strata(alternatives, blocks, sums)).is_shared:
        return sums
    means, total = fit.adjusted[alternatives], sums.counts.sum()
    restored = np.sqrt(total / max(total - fit.n_levels, 1))  # the effects took some of the noise
    return sums._replace(means=means + restored * (sums.means - fit.effects - means))


def _has_no_noise_to_go_by(column: Column, strata: Strata) -> bool:
    """Return whether a column of words has no repeats, and may be a few unlike conditions."""
    is_plain = column.numeric or column.is_bookkeeping or column.is_remark or not column.repeats
    if strata.within_dof >= 1 or is_plain or strata.n_levels > _MOST_LEVELS:
        return False
    sizes = np.abs(strata.cells.by(strata.levels).means)
    are_unlike = sizes.max() > 10 * sizes.min() and strata.chance < 0.01
    return strata.n_levels < _CONDITIONS or bool(are_unlike)


class _Checker:
    """The results of one reading, with higher better, and less any given blocks' effects."""

    def __init__(
        self, found: Found, layout: Layout, blocks: Array | None, request: Request, aim: Aim
    ) -> None:
        if len(found.values) > _MOST_RESULTS:
            lots = np.random.default_rng(0).random(found.rows.max() + 1)
            kept = (lots < _MOST_RESULTS / len(found.values))[found.rows]
            found, blocks = found.those(kept), None if blocks is None else blocks[kept]
        self.found, self.layout, self.aim, self.request = found, layout, aim, request
        self.sums, self.findings = found.sums(aim.sign), Findings()
        if blocks is not None:
            self.sums = _less_blocks(found.alternatives, self.sums, blocks)
        self._most_inflation, self._least_noise = 0.5, np.inf

    def _strata(self, levels: Array) -> Strata:
        return Strata(self.found.alternatives, levels, self.sums)

    def _name(self, i: int) -> str:
        return repr(self.found.names[i])

    def _ahead(self, turned: Overturn) -> str:
        return f"{self._name(turned.winner)} is ahead of {self._name(turned.loser)}"

    def _doubt(self, cause: str, column: Column, strata: Strata, as_block: bool = False) -> Doubt:
        """Return a refusal with the readings that give the column a part, or leave it out.

        `as_block` puts that reading first.
        """
        request, layout = self.request, self.layout
        fits = strata.cells.counts.max() <= self.aim.most_in_a_cell
        block = [request.adding(block=[column.handle])] if fits else []
        is_few = column.n_levels <= (_CONDITIONS if as_block and fits else _MOST_LEVELS)
        labels = column.labels() if is_few else []
        each = [request.adding(where=[f"{column.handle}={label}"]) for label in labels]
        ways = block + each if as_block else each + block
        if layout.kind == LONG and not as_block:
            ways.append(replace(layout, names=[*layout.names, column]).request(request))
        return Doubt(cause, [*ways, request.adding(ignore=[column.handle])])

    def _as_a_block(self, column: Column, strata: Strata) -> None:
        if not (turned := strata.overturn(self.aim.select)):
            return
        change = f"with {column.name!r} as a block, {self._ahead(turned)}"
        if turned.lost + turned.gained > 1:
            cause = f"there is no single verdict: {change}, and otherwise behind."
            advice = "To compare like with like, add --block:"
            raise self._doubt(f"{cause} {advice}", column, strata, as_block=True)
        flag = shlex.quote(column.handle)
        self.findings.warnings.append(f"It is close: {change}, as --block {flag} would show.")

    def _within_levels(self, column: Column, strata: Strata, levels: Array) -> None:
        chosen = strata.chosen(self.aim.select)
        i = int(np.where(chosen, strata.plain, np.inf).argmin())
        find = strata.beaten if _has_no_noise_to_go_by(column, strata) else strata.dissent
        if (cell := find(i, ~chosen)) is None:
            return
        j, level = int(strata.owners[cell]), np.unique(levels)[strata.levels[cell]]
        cause = (
            f"the levels of {column.name!r} disagree: {self._name(i)} does not lead "
            f"{self._name(j)} where {column.name}={['', *column.labels()][level]}"
        )
        is_a_sample = column.is_bookkeeping and strata.n_levels >= _CONDITIONS
        if not is_a_sample or strata.share_behind(i, j) > 2 / 3:
            text = f"there is no single verdict, since {cause}. Say which you mean:"
            raise self._doubt(text, column, strata)
        self.findings.warnings.append(
            f"This verdict is of the mean over all, but {cause}. --where picks one."
        )

    def factor(self, column: Column) -> None:
        """Check the verdict within the column's levels, and with them as blocks."""
        levels, said, name = column.levels[self.found.rows] + 1, self.findings, repr(column.name)
        strata = self._strata(levels)
        has_one_row = self.layout.weight or self.layout.is_tally  # for each value
        if strata.n_levels < 2 or (strata.mirrors_results and (strata.is_shared or has_one_row)):
            return
        if not strata.unfitted_dof:
            if not column.numeric and column.repeats:
                said.notes.append(
                    f"each alternative has one {name}, so its mean has any effect of that"
                )
            return
        if _names_measures(column):
            cause = f"{name} has different measures, which have no mean. Say which to go by:"
            raise self._doubt(cause, column, strata)
        self._as_a_block(column, strata)
        self._within_levels(column, strata, levels)
        if (inflation := strata.inflation(self.aim.select)) > self._most_inflation:
            why = f"each alternative's results with the same {name} are alike"
            why += ", or it accounts for part of the lead" * strata.is_shared
            self._most_inflation, said.cautious = inflation, (column, why)
        looks_blocked = strata.is_shared and (strata.chance < _SURELY or column.is_bookkeeping)
        if looks_blocked and strata.noise < self._least_noise:
            self._least_noise, said.likeliest = strata.noise, column

    def measurement(self, column: Column) -> None:
        """Warn if the verdict is surely another among rows that are alike in this column."""
        if (numbers := column.numbers) is None or len(x := numbers[self.found.rows]) < 4 * _BINS:
            return
        edges = np.quantile(np.nan_to_num(x), np.linspace(0, 1, _BINS + 1)[1:-1])
        turned = self._strata(np.searchsorted(edges, x)).overturn(self.aim.select)
        if turned and turned.gained > 3:
            self.findings.warnings.append(
                f"Among rows with much the same {column.name!r}, {self._ahead(turned)}. If that "
                "is no result but a condition, the verdict is wrong."
            )

    def _newcomer(self, sizes: Array, means: Array) -> str | None:
        """Return one that is chosen only if each row stands for so many results with this mean."""
        owners, sign = self.found.alternatives, self.aim.sign
        before, after = (
            Strata(owners, 0 * owners, sums).chosen(self.aim.select)
            for sums in (self.found.sums(sign), Sums(sizes, sign * means, 0 * sizes))
        )
        return self._name(int((after & ~before).argmax())) if (after & ~before).any() else None

    def size(self, column: Column) -> None:
        """Check the verdict against a column that may say how many results each row stands for."""
        found, layout, name = self.found, self.layout, repr(column.name)
        if found.counts is not None or layout.kind != LONG or column.whole.min(initial=1) < 1:
            return
        value, is_headed = layout.values[0], column.is_whole and column.says(words.TRIALS)
        is_trials = counts.could_count(value, column) and found.values.max() > 1
        is_unlikely = value.is_headed_as_results or column.is_bookkeeping or column.is_even
        if not (is_headed or (is_trials and not is_unlikely)):
            return
        sizes, warnings = column.whole[found.rows], self.findings.warnings
        if (other := self._newcomer(sizes, found.values / sizes)) and is_trials:
            ways = replace(layout, trials=column), replace(layout, without=[column])
            raise Doubt(
                f"there is no single verdict: per {name}, {other} is ahead. Say which you mean:",
                [way.request(self.request) for way in ways],
            )
        if other:
            warnings.append(f"If the results are totals, then per {name}, {other} is ahead.")
        if is_headed and (other := self._newcomer(sizes, found.values)):
            warnings.append(f"If the results are means, then weighted by {name}, {other} is ahead.")

    def results(self, is_plain: bool) -> None:
        """Warn of what the results show by themselves: marks of failure, and running figures.

        The second is looked for only if the verdict `is_plain`, with no blocks to allow for it.
        """
        found, warnings = self.found, self.findings.warnings
        marks = np.isin(found.values, _MARKS_OF_FAILURE)
        rest = found.values[~marks]
        if (
            marks.sum() > 1
            and rest.size
            and rest.min() > 0
            and (rest.min() > 1 or (rest % 1).any())
        ):
            warnings.append(
                f"{found.values[marks][0]:g} is taken as a result, {marks.sum():,} times. If it "
                "marks a failure, the verdict is wrong."
            )
        owners = found.alternatives
        steps = np.diff(found.values)[np.diff(owners) == 0]
        apart = found.values - found.sums().by(owners).means[owners]
        # Steps between independent results are √2 times their distances from the mean.
        is_smooth = (
            len(steps) >= 10 * len(found.names)
            and np.abs(steps).mean() < 0.7 * np.abs(apart).mean()
        )
        is_sorted = is_smooth and min(np.mean(steps > 0), np.mean(steps < 0)) < 0.1
        if is_plain and is_smooth and not is_sorted:
            warnings.append(
                "Each result is close to the one before it, as running averages and learning "
                "curves are. If so they are not independent, and these figures are too sure."
            )

    def unlabelled(self, is_labelled: bool) -> None:
        """Suggest blocks if a wide table's rows look like them, or the columns of one by row."""
        part = "row" if self.layout.kind == WIDE else "column"
        strata = self._strata(self.found.rows if part == "row" else self.found.columns)
        if strata.is_shared and strata.n_levels > 1 and (strata.chance < _SURELY or is_labelled):
            self.findings.notes.append(
                f"the results look blocked, by {part}: add --block, {_ADVICE}"
            )
        if turned := strata.overturn(self.aim.select):
            self.findings.warnings.append(
                f"With each {part} as a block, {self._ahead(turned)}. If results in a {part} "
                "belong together, add --block."
            )


def examine(
    found: Found, layout: Layout, unused: Columns, blocks: Array | None, request: Request, aim: Aim
) -> Findings:
    """Return what the `unused` columns say of the verdict. `blocks` has any given for each result.

    Raises:
        Doubt: if the winner changes with one of them as a block, or its levels disagree.
    """
    if len(np.unique(found.alternatives)) <= aim.select:
        return Findings()
    checker = _Checker(found, layout, blocks, request, aim)
    for column in unused:
        if column.n_levels < 2 and not (column.n_levels and column.empty.any()):
            continue
        if layout.weight and column.is_remark:  # it is on one value, and not on a set of results
            continue
        # Another result is an effect of the alternative, so holding it level would be unfair.
        is_result = column.numeric and column.says(_MEASURES | words.SUCCESSES | words.RATES)
        checker.size(column)
        if is_result and not column.is_bookkeeping:
            continue
        if _is_factor(column):
            checker.factor(column.as_blocks)
        elif found.counts is None:
            checker.measurement(column)
    said = checker.findings
    if found.counts is None:
        checker.results(is_plain=blocks is None and not said.cautious)
    if blocks is None and layout.kind != LONG:
        checker.unlabelled(layout.kind == WIDE and any(c.is_bookkeeping and c.name for c in unused))
    elif blocks is None and said.likeliest and found.counts is None:
        flag = shlex.quote(said.likeliest.handle)
        said.notes.append(f"the results look blocked: add --block {flag}, {_ADVICE}")
    return said
