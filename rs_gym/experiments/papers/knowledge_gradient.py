"""Section 8 of the 2008 knowledge gradient (KG) paper: 100 random problems."""

import functools
import math

import numpy as np

from rs_gym.envs.selection import RankingSelection
from rs_gym.envs.task import Task
from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.report.style import line_styles, picture
from rs_gym.evaluation.statistics import Estimate, estimate, pooled
from rs_gym.experiments.papers.lab import FAILS, HOLDS, UNCLEAR, Lab, above

CITATION = (
    "Frazier, Powell and Dayanik (2008), A knowledge-gradient policy for sequential information "
    "collection."
)
EPISODES = {"quick": 100, "paper": 100_000}
PROBLEMS = 100
_LARGE, _MORE = 20_000, 100  # alternatives times steps; the most that a smaller problem gains
_REPLAYED = 8  # problems, where a rival is not yet seen to win on any
_CLOSE = {"IE": "ie:z=3.1", "OCBA for linear loss": "ocba_ll", "LL(S)": "lls"}
_WEAK = {
    "Boltzmann": "boltzmann:temperature=0.55",
    "equal allocation": "equal:by=variance",
    "exploitation": "greedy",
}


def _problem(rng: np.random.Generator) -> Task:
    m = int(rng.integers(2, 101))
    return RankingSelection(
        budget=m * int(rng.choice([1, 3, 10])),
        prior_mean=rng.uniform(-1, 1, m),
        prior_var=np.where(rng.random(m) < 0.9, 1.0, 1e-3),
    )


def _episodes(task: Task, usual: int) -> int:
    """Return a task's episodes. Small problems get more: they are quick, and their gaps small."""
    return min(round(usual * np.clip(_LARGE / (task.m * task.budget), 1, _MORE)), max(usual, 10**5))


def _gaps(
    lab: Lab, tasks: dict[str, Task], rivals: dict[str, str], usual: int
) -> dict[str, list[Estimate]]:
    """Return each rival's loss minus KG's on each task, with intervals that all hold at once."""
    gaps: dict[str, list[Estimate]] = {rival: [] for rival in rivals}
    agents, episodes = {"KG": "kg"} | rivals, functools.partial(_episodes, usual=usual)
    for _, outcomes in lab.run(tasks, agents, episodes=episodes, sharp=Sharpness.EXPECTED):
        for rival in rivals:
            gaps[rival].append(estimate(outcomes[rival].loss - outcomes["KG"].loss, len(tasks)))
    return gaps


def _wins(gaps: list[Estimate]) -> int:
    """Return the number of tasks on which the rival is significantly better than KG."""
    return sum(gap.significant and gap.mean < 0 for gap in gaps)


def _judge_rival(lab: Lab, rival: str, gaps: list[Estimate], tasks: dict[str, Task]) -> None:
    ahead, behind = sum(g.mean > 0 for g in gaps), _wins(gaps)
    clear = sum(g.significant and g.mean > 0 for g in gaps)
    count = f"KG ahead on {ahead} of {len(gaps)}, significantly on {clear}; "
    count += f"significantly behind on {behind}"
    if rival in _WEAK:
        same = sum(abs(g.mean) + g.half_width < 1e-12 for g in gaps)
        count += f"; the same on {same}" if same else ""
        verdict = FAILS if behind or same else HOLDS if clear == len(gaps) else UNCLEAR
        lab.claim("§8.1", f"KG beats {rival} on every problem", count, verdict)
        return
    if not behind and clear < len(gaps):  # fresh episodes, so picking these biases nothing
        names = sorted(zip(tasks, gaps, strict=True), key=lambda pair: pair[1].mean)[:_REPLAYED]
        again = {f"{name} again, for {rival}": tasks[name] for name, _ in names}
        behind = _wins(_gaps(lab, again, {rival: _CLOSE[rival]}, _MORE * lab.episodes)[rival])
        count += f", and on {behind} of its worst {len(again)} when those are replayed at length"
    verdict = HOLDS if behind and clear else FAILS if clear == len(gaps) else UNCLEAR
    lab.claim("§8.1", f"{rival} beats KG on some problems and loses on others", count, verdict)
    best, worst = max(gaps, key=lambda g: g.mean), min(gaps, key=lambda g: g.mean)
    tails = Estimate(best.mean + worst.mean, math.hypot(best.half_width, worst.half_width))
    measured = f"from {worst.mean:+.4f} to {best.mean:+.4f}"
    lab.claim(
        "Figure 1", f"KG's best margin over {rival} exceeds its worst", measured, above(tails)
    )


def run(lab: Lab) -> None:
    """Compare KG with six rivals on random problems, and record the claims and Figure 1."""
    rng = np.random.default_rng(lab.seed)
    tasks = {f"problem {k + 1}": _problem(rng) for k in range(PROBLEMS)}
    rivals = _CLOSE | _WEAK
    gaps = _gaps(lab, tasks, rivals, lab.episodes)
    for rival in rivals:
        average = pooled(gaps[rival], [1] * PROBLEMS)
        measured = f"KG's value is higher by {average}"
        lab.claim("§8", f"KG beats {rival} on average", measured, above(average))
        _judge_rival(lab, rival, gaps[rival], tasks)
    styles = line_styles(rivals)
    with picture(len(rivals), size=(4.0, 3.0)) as drawn:
        for ax, rival in zip(drawn.axes, rivals, strict=True):
            ax.hist([gap.mean for gap in gaps[rival]], 20, color=styles[rival]["color"])
            ax.axvline(0, color="#555555")
            ax.set(title=rival, xlabel="KG's value minus the rival's", ylabel="problems")
            ax.locator_params(axis="x", nbins=5)
    text = "Bars right of 0 are problems on which KG did better. The rivals have the paper's "
    lab.show("Figure 1", text + "tuned parameters; the problems are new draws.", drawn.png)
