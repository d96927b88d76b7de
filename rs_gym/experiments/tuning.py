"""Tuning an agent's parameters, on episodes that no result is ever reported on."""

import itertools
import logging
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines import grids
from baselines.base import Baseline
from baselines.registry import Maker, build, maker_of, parameters_of
from rs_gym import checks
from rs_gym.envs.task import Task
from rs_gym.evaluation.contestant import run_agent
from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.layers import one_task
from rs_gym.evaluation.players import PlainLoop, Player, player_for
from rs_gym.evaluation.policy import Agent
from rs_gym.evaluation.precision import MAX_EPISODES
from rs_gym.evaluation.statistics import estimate
from rs_gym.evaluation.users_code import is_ours, seeded_unless_ours
from rs_gym.experiments.stops import losses_by_rule
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import seed_apart
from rs_gym.parallel import count_workers, in_order

Parameters = dict[str, Any]
_COMMON = ("warmup", "stop", "threshold")  # which our own code acts on
_UNIT = "episodes tried"


def _groups(grid: Any, owner: str) -> list[list[Parameters]]:
    """Return a group per entry of a grid: a list of the parameters to try for that entry.

    A tuple of names is tuned jointly. Among its values, None leaves that parameter out.
    """
    if not isinstance(grid, Mapping):
        raise ValueError(f'the grid of {owner} must be like {{"c": [1, 2]}}, not {grid!r:.60}')
    groups = []
    for key, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"the grid of {owner} must list the values of {key}")
        values = values.tolist() if hasattr(values, "tolist") else values
        if isinstance(key, tuple):
            pairs = (zip(key, together, strict=True) for together in values)
            groups.append([{k: v for k, v in choice if v is not None} for choice in pairs])
        else:
            groups.append([{key: value} for value in values])
    return groups


def starting_values(maker: Maker) -> Parameters:
    """Return the middle value in the grid of each parameter that has no default."""
    grid, takes = getattr(maker, "grid", None), parameters_of(maker) or {}
    required = [name for name, parameter in takes.items() if parameter.default is parameter.empty]
    groups = _groups(grid, maker.__name__) if required and isinstance(grid, Mapping) else []
    return {k: v for group in groups for k, v in group[len(group) // 2].items() if k in required}


def _choices(agent: Agent, maker: Maker, task: Task, fixed: Parameters) -> list[list[Parameters]]:
    """Return the values to try, in groups that are tuned one at a time."""
    own = _groups(getattr(agent, "grid", getattr(maker, "grid", {})), type(agent).__name__)
    before: list[list[Parameters]] = []
    after: list[list[Parameters]] = []
    if isinstance(agent, Baseline):
        if task.can_stop:
            rules = [
                pair for pair in grids.stopping_rules(task) if fixed.get("stop", pair[0]) == pair[0]
            ]
            before = _groups({("stop", "threshold"): rules}, "")
        if not (task.online and agent.explores):
            after = [[{"warmup": n} for n in grids.warmups(task)]]
    # A class may not pass the common parameters on, or may have a grid of its own for them.
    takes, named = parameters_of(maker), {name for group in own for name in _names(group)}
    before, after = (
        [
            g
            for g in groups
            if not _names(g) & named and (takes is None or _names(g) <= takes.keys())
        ]
        for groups in (before, after)
    )
    groups = [*before, *own, *(group for group in after if group[1:])]
    return [group for group in groups if not (fixed.keys() - {"stop"}) & _names(group)]


def _names(group: list[Parameters]) -> set[str]:
    return {name for choice in group for name in choice}


def _is_ordered(group: list[Parameters]) -> bool:
    """Return whether a group's values come in rising runs, so that a coarse search is safe."""
    last = [list(choice.values())[-1] for choice in group if choice]
    if len(last) < len(group) or not all(isinstance(value, numbers.Real) for value in last):
        return False
    falls = [
        (a, b) for (a, x), (b, y) in itertools.pairwise(zip(group, last, strict=True)) if y < x
    ]
    return all(len(a) > 1 or a.keys() != b.keys() for a, b in falls)


def _key(parameters: Parameters, n: int) -> tuple[str, int]:
    return repr(sorted(parameters.items())), n


class _Race:
    """A race of candidate parameters on the same episodes, which drops those clearly behind."""

    def __init__(
        self, agent: str | Maker, task: Task, episodes: int, seed: int, workers: int
    ) -> None:
        self.agent, self.task, self.seed, self.workers = agent, task, seed, workers
        self.stages = sorted({episodes // part for part in (16, 4) if episodes >= 200 * part})
        self.stages.append(episodes)
        # The expected loss is worth some twenty times the episodes, except on the bandit.
        self.sharp = Sharpness.PLAIN if task.online else Sharpness.EXPECTED
        self._known: dict[tuple[str, int], Array] = {}
        self._fit_for_batches: set[str] = set()
        self._said: set[str] = set()
        self._advance = int

    def make(self, parameters: Parameters) -> Agent:
        with seeded_unless_ours(maker_of(self.agent), self.seed):
            return build(self.agent, self.task, parameters)

    def losses(self, parameters: Parameters, n: int) -> Array:
        if (key := _key(parameters, n)) not in self._known:
            # A user's agent is tried in a plain loop once for each choice of its own parameters.
            own = repr(sorted(item for item in parameters.items() if item[0] not in _COMMON))
            agent, in_batches = self.make(parameters), own in self._fit_for_batches
            player = player_for(
                agent, self.task, n, self.seed, in_batches=in_batches, more_to_come=True
            )
            metrics = run_agent(player, n, self.seed, self.workers, self.sharp, self._advance)
            if isinstance(player, PlainLoop) and player.earned_batches:
                self._fit_for_batches.add(own)
            for note in set(player.notes) - self._said:
                logging.getLogger("rs_gym").warning("warning: in tuning, %s", note)
                self._said.add(note)
            if "loss" not in metrics:
                raise ValueError("tuning needs a loss, and so a simulator's truth")
            self._known[key] = metrics.get("expected_loss", metrics["loss"])
        return self._known[key]

    def _stop_together(self, candidates: list[Parameters], n: int) -> None:
        """Find the losses of candidates that differ only in when they stop, in one go."""
        new = [own for own in candidates if _key(own, n) not in self._known]
        samplers = [own | {"stop": "fixed", "threshold": None} for own in new]
        if len(new) < 2 or not (self.task.can_stop and is_ours(self.task) and self.task.knows_loss):
            return
        if any(own != samplers[0] for own in samplers) or not is_ours(maker_of(self.agent)):
            return
        agent, rules = self.make(samplers[0]), [(own["stop"], own["threshold"]) for own in new]
        if not (isinstance(agent, Baseline) and agent.stops_apart):
            return
        player = Player(agent, self.task, n)

        def batch(start: int) -> Array:
            found = losses_by_rule(player, rules, self.seed, start, min(start + player.rows, n))
            self._advance(found.size)
            return found

        starts, workers = range(0, n, player.rows), self.workers if player.on_threads else 1
        for own, losses in zip(new, np.hstack([*in_order(batch, starts, workers)]), strict=True):
            self._known[_key(own, n)] = losses

    def _ranked(self, grid: list[Parameters], places: list[int]) -> list[int]:
        """Race the candidates at these places in the grid; return the survivors, best first."""
        for n in self.stages:
            self._stop_together([grid[k] for k in places], n)
            found = {k: self.losses(grid[k], n) for k in places}
            places = sorted(found, key=lambda k: found[k].mean())
            places = [k for k in places if k == places[0] or found[k].mean() < np.inf]
            gaps = {k: estimate(found[k] - found[places[0]], comparisons=5) for k in places}
            places = [k for k in places if not gaps[k].significant]
        return places

    def search(self, grid: list[Parameters], coarse: bool) -> Parameters:
        """Return the best parameters in a grid.

        If `coarse`, it tries every third value, and then the neighbours of the best two.
        """
        leads = self._ranked(grid, list(range(0, len(grid), 3 if coarse else 1)))[:2]
        near = [k for k in range(len(grid)) if any(abs(k - lead) < 3 for lead in leads)]
        return grid[self._ranked(grid, near)[0]]


def tune(
    name: str | Maker,
    env: Any,
    *,
    episodes: int = 20_000,
    seed: int = 0,
    workers: int | None = None,
    **fixed: Any,
) -> Parameters:
    """Return the parameters that give an agent its least loss on `env`.

    Args:
        name: a name that `baselines.make` takes, or a class with a `grid`.
        episodes: how many episodes the best candidates play.
        seed: the episodes come from a seed derived from it, so evaluating with the same number
            still meets fresh ones.
        fixed: parameters that stay as they are.

    Returns:
        The parameters that tuning has changed from the agent's defaults, and the fixed ones.
    """
    task, maker = one_task(env), maker_of(name)
    episodes = checks.whole_number("episodes", episodes, 2, MAX_EPISODES)
    race = _Race(name, task, episodes, seed_apart("tuning", seed), count_workers(workers))
    best = starting_values(maker) | fixed
    groups = _choices(race.make(best), maker, task, fixed)
    settled: dict[int, Parameters] = {}
    for k in [*range(len(groups))] * 2:  # twice, since the groups' best values interact
        if settled.get(k) != best:  # otherwise nothing has changed since this group was tuned
            others = {n: v for n, v in best.items() if n not in _names(groups[k])}
            coarse = len(groups[k]) > 9 and _is_ordered(groups[k])
            lead = race.search([others | choice | fixed for choice in groups[k]], coarse)
            # Keep what we have unless the gain is above its standard error: it may be luck.
            gain = estimate(race.losses(best, episodes) - race.losses(lead, episodes))
            best = settled[k] = lead if gain.mean > gain.half_width / 2 else best
    return best
