"""Choosing which estimate of the loss a table shows, and wording the notes under the table."""

import itertools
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
RUNS = "The interval of a method with several runs covers their spread as well as the episodes'."
BY_HEART = (
    "The truth or table is fixed, so an agent that was trained on it may know it by heart. A win "
    "here says nothing of other problems."
)
_DISAGREES = 3.0  # half-widths, which is about six standard errors
_SURPRISES = 30  # episodes that lost more than expected; with fewer, the spread is not yet known
_ROUNDING = 1e-6  # of the loss; estimates that are this close agree, however sure the difference
_BOUND_ERROR = 0.005  # a bound is found to within this share of itself
_CLOSE = 0.02  # an agent this near to a bound shows that it is not loose


def without_beliefs(metrics: Mapping[str, Array]) -> dict[str, Array]:
    """Return an agent's metrics without the expected and the steadied loss.

    Those are valid only if the agent knows no more than its belief does.
    """
    return {name: own for name, own in metrics.items() if name == "loss" or name not in WORDS}


def _disagree(noisy: Array, sharper: Array) -> bool:
    """Return whether two estimates of one mean surely have different means.

    The noisy one is skewed: it is seldom the higher, and then by much. Until that has been seen
    often, its spread is not known, and only a shortfall far beyond its largest value counts.
    """
    if noisy.ndim > 1:  # each run answers for itself
        return any(map(_disagree, noisy, sharper))
    surprises = noisy - sharper
    falls_short = np.sum(noisy > 0) >= _SURPRISES and -surprises.sum() > _SURPRISES * noisy.max()
    if not (falls_short or np.sum(surprises > 0) >= _SURPRISES):
        return False
    gap = estimate(surprises)
    return abs(gap.mean) > _DISAGREES * gap.half_width + _ROUNDING * abs(noisy.mean())


def _agents_that_disagree(metrics: Metrics) -> list[str]:
    """Return the agents whose sharper estimates are not borne out by their plainer ones."""
    return [
        name
        for name, own in metrics.items()
        if any(
            _disagree(own[noisy], own[sharper])
            for sharper, noisy in itertools.combinations([key for key in WORDS if key in own], 2)
        )
    ]


def agents_that_know_the_truth(metrics: Metrics) -> list[str]:
    """Return those that surely lose less than their beliefs expect, where the others do not.

    Samples cannot do that. Such an agent has looked at the truth, or has met these episodes before.
    """
    found = [
        name
        for name, own in metrics.items()
        if "expected_loss" in own
        and own["loss"].mean() < own["expected_loss"].mean()
        and _disagree(own["loss"], own["expected_loss"])
    ]
    return found if 2 * len(found) <= len(metrics) else []  # or else the belief is at fault


def notes(metrics: Metrics) -> list[str]:
    """Return a note for each agent whose losses differ from what its beliefs expect."""
    doubt = "its losses differ from what its beliefs expect, so the plain loss is shown"
    return [f"{name}: {doubt}" for name in _agents_that_disagree(metrics)]


def sharpest(metrics: Metrics) -> str | None:
    """Return the metric to rank by: the least noisy estimate of the loss that all agents have.

    It is the plain loss if any agent's estimates disagree, and None if the truth is unknown.
    """
    names = ["loss"] if _agents_that_disagree(metrics) else WORDS
    return next((name for name in names if all(name in own for own in metrics.values())), None)


def losses_of(metrics: Metrics) -> dict[str, Array]:
    """Return each agent's losses per episode by the `sharpest` metric; {} if there is none."""
    metric = sharpest(metrics)
    return {name: own[metric] for name, own in metrics.items()} if metric else {}


def count_episodes(metrics: Metrics) -> int:
    """Return how many episodes all the agents have played; 0 if there is no agent."""
    return min((own["samples"].shape[-1] for own in metrics.values()), default=0)


def count_methods(losses: Mapping[str, Array]) -> int:
    """Return how many of the agents have several runs."""
    return sum(own.ndim > 1 for own in losses.values())


def label(metric: str) -> str:
    """Return a metric's name as a table shows it."""
    return metric.replace("_", " ")


def describe_bound(task: Task, metrics: Metrics) -> dict[str, Any]:
    """Return the bound's `loss` and `tight`; or else, under `unknown`, why there is none."""
    try:
        bound = loss_bound_of(task)
    except NotApplicable as reason:
        return {"unknown": str(reason)}
    least = (1.0 - _BOUND_ERROR) * bound.loss
    for name, losses in losses_of(metrics).items():
        if losses.mean() < least and _disagree(losses, np.full_like(losses, least)):
            return {"unknown": f"no bound is shown: {name} surely loses less than it would allow"}
    return bound._asdict()


def above_bound(loss: Estimate, bound: Mapping[str, Any]) -> Estimate | None:
    """Return how far `loss` is above the bound, as a share of it; None if it is unknown or 0."""
    if not bound.get("loss"):
        return None
    return Estimate(loss.mean / bound["loss"] - 1, loss.half_width / bound["loss"])


def share_text(share: Estimate | None) -> str:
    """Return a share as text such as "+1.2% ± 0.3%", or "" if it or its interval is unknown."""
    if share is None or not math.isfinite(share.half_width):
        return ""
    digits = 2 if share.half_width < 0.001 else 1
    return f"{share.mean:+.{digits}%} ± {share.half_width:.{digits}%}"


def bound_text(bound: Mapping[str, Any], lowest: Estimate) -> str:
    """Return what a table says of the bound on the loss; `lowest` is the best agent's loss."""
    if "loss" not in bound:
        return f"{bound['unknown'][0].upper()}{bound['unknown'][1:]}." if bound else ""
    text = f"No policy's expected loss is below the bound, {bound['loss']:.4g}"
    if bound["tight"]:
        return f"{text}, and the optimal one reaches it."
    if lowest.high <= (1 + _CLOSE) * bound["loss"]:
        return f"{text}, which is within {_CLOSE:.0%} of the optimum."
    return f"{text}. It may be loose: no policy is known to reach it."
