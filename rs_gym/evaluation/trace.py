"""What a report shows beyond the final metrics: curves, where samples go, and time per decision."""

import time
from typing import Any

import numpy as np

from rs_gym.beliefs.state import TAKEN
from rs_gym.envs.engine import Engine
from rs_gym.envs.task import Task
from rs_gym.evaluation.episodes import play
from rs_gym.evaluation.players import Act, Player
from rs_gym.numerics.jit import Array

CURVES = ("opportunity_cost", "correct", "entropy", "regret")
RANKS = 5  # samples are counted for the four truly best, and for the rest together
_POINTS = 20


class Trace:
    """Sums over episodes, so that traces of separate chunks simply add up."""

    def __init__(self, task: Task) -> None:
        self.task = task
        first = task.m * task.problem.initial_samples
        self.samples = np.unique(np.linspace(first, task.budget, _POINTS + 1).round())
        self.sums = {
            "curves": np.zeros((len(CURVES), 2, len(self.samples))),  # totals, and episodes
            "by_rank": np.zeros(RANKS),
            "time": np.zeros(2),  # seconds, and decisions
        }
        # Entropy costs more than the episodes do, so it is read from the first ones only.
        self._entropy_until = 1000 if task.values.effort == 1 and task.m <= 20 else 50
        self._start = 0

    def play(self, player: Player, seed: int, start: int, stop: int) -> dict[str, Array]:
        self._start = start
        return play(player, seed, start, stop, self._watch, self._timed)

    def _timed(self, act: Act, engine: Engine, keys: Array, rows: Array) -> Array:
        began = time.thread_time()
        actions = act(engine, keys, rows)
        self.sums["time"] += time.thread_time() - began, len(rows)
        return np.asarray(actions)

    def _watch(self, engine: Engine, rows: Array) -> None:
        task, obs = self.task, engine.obs
        if engine.ended and task.problem.knows_truth:
            order = np.argsort(-task.choice.sign * engine.truth[engine.done], axis=1, kind="stable")
            counts = np.take_along_axis(task.belief.count(obs[engine.done]), order, 1).sum(axis=0)
            np.add.at(self.sums["by_rank"], np.minimum(np.arange(task.m), RANKS - 1), counts)
        if task.can_stop or obs[0, TAKEN] not in self.samples:
            return
        found = engine.selection(slice(None))
        found |= {"regret": engine.paid} if found else {}
        if "entropy" in task.curves and not task.values.missing("probabilities"):
            found["entropy"] = task.values.entropies(obs[self._start + rows < self._entropy_until])
        found = {name: values for name, values in found.items() if name in task.curves}
        point = np.searchsorted(self.samples, obs[0, TAKEN])
        for name, values in found.items():
            self.sums["curves"][CURVES.index(name), :, point] += values.sum(), len(values)


def summarise(task: Task, sums: dict[str, Array]) -> dict[str, Any]:
    """Means from summed traces."""
    curves = {}
    for name, (total, episodes) in zip(CURVES, sums["curves"], strict=True):
        if episodes.any():
            seen = episodes > 0
            curves[name] = [Trace(task).samples[seen], total[seen] / episodes[seen]]
    spent = sums["by_rank"].sum()
    return {
        "curves": curves,
        "share_by_rank": sums["by_rank"] / spent if spent else None,
        "seconds_per_decision": sums["time"][0] / sums["time"][1],
    }
