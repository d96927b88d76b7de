"""The benchmark's problems. A released suite never changes: a change is a new version."""

import dataclasses
import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs import covariance_from_features, covariance_from_positions
from rs_gym.envs import slippage
from rs_gym.envs.registry import make_task
from rs_gym.envs.task import Task
from rs_gym.storage import PathLike

SIZES = {"quick": 1, "full": 25}  # times each problem's episodes
_SELECTION, _ENTROPY = "RankingSelection-v0", "RankingSelectionEntropy-v0"
_BANDIT, _STOPPING = "OnlineBandit-v0", "CostStopping-v0"


@dataclass(frozen=True)
class Problem:
    """`episodes` is for the quick size."""

    name: str
    env: str
    settings: dict[str, Any] = field(default_factory=dict)
    episodes: int = 2000
    description: str = ""

    def task(self) -> Task:
        try:
            return make_task(self.env, **self.settings)
        except ValueError as error:
            raise ValueError(f"problem {self.name!r}: {error}") from None


def _standard_v1() -> list[Problem]:
    members = [np.isin(range(6), team) * 1.0 for team in itertools.combinations(range(6), 3)]
    uneven = {"prior_mean": {"uniform": [-1, 1]}, "prior_var": {"log_uniform": [0.1, 3]}}
    bad_prior = {
        "truth": [0, 0.25, 0.5, 0.75, 1],
        "prior_mean": [2, 1.5, 1, 0.5, 0],
        "shuffle": True,
    }
    s_curve = {"prior_mean": [0, 0, -1], "prior_var": [0, 1e-4, 2], "noise_var": 100, "budget": 200}
    smooth = covariance_from_positions(range(20), length_scale=3)
    return [
        Problem(
            "small-budget", _SELECTION, {"budget": 15}, 8000, "Hardly more than a sample each."
        ),
        Problem("default", _SELECTION, {}, 4000, "Ten alike alternatives."),
        Problem("large-budget", _SELECTION, {"budget": 200}, 1000, "Twenty samples each."),
        Problem(
            "many-alternatives",
            _SELECTION,
            uneven | {"n_alternatives": 100, "budget": 100},
            400,
            "A hundred alternatives with uneven priors.",
        ),
        Problem("s-curve", _SELECTION, s_curve, 2000, "One sample is worth almost nothing."),
        Problem("bad-prior", _SELECTION, bad_prior, 4000, "The prior has the order backwards."),
        Problem(
            "slippage",
            _SELECTION,
            {"truth": slippage()["truth"], "shuffle": True},
            4000,
            "One alternative is a little better than four equal ones.",
        ),
        Problem(
            "unknown-variance",
            _SELECTION,
            {"belief": "normal_gamma", "n_alternatives": 5, "budget": 30},
            1500,
            "The noise differs by alternative, and has to be learned.",
        ),
        Problem(
            "smooth-function",
            _SELECTION,
            {"prior_cov": smooth, "budget": 20},
            400,
            "A smooth function at twenty points.",
        ),
        Problem(
            "subset-selection",
            _SELECTION,
            {"prior_cov": covariance_from_features(members), "noise_var": 2, "budget": 12},
            400,
            "The best team of three among six.",
        ),
        Problem("entropy", _ENTROPY, {"budget": 30}, 1000, "Be sure which is best."),
        Problem(
            "short-bandit", _BANDIT, {"budget": 40, "discount": 0.9}, 8000, "A horizon of ten."
        ),
        Problem(
            "long-bandit", _BANDIT, {"budget": 400, "discount": 0.99}, 1500, "A horizon of 100."
        ),
        Problem("cheap-samples", _STOPPING, {}, 2000, "Some fifty samples are worth their cost."),
        Problem("dear-samples", _STOPPING, {"cost": 0.02}, 4000, "About a dozen are."),
    ]


SUITES: dict[str, Callable[[], list[Problem]]] = {"standard-v1": _standard_v1, "none": list}


def suite_problems(name: str) -> list[Problem]:
    return SUITES[checks.one_of("suite", name, SUITES)]()


def as_problem(given: Any) -> Problem:
    """A user's problem, from a dict with `name`, `env` and optionally the other fields."""
    if not isinstance(given, dict) or not {"name", "env"} <= given.keys():
        raise ValueError(f'a problem needs a "name" and an "env", but got {given!r:.80}')
    for key in given:
        checks.one_of("key of a problem", key, Problem.__annotations__)
    if not isinstance(given.get("settings", {}), dict):
        raise ValueError(f"the settings of problem {given['name']!r} must map names to values")
    episodes = checks.whole_number("episodes", given.get("episodes", Problem.episodes), 2, 10**7)
    return dataclasses.replace(Problem(**given), name=str(given["name"]), episodes=episodes)


def read_problems(path: PathLike) -> list[Any]:
    """A JSON file's problems: a list of them, or one."""
    if Path(path).stat().st_size > 2**28:
        raise ValueError(f"{path} is past the limit of 256 MiB")
    try:
        content = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not JSON in UTF-8 or UTF-16: {error}") from None
    return content if isinstance(content, list) else [content]
