"""The value of information, the probability of being best, and single-stage planning.

The functions exported here take plain arrays. Tasks and agents get the same quantities from a
subclass of `base.Values`, of which there is one for each belief. KG stands for the knowledge
gradient: the expected rise in the best posterior mean from one more sample.
"""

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
