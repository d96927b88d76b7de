"""Which problems a belief or a task is tried on, and which promises each is held to."""

import contextlib
from collections.abc import Iterable
from typing import Any

import gymnasium
from gymnasium.utils.env_checker import check_env

from rs_gym import checks
from rs_gym.envs.registry import make_task, task_type
from rs_gym.envs.task import Task
from rs_gym.information.registry import BELIEFS
from rs_gym.testing import calibration, contracts
from rs_gym.testing.play import Promise, started

EPISODES = 20_000
_MOST_WORK = 20_000_000  # columns of an observation, times steps, times episodes


def check_problem(task: Task, promises: Iterable[Promise], episodes: int, seed: int) -> float:
    """Hold one problem to the promises, and return the furthest miss in standard errors.

    Raises:
        AssertionError: with the first promise that is broken, or that cannot be tried.
    """
    episodes = min(episodes, max(_MOST_WORK // (task.width * task.budget), 200))
    worst = 0.0
    for promise in promises:
        try:
            worst = max([worst, *(promise(task, episodes, seed) or ())])
        except Exception as error:
            cause = error if type(error) is AssertionError else f"{type(error).__name__}: {error}"
            said = (promise.__doc__ or promise.__name__).splitlines()[0]
            settings = ", ".join(f"{name}={value!r:.40}" for name, value in task.given.items())
            raise AssertionError(
                f"This promise is broken: {said}\nOn {task.id} ({settings}): {cause}"
            ) from error
    return worst


def _check_variants(task: Task, promises: Iterable[Promise], *changes: dict[str, Any]) -> None:
    """Hold the task to the promises; then again, with each change that it does not refuse."""
    check_problem(task, promises, EPISODES, 0)
    for change in changes:
        if not change.keys() & {*task.given, *task.defaults}:
            try:
                variant = task.with_settings(**change)
            except ValueError:
                continue
            check_problem(variant, promises, EPISODES, 0)


def check_belief(name: str, **settings: Any) -> None:
    """Check a registered belief and its values of information, on simulated episodes.

    Its samples must repeat, and depend on the truth and their key alone. If the truth is drawn from
    its prior, then its means, deviations, quantiles and draws must be borne out by that truth, and
    each value of information that it has by what happens next. The seeds are fixed. Errors under
    a few percent may pass.

    Args:
        name: the value of the setting `belief`.
        settings: any others, such as its prior. Try each kind that it takes.

    Raises:
        AssertionError: with the promise that is broken.

    Examples:
        >>> check_belief("normal", prior_mean=[0, 0.5], noise_var=2)
    """
    example = BELIEFS[checks.one_of("belief", name, BELIEFS)].belief_type.example
    settings = {"belief": name} | (settings or example)
    task = make_task("RankingSelection-v0", **{"budget": 10**6} | settings)
    if task.m > 3 and "n_alternatives" not in settings:
        with contextlib.suppress(ValueError):  # unless its other settings say how many there are
            task = task.with_settings(n_alternatives=3)
    task = task.with_settings(budget=settings.get("budget", task.problem.n_first + 8))
    _check_variants(task, (*contracts.OF_BELIEFS, *calibration.OF_BELIEFS), {"delay": 2})
    truth = started(task, 1, 0).episodes.world[0, : task.m]
    _check_variants(task, [calibration.samples_follow_the_truth], {"truth": truth.tolist()})


def _gymnasium_accepts(task: Task, episodes: int, seed: int) -> None:
    """The environment passes Gymnasium's own checks."""
    env: Any = gymnasium.make(task.id, **task.given).unwrapped
    env.task.ends_if_disallowed = True  # since these checks take any action of the space
    check_env(env, skip_render_check=True)


def check_task(env_id: str, **settings: Any) -> None:
    """Check a registered task, on simulated episodes, also with late results and moving means.

    An episode must be the same alone and in a batch, end within its budget, and give nothing away.
    Its return must rise as its loss falls, in every mode of reward, and any `shortcuts` that it
    declares must have the loss's mean. The seeds are fixed. Errors under a few percent may pass.

    Args:
        env_id: its id.
        settings: any of its settings. Try each kind that it takes.

    Raises:
        AssertionError: with the promise that is broken.

    Examples:
        >>> check_task("CostStopping-v0", n_alternatives=2, budget=5, cost=0.02)
    """
    promises = (*contracts.OF_TASKS, _gymnasium_accepts, *calibration.OF_TASKS)
    late = {"round_size": 3, "delay": 1}
    _check_variants(task_type(env_id)(**settings), promises, late, {"persistence": 0.8})
