"""The Bayes-optimal policy, for the few problems small enough to solve."""

import functools
from typing import Any

import numpy as np

from baselines.stopping import StoppingRule, value_for_money
from rs_gym.beliefs.beta import SUCCESSES
from rs_gym.beliefs.state import leaders
from rs_gym.checks import NotApplicable
from rs_gym.evaluation.policy import Policy
from rs_gym.numerics.jit import Array
from rs_gym.numerics.special import LEAST
from rs_gym.optimum.plans import OnCounts, OnGrid, OnLattice, first_observation, plan_for


def _on_grid(plan: OnGrid, obs: Array) -> Array:
    """Return the best actions on the grid. Among equals, and off the grid, follow KG."""
    task, model, solution, m = plan.task, plan.model, plan.solution, plan.task.m
    moved = task.belief.mean(obs) - model.mean
    cell = np.rint((moved[:, :-1] - moved[:, -1:]) / solution.spacing) + plan.half
    inside = np.clip(cell, 0, 2 * plan.half).astype(np.int64)
    counts = np.minimum(task.belief.count(obs) * (model.sd > 0), task.budget).astype(np.int64)
    place = solution.place[tuple(counts.T)]
    bits = solution.best[place, inside[:, 1] if m == 3 else 0, inside[:, 0]]
    best = (bits[:, None] >> np.arange(m + 1)) & 1 == 1
    factors = value_for_money(task, obs, star=False)
    free = (inside != cell).any(axis=1) | ~best[:, :m].any(axis=1)
    known = np.where(factors > -np.inf, LEAST, -np.inf)
    actions = leaders(np.where(best[:, :m] | free[:, None], factors, known), m)
    if task.can_stop:
        # Where one sample pays for itself, going on is right whatever the nearest cell says.
        actions[best[:, m] & StoppingRule(task, "kg", None).stops(obs, factors)] = m
    return actions


def _on_lattice(plan: OnLattice, obs: Array) -> Array:
    belief, last = plan.task.belief, plan.task.budget - 1
    pulls = np.minimum(belief.count(obs), last).astype(np.int64)
    pulls[:, 1] = np.minimum(pulls[:, 1], last - pulls[:, 0])  # an ended episode has no cell
    won = np.rint(belief.block(obs, SUCCESSES) - belief.block(plan.prior, SUCCESSES))
    won = np.clip(won, 0, pulls).astype(np.int64)
    cell = plan.solution.start[tuple(pulls.T)] + won[:, 0] * (pulls[:, 1] + 1) + won[:, 1]
    return plan.solution.second[cell].astype(np.int64)


def _on_counts(plan: OnCounts, obs: Array) -> Array:
    belief, model, solution = plan.task.belief, plan.model, plan.solution
    counts = belief.count(obs).astype(np.int64)
    won = np.rint(belief.block(obs, SUCCESSES) - belief.block(plan.prior, SUCCESSES))
    won = np.clip(won, 0, counts).astype(np.int64)
    codes, taken = model.codes(won, counts - won), counts.sum(axis=1)
    places, states = np.zeros(len(obs), np.int64), model.packed(codes)
    for n in np.unique(taken[taken < plan.task.budget]).tolist():  # an ended episode has no action
        places[taken == n] = solution.best[n][
            np.searchsorted(solution.states[n], states[taken == n])
        ]
    order = np.column_stack([np.argsort(codes, axis=1, kind="stable"), np.full(len(obs), belief.m)])
    return np.asarray(order[np.arange(len(obs)), places])


class Optimal(Policy):
    """Solves the task by dynamic programming when it is made, in a few seconds.

    `value` is the expected raw return, `loss` the expected loss, and `error` the discretisation
    error of both. `resolution` is the number of grid points on each side of a normal prior.
    """

    name = "optimal"

    def __init__(self, env: Any, *, resolution: int | None = None, seed: int | None = None) -> None:
        super().__init__(env, seed)
        task = self.task
        if task.problem.arrival.is_late:
            raise NotApplicable("optimal does not apply: it needs each result at once")
        self._plan = plan_for(task, resolution)
        prior = first_observation(task)
        self.value = float(task.potential(prior)[0] + self._plan.gain)
        self.loss = float(task.headroom(prior)[0] - self._plan.gain)

    @functools.cached_property
    def error(self) -> float:
        """How far the value moves on a grid half as fine."""
        return self._plan.error()

    def act(self, obs: Array, keys: Array) -> Array:
        plan = self._plan
        if isinstance(plan, OnGrid):
            return _on_grid(plan, obs)
        return _on_lattice(plan, obs) if isinstance(plan, OnLattice) else _on_counts(plan, obs)
