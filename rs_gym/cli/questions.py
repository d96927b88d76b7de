"""What the commands ask about a table that `read_table` need not, since it gives no verdict."""

import numpy as np
from scipy.special import chdtrc

from rs_gym.tables import words
from rs_gym.tables.numbers import measure_of, unit_in
from rs_gym.tables.reading import Reading
from rs_gym.tables.request import LONG, Doubt

_SURELY = 0.001  # a significance level
_MANY = 10  # blocks, which are not all at the top of a table by chance


def which_way(reading: Reading) -> None:
    """Ask whether lower results are better, if their heading or their unit suggests so."""
    request, values = reading.request, reading.values
    # A column with one level, such as metric=loss, says what the results are.
    levels = [c.texts[0] for c in reading.free if c.n_levels == 1 and not c.is_remark]
    shared = set.intersection(*(set(words.words_of(column.name)) for column in values))
    texts = [values[0].name] if request.kind == LONG else [*sorted(shared), reading.sheet.title]
    said = [x for x in texts + levels if words.says(x, words.COSTS) or words.LOWER.search(x)]
    said = [x for x in said if "neg" not in words.words_of(x)[:1] or "likelihood" in x.casefold()]
    for unit in [reading.found.unit, *levels, *texts[:1], *map(unit_in, texts)]:
        over, _, under = measure_of(unit)[0].partition("/")
        if over in ("time", "memory") and under != "time" and unit[1:] + reading.found.unit:
            said.append(unit)
    if said and not request.sign:
        raise Doubt(
            f"{said[0]!r:.60} suggests that lower results may be better. Say which are:",
            request._replace(sign=-1),
            request._replace(sign=1),
        )


def is_fair_sample(reading: Reading) -> None:
    """Ask if the blocks with results are unlike the rest: the first ones, or by Pearson's test."""
    found, request = reading.found, reading.request
    seen_blocks = len(np.unique(found.blocks))
    if "fair-sample" in request.assume or not seen_blocks:
        return
    is_sure = request.adding(assume="fair-sample")
    for column in reading.free + request.block:
        if column.says(words.OUTCOMES) or not 1 < column.n_levels <= len(reading.all_blocks) / 2:
            continue
        levels = column.codes[found.rows]
        seen = np.bincount(levels[levels >= 0], minlength=column.n_levels)
        shares = np.bincount(column.codes[column.codes >= 0]) / np.sum(column.codes >= 0)
        # The results in one block are one draw.
        distance = seen_blocks * np.sum((seen / seen.sum() - shares) ** 2 / shares)
        unseen = 1 - len(found.rows) / (len(found.rows) + found.skipped)
        if found.skipped and chdtrc(column.n_levels - 1, distance / max(unseen, 0.5)) < _SURELY:
            raise Doubt(
                "the blocks that have results are no fair sample of them all: few of them have "
                f"{column.name}={column.texts[np.argmin(seen / shares)]}. Measure more of those, "
                "or read what has been measured, or say that it does not matter:",
                request.adding(where=f"{column.handle}={column.texts[np.argmax(seen / shares)]}"),
                is_sure,
            )
    if _MANY <= seen_blocks == found.blocks.max() + 1 < 0.9 * len(reading.all_blocks):
        raise Doubt(
            f"only the first {seen_blocks:,} blocks have results, so they are no fair sample if "
            "the table is sorted, as by subject. Measure blocks at random, or say that their order "
            "is random:",
            is_sure,
        )
