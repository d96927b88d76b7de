"""Lower bounds on the expected loss of any policy.

A task that is small enough is solved outright, in `plans`. Other bounds follow Whittle (1980): play
one alternative against a sure value r, and let phi(r) be the most that is to be had. It is convex,
and its slope is a distribution function. Give each alternative an independent W with that
distribution. No policy can expect more than E max W, and Gittins's gets just that.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rs_gym.beliefs.beta import Beta
from rs_gym.beliefs.normal import Normal
from rs_gym.checks import NotApplicable
from rs_gym.envs.task import Task, task_of
from rs_gym.information.choice import BestOne
from rs_gym.information.indices import gittins_beta, gittins_normal, retirement, retirement_beta
from rs_gym.numerics.jit import Array
from rs_gym.optimum.plans import first_observation, plan_for, undeclared

_MOST_KINDS = 1000  # of alternatives with different priors or costs
# In deviations. Less noise is no different from none, and with more a sample tells nothing.
_LEAST_NOISE, _MOST_NOISE = 1e-4, 1e10
_TIGHT = 0.002  # the weight of the pulls past the budget, below which Gittins's policy is optimal
Law = tuple[Array, Array]  # rising values, and the chance of each


class LossBound(NamedTuple):
    """A lower bound on the expected loss of any policy."""

    loss: float
    tight: bool  # whether some policy is known to reach it


def _expected_best(law_of: Callable[..., Law], *columns: Array) -> float:
    """Return E max W, where each alternative's W follows `law_of(its entries in columns)`."""
    kinds = Counter(zip(*(column.tolist() for column in columns), strict=True))
    if len(kinds) > _MOST_KINDS:
        raise NotApplicable(f"it is found for up to {_MOST_KINDS:,} kinds of alternative")
    laws = {kind: law_of(*kind) for kind in kinds}
    x = np.unique(np.concatenate([values for values, _ in laws.values()]))
    all_below = np.ones(len(x))
    for kind, (values, chances) in laws.items():
        below = np.clip(np.r_[0.0, np.cumsum(chances)], 0.0, 1.0)
        all_below *= below[np.searchsorted(values, x, "right")] ** kinds[kind]
    return float(x[-1] - all_below[:-1] @ np.diff(x))


def _law_with_costs(mean: float, sd: float, noise: float, cost: float) -> Law:
    """Return the distribution of Whittle's W for a normal alternative whose samples have a cost."""
    if sd == 0:
        return np.array([mean]), np.ones(1)
    if cost < retirement.LEAST_COST * noise:
        raise NotApplicable("samples are as good as free, so the bound is zero")
    _, boundaries, bends = retirement.sweep((noise / sd) ** 2, cost / noise)
    return mean + noise * boundaries[0] * np.linspace(-1, 1, len(bends)), bends


def _by_whittle(task: Task, prior: Array) -> LossBound:
    """Return Whittle's bound, for stopping or for a discounted bandit."""
    belief, best = task.belief, task.choice.value(prior)[0]
    with_costs = task.can_stop and isinstance(belief, Normal | Beta)
    if not (with_costs or (task.online and task.discount < 1 and not task.prices.blocks)):
        raise NotApplicable(
            "that needs a tiny problem, a cost on normal or yes/no samples, or a discount"
        )
    mean, sd, noise = (block(prior)[0] for block in (belief.mean, belief.sd, belief.noise))
    noise = np.clip(noise, _LEAST_NOISE * sd, _MOST_NOISE * sd)
    room = task.values.opportunity_costs(prior)[0]
    if with_costs:  # convex costs are least at the first sample
        price = task.prices.next(prior, task.m)[0]
        if isinstance(belief, Beta):
            columns = (
                belief.successes(prior)[0],
                belief.failures(prior)[0],
                price,
                0 * sd + task.budget,
            )
            return LossBound(
                float(room + best - _expected_best(retirement_beta.retirement_law, *columns)), False
            )
        gain = _expected_best(_law_with_costs, mean - best, sd, noise, price)
        return LossBound(float(room - gain), False)
    if isinstance(belief, Normal):
        columns = mean - best, sd, noise, 0 * sd + task.discount
        gain = _expected_best(gittins_normal.retirement_law, *columns)
    elif isinstance(belief, Beta) and task.discount <= task.values.most_discount:
        counts = belief.successes(prior)[0], belief.failures(prior)[0], 0 * sd + task.discount
        gain = _expected_best(gittins_beta.retirement_law, *counts) - best
    else:
        raise NotApplicable("Gittins's index is not defined here")
    # A policy that started afresh at the budget's end would lose this much, so the rest is its own.
    endless, late = (room - gain) / (1.0 - task.discount), task.discount**task.budget
    return LossBound(float(endless * (1.0 - late)), late <= _TIGHT)


def loss_bound_of(task: Task) -> LossBound:
    """Return the task's bound: its optimum if it can be solved, and otherwise Whittle's bound.

    Raises:
        NotApplicable: if no bound is known. The message says why.
    """
    try:
        if not task.problem.calibrated:
            raise NotApplicable("the truth is not drawn from the prior")
        if reason := undeclared(task):
            raise NotApplicable(reason)
        if not isinstance(task.choice, BestOne):
            raise NotApplicable(f"the task is to pick {task.choice.name}")
        try:
            plan = plan_for(task)
        except NotApplicable:
            found = _by_whittle(task, first_observation(task))
        else:
            found = LossBound(
                float(task.headroom(task.prior()[0])[0] - plan.gain - plan.error()), True
            )
    except NotApplicable as reason:
        cause = str(reason).removeprefix("optimal does not apply: ")
        raise NotApplicable(f"no bound is known: {cause}") from None
    # Late results only take options away, so the bound still holds, but nothing may reach it.
    return LossBound(max(found.loss, 0.0), found.tight and not task.problem.arrival.is_late)


def loss_bound(env: Any) -> float:
    """Return a lower bound on the expected loss of any policy in `env`, to about 0.2%.

    It is the optimum where `optimal` applies, and on a discounted bandit whose budget is many
    horizons long. With stopping it is close for many alternatives, and loose for few. Where none
    is known it raises NotApplicable.

    Examples:
        >>> import gymnasium as gym
        >>> round(loss_bound(gym.make("CostStopping-v0", cost=0.02)), 3)
        0.449
    """
    return loss_bound_of(task_of(env)).loss
