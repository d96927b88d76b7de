"""Which estimate of the loss a table shows, and the words that it says of that and of the bound."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rs_gym.checks import NotApplicable
from rs_gym.envs.task import Task
from rs_gym.evaluation.statistics import Estimate, estimate
from rs_gym.numerics.jit import Array
from rs_gym.optimum.bounds import loss_bound_of

Metrics = Mapping[str, Mapping[str, Array]]  # by agent, then by metric
# Sharpest first.
WORDS = {
    "steadied_loss": "Steadied loss: the expected loss less luck. It has the loss's mean.",
    "expected_loss": "Expected loss: what the final belief expects. It has the loss's mean.",
    "loss": "Loss: as it came out. No sharper estimate that is unbiased is at hand.",
}
_DISAGREES = 3.0  # half-widths, which is about six standard errors
_SURPRISES = 30  # episodes that lost more than expected; with fewer, the spread is not yet known
_CLOSE = 0.02  # an agent this near to a bound shows that it is not loose


def without_beliefs(metrics: Mapping[str, Array]) -> dict[str, Array]:
    """Return an agent's metrics less those that hold only if it knows no more than its belief."""
    return {name: own for name, own in metrics.items() if name == "loss" or name not in WORDS}


def _against_the_belief(metrics: Metrics) -> list[str]:
    """Agents whose losses are not what their beliefs expect, as if they had seen the truth."""
    surprises = {
        n: m["loss"] - m["expected_loss"] for n, m in metrics.items() if "expected_loss" in m
    }
    found = {n: estimate(s) for n, s in surprises.items() if np.sum(s > 0) >= _SURPRISES}
    return [name for name, gap in found.items() if abs(gap.mean) > _DISAGREES * gap.half_width]


def notes(metrics: Metrics) -> list[str]:
    doubt = "its losses differ from what its beliefs expect, so the plain loss is shown"
    return [f"{name}: {doubt}" for name in _against_the_belief(metrics)]


def sharpest(metrics: Metrics) -> str | None:
    """The metric to rank by; None if the truth is unknown."""
    names = ["loss"] if _against_the_belief(metrics) else WORDS
    return next((name for name in names if all(name in own for own in metrics.values())), None)


def losses_of(metrics: Metrics) -> dict[str, Array]:
    """Each agent's sharpest estimate of its loss, per episode; nothing if the truth is unknown."""
    metric = sharpest(metrics)
    return {name: own[metric] for name, own in metrics.items()} if metric else {}


def label(metric: str) -> str:
    return metric.replace("_", " ")


def describe_bound(task: Task) -> dict[str, Any]:
    """`loss` and `tight`; or else, under `unknown`, why there is none."""
    try:
        return loss_bound_of(task)._asdict()
    except NotApplicable as reason:
        return {"unknown": str(reason)}


def above_bound(loss: Estimate, bound: Mapping[str, Any]) -> Estimate | None:
    """The distance, as a share of the bound."""
    if not bound.get("loss"):
        return None
    return Estimate(loss.mean / bound["loss"] - 1, loss.half_width / bound["loss"])


def share_text(share: Estimate | None) -> str:
    if share is None or not math.isfinite(share.half_width):
        return ""
    digits = 2 if share.half_width < 0.001 else 1
    return f"{share.mean:+.{digits}%} ± {share.half_width:.{digits}%}"


def bound_text(bound: Mapping[str, Any], lowest: Estimate) -> str:
    """`lowest` is the best agent's loss."""
    if "loss" not in bound:
        return f"{bound['unknown'][0].upper()}{bound['unknown'][1:]}." if bound else ""
    text = f"No policy's expected loss is below the bound, {bound['loss']:.4g}"
    if bound["tight"]:
        return f"{text}, and the optimal one reaches it."
    if lowest.high <= (1 + _CLOSE) * bound["loss"]:
        return f"{text}, which is within {_CLOSE:.0%} of the optimum."
    return f"{text}. It may be loose: no policy is known to reach it."
