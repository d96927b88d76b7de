"""Figures 2 to 4 of the stopping paper: opportunity cost against expected samples."""

import math

import numpy as np

from rs_gym.envs import monotone_decreasing_means, random_instances, slippage
from rs_gym.envs.stopping import CostStopping
from rs_gym.evaluation.report.figures import RULE_STYLES
from rs_gym.evaluation.report.style import line_styles, log_axis, picture
from rs_gym.evaluation.statistics import Estimate, estimate
from rs_gym.experiments.papers.lab import Lab, Outcome, above, all_of, below, percent, within
from rs_gym.numerics.jit import Array

CITATION = (
    "Frazier and Powell (2008), The knowledge-gradient stopping rule for ranking and selection."
)
EPISODES = {"quick": 1000, "paper": 100_000}
_SAMPLERS = {"LL1": "ll1", "LL(S)": "lls"}
_RULES = {"KG": "kg", "EOC Bonf": "eoc_bonferroni", "fixed": "fixed"}
_CAP = 1000  # samples; the paper has none
_COMMENSURATE = 0.25

_GROUPS = 20  # of episodes, for the jackknife

# (groups, 3, thresholds): each group's total samples, opportunity cost and number of episodes
Curve = Array


def _curve(outcomes: list[Outcome]) -> Curve:
    sums = np.array(
        [[o["samples"], o["opportunity_cost"], np.ones_like(o["samples"])] for o in outcomes]
    )
    groups = np.array_split(sums, min(_GROUPS, sums.shape[2]), axis=2)
    return np.array([group.sum(axis=2).T for group in groups])


def _points(sums: Array) -> Array:
    """Return two rows: the expected samples, rising, and the log of the opportunity cost."""
    samples, cost = (sums[:2] / sums[2])[:, sums[1] > 0]
    return np.array([samples, np.log(cost)])[:, np.argsort(samples)]


def _log_gap(first: Array, second: Array) -> float:
    (x, a), (z, b) = _points(first), _points(second)
    if not (x.size and z.size and (low := max(x[0], z[0])) < (high := min(x[-1], z[-1]))):
        return math.nan
    samples = np.linspace(low, high, 50)
    return float(np.mean(np.interp(samples, x, a) - np.interp(samples, z, b)))


def _gap(first: Curve, second: Curve) -> Estimate:
    """Return how much higher the first curve's opportunity cost is at equal samples, as a share.

    It is averaged over the range where both curves have points. The curves share their episodes, so
    the interval comes from a jackknife over groups of those.
    """
    n, totals = len(first), (first.sum(axis=0), second.sum(axis=0))
    whole = _log_gap(*totals)
    less_one = np.array(
        [_log_gap(totals[0] - a, totals[1] - b) for a, b in zip(first, second, strict=True)]
    )
    if np.isnan(less_one).any():
        return Estimate(0.0, math.inf)
    return Estimate(math.expm1(whole), math.exp(whole) * estimate((n - 1) * less_one).half_width)


def _judge(lab: Lab, where: str, curves: dict[tuple[str, str], Curve]) -> None:
    gap = _gap(curves["LL1", "KG"], curves["LL1", "EOC Bonf"])
    claim = "LL1 does better with KG stopping than with EOC Bonf"
    lab.claim(where, claim, f"opportunity cost {percent(gap)} at equal samples", below(gap))
    gap = _gap(curves["LL1", "KG"], curves["LL(S)", "EOC Bonf"])
    relation, verdict = {
        "Figure 2": ("beats", below(gap)),
        "Figure 3": ("loses to", above(gap)),
        "Figure 4": ("is within 25% of", within(gap, 0, _COMMENSURATE)),
    }[where]
    lab.claim(where, f"LL1 with KG stopping {relation} LL(S) with EOC Bonf", percent(gap), verdict)
    if where != "Figure 4":
        gaps = [
            _gap(curves[s, r], curves[s, "fixed"]) for s in _SAMPLERS for r in ("KG", "EOC Bonf")
        ]
        worst = max(gaps, key=lambda gap: gap.mean)
        measured = f"the worst of the four has opportunity cost {percent(worst)}"
        lab.claim(
            where, "Both adaptive rules beat fixed stopping", measured, all_of(*map(below, gaps))
        )


def run(lab: Lab) -> None:
    """Run each sampler under each stopping rule, and record Figures 2 to 4 and their claims."""
    figures = {
        "Figure 2": ("Slippage.", slippage()),
        "Figure 3": ("Monotone decreasing means.", monotone_decreasing_means()),
        "Figure 4": ("One random instance, a new draw.", random_instances(seed=lab.seed)),
    }
    styles = line_styles(_SAMPLERS)
    for where, (text, settings) in figures.items():
        task = CostStopping(budget=_CAP, **settings)
        thresholds: dict[str, list[float]] = {
            "EOC Bonf": [0.5, 0.25, 0.12, 0.06, 0.03, 0.015, 0.007],
            "fixed": [3 * task.m + extra for extra in (2, 10, 20, 40, 60, 90, 120)],
        }
        # LL(S) leaves higher KG factors behind, so higher thresholds give it as many samples.
        by_kg = {
            "LL1": [10.0**-k for k in range(2, 9)],
            "LL(S)": [0.03, 0.01, 5e-3, 2e-3, 1e-3, 3e-4, 1e-4, 1e-5],
        }
        groups = {
            (sampler, rule): [
                f"{name}:stop={stop}:threshold={t}" for t in thresholds.get(rule, by_kg[sampler])
            ]
            for sampler, name in _SAMPLERS.items()
            for rule, stop in _RULES.items()
        }
        ((_, outcomes),) = lab.run(
            {where: task}, {s: s for group in groups.values() for s in group}
        )
        curves = {key: _curve([outcomes[spec] for spec in group]) for key, group in groups.items()}
        _judge(lab, where, curves)
        with picture(size=(7.5, 5.0)) as drawn:
            (ax,) = drawn.axes
            for (sampler, rule), curve in curves.items():
                style = styles[sampler] | {"linestyle": RULE_STYLES[_RULES[rule]]}
                samples, log_cost = _points(curve.sum(axis=0))
                ax.plot(samples, np.exp(log_cost), gid=f"{sampler}, {rule}", **style)
            ax.set(xlabel="expected samples", ylabel="expected opportunity cost")
            if any(curve[:, 1].any() for curve in curves.values()):
                log_axis(ax.yaxis)
        lab.show(where, f"{text} Each curve varies its rule's threshold.", drawn.png)
