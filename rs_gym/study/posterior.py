"""The belief about one real problem, in the form that agents read."""

import math
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.normal_gamma import MIN_SAMPLES
from rs_gym.beliefs.state import STUDENT
from rs_gym.beliefs.update import replay
from rs_gym.envs.registry import CostStopping, RankingSelection
from rs_gym.envs.task import LEFT, TAKEN, Task
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys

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
        self.layout, self.sign = self.task.layout, sign
        self._obs, keys = np.zeros((1, self.task.width)), episode_keys(0, 0, 1)
        _, self._roots = self.task.problem.draw(keys, None, self._obs)
        self.task.start(self._obs, keys, None)

    @property
    def counts(self) -> Array:
        return self.layout.count(self._obs)[0]

    def add(self, alternatives: Array, results: Array) -> None:
        layout = self.layout
        replay(self._obs, self._roots, layout.m, layout.kind, alternatives, self.sign * results)

    def belief(self) -> Array:
        """An observation of the results so far, as a batch of one."""
        obs, layout = self._obs.copy(), self.layout
        noise, count = layout.noise(obs)[0], self.counts
        if layout.kind == STUDENT and noise.any():
            # Results that tie, where others vary, are more likely rounded than certain. They
            # get the variance that one typical deviation among them would give.
            tied, typical = (noise == 0) & (count > 1), math.sqrt(np.mean(noise[noise > 0] ** 2))
            noise[tied] = typical / np.sqrt(count[tied] - 1)
            layout.sd(obs)[0, tied] = noise[tied] / np.sqrt(count[tied])
        return obs

    def observation(self, pending: list[int], budget: int | None) -> Array:
        """The belief as it will be if the pending results bring no surprise."""
        obs, roots, layout = self.belief(), self._roots.copy(), self.layout
        for i in pending:
            noise = layout.noise(obs)[0, i]
            replay(obs, roots, layout.m, layout.kind, np.array([i]), obs[0, i : i + 1].copy())
            if layout.kind == STUDENT and noise > 0:  # no surprise is no news about the noise
                layout.sd(obs)[0, i] *= noise / layout.noise(obs)[0, i]
                layout.noise(obs)[0, i] = noise
        obs[0, TAKEN] = taken = layout.count(obs).sum()
        # Without a budget, plan as if the study could be doubled.
        obs[0, LEFT] = max(self.task.budget, taken) if budget is None else max(budget - taken, 1)
        return obs
