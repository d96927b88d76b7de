"""Which tasks can be solved by dynamic programming, and their solutions."""

import math

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.beta import SUCCESSES
from rs_gym.envs.task import Task
from rs_gym.information.choice import BestOne
from rs_gym.numerics.jit import Array
from rs_gym.optimum.bandit_program import solve_bandit
from rs_gym.optimum.normal_program import Model, solve
from rs_gym.optimum.yes_no_program import MOST_STATES, solve_yes_no
from rs_gym.optimum.yes_no_program import Model as YesNoModel

MAX_BUDGET = {2: 300, 3: 30}
MAX_PULLS = 250  # of two yes/no arms, whose policy then takes 170 MB
_RESOLUTION = {2: 1000, 3: 120}
_MAX_CELLS = 2**30
_MOST_ON_COUNTS = 10  # alternatives


def _require(holds: bool, reason: str) -> None:
    """Raise NotApplicable with this reason, unless the condition holds."""
    if not holds:
        raise checks.NotApplicable(f"optimal does not apply: {reason}")


def first_observation(task: Task) -> Array:
    """Return the observation that every episode starts with, as a batch of one.

    Raises:
        NotApplicable: if it may differ between episodes.
    """
    hidden = ("truth", "true_noise_var")
    public = [setting for name, setting in task.problem.numbers.items() if name not in hidden]
    public += [task.budgets, *task.prices.settings]
    varies = any(s.distribution or (task.problem.shuffle and np.ptp(s.values)) for s in public)
    _require(not varies, "it needs the same prior, costs and budget in every episode")
    _require(not task.problem.initial_samples, "it needs initial_samples=0")
    return task.prior()[0]


class OnGrid:
    """The optimal plan for selection or stopping with normal beliefs, solved on a grid of means.

    `resolution` is the number of grid points on each side of the prior; None takes a default.
    """

    def __init__(self, task: Task, resolution: int | None) -> None:
        m, prices = task.m, task.prices
        _require(not task.online, "on the bandit with normal arms, gittins is the optimal policy")
        _require(task.objective == "value", 'it needs objective="value"')
        _require(task.can_stop or not prices.blocks, "it weighs costs only where it can stop")
        _require(
            m <= (2 if task.can_stop else 3),
            f"it solves up to 3 alternatives, or 2 with stopping, not {m}",
        )
        _require(
            task.budget <= MAX_BUDGET[m],
            f"with {m} alternatives it solves budgets up to {MAX_BUDGET[m]}",
        )
        prior, belief = first_observation(task), task.belief
        states = math.comb(task.budget + m, m)
        finest = min(int((_MAX_CELLS / states) ** (1 / (m - 1)) / 2), 10 * _RESOLUTION[m])
        resolution = _RESOLUTION[m] if resolution is None else resolution
        self.task, self.half = task, checks.whole_number("resolution", resolution, 10, finest)
        steps = (
            np.diff(prices.total_cost)[:, None] if prices.total_cost.size else prices.next(prior, m)
        )
        price = np.broadcast_to(steps, (task.budget, m)) if task.can_stop else None
        mean, sd, noise = (block(prior)[0] for block in (belief.mean, belief.sd, belief.noise))
        self.model = Model(mean, sd, noise, task.budget, price)
        self.solution = solve(self.model, self.half)
        self.gain = self.solution.gain

    def error(self) -> float:
        """Return how far the gain moves on a grid half as fine, as an estimate of its error."""
        return abs(solve(self.model, self.half // 2).gain - self.gain)


class OnLattice:
    """The exact optimal plan for the bandit with two yes/no arms."""

    def __init__(self, task: Task) -> None:
        only_pulls = not (task.can_stop or task.prices.blocks)
        _require(only_pulls and task.m == 2, "of bandits with yes/no arms it solves those with two")
        _require(task.budget <= MAX_PULLS, f"it solves up to {MAX_PULLS} pulls of yes/no arms")
        self.task, self.prior = task, first_observation(task)
        a, b = map(tuple, self.prior[0, 2 * SUCCESSES : task.belief.width].reshape(2, 2).tolist())
        self.solution = solve_bandit(a, b, task.budget, task.discount)
        self.gain = self.solution.value - task.potential(self.prior)[0]

    def error(self) -> float:
        """Return 0, since the solution is exact."""
        return 0.0


class OnCounts:
    """The exact optimal plan for selection or stopping with yes/no samples."""

    def __init__(self, task: Task) -> None:
        _require(task.objective == "value", 'it needs objective="value"')
        _require(task.can_stop or not task.prices.blocks, "it weighs costs only where it can stop")
        too_large = f"with yes/no samples it solves up to {MOST_STATES:,} states"
        _require(task.m <= _MOST_ON_COUNTS and task.budget < 200, too_large)
        self.task, self.prior = task, first_observation(task)
        a, b = self.prior[0, task.m * SUCCESSES : task.belief.width].reshape(2, task.m).tolist()
        steps = np.diff(task.prices.total_cost)
        own = task.prices.next(self.prior, task.m)[0] * (steps.size == 0)
        in_turn = tuple(steps.tolist()) or (0.0,) * task.budget
        self.model = YesNoModel(tuple(zip(a, b, own.tolist(), strict=True)), in_turn, task.can_stop)
        _require(self.model.states() <= MOST_STATES, too_large)
        self.solution = solve_yes_no(self.model)
        self.gain = self.solution.value - task.potential(self.prior)[0]

    def error(self) -> float:
        """Return 0, since the solution is exact."""
        return 0.0


Plan = OnGrid | OnLattice | OnCounts  # each has the `gain` over the prior's choice, and `error()`


def undeclared(task: Task) -> str | None:
    """Return why the task's rules may differ from those that are solved here, or else None."""
    if task.belief.moves:
        return "the means move"
    return None if task.declares("bound") else "the task or the belief does not declare its rules"


def plan_for(task: Task, resolution: int | None = None) -> Plan:
    """Solve the task by dynamic programming, and return the plan.

    Raises:
        NotApplicable: if the task is too large, or of a kind that is not solved here.
    """
    _require(isinstance(task.choice, BestOne), "it is for choosing the best one")
    _require(task.belief.name in ("normal", "beta"), "it needs independent normal or beta beliefs")
    _require(not (reason := undeclared(task)), reason or "")
    if task.belief.name == "normal":
        return OnGrid(task, resolution)
    return OnLattice(task) if task.online else OnCounts(task)
