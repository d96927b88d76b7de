"""A network's inputs on any task: what rules score, and plain ratios of the observation.

The first rule is the start. A network with no output acts just as that does, and training finds
corrections to its scores. Inputs lie around -1 to 1, and have no units. Saved policies depend on
every number here: a change needs a new format.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from rs_gym.beliefs.state import TAKEN
from rs_gym.envs.task import Task
from rs_gym.evaluation.users_code import OUR_PREFIX
from rs_gym.learning.features import GAIN, KNOWN, ONE, PRIOR, STOP_PRIOR, WEIGHT, horizon_inputs
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.simd import TINY
from rs_gym.numerics.special import LEAST

_OF_THE_BELIEF = 11  # inputs
_FAR = 1e6  # a ratio beyond which nothing more is told apart
_TIE = 1e-3  # in logits: how far the start's choice leads those that it ties with
_DEEPEST = 8.0  # logits follow the start's scores near its choice, and flatten out this far below
_SPREAD = 4.0  # logits in the mean distance from the best score, where scores have no known unit
_USUAL_LOG_VALUE = -3.0  # of a sample, in deviations


class Rule(Protocol):
    """What is asked of a rule. Every `baselines.Baseline` has it."""

    scores_log_values: ClassVar[bool]

    def advice_for_training(self, obs: Array, keys: Array) -> tuple[Array, Array, Array]:
        """Return its scores, its actions, and how far it is from stopping."""

    def scores_for_training(self, obs: Array, keys: Array) -> Array:
        """Return its scores alone."""


class Named(NamedTuple):
    """A rule as a saved policy records it."""

    name: str  # a registered one, or module:Class
    parameters: dict[str, Any]

    @property
    def may_have_units(self) -> bool:
        """Whether it may act otherwise on the same problem in other units."""
        is_ours = self.name.startswith(OUR_PREFIX) and self.name != "baselines.boltzmann"
        return not is_ours or "threshold" in self.parameters

    def __str__(self) -> str:
        settings = (f"{key}={value}" for key, value in self.parameters.items())
        return ":".join([self.name.removeprefix(OUR_PREFIX), *settings])


def _falling(ratio: Array) -> Array:
    """Return a number that falls from 1 at a ratio of 0, through 0 at 1, towards -1."""
    return 2.0 / (1.0 + ratio) - 1.0


def _squashed(x: Array) -> Array:
    """Return about x / 2 near 0, and at most 2 in size."""
    x = np.clip(x, -_FAR, _FAR)
    return 2.0 * x / (4.0 + np.abs(x))


def _softened(behind: Array) -> Array:
    return behind / (1.0 + behind / _DEEPEST)


@kernel
def _fill_ratios(values: Array, unit: Array, out: Array) -> None:
    """Overwrite `out` (M, episodes) with |values| (episodes, M) / unit, from 1 / _FAR to _FAR."""
    scale = 1.0 / (unit + TINY)
    for i in range(len(out)):
        for e in range(scale.size):
            ratio = abs(values[e, i] * scale[e])
            out[i, e] = max(ratio, 1.0 / _FAR) if ratio < _FAR else _FAR


def _ratios(values: Array, unit: Array | float = 1.0) -> Array:
    """Return the sizes of `values` (episodes, M) in each row's unit, as float32 (M, episodes)."""
    out = np.empty(values.shape[::-1], np.float32)
    _fill_ratios(values, unit + np.zeros(len(values)), out)
    return out


def _behind(rule: Rule, scores: Array, best: Array) -> Array:
    """Return how far the scores (episodes, M) are from the `best` (episodes,), in logits."""
    gaps = np.maximum(best, LEAST)[:, None] - np.maximum(scores, LEAST)
    if rule.scores_log_values:
        return _ratios(gaps)
    usual = np.abs(np.where(np.isfinite(scores), gaps, 0.0)).mean(axis=1)
    return _ratios(gaps, usual / _SPREAD)


class ByRules:
    """This guide is made for one task, from any rules that apply to it.

    Attributes:
        n_inputs: it depends on the rules, on the task's own columns and on whether that can stop,
            but not on the number of alternatives.
    """

    name = "rules"

    def __init__(self, task: Task, rules: Sequence[Rule], named: Sequence[Named]) -> None:
        self.task, self.rules, self.named = task, rules, named
        first = task.prior()[0]
        self._first_columns = first[:, task.problem.task_columns]
        blocks, rest = divmod(self._first_columns.size, task.m)
        self._blocks = 0 if rest else blocks
        # A belief that starts from nothing has no prior deviation to be a unit.
        self._unit = task.problem.has_prior * self._widest(first).item()
        self.n_inputs = _OF_THE_BELIEF + (self._blocks or self._first_columns.size) + task.can_stop
        self.n_inputs += len(rules) + sum(rule.scores_log_values for rule in rules)

    def _widest(self, obs: Array) -> Array:
        return np.nan_to_num(self.task.belief.sd(obs)[:, self.task.choice.among].max(axis=1))

    def _of_the_belief(self, obs: Array, widest: Array) -> Iterator[Array | float]:
        """Yield plain ratios. `widest` (episodes,) is the alternatives' largest deviation."""
        task, belief = self.task, self.task.belief
        sd, gaps = _ratios(belief.sd(obs), widest), _ratios(task.choice.gaps(obs), widest)
        nearness = _falling(gaps / sd)
        yield 1.0  # which gives the first layer its bias
        yield task.choice.picked(obs).T
        yield nearness
        yield _falling(gaps)
        yield 0.5 - 2.0 * _falling(sd)
        yield _falling(_ratios(belief.noise(obs), widest) / sd)
        yield _falling(_ratios(belief.count(obs)))
        price = task.prices.next(obs, task.m)
        yield 2.0 * _falling(_ratios(price, price.mean(axis=1))) if task.prices.uneven else 0.0
        yield 2.0 * task.samples_left(obs) / task.budget - 1.0
        yield horizon_inputs(task.future(obs))[0]
        contenders = np.square(np.square(0.5 + 0.5 * nearness)).sum(axis=0, dtype=float)
        yield 0.5 * np.log(0.1 + contenders)

    def _of_the_task(self, obs: Array) -> Iterator[Array]:
        """Yield its own columns: each block of M within its range, or each against its start."""
        columns = obs[:, self.task.problem.task_columns]
        if self._blocks:
            for block in np.split(columns, self._blocks, axis=1):
                above = block - block.min(axis=1, keepdims=True)
                yield 2.0 * _ratios(above, above.max(axis=1)) - 0.5
        else:
            size = np.abs(self._first_columns)
            yield from _squashed(4.0 * (columns - self._first_columns) / (size + (size == 0))).T

    def _advice(self, obs: Array) -> tuple[list[Array], list[Array], Array]:
        """Return each rule's best scores, how far each alternative is behind, and a stop's lead."""
        task, rows = self.task, np.arange(len(obs))
        # So that the inputs depend on the observation alone, even if a rule is random.
        keys = obs[:, : task.m].view(np.uint64).sum(axis=1) + obs[:, TAKEN].astype(np.uint64)
        first, actions, margin = self.rules[0].advice_for_training(obs, keys)
        scores = [first, *(rule.scores_for_training(obs, keys) for rule in self.rules[1:])]
        if not task.measures_any:
            measurable = task.measurable(obs)
            scores = [np.where(measurable, own, -np.inf) for own in scores]
        measured = task.problem.actions.alternatives(actions)
        stops = measured == task.m
        chosen = np.where(stops, scores[0].argmax(axis=1), measured)
        bests = [scores[0][rows, chosen], *(own.max(axis=1) for own in scores[1:])]
        behind = list(map(_behind, self.rules, scores, bests))
        behind[0] += _TIE
        behind[0][chosen, rows] = 0.0
        return bests, behind, np.where(stops, 1.0, -1.0) * (np.fmin(np.abs(margin), _FAR) + _TIE)

    @np.errstate(all="ignore")
    def features(self, task: Task, obs: Array) -> Array:
        """Return all that the network reads of `obs`, as float32 of (rows, M, episodes)."""
        bests, behind, stop_lead = self._advice(obs)
        obs = task.problem.narrowed(obs)
        widest = self._widest(obs)
        inputs = [*self._of_the_belief(obs, widest), *self._of_the_task(obs)]
        # Through the start's own, training can steady its trials without changing what it does.
        inputs += [_falling(0.5 * own) for own in behind]
        log_unit = np.log((self._unit or widest) + TINY) + _USUAL_LOG_VALUE
        if task.can_stop:
            log_unit = task.prices.log_mean(obs, task.m)
            inputs.append(_squashed(2.0 * stop_lead))
        for rule, best in zip(self.rules, bests, strict=True):
            if rule.scores_log_values:
                inputs.append(_squashed(best - log_unit))

        x = np.empty((ONE + self.n_inputs, task.m, len(obs)), np.float32)
        for row, values in zip(x[ONE:], inputs, strict=True):
            row[:] = values
        x[PRIOR], x[GAIN] = -_softened(behind[0]), 1.0
        if not task.online:  # on the bandit, a known arm may be the one to pull
            x[PRIOR][(task.belief.sd(obs) == 0.0).T & (behind[0] > 0.0)] = KNOWN
        x[STOP_PRIOR] = np.sign(stop_lead) * _softened(np.abs(stop_lead))
        x[WEIGHT] = np.square(1.0 / (1.0 + behind[0]))
        x[WEIGHT] /= x[WEIGHT].sum(axis=0, dtype=float)
        return x
