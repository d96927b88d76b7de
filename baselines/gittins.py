"""The Gittins index policy, optimal for the discounted bandit with independent arms."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.base import Baseline
from baselines.gittins_table import bonuses, index_table
from rs_gym import checks
from rs_gym.beliefs.state import NORMAL
from rs_gym.envs.bandit import OnlineBandit
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array

_METHODS = ("exact", "chick_gans")


def _chick_gans(sd: Array, noise: Array, discount: float) -> Array:
    """Eqs. 7 and 8 of Powell (2010), with the last branch corrected."""
    rate = -math.log(discount)
    noise = np.maximum(noise, 1e-8 * sd)  # the formula has no limit at zero noise
    with np.errstate(all="ignore"):
        zeta = (sd / noise) ** 2 / rate
        log = np.log(zeta)
        middle = np.exp(-0.02645 * log**2 + 0.89106 * log - 0.4873)
        large = np.sqrt(zeta * (2 * log - np.log(log) - math.log(16 * math.pi)))
        b = np.select([zeta <= 1 / 7, zeta <= 100], [zeta / math.sqrt(2), middle], large)
        return np.where(sd > 0, noise * math.sqrt(rate) * b, 0.0)


def _bonus(sd: Array, noise: Array, discount: float, method: str) -> Array:
    if method == "chick_gans":
        return _chick_gans(sd, noise, discount)
    return bonuses(sd.flatten(), noise.flatten(), discount, index_table(discount)).reshape(sd.shape)


def gittins_index(
    mean: ArrayLike, var: ArrayLike, noise_var: ArrayLike, discount: float, method: str = "exact"
) -> Array:
    """The sure reward per pull that is worth as much as a normal arm, over an endless horizon.

    "exact" is by dynamic programming, to 0.1%; "chick_gans" is the closed-form approximation.

    >>> float(gittins_index(0, 1, 1, 0.9).round(3))
    0.747
    """
    checks.one_of("method", method, _METHODS)
    if (discount := checks.positive("discount", discount, 1.0)) == 1.0:
        raise ValueError("discount must be below 1: without one the Gittins index is infinite")
    given = (
        checks.array("mean", mean),
        checks.variances("var", var),
        checks.variances("noise_var", noise_var),
    )
    try:
        mean, var, noise_var = np.broadcast_arrays(*given)
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in given)
        raise ValueError(f"mean, var and noise_var have different lengths: {shapes}") from None
    return np.asarray(mean + _bonus(np.sqrt(var), np.sqrt(noise_var), discount, method))[()]


class Gittins(Baseline):
    """Pull the arm with the highest Gittins index. The index assumes an endless horizon."""

    name = "gittins"

    def __init__(self, env: Any, *, method: str = "exact", **common: Any) -> None:
        super().__init__(env, **common)
        self.method = checks.one_of("method", method, _METHODS)
        self.discount = float(vars(self.task)["discount"])
        if method == "exact":
            index_table(self.discount)  # once, before any threads ask for it

    def objection(self, task: Task) -> str | None:
        if not isinstance(task, OnlineBandit) or task.discount == 1.0:
            return "it is for OnlineBandit-v0 with a discount below 1"
        return None if task.layout.kind == NORMAL else "it needs independent arms of known noise"

    def _scores(self, obs: Array, keys: Array) -> Array:
        sd, noise = self.layout.sd(obs), self.layout.noise(obs)
        return np.asarray(self.layout.mean(obs) + _bonus(sd, noise, self.discount, self.method))
