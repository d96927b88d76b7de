"""A screen of compounds in the manner of the survey's drug discovery. Its effects are made up."""

from typing import Any

import numpy as np

SITES = (150, 29, 20)  # substituents at each place on the molecule: 87,000 compounds


def compounds() -> dict[str, Any]:
    """Return settings for `gym.make` that describe the screen of compounds.

    A compound's activity is the base molecule's, plus an effect for each substituent. That is Free
    and Wilson's (1964) model, with 200 features.
    """
    choices = np.indices(SITES).reshape(len(SITES), -1).T
    features = np.zeros((len(choices), 1 + sum(SITES)), np.int8)
    np.put_along_axis(features, choices + np.cumsum([1, *SITES[:-1]]), 1, axis=1)
    features[:, 0] = 1
    # Most substituents do little, and a chemist can tell which few might do much.
    spread = np.random.default_rng(0).lognormal(-1.5, 1.0, features.shape[1])
    return {
        "belief": "linear",
        "features": features,
        "prior_var": np.r_[1.0, spread[1:] ** 2],
        "noise_var": 0.1,
        "budget": 100,
    }
