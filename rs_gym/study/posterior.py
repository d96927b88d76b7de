"""The belief about one real problem, in the form that agents read."""

from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.normal_gamma import MIN_SAMPLES
from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.envs.selection import RankingSelection
from rs_gym.envs.stopping import CostStopping
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array

PRIOR = ("noise_var", "prior_mean", "prior_var", "prior_cov")


def _belief_settings(given: dict[str, Any], sign: float) -> tuple[dict[str, Any], int]:
    """The environment's settings, and how many results of each alternative must come first."""
    settings = {name: given[name] for name in PRIOR if given[name] is not None}
    if any(isinstance(value, dict) for value in settings.values()):
        raise ValueError("a study's prior and noise must be numbers, in the alternatives' order")
    if not settings:
        return {"belief": "normal_gamma", "noninformative": True}, MIN_SAMPLES
    if settings.keys() == {"noise_var"}:
        # So vague that the first result replaces it, to the last digit.
        noise_var = checks.variances("noise_var", settings["noise_var"])
        vague = np.minimum(np.where(noise_var > 0, 1e20 * noise_var, 1.0), checks.MAX_VARIANCE)
        return settings | {"prior_var": vague}, 1
    if not ({"noise_var", "prior_mean"} < settings.keys()):
        raise ValueError("a prior needs prior_mean, prior_var (or prior_cov) and noise_var")
    return settings | {"prior_mean": sign * checks.array("prior_mean", settings["prior_mean"])}, 0


class Posterior:
    """Always maximises: results and the prior are multiplied by `sign`."""

    def __init__(self, m: int, given: dict[str, Any], sign: float, horizon: int) -> None:
        settings, self.needed = _belief_settings(given, sign)
        settings |= {"n_alternatives": m, "budget": max(horizon, self.needed * m + 1)}
        cost = given["cost"]
        if callable(cost) or isinstance(cost, dict):
            raise ValueError("a study's cost must be a number, or one per alternative")
        self.task: Task = (
            RankingSelection(**settings) if cost is None else CostStopping(**settings, cost=cost)
        )
        self.belief, self.values, self.sign = self.task.belief, self.task.values, sign
        self._obs, self._hidden = self.task.prior()

    @property
    def counts(self) -> Array:
        return self.belief.count(self._obs)[0]

    def add(self, alternatives: Array, results: Array) -> None:
        self.belief.observe(self._obs, self._hidden, alternatives, self.sign * results)

    def state(self) -> Array:
        """An observation of the results so far, as a batch of one."""
        self.belief.doubt_ties(obs := self._obs.copy())
        return obs

    def observation(self, pending: list[int], budget: int | None) -> Array:
        """The belief as it will be if the pending results bring no surprise."""
        obs, hidden = self.state(), self._hidden.copy()
        for i in pending:
            self.belief.observe_expected(obs, hidden, i)
        obs[0, TAKEN] = taken = self.belief.count(obs).sum()
        # Without a budget, plan as if the study could be doubled.
        obs[0, LEFT] = max(self.task.budget, taken) if budget is None else max(budget - taken, 1)
        return obs
