"""Which block a measurement should go in. A result tells little until a rival shares its block."""

import numpy as np

from rs_gym.checks import Array
from rs_gym.study.ledger import NO_BLOCK, Ledger


def presence(ledger: Ledger) -> Array:
    """Return a mask (blocks, M) of where each has a result or a claim, unless it is dropped."""
    present = np.zeros((len(ledger.blocks) + 1, len(ledger.names)), bool)
    present[ledger.block_numbers, ledger.alternatives] = True  # NO_BLOCK is the spare last row
    for claim in ledger.pending:
        present[claim.block, claim.alternative] = True
    present[:, list(ledger.dropped)] = False
    return present[:NO_BLOCK]


def cell_means(ledger: Ledger) -> Array:
    """Return each alternative's mean result in each block, or NaN, as (blocks, M)."""
    m, rows = len(ledger.names), len(ledger.blocks) + 1
    cell = ledger.block_numbers.astype(np.int64) % rows * m + ledger.alternatives
    with np.errstate(invalid="ignore"):
        means = np.bincount(cell, ledger.values, rows * m) / np.bincount(cell, None, rows * m)
    return means.reshape(rows, m)[:NO_BLOCK]


def best_block(present: Array, i: int, partner: int) -> int | None:
    """Return the fullest block that lacks i, preferring those that have `partner`.

    `present` is from `presence`. The answer is None if every block is empty or has i already.
    """
    company = (present.sum(axis=1) + present.shape[1] * present[:, partner]) * ~present[:, i]
    return int(company.argmax()) if company.any() else None


def new_block(ledger: Ledger) -> int:
    """Return the number of the first unused block called "new block k", adding it if need be.

    It is named here because the user's own name for it is not known.
    """
    used, k = presence(ledger).sum(axis=1), 1
    while (found := ledger.blocks.find(f"new block {k}")) is not None and used[found]:
        k += 1
    return ledger.blocks.number(f"new block {k}")


def runs_ahead(ledger: Ledger, present: Array, i: int) -> bool:
    """Return whether i is alone in a block already, and its next result would be alone too."""
    others = present.sum(axis=1) - present[:, i]
    if not (present[:, i] & (others == 0)).any():
        return False
    if not ledger.options.paired:
        return not others[~present[:, i]].any()
    block = ledger.blocks.find(ledger.runs[i])
    return block is None or not others[block]
