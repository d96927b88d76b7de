"""The value of information, the probability of being best, and single-stage planning."""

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
