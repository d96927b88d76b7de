"""What all rules share: scores, warm-up, a stopping rule where the task has one, and a grid."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from baselines import allowed
from baselines.stopping import StoppingRule, strongest_rule
from rs_gym import checks
from rs_gym.beliefs.state import leaders
from rs_gym.envs.task import Task
from rs_gym.envs.view import View, view_of
from rs_gym.evaluation.policy import Policy
from rs_gym.evaluation.users_code import is_ours
from rs_gym.information.choice import BestOne
from rs_gym.numerics.jit import Array

# By parameter, the values to try. A tuple of names takes tuples of values, to try together.
Grid = Mapping[Any, Sequence[Any]]


class Baseline(Policy):
    """A sampling rule that measures the alternative with the highest score, of those allowed.

    Args:
        env: an rs-gym environment, single or vectorised, read for its public settings.
        warmup: samples of each alternative to take first.
        stop: if it can stop, "kg", "kg_star", "esp", "eoc_bonferroni", "paths" or "fixed". By
            default the strongest for this agent and problem; or given a `threshold`, "kg_star".
        threshold: the stopping rule's; by default the cost, and for "fixed" the budget.
        seed: for a randomised rule.
    """

    name: ClassVar[str]
    needs: ClassVar[tuple[str, ...]] = ()  # the methods of `Values` that the rule calls
    only_best_one: ClassVar[bool] = False  # whether it is undefined for the best few, or a path
    # None is the strongest rule for one that measures the close contenders, or that `spreads`. One
    # that sticks to the leader would keep that rule waiting: it does best with "kg_star".
    default_stop: ClassVar[str | None] = None
    weighs_prices: ClassVar[bool] = False  # whether it measures what is worth most for its cost
    spreads: ClassVar[bool] = False  # whether it measures all alike, whatever their results
    default_warmup: ClassVar[int] = 0
    explores: ClassVar[bool] = True  # if not, a warm-up may pay even on the bandit
    effort: ClassVar[int] = 1  # roughly, its time over a simple rule's, where that is far more
    # Whether it scores the belief as it will be if pending results bring no surprise.
    narrows: ClassVar[bool] = True
    stops_apart: ClassVar[bool] = True  # whether its samples are the same under any stopping rule
    scores_log_values: ClassVar[bool] = False  # whether its scores are logs, of the means' units
    _scored_as: ClassVar[str | None] = None  # the stopping rule whose factors the scores are

    def __init_subclass__(cls) -> None:
        cls.name = getattr(cls, "name", cls.__name__)
        if vars(cls).keys() & {"scores", "_scores"}:  # no shortcut may go round a new rule
            cls._scored_as = vars(cls).get("_scored_as")

    def __init__(
        self,
        env: Any,
        *,
        warmup: int | None = None,
        stop: str | None = None,
        threshold: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(env, seed)
        task = self.task
        self.m = task.m
        reason = self.objection(task) or task.values.missing(*self.needs)
        if self.only_best_one and not isinstance(task.choice, BestOne):
            reason = f"it looks for the best one, and the task is to pick {task.choice.name}"
        if reason:
            raise checks.NotApplicable(f"{self.name} does not apply: {reason}")
        warmup = self.default_warmup if warmup is None else warmup
        self.warmup = checks.whole_number("warmup", warmup, 0)
        self.stopping: StoppingRule | None = None
        rule = self.default_stop if stop is None else stop
        if task.can_stop and rule is None and threshold is None:
            self.stopping = strongest_rule(task, self.weighs_prices, self.spreads)
        elif task.can_stop:
            self.stopping = StoppingRule(task, "kg_star" if rule is None else rule, threshold)
        elif stop is not None or threshold is not None:
            raise ValueError(
                f"stop and threshold apply to CostStopping-v0 and PathStopping-v0, not {task.id}"
            )

    def objection(self, task: Task) -> str | None:
        """Return why this agent is not defined for the task, if it is not."""
        return None

    @abstractmethod
    def _scores(self, obs: Array, keys: Array) -> Array:
        """Return a fresh (episodes, alternatives) array."""

    def scores(self, observation: Any) -> Array:
        """Return the index that the rule maximises, or one draw of it if it is random."""
        obs, keys, shape = self._checked(observation)
        obs = self.task.problem.narrowed(obs) if self.narrows else obs
        return self._scores(obs, keys).reshape(*shape, self.m)

    def scores_for_training(self, obs: Array, keys: Array) -> Array:
        """Return the `scores` of a checked batch."""
        scored = self.task.problem.narrowed(obs) if self.narrows else obs
        return Baseline._scores_to_act_on(self, obs, scored, keys)

    def advice_for_training(self, obs: Array, keys: Array) -> tuple[Array, Array, Array]:
        """Return the scores and actions for a checked batch, and the stopping rule's `margins`."""
        scores = self.scores_for_training(obs, keys)
        factors, margins = self._stop_factors(scores), np.ones(len(obs))
        if self.stopping:
            narrowed = self.task.problem.narrowed(obs)
            factors = self.stopping.factors(narrowed) if factors is None else factors
            margins = self.stopping.margins(narrowed, factors)
        if type(self).act is not Baseline.act:
            return scores, self.act(obs, keys), margins
        return scores, self._act_by(obs, keys, scores, factors), margins

    def act(self, obs: Array, keys: Array) -> Array:
        return self._act_by(obs, keys, None, None)

    def _act_by(
        self, obs: Array, keys: Array, scores: Array | None, factors: Array | None
    ) -> Array:
        """Return the actions, given the scores and the stopping rule's factors if at hand."""
        task = self.task
        needs_narrowed = self.narrows or self.warmup or self.stopping
        narrowed = task.problem.narrowed(obs) if needs_narrowed else obs
        is_free = task.measures_any
        measurable: Any = True if is_free else task.measurable(obs)
        count = self._counts_to_warm_up(narrowed, measurable) if self.warmup else None
        is_warming: Any = count is not None and count.min(axis=1) < self.warmup
        if count is not None and is_warming.all() and is_ours(self) and not self.stopping:
            scores = -count  # the rule has no say yet; a user's may still want to see each step
            chosen = leaders(scores, self.m)
        else:
            if scores is None:
                scores = self._scores_to_act_on(obs, narrowed if self.narrows else obs, keys)
            chosen = self._best(narrowed, keys, scores)
            if count is not None:
                chosen = np.where(is_warming, leaders(-count, self.m), chosen)
        if task.problem.source.is_paired and not task.online:
            allowed.pass_over_idle(task, narrowed, chosen)
        if not is_free:
            allowed.keep_within(task, narrowed, chosen, scores, measurable)
        if not self.stopping:
            return chosen if is_free else allowed.as_actions(task, obs, chosen, False)
        factors = self._stop_factors(scores) if factors is None else factors
        stops = self._stops(narrowed, factors) | self.stopping.gives_up(narrowed, chosen)
        if not is_free:
            return allowed.as_actions(task, obs, chosen, stops)
        chosen[stops] = self.m
        return chosen

    def _counts_to_warm_up(self, obs: Array, measurable: Any) -> Array | None:
        """Return the counts, infinite where no sample can help; None if no row is warming up."""
        count = self.task.belief.count(obs)
        if count.min(initial=np.inf) >= self.warmup:
            return None
        return np.where(measurable & (self.task.belief.sd(obs) > 0), count, np.inf)

    def _scores_to_act_on(self, obs: Array, scored: Array, keys: Array) -> Array:
        """Return the scores. Those of a user's subclass are found on a copy, and checked."""
        if type(self).scores is not Baseline.scores:
            return self._subclass_scores(self.scores, obs, keys)
        if type(self)._scores.__module__.startswith("baselines."):
            return self._scores(scored, keys)
        return self._subclass_scores(lambda own: self._scores(own, keys), scored, keys)

    def _best(self, obs: Array, keys: Array, scores: Array) -> Array:
        """Return the first place where each row's scores are highest."""
        return leaders(np.ascontiguousarray(scores), self.m)

    def _stops(self, obs: Array, factors: Array | None) -> Array:
        assert self.stopping
        return self.stopping.stops(obs, factors)

    def _stop_factors(self, scores: Array) -> Array | None:
        """Return the scores, if they are the stopping rule's own factors."""
        return scores if self.stopping and self.stopping.rule == self._scored_as else None


class Fading(Baseline):
    """A rule for the bandit that discounts what it learns by persistence^`fading` as well.

    With late results, it counts only the pulls that a result would come in time for.
    """

    usual_fading: ClassVar[float]

    def __init__(
        self,
        env: Any,
        *,
        fading: float | None = None,
        warmup: int | None = None,
        stop: str | None = None,
        threshold: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(env, warmup=warmup, stop=stop, threshold=threshold, seed=seed)
        fading = checks.number("fading", self.usual_fading if fading is None else fading, 0, 1e6)
        self._discount = self.task.discount * self.task.problem.persistence**fading
        if self.task.belief.moves and not hasattr(self, "grid"):
            self.grid = {"fading": [0, 0.5, 1, 1.5, 2, 3, 4.5, 7, 10]}

    @abstractmethod
    def _prompt_index(self, obs: Array) -> Array:
        """Return each arm's index, were its result to come at once."""

    def _scores(self, obs: Array, keys: Array) -> Array:
        mean, index = self.task.belief.mean(obs), self._prompt_index(obs)
        return self.task.in_time(obs, mean, index, self._discount)


class IndexAgent(Baseline):
    """A rule of your own: it measures the alternative with the highest `index`.

    It takes `warmup`, `stop`, `threshold` and `seed` as the baselines do. A class attribute `grid`
    gives, by parameter, the values that `rs_gym.tune` searches.

    The index is of alternatives. One that no allowed action measures is passed over.

    If results come late, `index` sees them as `belief.pending`. With the class attribute
    `narrows = True` it sees the belief as it will be if they bring no surprise, as KG does.

    Examples:
        >>> class Optimist(IndexAgent):
        ...     grid = {"c": [0.5, 1, 2, 3]}
        ...
        ...     def __init__(self, env, c=2.0, **common):
        ...         super().__init__(env, **common)
        ...         self.c = c
        ...
        ...     def index(self, belief):
        ...         return belief.mean + self.c * belief.sd
        >>> import gymnasium as gym
        >>> env = gym.make("RankingSelection-v0", prior_var=[1, 4])
        >>> int(Optimist(env).predict(env.reset()[0])[0])
        1
    """

    narrows = False

    @abstractmethod
    def index(self, belief: View) -> ArrayLike:
        """Return a number per episode and alternative, from a batch of `rs_gym.view`'s beliefs."""

    def _scores(self, obs: Array, keys: Array) -> Array:
        return self._checked_scores(self.index(view_of(self.task, obs)), len(obs))
