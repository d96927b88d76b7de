"""The test problems of Frazier and Powell's (2008) stopping paper, as settings for `gym.make`.

All have unknown variances and the noninformative prior, and shuffle their alternatives.
"""

from typing import Any

import numpy as np

_UNKNOWN: dict[str, Any] = {"belief": "normal_gamma", "noninformative": True, "shuffle": True}


def slippage(n_alternatives: int = 5, gap: float = 0.5) -> dict[str, Any]:
    """Return settings in which one is `gap` above all the others, with a noise variance of 1."""
    return _UNKNOWN | {"truth": [gap] + [0.0] * (n_alternatives - 1)}


def monotone_decreasing_means(n_alternatives: int = 10, gap: float = 0.5) -> dict[str, Any]:
    """Return settings in which each is `gap` below the one before, with a noise variance of 1."""
    return _UNKNOWN | {"truth": [-gap * i for i in range(n_alternatives)]}


def random_instances(n_alternatives: int = 5, seed: int | None = None) -> dict[str, Any]:
    """Return settings in which the noise and the means are drawn at random.

    Precisions are Gamma(99, rate 100), and means are normal with twice the noise variance.
    Each episode has its own instance, unless `seed` picks one to keep.
    """
    if seed is None:
        prior = {"noise_dof": 198, "noise_var": 100 / 99, "prior_var": 200 / 99}
        return _UNKNOWN | prior | {"n_alternatives": n_alternatives}
    rng = np.random.default_rng(seed)
    noise_var = 1 / rng.gamma(99, 1 / 100, n_alternatives)
    truth = rng.normal(0.0, np.sqrt(2 * noise_var))
    return _UNKNOWN | {"truth": truth.tolist(), "true_noise_var": noise_var.tolist()}
