"""Which block a measurement should go in. A result tells little until a rival shares its block."""

import numpy as np

from rs_gym.checks import Array
from rs_gym.study.ledger import NO_BLOCK, Ledger


def presence(ledger: Ledger) -> Array:
    """(blocks, M): where an alternative has a result, or is promised one."""
    present = np.zeros((len(ledger.blocks) + 1, len(ledger.names)), bool)
    present[ledger.block_numbers, ledger.alternatives] = True  # NO_BLOCK is the spare last row
    for claim in ledger.pending:
        present[claim.block, claim.alternative] = True
    present[:, list(ledger.dropped)] = False
    return present[:NO_BLOCK]


def cell_means(ledger: Ledger) -> Array:
    """(blocks, M): each alternative's mean result in each block, or NaN."""
    m, rows = len(ledger.names), len(ledger.blocks) + 1
    cell = ledger.block_numbers.astype(np.int64) % rows * m + ledger.alternatives
    with np.errstate(invalid="ignore"):
        means = np.bincount(cell, ledger.values, rows * m) / np.bincount(cell, None, rows * m)
    return means.reshape(rows, m)[:NO_BLOCK]


def best_block(present: Array, i: int, partner: int) -> int | None:
    """The fullest block that lacks i, with `partner` if there is one; None if none is left."""
    company = (present.sum(axis=1) + present.shape[1] * present[:, partner]) * ~present[:, i]
    return int(company.argmax()) if company.any() else None


def new_block(ledger: Ledger) -> int:
    """A block that is named here, since the user's own name for it is not known."""
    used, k = presence(ledger).sum(axis=1), 1
    while (found := ledger.blocks.find(f"new block {k}")) is not None and used[found]:
        k += 1
    return ledger.blocks.number(f"new block {k}")


def runs_ahead(ledger: Ledger, present: Array, i: int) -> bool:
    """Whether i is alone in a block already, and its next result would be alone in another."""
    others = present.sum(axis=1) - present[:, i]
    if not (present[:, i] & (others == 0)).any():
        return False
    if not ledger.options.paired:
        return not others[~present[:, i]].any()
    block = ledger.blocks.find(ledger.runs[i])
    return block is None or not others[block]
