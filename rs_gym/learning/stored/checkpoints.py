"""Going on from the checkpoints of earlier releases."""

import warnings
from typing import Any

import numpy as np

from rs_gym.envs.task import Task
from rs_gym.learning.family import FAMILIES, Family
from rs_gym.learning.features import N_INPUTS
from rs_gym.learning.guides import GUIDES
from rs_gym.learning.stored import guides
from rs_gym.numerics.jit import Array

_DEAR = 0.005  # a sample's cost, in prior deviations, from which 0.2 took the guide "firm_whittle"


def _is_dear(task: Task) -> bool:
    given = {name: setting.values for name, setting in task.problem.numbers.items()}
    var = task.belief.prior_moments(given)[1]
    deviation = np.sqrt(var[var > 0].mean()) if var.any() else 1.0
    return any(cost.values.mean() >= _DEAR * deviation for cost in task.prices.settings)


def earlier_family(task: Task, state: dict[str, Array], across: bool) -> Family:
    """Return a family in which evolution can go on from a `state` of rs-gym 0.1 or 0.2.

    Such a checkpoint does not name its guide, which follows from the task and the number of
    inputs. It goes on at a gentle pace, and on the task alone.
    """
    names = (
        "gittins" if task.online else "kg_star",
        "firm_whittle" if _is_dear(task) else "whittle",
        "counts" if task.belief.samples_needed else "moments",
    )
    known = GUIDES | guides.GUIDES
    by_inputs = {known[name].n_inputs: known[name] for name in names} | {N_INPUTS: None}
    if across:
        warnings.warn(
            "this run was begun across a family of problems that only rs-gym 0.3 and earlier have: "
            "it goes on with its own problem alone, and records that problem's ranges",
            stacklevel=1,
        )
    guide = by_inputs[state["kept/first"].shape[1]]
    return FAMILIES["selection"]._replace(guide=guide, own_share=1)


def hyperparameters(run: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """Return the hyperparameters that a PPO `run` from before rs-gym 0.4 is held to.

    One that was begun under the defaults of 0.1 or 0.2 goes on under those of `now`, apart from the
    flags that it was given. It recorded none; or, on stopping under 0.3, an `imitate` of 1.
    """
    recorded = run.get("hyperparameters", {})
    if recorded and recorded["imitate"] != 1:
        return recorded
    # Of the flags that 0.3 merged into such a record, only `hidden` must stay as it was.
    flags = run | {"hidden": recorded["hidden"]} if recorded else run
    held = now | {name: flags[name] for name in now if flags.get(name) is not None}
    if now.get("network", "set") != "set":  # its weights would fit, but its units were tanh
        held["network"] = "that of an earlier train.py"
    return held
