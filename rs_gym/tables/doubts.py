"""Checking a table's verdict against each column that is left out of it."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables import counts, words
from rs_gym.tables.columns import Column
from rs_gym.tables.request import LONG, WIDE, Aim, Columns, Doubt, Layout, Request
from rs_gym.tables.results import Found
from rs_gym.tables.strata import Strata, Sums

_MOST_RESULTS = 2_000_000  # that are looked at; of more, a random share of the rows
_MOST_LEVELS = 12  # that are each offered as a reading
_CONDITIONS = 5  # levels of a site, a seed or the like, from which they stand for all such
_BINS = 10  # into which a column of measurements is cut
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
        self.sums, self.findings, self._worst, self._least = (
            found.sums(aim.sign),
            Findings(),
            0.5,
            np.inf,
        )
        if blocks is not None and (fit := self._strata(blocks)).is_shared:
            means, total = fit.adjusted[found.alternatives], self.sums.counts.sum()
            # What the effects took of the noise is put back.
            left = (self.sums.means - fit.effects - means) * (
                total / max(total - fit.n_levels, 1)
            ) ** 0.5
            self.sums = self.sums._replace(means=means + left)

    def _strata(self, levels: Array, sums: Sums | None = None) -> Strata:
        return Strata(self.found.alternatives, levels, sums or self.sums)

    def _name(self, i: int) -> str:
        return repr(self.found.names[i])

    def _ways(self, column: Column, is_overturned: bool) -> Iterator[Request]:
        """Yield the readings that give the column a part, and then the one that leaves it out."""
        request, layout = self.request, self.layout
        block = [request.adding(block=[column.handle])] * self.aim.takes_blocks
        labels = (
            column.labels()
            if column.n_levels <= (_CONDITIONS if is_overturned else _MOST_LEVELS)
            else []
        )
        each = [request.adding(where=[f"{column.handle}={label}"]) for label in labels]
        yield from block + each if is_overturned else each + block
        if layout.kind == LONG and not is_overturned:
            yield replace(layout, names=[*layout.names, column]).request(request)
        yield request.adding(ignore=[column.handle])

    def _dissent(self, column: Column, strata: Strata, levels: Array) -> tuple[str, bool] | None:
        """Return words on a level where a chosen one lacks its lead, and if that is usual; or None."""
        chosen = strata.chosen(self.aim.select)
        i = int(np.where(chosen, strata.plain, np.inf).argmin())
        cell = strata.dissent(i, ~chosen)
        is_plain = column.numeric or column.is_bookkeeping or column.is_remark or not column.repeats
        if strata.within_dof < 1 and not is_plain:
            sizes = np.abs(strata.cells.by(strata.levels).means)
            if strata.n_levels < _CONDITIONS or (
                strata.n_levels <= _MOST_LEVELS
                and sizes.max() > 10 * sizes.min()
                and strata.chance < 0.01
            ):
                cell = strata.beaten(i, ~chosen)  # with no repeats, noise cannot be told from that
        if cell is None:
            return None
        label = ["", *column.labels()][np.unique(levels)[strata.levels[cell]]]
        j = int(strata.owners[cell])
        text = f"{self._name(i)} does not lead {self._name(j)} where {column.name}={label}"
        return text, strata.share_behind(i, j) > 2 / 3

    def factor(self, column: Column) -> None:
        """Check the verdict within the column's levels, and with them as blocks."""
        levels, said, name = column.levels[self.found.rows] + 1, self.findings, repr(column.name)
        strata, flag = self._strata(levels), shlex.quote(column.handle)
        if strata.n_levels < 2 or (strata.mirrors_results and not strata.within_dof < 1):
            return
        if not strata.unfitted_dof:
            if not column.numeric and column.n_levels < len(column):
                said.notes.append(
                    f"each alternative has one {name}, so any effect of that is in its mean"
                )
            return
        if _names_measures(column):
            raise Doubt(
                f"{name} has different measures, which have no mean. Say which to go by:",
                list(self._ways(column, False)),
            )
        if turned := strata.overturn(self.aim.select):
            change = f"with {name} as a block, {self._name(turned[1])} is ahead of {self._name(turned[0])}"
            if turned[2] + turned[3] > 1:
                raise Doubt(
                    f"there is no single verdict: {change}, and otherwise behind. To compare like with like, add --block:",
                    list(self._ways(column, True)),
                )
            said.warnings.append(f"It is close: {change}, as --block {flag} would show.")
        if dissent := self._dissent(column, strata, levels):
            cause = f"the levels of {name} disagree: {dissent[0]}"
            if dissent[1] or not (column.is_bookkeeping and strata.n_levels >= _CONDITIONS):
                raise Doubt(
                    f"there is no single verdict, since {cause}. Say which you mean:",
                    list(self._ways(column, False)),
                )
            said.warnings.append(
                f"This verdict is of the mean over all, but {cause}. --where picks one."
            )
        if (inflation := strata.inflation(self.aim.select)) > self._worst:
            why = f"each alternative's results with the same {name} are alike"
            why += ", or it accounts for part of the lead" * strata.is_shared
            self._worst, said.cautious = inflation, (column, why)
        if (
            strata.is_shared
            and (strata.chance < 0.001 or column.is_bookkeeping)
            and strata.noise < self._least
        ):
            self._least, said.likeliest = strata.noise, column

    def measurement(self, column: Column) -> None:
        """Warn if the verdict is surely another among rows that are alike in this column."""
        if (numbers := column.numbers) is None or len(x := numbers[self.found.rows]) < 4 * _BINS:
            return
        edges = np.quantile(np.nan_to_num(x), np.linspace(0, 1, _BINS + 1)[1:-1])
        turned = self._strata(np.searchsorted(edges, x)).overturn(self.aim.select)
        if turned and turned[3] > 3:
            self.findings.warnings.append(
                f"Among rows with much the same {column.name!r}, {self._name(turned[1])} is ahead of "
                f"{self._name(turned[0])}. If that is no result but a condition, the verdict is wrong."
            )

    def size(self, column: Column) -> None:
        """Check the verdict against a column that may say how many results each row stands for."""
        found, value, is_headed = self.found, self.layout.values[0], column.says(words.TRIALS)
        if (
            found.counts is not None
            or self.layout.kind != LONG
            or not column.is_whole
            or column.whole.min() < 1
        ):
            return
        is_trials = counts.could_count(value, column) and found.values.max() > 1
        if not is_headed and (
            not is_trials or value.is_headed_as_results or column.is_bookkeeping or column.is_even
        ):
            return
        sizes, means = column.whole[found.rows], self.aim.sign * found.values
        plain = self._strata(0 * found.rows, found.sums(self.aim.sign)).chosen(self.aim.select)
        for per_each in (True, False)[: 1 + is_headed]:
            other = self._strata(
                0 * found.rows, Sums(sizes, means / sizes if per_each else means, 0 * sizes)
            )
            if (gained := other.chosen(self.aim.select) & ~plain).any():
                how = f"{'per' if per_each else 'weighted by'} {column.name!r}, {self._name(int(gained.argmax()))} is ahead"
                if per_each and is_trials:
                    ways = (
                        replace(self.layout, trials=column),
                        replace(self.layout, without=[column]),
                    )
                    raise Doubt(
                        f"there is no single verdict: {how}. Say which you mean:",
                        [way.request(self.request) for way in ways],
                    )
                kind = "totals" if per_each else "means"
                self.findings.warnings.append(f"If the results are {kind} of several, then {how}.")

    def unlabelled(self, is_labelled: bool) -> None:
        """Suggest blocks if the rows of a wide table look like them, or the columns of one by row."""
        is_wide = self.layout.kind == WIDE
        strata, part = (
            self._strata(self.found.rows if is_wide else self.found.columns),
            "row" if is_wide else "column",
        )
        if strata.is_shared and strata.n_levels > 1 and (strata.chance < 0.001 or is_labelled):
            self.findings.notes.append(
                f"the results look blocked, by {part}: add --block, {_ADVICE}"
            )
        if turned := strata.overturn(self.aim.select):
            self.findings.warnings.append(
                f"With each {part} as a block, {self._name(turned[1])} is ahead of "
                f"{self._name(turned[0])}. If results in a {part} belong together, add --block."
            )


_ADVICE = "which makes comparisons sharper, and fair where some are missing"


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
    if blocks is None and layout.kind != LONG:
        checker.unlabelled(layout.kind == WIDE and any(c.is_bookkeeping and c.name for c in unused))
    elif blocks is None and said.likeliest and found.counts is None:
        flag = shlex.quote(said.likeliest.handle)
        said.notes.append(f"the results look blocked: add --block {flag}, {_ADVICE}")
    return said
