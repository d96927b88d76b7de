"""Checking what a study is told, before its results are recorded."""

from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.base import Belief
from rs_gym.checks import Array
from rs_gym.fitted.results import Results
from rs_gym.study.ledger import MAX_RESULTS, NO_BLOCK, Ledger
from rs_gym.study.names import Labels
from rs_gym.tables import words


def results_and_blocks(
    alternative: Any, result: Any, block: Any, given: Labels | None
) -> tuple[Array, list[Any] | None]:
    """Return the results as a flat array without any masked ones, and a block label for each.

    The labels are None if `block` is. Raises ValueError for anything that cannot be results, such
    as a table, and for blocks that are missing or do not match the results in number. A list
    that is one of the study's `given` blocks is one label.
    """
    what = f"the result of {alternative!r}"
    if len(getattr(result, "columns", ())) > 1:
        raise ValueError(f"{what} must be numbers, not a table: pass its column of results")
    for label in getattr(result, "index", ()) if hasattr(result, "iloc") else ():
        if isinstance(label, str) and label.casefold() in words.COUNTERS:
            raise ValueError(
                f"{what} looks like a table's row, with {label!r}: pass just its result"
            )
    kept: Any = slice(None)
    if np.ma.isMaskedArray(result):
        if np.ndim(result) == 0 and result.mask:
            raise ValueError(f"{what} is masked; if it will not come, cancel it")
        kept, result = ~np.ma.getmaskarray(result).ravel(), result.filled(0)
    values = checks.results(what, result).ravel()
    if block is None:
        return values[kept], None
    several = isinstance(block, list | range) or (np.ndim(block) and not isinstance(block, tuple))
    several = several and (given is None or given.find(block) is None)
    labels = list(block) if several else [block] * len(values)
    if len(labels) != len(values):
        raise ValueError(
            f"there are {len(values)} result(s) but {len(labels)} blocks; a block with several "
            "labels is a tuple"
        )
    if any(map(checks.is_missing, labels)):
        raise ValueError(f"a block of {alternative!r} is missing")
    return values[kept], [labels[k] for k in np.arange(len(values))[kept]]


def unfit(ledger: Ledger, belief: Belief, i: int, values: Any) -> str | None:
    """Describe the first of i's results that the belief cannot take, or return None.

    Only a belief that the user named can refuse a result.
    """
    if ledger.options.belief is None:
        return None
    return belief.unfit(np.asarray(values), np.broadcast_to(repr(ledger.names[i]), len(values)))


def _new_cells(ledger: Ledger, i: int, n: int, labels: list[Any] | None) -> Array:
    """Return the numbers of the given blocks of n results of i, which must be new to i."""
    given, name = ledger.options.blocks, ledger.names[i]
    claims = [claim for claim in ledger.pending if claim.alternative == i]
    if labels is None:
        if n and not (n == len(claims) == 1 and not claims[0].running):
            raise ValueError(f"this study has given blocks: say which, with block=, for {name!r}")
        labels = [ledger.blocks[claim.block] for claim in claims[:n]]
    places = [given.find(label) for label in labels]
    if None in places:
        raise ValueError(f"{labels[places.index(None)]!r:.60} is not one of the study's blocks")
    taken = set(ledger.block_numbers[ledger.alternatives == i].tolist())
    taken |= {claim.block for claim in claims if claim.running}
    numbers = [ledger.blocks.number(given[place], exactly=True) for place in places]
    for number in numbers:
        if number in taken:
            raise ValueError(
                f"{name!r} has more than one result in the block {ledger.blocks[number]!r:.60}, "
                "and a study of given blocks takes one: average them, or make each repeat a block "
                "of its own"
            )
        taken.add(number)
    return np.array(numbers, np.int64)


def admit(ledger: Ledger, belief: Belief, i: int, values: Array, labels: list[Any] | None) -> Array:
    """Return the number of each result's block, adding any new blocks to the ledger.

    If the study cannot take all of the results, it raises ValueError, and the draft is spoiled.
    """
    checks.whole_number("the number of results", ledger.size + len(values), 0, MAX_RESULTS)
    if reason := unfit(ledger, belief, i, values):
        raise ValueError(f"the study cannot take {reason}")
    if labels is not None:
        ledger.options.check_poolable("blocks need")
    if ledger.options.blocks is not None:
        return _new_cells(ledger, i, len(values), labels)
    if labels is None:
        return np.full(len(values), NO_BLOCK)
    return np.array([ledger.blocks.number(label) for label in labels], np.int64)


def admit_table(ledger: Ledger, belief: Belief, results: Results, labels: list[str]) -> None:
    """Record a table's results in an empty ledger."""
    ends = np.bincount(results.alternatives, minlength=len(ledger.names)).cumsum()
    places = np.split(np.argsort(results.alternatives, kind="stable"), ends[:-1])
    for i, own in enumerate(map(results.those, places)):
        if ledger.options.blocks is not None:  # a second result in a cell is refused
            own = own._replace(counts=np.minimum(own.weights, 2)).one_by_one()
            cells = [labels[block] for block in np.asarray(own.blocks)]
            ledger.tell_cells(i, own.values, admit(ledger, belief, i, own.values, cells))
        elif reason := unfit(ledger, belief, i, own.values):
            raise ValueError(f"the study cannot take {reason}")
    if ledger.options.blocks is not None:
        return
    blocks: Array = np.full(len(results.values), NO_BLOCK, np.int32)
    if results.blocks is not None:
        ledger.options.check_poolable("blocks need")
        _, first, place = np.unique(results.blocks, return_index=True, return_inverse=True)
        blocks = np.argsort(np.argsort(first))[place]  # numbered as they first appear
        ledger.blocks = Labels(labels[block] for block in results.blocks[np.sort(first)].tolist())
    ledger.begin_with(results.alternatives, results.values, blocks, results.counts)
