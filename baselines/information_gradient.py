"""Policies that lower the entropy of which alternative is best (Delshad and Khademi, 2020)."""

from baselines.base import Baseline
from rs_gym.envs.task import Task
from rs_gym.information.approximate_gain import approximate_gains
from rs_gym.information.gain import MAX_ALTERNATIVES, log_gains
from rs_gym.numerics.jit import Array


class IG(Baseline):
    """Measure where one sample lowers the entropy most. Scores are log gains; ties are random."""

    name = "ig"
    random_ties = True

    def objection(self, task: Task) -> str | None:
        return (
            f"its limit is {MAX_ALTERNATIVES:,} alternatives" if task.m > MAX_ALTERNATIVES else None
        )

    def _scores(self, obs: Array, keys: Array) -> Array:
        return log_gains(obs, self.m, self.kind)


class AIG(IG):
    """IG with Slepian's bounds for the probabilities of being best. Scores are gains in nats.

    Once a wrong selection has a chance below 1e-7 the two coincide, and so do their scores.
    """

    name = "aig"

    def _scores(self, obs: Array, keys: Array) -> Array:
        return approximate_gains(obs, self.m, self.kind)
