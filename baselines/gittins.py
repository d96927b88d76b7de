"""The Gittins index policy, optimal for the discounted bandit with independent arms."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.base import Fading
from rs_gym import checks
from rs_gym.envs.task import Task
from rs_gym.information.indices import gittins
from rs_gym.information.indices.gittins_normal import chick_gans_bonus, exact_bonus
from rs_gym.numerics.jit import Array

_METHODS = ("exact", "chick_gans")
_FLEETING = 1e-6  # a discount at which the index is the mean


def gittins_index(
    mean: ArrayLike, var: ArrayLike, noise_var: ArrayLike, discount: float, method: str = "exact"
) -> Array:
    """Return the sure reward per pull that is worth as much as a normal arm, pulled without end.

    "exact" is by dynamic programming, to 0.1%; "chick_gans" is the closed-form approximation.

    Examples:
        >>> float(gittins_index(0, 1, 1, 0.9).round(3))
        0.747
    """
    checks.one_of("method", method, _METHODS)
    discount = checks.positive("discount", discount, 1.0)
    if discount == 1.0:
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
    bonus = exact_bonus if method == "exact" else chick_gans_bonus
    return np.asarray(mean + bonus(np.sqrt(var), np.sqrt(noise_var), discount))[()]


class Gittins(Fading):
    """Pull the arm with the highest Gittins index.

    With a discount, the index assumes an endless horizon. Without one it is over the pulls left,
    which is strong though not optimal (Lattimore, 2016).
    """

    name = "gittins"
    usual_fading = 1.0

    def __init__(self, env: Any, *, method: str = "exact", **common: Any) -> None:
        self.method = checks.one_of("method", method, _METHODS)
        super().__init__(env, **common)

    def objection(self, task: Task) -> str | None:
        if not task.online:
            return "it is for OnlineBandit-v0"
        if self.method == "exact":
            return gittins.objection(task.values, task.discount, task.budget)
        if task.discount == 1.0:
            return "the closed form needs a discount below 1"
        return task.values.missing("approximate_gittins")

    def _prompt_index(self, obs: Array) -> Array:
        values = self.task.values
        if self._discount < _FLEETING < self.task.discount:
            return self.task.belief.mean(obs).copy()
        if self.method != "exact":
            return values.approximate_gittins(obs, self._discount)
        return gittins.fading_index(
            values, obs, self.task.samples_left(obs), self.task.discount, self._discount
        )
