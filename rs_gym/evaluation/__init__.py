"""Running any agent on common episodes, and comparing agents pair by pair."""

from rs_gym.evaluation.evaluate import evaluate
from rs_gym.evaluation.results import Results

__all__ = ["Results", "evaluate"]
