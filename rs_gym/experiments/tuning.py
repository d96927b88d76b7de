"""Tuning an agent's parameters, on episodes that no result is ever reported on."""

import contextlib
import itertools
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines import grids
from baselines.base import Baseline
from baselines.registry import Maker, build, maker_of, parameters_of
from rs_gym import checks
from rs_gym.envs.task import Task
from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.entrants import Entrant, entrant
from rs_gym.evaluation.episodes import Player
from rs_gym.evaluation.layers import one_task
from rs_gym.evaluation.policy import Agent, env_for
from rs_gym.evaluation.precision import MAX_EPISODES
from rs_gym.evaluation.runner import Runner
from rs_gym.evaluation.statistics import estimate
from rs_gym.evaluation.trials import Trial, ranges
from rs_gym.evaluation.users_code import is_ours, seeded
from rs_gym.experiments.stops import losses_by_rule
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import seed_apart
from rs_gym.parallel import in_order
from rs_gym.progress import progress

Parameters = dict[str, Any]
Group = list[Parameters]  # the choices for one entry of a grid
AMPLE_TUNING = 20_000  # episodes: the most that are played unless more are asked for
_COMMON = ("warmup", "stop", "threshold")  # which our own code acts on
_STRIDE = 3  # a coarse search tries every third value
_PASSES = 4  # over the groups at most, since their best values depend on each other
_LONG = 9  # values, past which a search is coarse


def _groups(grid: Any, owner: str) -> list[Group]:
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


def _choices(agent: Agent, maker: Maker, task: Task, fixed: Parameters) -> list[list[Group]]:
    """Return the groups that are tuned one at a time, and apart from them any of warm-ups."""
    own = _groups(getattr(agent, "grid", getattr(maker, "grid", {})), type(agent).__name__)
    before: list[Group] = []
    after: list[Group] = []
    if isinstance(agent, Baseline):
        if task.can_stop:
            rules = [
                pair for pair in grids.stopping_rules(task) if fixed.get("stop", pair[0]) == pair[0]
            ]
            before = _groups({("stop", "threshold"): rules}, "")
        if not (task.online and agent.explores):
            # Its own warm-up goes unnamed, so that the agent as it stands is not played twice.
            after = [[{} if n == agent.warmup else {"warmup": n} for n in grids.warmups(task)]]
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
    # A threshold means something only for its own stopping rule.
    held = fixed.keys() | ({"stop"} if "threshold" in fixed else set())
    kinds = [*before, *own], [group for group in after if group[1:]]
    return [[group for group in groups if _names(group) - held] for groups in kinds]


def _names(group: Group) -> set[str]:
    return {name for choice in group for name in choice}


def _is_ordered(group: Group) -> bool:
    """Return whether a group's values come in rising runs, so that a coarse search is safe."""
    last = [list(choice.values())[-1] for choice in group if choice]
    if len(last) < len(group) or not all(isinstance(value, numbers.Real) for value in last):
        return False
    falls = [
        (a, b) for (a, x), (b, y) in itertools.pairwise(zip(group, last, strict=True)) if y < x
    ]
    return all(len(a) > 1 or a.keys() != b.keys() for a, b in falls)


def _key(parameters: Parameters, without: tuple[str, ...] = ()) -> str:
    return repr(sorted(item for item in parameters.items() if item[0] not in without))


class _Race:
    """A race of candidate parameters on the same episodes, which drops those clearly behind."""

    def __init__(
        self, agent: str | Maker, task: Task, episodes: int, seed: int, runner: Runner
    ) -> None:
        self.agent, self.task, self.seed, self.runner = agent, task, seed, runner
        self.stages = sorted({episodes // part for part in (16, 4) if episodes >= 200 * part})
        self.stages.append(episodes)
        # The expected loss is worth some twenty times the episodes, except on the bandit.
        self.sharp = Sharpness.PLAIN if task.online else Sharpness.EXPECTED
        self._trials: dict[str, Trial] = {}
        self._losses: dict[str, Array] = {}
        self._fit_for_batches: set[str] = set()

    def make(self, parameters: Parameters) -> Entrant:
        maker = maker_of(self.agent)
        with contextlib.nullcontext() if is_ours(maker) else seeded(self.seed):
            env = env_for(maker, self.task)
            return entrant(build(self.agent, env, parameters), home=env)

    def _trial(self, parameters: Parameters, n: int) -> Trial:
        """Return a candidate's trial. A user's is judged once for each choice of its own values."""
        if _key(parameters) not in self._trials:
            name = f"{getattr(self.agent, '__name__', self.agent)}, in tuning"
            trial = Trial(name, self.task, self.make(parameters), n, self.seed, self.sharp, True)
            trial.is_fit = _key(parameters, _COMMON) in self._fit_for_batches
            self.runner.open({trial: n})
            if not self.runner.played[trial].in_loop:
                self._fit_for_batches.add(_key(parameters, _COMMON))
            self._trials[_key(parameters)] = trial
        return self._trials[_key(parameters)]

    def _short(self, candidates: list[Parameters], n: int) -> list[Parameters]:
        return [own for own in candidates if len(self._losses.get(_key(own), ())) < n]

    def losses(self, candidates: list[Parameters], n: int) -> list[Array]:
        """Return each candidate's losses in the first `n` episodes."""
        self._stop_together(self._short(candidates, n), n)
        trials = {_key(own): self._trial(own, n) for own in self._short(candidates, n)}
        self.runner.play(dict.fromkeys(trials.values(), n))
        for key, trial in trials.items():
            metrics = self.runner.played[trial].metrics
            if "loss" not in metrics:
                raise ValueError("tuning needs a loss, and so a simulator's truth")
            self._losses[key] = metrics.get("expected_loss", metrics["loss"])
        return [self._losses[_key(own)][:n] for own in candidates]

    def _stop_together(self, candidates: list[Parameters], n: int) -> None:
        """Find the losses of candidates that differ only in when they stop, in one go."""
        task = self.task
        samplers = [own | {"stop": "fixed", "threshold": None} for own in candidates]
        if len(candidates) < 2 or not (task.can_stop and is_ours(task) and task.knows_loss):
            return
        if any(own != samplers[0] for own in samplers) or not is_ours(maker_of(self.agent)):
            return
        agent = self.make(samplers[0]).agent
        if not (isinstance(agent, Baseline) and agent.stops_apart):
            return
        player, rules = Player(agent, task), [(own["stop"], own["threshold"]) for own in candidates]
        done = min(len(self._losses.get(_key(own), ())) for own in candidates)

        def batch(episodes: tuple[int, int]) -> Array:
            return losses_by_rule(player, rules, self.seed, *episodes)

        workers = self.runner.workers if player.on_threads else 1
        found = np.hstack([*in_order(batch, ranges(done, n, player.rows), workers)])
        self.runner.advance(found.size)
        for own, losses in zip(candidates, found, strict=True):
            self._losses[_key(own)] = np.append(self._losses.get(_key(own), [])[:done], losses)

    def _ranked(self, grid: list[Parameters], places: list[int]) -> list[int]:
        """Race the candidates at these places in the grid; return the survivors, best first."""
        for n in self.stages:
            found = dict(zip(places, self.losses([grid[k] for k in places], n), strict=True))
            places = sorted(found, key=lambda k: found[k].mean())
            places = [k for k in places if k == places[0] or found[k].mean() < np.inf]
            gaps = {k: estimate(found[k] - found[places[0]], comparisons=5) for k in places}
            places = [k for k in places if not gaps[k].significant]
        return places

    def search(self, grid: list[Parameters], coarse: bool) -> Parameters:
        """Return the best parameters in a grid.

        If `coarse`, it tries every third value, and then the neighbours of the best two.
        """
        leads = self._ranked(grid, list(range(0, len(grid), _STRIDE if coarse else 1)))[:2]
        near = [k for k in range(len(grid)) if any(abs(k - lead) < _STRIDE for lead in leads)]
        return grid[self._ranked(grid, near)[0]]

    def _lead(self, best: Parameters, group: Group, fixed: Parameters) -> Parameters:
        """Return `best` with the best of a group's values."""
        others = {name: value for name, value in best.items() if name not in _names(group)}
        coarse = len(group) > _LONG and _is_ordered(group)
        return self.search([others | choice | fixed for choice in group], coarse)

    def _loss(self, parameters: Parameters) -> Array:
        return self.losses([parameters], self.stages[-1])[0]

    def _beats(self, one: Parameters, other: Parameters) -> bool:
        """Return whether `one` gains more than the standard error: less may be luck."""
        gain = estimate(self._loss(other) - self._loss(one))
        return bool(gain.mean > gain.half_width / 2)

    def _in_order(self, groups: list[Group], start: Parameters, fixed: Parameters) -> list[Group]:
        """Return the groups by how much each gains alone, if another beats the first.

        A small gain, if taken first, can bar the way to a larger one.
        """
        if len(groups) < 2:
            return groups
        leads = [self._lead(start, group, fixed) for group in groups]
        order = np.argsort([self._loss(lead).mean() for lead in leads], kind="stable")
        return [groups[k] for k in order] if self._beats(leads[order[0]], leads[0]) else groups

    def best(self, start: Parameters, fixed: Parameters) -> Parameters:
        """Tune one group of parameters at a time, and return the best values of all."""
        best, settled = start | fixed, dict[int, Parameters]()
        groups, warmups = _choices(self.make(best).agent, maker_of(self.agent), self.task, fixed)
        groups = self._in_order(groups, best, fixed) + warmups
        for k in [*range(len(groups))] * _PASSES:
            if settled.get(k) == best:  # nothing has changed since this group was tuned
                continue
            lead = self._lead(best, groups[k], fixed)
            best = settled[k] = lead if self._beats(lead, best) else best
        return best


def tune(
    name: str | Maker,
    env: Any,
    *,
    episodes: int = AMPLE_TUNING,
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
    with progress("tuning", None, "episodes") as bar:
        race = _Race(name, task, episodes, seed_apart("tuning", seed), Runner(workers, bar.update))
        return race.best(starting_values(maker), fixed)
