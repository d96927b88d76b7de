"""Sweeps, which test a promise on cases drawn at random from all that the docs allow.

`python -m benchmarks.sweep PART --seed N` runs one. A part is a module of this package with a
number of `CASES` and a function `check(rng)`, which draws one case and returns its `Finding`. If it
has a list of `KINDS`, the cases take those in turn, and `check` is given one too. If it has
`overall(findings)`, that checks a promise about all the cases together.
"""

import importlib
import traceback
from typing import NamedTuple

import numpy as np

PARTS = ("agents", "claims", "engine", "learned", "shortcuts", "tables", "training")


class Finding(NamedTuple):
    """What came of one case."""

    case: str  # what was drawn
    result: str  # what was seen
    holds: bool  # whether the promise held
    badness: float = 0.0  # in the part's own measure; the highest is the worst case


def check_case(part: str, seed: int, number: int) -> Finding:
    """Check one case, which depends on the seed and its number alone. A crash counts as a fault."""
    module = importlib.import_module(f"benchmarks.sweep.{part}")
    try:
        kind = [module.KINDS[number % len(module.KINDS)]] if hasattr(module, "KINDS") else []
        finding: Finding = module.check(np.random.default_rng([seed, number]), *kind)
    except Exception:
        return Finding("the check crashed", traceback.format_exc(), False, np.inf)
    return finding
