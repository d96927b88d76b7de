"""Figures 2 to 4 of the stopping paper: opportunity cost against expected samples."""

import math

import numpy as np

from rs_gym.envs import monotone_decreasing_means, random_instances, slippage
from rs_gym.envs.stopping import CostStopping
from rs_gym.evaluation.report.figures import RULE_STYLES
from rs_gym.evaluation.report.style import line_styles, log_axis, picture
from rs_gym.evaluation.statistics import Estimate, estimate
from rs_gym.experiments.papers.lab import Lab, Outcome, above, all_of, below, percent
from rs_gym.numerics.jit import Array

CITATION = (
    "Frazier and Powell (2008), The knowledge-gradient stopping rule for ranking and selection."
)
EPISODES = {"quick": 1000, "paper": 100_000}
_SAMPLERS = {"LL1": "ll1", "LL(S)": "lls"}
_RULES = {"KG": "kg", "EOC Bonf": "eoc_bonferroni", "fixed": "fixed"}
_CAP = 1000  # samples; the paper has none
_COMMENSURATE = 0.25

Curve = Array  # rows: expected samples, log opportunity cost, half-width of that log


def _curve(outcomes: list[Outcome]) -> Curve:
    points = [(o["samples"].mean(), estimate(o["opportunity_cost"])) for o in outcomes]
    rows = [(n, math.log(e.mean), e.half_width / e.mean) for n, e in points if e.mean > 0]
    return np.array(sorted(rows)).reshape(-1, 3).T


def _gap(first: Curve, second: Curve) -> Estimate:
    """How much higher the first's opportunity cost is at equal samples, where both have points.

    The interval treats the curves as independent and each one's points as moving together.
    """
    if not (first.size and second.size):
        return Estimate(0.0, math.inf)
    low, high = max(first[0, 0], second[0, 0]), min(first[0, -1], second[0, -1])
    samples = np.linspace(low, high, 50)
    (a, a_half), (b, b_half) = (
        [np.interp(samples, c[0], y).mean() for y in c[1:]] for c in (first, second)
    )
    half = math.hypot(a_half, b_half) if low < high else math.inf
    return Estimate(math.expm1(a - b), math.exp(a - b) * half)


def _judge(lab: Lab, where: str, curves: dict[tuple[str, str], Curve]) -> None:
    gap = _gap(curves["LL1", "KG"], curves["LL1", "EOC Bonf"])
    claim = "LL1 does better with KG stopping than with EOC Bonf"
    lab.claim(where, claim, f"opportunity cost {percent(gap)} at equal samples", below(gap))
    gap = _gap(curves["LL1", "KG"], curves["LL(S)", "EOC Bonf"])
    relation, verdict = {
        "Figure 2": ("beats", below(gap)),
        "Figure 3": ("loses to", above(gap)),
        "Figure 4": (
            "is within 25% of",
            all_of(below(gap, _COMMENSURATE), above(gap, -_COMMENSURATE)),
        ),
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
    figures = {
        "Figure 2": ("Slippage.", slippage()),
        "Figure 3": ("Monotone decreasing means.", monotone_decreasing_means()),
        "Figure 4": ("One random instance, a new draw.", random_instances(seed=lab.seed)),
    }
    styles = line_styles(_SAMPLERS)
    for where, (text, settings) in figures.items():
        task = CostStopping(budget=_CAP, **settings)
        thresholds: dict[str, list[float]] = {
            "KG": [10.0**-k for k in range(2, 9)],
            "EOC Bonf": [0.5, 0.25, 0.12, 0.06, 0.03, 0.015, 0.007],
            "fixed": [3 * task.m + extra for extra in (2, 10, 20, 40, 60, 90, 120)],
        }
        groups = {
            (sampler, rule): [f"{name}:stop={stop}:threshold={t}" for t in thresholds[rule]]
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
                ax.plot(curve[0], np.exp(curve[1]), gid=f"{sampler}, {rule}", **style)
            ax.set(xlabel="expected samples", ylabel="expected opportunity cost")
            if any(curve.size for curve in curves.values()):
                log_axis(ax.yaxis)
        lab.show(where, f"{text} Each curve varies its rule's threshold.", drawn.png)
