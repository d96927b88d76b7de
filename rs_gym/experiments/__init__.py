"""The benchmark suite, tuning, and the papers' experiments."""

from rs_gym.evaluation.report.comparison import Report
from rs_gym.experiments.benchmark import bench
from rs_gym.experiments.papers import reproduce

__all__ = ["Report", "bench", "reproduce"]
