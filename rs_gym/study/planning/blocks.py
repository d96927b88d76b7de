"""Which block a measurement should go in. A result tells little until a rival shares its block."""

import numpy as np

from rs_gym.checks import Array
from rs_gym.study.ledger import NO_BLOCK, Ledger


def company(ledger: Ledger, i: int) -> tuple[Array, Array]:
    """Return how many results and claims the others have in each block, and whether i has one.

    Those of dropped alternatives do not count.
    """
    claims = np.array([(c.alternative, c.block) for c in ledger.pending], np.int64).reshape(-1, 2)
    alternatives = np.r_[ledger.alternatives, claims[:, 0]]
    blocks, n = np.r_[ledger.block_numbers, claims[:, 1]], len(ledger.blocks)
    kept = (blocks != NO_BLOCK) & ~np.isin(alternatives, list(ledger.dropped))
    blocks, own = blocks[kept], alternatives[kept] == i
    return np.bincount(blocks[~own], minlength=n), np.bincount(blocks[own], minlength=n) > 0


def _members(ledger: Ledger, others: Array, run: int) -> int:
    """Return the entry in `others` of a paired run's block, or 0 if that has not been begun."""
    block = ledger.blocks.find(run) if ledger.options.blocks is None else run
    return 0 if block is None or block >= len(others) else others[block]


def best_block(ledger: Ledger, i: int, partner: int | None, room: float) -> int:
    """Return the fullest block that lacks i, preferring those that have `partner`.

    One that has `room` results already is passed over. With no such block or no partner, it is the
    first unused "new block k", added if need be, since the user's own name for it is not known.
    """
    others, has_own = company(ledger, i)
    if partner is not None and others[is_open := ~has_own & (others < room)].any():
        appeal = (others + others.max() * company(ledger, partner)[1]) * is_open
        return int(appeal.argmax())
    used, k = (others > 0) | has_own, 1
    while (found := ledger.blocks.find(f"new block {k}")) is not None and used[found]:
        k += 1
    return ledger.blocks.number(f"new block {k}")


def roomy_run(ledger: Ledger, i: int, room: int) -> int | None:
    """Return a run for i in a paired study that fills its blocks in turn; None for its next one.

    A smooth belief measures few alternatives twice. If each began at the first block, it would
    learn the curve of that block alone. So a block takes `room` results, and then the next begins.
    """
    if any(j == i for j, _ in ledger.spare):
        return None
    others = company(ledger, i)[0]
    begun = max(ledger.runs) if ledger.options.blocks is None else len(others)
    for run in range(max(begun - room, 0), begun):
        if ledger.is_open(i, run) and _members(ledger, others, run) < room:
            return run
    if begun < ledger.options.most_each:
        return begun
    return next((run for run in np.argsort(others).tolist() if ledger.is_open(i, run)), None)


def runs_ahead(ledger: Ledger, i: int) -> bool:
    """Return whether i is alone in a block already, and its next result would be alone too."""
    others, has_own = company(ledger, i)
    if not (has_own & (others == 0)).any():
        return False
    if not ledger.options.paired:
        return not others[~has_own].any()
    return not _members(ledger, others, ledger.runs[i])
