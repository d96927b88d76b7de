"""Playing episodes for a promise to be checked on, and judging a mean that should be zero."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from rs_gym.envs.engine import Engine
from rs_gym.envs.episodes import SKIP
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys

# A function of a task, a number of episodes and a seed, whose docstring begins with the promise.
# It raises AssertionError if that is broken. A statistical one yields each miss from `near_zero`.
Promise = Callable[[Task, int, int], Iterable[float] | None]
STANDARD_ERRORS = 5.5  # that a mean may be from zero; by chance, one in 26 million is further
_UNSEEN = 10  # episodes that may differ by a whole `scale`, without any having been seen
_HIDDEN = int(STANDARD_ERRORS**2)  # so many wild values would widen the error enough to pass
_WILD = 1000  # times the largest of the others, and `scale`


def require(holds: object, otherwise: str) -> None:
    """Raise AssertionError with these words unless it holds, even under `python -O`."""
    if not holds:
        raise AssertionError(otherwise)


def near_zero(values: Array, what: str, scale: float = 1.0, slack: float = 0.0) -> float:
    """Require that the mean of one value per episode is zero; return its distance from that.

    Args:
        what: words for that mean.
        scale: how large a rare value could be.
        slack: what an approximation may add to the mean.

    Returns:
        The distance in standard errors, once the slack is taken off.
    """
    require(np.isfinite(values).all(), f"{what} is not finite")
    reach = _WILD * np.sort(np.abs(values))[:-_HIDDEN].max(initial=scale)
    mean, error = values.mean(), np.clip(values, -reach, reach).std() / np.sqrt(len(values))
    excess = max(abs(mean) - slack - _UNSEEN * scale / len(values), 0.0)
    require(excess <= STANDARD_ERRORS * error, f"{what} is {mean:.3g} ± {2 * error:.1g}, and not 0")
    return float(excess / error) if excess else 0.0


def started(task: Task, episodes: int, seed: int) -> Engine:
    """Return the first episodes of the seed."""
    return Engine(task, episode_keys(seed, 0, episodes))


def choices(engine: Engine, seed: int, greed: float = 0.5) -> Iterator[Array]:
    """Yield actions for the caller to take, until every episode has ended.

    With the chance `greed` an action follows the belief, and otherwise it is random. One that is
    not allowed gives way to the first that is.
    """
    task, rng = engine.task, np.random.default_rng(seed)
    for _ in range(task.budget):
        if engine.done.all():
            return
        size, stop = len(engine.done), task.problem.actions.stop
        allowed = task.allowed(engine.obs)
        means = task.choice.sign * task.belief.mean(engine.obs)[:, task.problem.actions.measures]
        leaders = np.where(allowed[:, :stop], means, -np.inf).argmax(axis=1)
        actions = np.where(rng.random(size) < greed, leaders, rng.integers(stop, size=size))
        stops = task.can_stop & (rng.random(size) < (1.0 - 0.7 * greed) / min(task.budget, 20))
        actions = np.where(stops, stop, actions)
        actions = np.where(allowed[np.arange(size), actions], actions, allowed.argmax(axis=1))
        yield np.where(engine.done, SKIP, actions)
    require(engine.done.all(), f"some episodes go on after {task.budget} steps")


def played(task: Task, episodes: int, seed: int, greed: float = 0.5) -> tuple[Engine, Array]:
    """Return the ended episodes of the seed, and their returns."""
    engine = started(task, episodes, seed)
    rewards = [engine.step(actions) for actions in choices(engine, seed, greed)]
    return engine, np.sum(rewards, axis=0)
