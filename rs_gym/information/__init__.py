"""The value of information, the probability of being best, and single-stage planning.

The functions exported here take plain arrays. Tasks and agents get the same quantities from a
subclass of `base.Values`, of which there is one for each belief. KG stands for the knowledge
gradient: the expected rise in the best posterior mean from one more sample.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors and the API reference
    from rs_gym.information.allocation import (
        allocation_value,
        best_allocation,
        concave_from,
        how_many_to_measure,
    )
    from rs_gym.information.functions import log_kg, log_kg_correlated, log_kg_student, prob_best

__all__ = [
    "allocation_value",
    "best_allocation",
    "concave_from",
    "how_many_to_measure",
    "log_kg",
    "log_kg_correlated",
    "log_kg_student",
    "prob_best",
]


def __getattr__(name: str) -> Any:
    """Import those functions on first use, since no episode needs them."""
    for module in ("functions", "allocation") if name in __all__ else ():
        found = getattr(importlib.import_module(f"{__name__}.{module}"), name, None)
        if found:
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *globals()]
