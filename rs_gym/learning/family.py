"""Families of problems. A general policy is trained across one, and a shipped one serves it."""

from collections import ChainMap
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rs_gym.envs.task import Task
from rs_gym.information.choice import BestFew, BestOne
from rs_gym.information.indices import gittins
from rs_gym.learning import draws
from rs_gym.learning.guides import GUIDES, Guide
from rs_gym.numerics.jit import Array

# The ranges that a saved policy is taken to have been trained on, unless it records others.
USUAL_TIMING = {"round_size": (1, 1), "delay": (0, 0), "persistence": (1, 1)}
COST_SPREAD, LEAST_COUNT = "dearest cost over the cheapest", "least prior count capped at 1"
# Settings that take a belief far from normal when they are small. Past its cap, one hardly matters.
_SHAPES = (
    (LEAST_COUNT, ("prior_successes", "prior_failures"), 1.0),
    ("noise_dof capped at 6", ("noise_dof",), 6.0),
)
_DEAR = 0.005  # a sample's cost, in prior deviations, from which few are taken


class Pace(NamedTuple):
    """A pace sets the step sizes of evolution, and the work that each trial gets.

    Near ties in an index, small changes decide; a noisy loss needs large ones.
    """

    probe: float  # the deviation of a trial change of weights
    rate: float  # the most that an update changes them
    work: int  # how many times the least work each trial gets; quick networks need large batches


class Family(NamedTuple):
    """A family is the set of problems that one general policy serves, and how that is trained."""

    name: str  # of its shipped policy
    guide: Guide | None  # None for the inputs of format 1
    draw: Callable[[Task, np.random.Generator], dict[str, Any]]  # draws a problem's settings
    pace: Pace
    own_share: float = 1 / 3  # of its training, that is on the problem which the user names


def _is_dear(task: Task) -> bool:
    """Return whether samples cost so much, against the prior's deviation, that few are taken."""
    deviation = np.sqrt(np.mean(_prior(task)[1]))
    return any(np.mean(cost.values) >= _DEAR * deviation for cost in task.prices.settings)


def _name_in_version_2(task: Task) -> str | None:
    belief = task.belief.name
    if GUIDES["hopeful"].suits(task):
        return "path"
    if task.online and not gittins.objection(task.values, task.discount, task.budget):
        return "arms"
    if task.can_stop and belief != "beta" and not task.values.missing("boundaries"):
        return "dear-samples" if _is_dear(task) else "cheap-samples"
    if task.online or task.objective != "value" or not isinstance(task.choice, BestOne | BestFew):
        return None
    if belief in ("correlated", "linear"):
        return "correlated" if GUIDES["covariance"].suits(task) and not task.prices.blocks else None
    if task.belief.samples_needed:
        return "no-prior" if belief in ("pooled", "normal_gamma") and not task.can_stop else None
    normal = "best-one" if isinstance(task.choice, BestOne) else "best-few"
    name = {"normal": normal, "beta": "yes-no", "normal_gamma": "unknown-noise"}.get(belief)
    return "other-stopping" if name and task.can_stop else name


def suits_a_plan(task: Task) -> bool:
    """Return whether results come so late that, for the best one, `plan` does better than KG*.

    It takes unknown noise as known, which pays only in large rounds.
    """
    arrival, belief = task.problem.arrival, task.belief
    is_large = arrival.round_size > task.m and belief.name == "normal_gamma"
    is_late = is_large or (arrival.is_late and belief.name in ("normal", "beta"))
    return is_late and GUIDES["plan"].suits(task)


def _name_in_version_3(task: Task) -> str | None:
    """Return the name of the task's family. Seven wide ones replace nine of version 2's."""
    earlier = _name_in_version_2(task)
    if task.online:
        return "any-arms"
    if task.can_stop:
        return "timed-stopping" if task.problem.is_timed else "any-stopping"
    if earlier not in ("best-one", "best-few", "yes-no", "unknown-noise"):
        return {"no-prior": "any-table", "path": "any-path"}.get(earlier or "", earlier)
    if suits_a_plan(task):
        return "late-results"
    return earlier if earlier == "best-one" and not task.belief.moves else "any-selection"


FAMILIES = {
    name: Family(name, GUIDES[guide], draw, Pace(*pace))
    for name, guide, draw, pace in (
        ("path", "hopeful", draws.graph, (0.15, 0.02, 1)),
        ("arms", "gittins", draws.normal, (0.15, 0.02, 1)),
        ("cheap-samples", "whittle", draws.normal, (0.15, 0.02, 1)),
        ("dear-samples", "firm_whittle", draws.dear, (0.15, 0.02, 4)),
        ("other-stopping", "moments", draws.other_stopping, (0.2, 0.05, 1)),
        ("best-one", "kg_star", draws.normal, (0.2, 0.025, 4)),
        ("best-few", "kg_star", draws.best_few, (0.2, 0.025, 4)),
        ("yes-no", "moments", draws.yes_no, (0.2, 0.03, 1)),
        ("unknown-noise", "moments", draws.unknown_noise, (0.2, 0.03, 2)),
        ("no-prior", "counts", draws.table, (0.4, 0.025, 2)),
        ("correlated", "covariance", draws.correlated, (0.2, 0.04, 2)),
    )
} | {
    name: Family(name, GUIDES[guide], draw, Pace(*pace), own_share=0.1)
    for name, guide, draw, pace in (
        ("any-selection", "timing", draws.any_selection, (0.3, 0.03, 2)),
        ("any-table", "blocks", draws.any_table, (0.4, 0.015, 1)),
        ("late-results", "plan", draws.late_results, (0.25, 0.02, 1)),
        ("any-stopping", "reach", draws.any_stopping, (0.15, 0.02, 2)),
        ("timed-stopping", "timed_reach", draws.timed_stopping, (0.15, 0.02, 2)),
        ("any-path", "hopeful", draws.any_path, (0.15, 0.012, 1)),
        ("any-arms", "fading", draws.any_arms, (0.25, 0.02, 2)),
    )
}
VERSIONS = 3
_FIRST_PACES = {
    "selection": Pace(0.15, 0.01, 1),
    "entropy": Pace(0.05, 0.004, 1),
    "bandit": Pace(0.06, 0.01, 1),
    "stopping": Pace(0.15, 0.025, 1),
}


def kind_of(task: Task) -> str:
    """Return the task's kind: "bandit", "stopping" or "selection".

    Tasks of one kind have the same actions, and read the network's output the same way.
    """
    return "bandit" if task.online else "stopping" if task.can_stop else "selection"


def _first_family_of(task: Task) -> Family:
    """Return the task's family in rs-gym 0.1, which has no guide.

    It draws its problems by `draws.normal` or `draws.graph`, whatever the task's belief is.
    """
    name = kind_of(task) if task.objective == "value" else "entropy"
    draw = draws.graph if "edges" in task.defaults else draws.normal
    return Family(name, None, draw, _FIRST_PACES[name])


def family_of(task: Task, version: int = VERSIONS) -> Family:
    """Return the task's family in that version of the shipped policies.

    Where none with a guide fits, it is the family of version 1.
    """
    name = version > 1 and (_name_in_version_2 if version == 2 else _name_in_version_3)(task)
    return FAMILIES[name] if name else _first_family_of(task)


def draw_task(task: Task, rng: np.random.Generator, family: Family | None = None) -> Task:
    """Return `task` itself some of the time, and otherwise another problem of its family."""
    family = family or family_of(task)
    return task if rng.random() < family.own_share else type(task)(**family.draw(task, rng))


def family_with(task: Task, guide: Guide | None) -> Family:
    """Return the latest of the task's families that has this guide; if none has, the latest."""
    families = [family_of(task, version) for version in range(VERSIONS, 0, -1)]
    return next((own for own in families if own.guide is guide), families[0])


def _prior(task: Task) -> tuple[Array, Array, Array]:
    """Return the means, the variances above 0 and the noise variances that the settings span."""
    given = {name: setting.values for name, setting in task.problem.numbers.items()}
    mean, var, noise_var = task.belief.prior_moments(given)
    return mean, var[var > 0] if var.any() else np.ones(1), noise_var


def ranges_of(task: Task) -> dict[str, list[float]]:
    """Return [least, greatest] over the task's problems, for each figure that sets them apart."""
    mean, var, noise_var = _prior(task)

    def ratio(top: Any, bottom: Any) -> list[float]:
        with np.errstate(over="ignore"):
            ends = [np.min(top) / np.max(bottom), np.max(top) / np.min(bottom)]
        return [min(float(end), 1e300) for end in ends]

    found = {
        "n_alternatives": ratio(task.m, 1),
        "budget per alternative": ratio(task.budgets.values, task.m),
    }
    if task.belief.samples_needed:  # the belief has no prior
        found["paired"] = [float(task.problem.source.is_paired)] * 2
    else:
        found["noise_var over prior_var"] = ratio(noise_var, var)
        found["spread of prior means, in deviations"] = ratio(np.ptp(mean), var.max() ** 0.5)
        for figure, names, cap in _SHAPES:
            if given := [own.values for name, own in task.problem.numbers.items() if name in names]:
                found[figure] = [min(cap, *(float(values.min()) for values in given))] * 2
    arrival = task.problem.arrival
    timing = arrival.round_size, arrival.delay, task.problem.persistence
    found |= {name: [value] * 2 for name, value in zip(USUAL_TIMING, timing, strict=True)}
    if task.online:
        found["discount"] = [task.discount] * 2
    for cost in task.prices.settings:
        found["cost, in prior deviations"] = ratio(cost.values, np.sqrt(var))
        spread = ratio(cost.values, np.maximum(cost.values, 1e-300))[1] if task.prices.uneven else 1
        found[COST_SPREAD] = [max(spread, 1.0)] * 2
        rise = np.diff(task.prices.total_cost, 2).sum() / np.sqrt(var.max())
        found["rise of the cost, in prior deviations"] = [round(float(rise), 9)] * 2
    return found


def range_of_family(task: Task, family: Family) -> dict[str, Any]:
    """Return what the task's family covers, as a saved policy records it, from many draws.

    "trained_on" holds `ranges_of` over the family, and "beliefs" and "choices" the names met.
    """
    rng = np.random.default_rng(0)
    tasks = [draw_task(task, rng, family) for _ in range(2000)]
    drawn = [ranges_of(own) for own in tasks]
    met = {name: [end for own in drawn for end in own.get(name, ())] for name in ChainMap(*drawn)}
    ends = {name: [min(values), max(values)] for name, values in met.items()}
    beliefs, choices = {own.belief.name for own in tasks}, {own.choice.name for own in tasks}
    most = max((own.choice.size for own in tasks if isinstance(own.choice, BestFew)), default=0)
    choices |= {BestFew(most + 1, size).name for size in range(2, most)}  # which draws may miss
    return {"trained_on": ends, "beliefs": sorted(beliefs), "choices": sorted(choices)}
