"""The life cycle of a batch of episodes. Single envs, vector envs and `evaluate` all run on this.

A step has these parts, in this order:

    measure   the source gives a sample of the alternative that the action measures
    update    the belief takes it in, by Bayes' rule
    pay       the task gives its reward
    move      the truth moves, if it does, and the belief follows
    deliver   if results come late, those that are due reach the agent

An episode ends on a stop, when its budget is spent, or when no action is allowed.
"""

from typing import Any

import numpy as np

from rs_gym.beliefs.base import Belief, record
from rs_gym.beliefs.state import COUNT, LEFT, TAKEN
from rs_gym.envs.batch import Batch
from rs_gym.envs.batch import episode_bytes as episode_bytes
from rs_gym.envs.episodes import SKIP
from rs_gym.envs.sources import sample_key
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array, kernel, partial


class Engine(Batch):
    """A batch of episodes, one for each random key.

    Its `episodes` hold the whole state, with the truth. Agents may see its own `obs`, which is
    the same array as theirs unless results come late.
    """

    def __init__(self, task: Task, keys: Array) -> None:
        problem = task.problem
        order = problem.order(keys)  # None, unless the alternatives are shuffled
        obs, hidden, drawn = problem.start(keys, order)
        world = problem.draw_world(keys, drawn, hidden)
        state = task.start(obs, keys, order)
        if not obs[:1, LEFT].all():  # the episodes would never end
            raise ValueError(f"{task.id}'s start must call super().start, which writes the budget")
        self._allocate(task, state, obs=obs, hidden=hidden, world=world, keys=keys, order=order)
        for k in range(problem.n_first):  # any samples that are taken at reset
            self._owed += self._sample(np.full(len(keys), problem.first_action(k)))
            self.first_samples[:, k] = self.episodes.samples
        self._hold_results_back()
        if task.restricts and not task.allowed(self.obs).any(axis=1).all():
            raise ValueError(f"an episode of {task.id} starts with no action that is allowed")

    def step(self, actions: Array, withhold: bool = True) -> Array:
        """Take checked actions and return the rewards. Rows that are done must be given SKIP.

        Args:
            withhold: whether a late result's reward waits for it. The return is the same either
                way, and a learner that is never shown its rewards learns sooner without the wait.

        Raises:
            ValueError: for an action that is not allowed. Nothing has then changed.
        """
        task, pending = self.task, self._pending
        if task.restricts:
            actions = self._only_allowed(actions)
        price = task.price(self.episodes.obs, actions) if pending else 0.0
        reward = self._earn(actions)
        self.last[:] = actions

        may_end = self.ended or task.ends_at_random or task.restricts  # most steps skip the masks
        if may_end:
            self.done |= self.episodes.obs[:, LEFT] == 0.0
            self.done |= actions == task.problem.actions.stop
        if pending:  # a price is paid at once, and the rest of a reward comes with its result
            come = self._queue(actions, reward + price) - price + self._deliver()
        if task.restricts:
            self.done |= ~task.allowed(self.obs).any(axis=1)
            if pending:  # an episode that has just ended gets all its results
                come += self._deliver()
        if pending and withhold:
            reward = come

        if task.problem.n_first:
            reward += np.where(actions == SKIP, 0.0, self._owed)
            self._owed[actions != SKIP] = 0.0
        if may_end:
            ending = self.done & (actions != SKIP)
            self.ended = int(np.count_nonzero(ending))
            if self.ended:
                rows = slice(None) if self.ended == len(ending) else ending  # which saves copies
                reward[rows] += self._last_reward(rows)
        return reward

    def _only_allowed(self, actions: Array) -> Array:
        """Refuse actions that are not allowed, or return them as stops if the task says so."""
        task, table = self.task, self.task.problem.actions
        is_allowed = task.allowed(self.obs)[np.arange(len(actions)), actions] | (actions == SKIP)
        if not (task.ends_if_disallowed or is_allowed.all()):
            wrong = table.alternatives(actions[~is_allowed])[0]
            what = "stop" if wrong == task.m else f"measure alternative {wrong}"
            raise ValueError(
                f"the action to {what} is not allowed now: see env.unwrapped.action_masks()"
            )
        return np.where(is_allowed, actions, table.stop)

    def _earn(self, actions: Array) -> Array:
        """Sample, and return the reward in the task's mode, apart from any final potential."""
        task, obs = self.task, self.episodes.obs
        if task.reward == "raw":
            return self._sample(actions)
        if task.reward == "shaped":
            before = task.potential(obs)
            raw = self._sample(actions)
            reward = raw + (task.potential(obs) - before)
        else:
            reward = task.expected_reward(self.episodes, actions)
            raw = self._sample(actions)
        if task.problem.pays_by_truth:
            self._advanced += reward - raw
        return reward

    def _sample(self, actions: Array) -> Array:
        """Measure, update, pay and move; return the task's reward."""
        episodes, problem = self.episodes, self.task.problem
        belief, source = problem.belief, problem.source
        measured = problem.actions.alternatives(actions)
        if not source.is_the_belief:
            source.measure(belief, episodes, measured)
        if self._kernel is None:  # all its arguments but the last stay the same from step to step
            arrays = episodes.obs, episodes.hidden, episodes.world, episodes.keys, episodes.samples
            fixed = belief, belief.m, source.is_the_belief, *arrays
            self._kernel = partial(_measure_and_update, *fixed, self.last)
        self.ended = self._kernel(measured)
        if episodes.hidden.size:
            belief.settle(episodes.obs, episodes.hidden)
        reward = np.asarray(self.task.pay(episodes, actions), float)  # a fee may be a whole number
        if belief.moves:
            self._move((measured >= 0) & (measured < belief.m))
        return reward

    def _move(self, rows: Array) -> None:
        task, episodes = self.task, self.episodes
        # An agent that can stop could wait for the best mean to rise, which lowers no loss.
        is_taken_back = task.can_stop and task.problem.pays_by_truth
        if is_taken_back:
            self._advanced -= task.choice.value(episodes.world)
        task.belief.move_truth(episodes.world, episodes.obs, episodes.keys, rows)
        if is_taken_back:
            self._advanced += task.choice.value(episodes.world)
        task.belief.predict(episodes.obs, rows)

    def _last_reward(self, rows: Array | slice) -> Array | float:
        """Return what these episodes get on ending, beside the step's own reward."""
        task, obs = self.task, self.episodes.obs
        if task.problem.pays_by_truth:  # since the belief may be misled
            worth = task.true_worth(self.selection(rows), obs[rows], self.episodes.world[rows])
            return worth - self._advanced[rows]
        return task.potential(obs[rows]) if task.reward == "raw" else 0.0

    def selection(self, rows: Array | slice) -> dict[str, Array]:
        """Return how choosing now would fare in `rows`; nothing if the truth is unknown."""
        if not self.task.problem.knows_truth:
            return {}
        cost = self.task.opportunity_cost(self.episodes.obs[rows], self.episodes.world[rows])
        return {"opportunity_cost": cost, "correct": (cost == 0.0).astype(float)}

    def metrics(self, rows: Array | slice) -> dict[str, Array]:
        """Return the loss, and the other measures, of the ended episodes in `rows`."""
        metrics = self.selection(rows)  # first, so that two copies of the rows are never held
        obs = self.episodes.obs[rows]
        loss = self.task.loss(metrics, obs, self.episodes.paid[rows])
        metrics |= self.task.own_metrics(metrics, obs) | {"samples": obs[:, TAKEN].copy()}
        return metrics if loss is None else {"loss": loss.copy()} | metrics

    def final_info(self, rows: Array | slice) -> dict[str, Array]:
        """Return the last `info` of the episodes in `rows`, as arrays."""
        info = self.metrics(rows)
        info["samples"] = info["samples"].astype(np.int64)
        if self.task.problem.knows_truth:
            info["is_success"] = info.pop("correct") == 1.0
            info["truth"] = self.episodes.world[rows].take(self.task.choice.among, axis=1)
        return info

    def action_masks(self) -> Array:
        """Return the actions that are allowed, as agents number them; all, in an ended episode."""
        return self.task.observer.action_masks(self) | self.done[:, None]


@kernel
def _measure_and_update(
    belief: Belief,
    m: int,
    draws_samples: bool,
    obs: Array,
    hidden: Array,
    world: Array,
    keys: Array,
    samples: Array,
    measured: Array,
) -> int:
    """Bring each row of `obs` and `hidden` up to date with a sample, and spend one of its budget.

    If `draws_samples`, `samples` is first overwritten with draws from the belief's own model. In
    `measured`, m stops and SKIP sits the step out. Returns how many rows stopped or ran out.
    """
    if draws_samples:
        for b in range(len(obs)):
            i = measured[b]
            if 0 <= i < m:
                key = sample_key(keys[b], i, obs[b, COUNT * m + i])
                samples[b] = belief.sample(world, b, m, i, key)
    ended = 0
    for b in range(len(obs)):
        if 0 <= measured[b] < m:
            record(belief, obs, hidden, b, m, measured[b], samples[b])
            obs[b, TAKEN] += 1.0
            obs[b, LEFT] -= 1.0
            ended += obs[b, LEFT] == 0.0
        else:
            ended += measured[b] == m
    return ended


def check_actions(task: Task, actions: Any, size: int) -> Array:
    """Return `size` actions of the task's space as int64, or raise ValueError."""
    given = np.asarray(actions)
    if given.size != size or given.ndim > 2:
        raise ValueError(f"expected {size} action(s), one per episode, but got shape {given.shape}")
    if given.dtype.kind not in "iu":
        raise ValueError(f"an action must be an integer, not {given.ravel()[:1].tolist()[0]!r:.60}")
    low, high = given.min(), given.max()
    if low < 0 or high >= task.n_actions:
        wrong = low if low < 0 else high
        raise ValueError(f"action {wrong} is out of range: it must be 0 to {task.n_actions - 1}")
    return given.ravel().astype(np.int64)


def split_info(info: dict[str, Array], k: int) -> dict[str, Any]:
    """Return one episode's part of `final_info`, with Python numbers."""
    return {name: v[k].copy() if v.ndim > 1 else v[k].item() for name, v in info.items()}
