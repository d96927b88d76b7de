"""The table of stopping with yes/no samples, on which a learned policy was set against the best."""

import math

import numpy as np

from baselines.optimal import Optimal
from rs_gym.envs.stopping import CostStopping
from rs_gym.evaluation.report.page import Table
from rs_gym.evaluation.statistics import Estimate, estimate
from rs_gym.experiments.papers.lab import Lab, above, judge, within

CITATION = "Callaway, Gul, Krueger, Griffiths and Lieder (2018), Learning to select computations."
EPISODES = {"quick": 20_000, "paper": 100_000}
COSTS = np.geomspace(1e-4, 0.1, 7).tolist()
_COLUMNS = ("optimal", "blinkered", "BMPS", "myopic")
# By the number of alternatives: the mean return over the costs, from the authors' results files.
PRINTED = {
    2: (0.6019, 0.6003, 0.5998, 0.5644),
    3: (0.6544, 0.6495, 0.6482, 0.5965),
    5: (0.6996, 0.6958, 0.6936, 0.6218),
}
_MARGIN = 0.003  # ours; their figures are from simulation, and have no stated error
_AGENTS = {"blinkered": "kg_star:stop=esp", "myopic": "kg:stop=kg", "learned": "learned"}


def _returns(lab: Lab, m: int) -> tuple[float, dict[str, Estimate]]:
    """Return the optimal return, and each agent's, averaged over the costs."""
    tasks = {
        f"{m} alternatives, cost {cost:.2g}": CostStopping(
            belief="beta", n_alternatives=m, budget=25, cost=cost
        )
        for cost in COSTS
    }
    outcomes = [own for _, own in lab.run(tasks, _AGENTS)]
    most = m / (m + 1)  # the best of M uniform chances
    found = {
        name: estimate(most - np.mean([o[name].loss for o in outcomes], 0)) for name in _AGENTS
    }
    return math.fsum(Optimal(task).value for task in tasks.values()) / len(tasks), found


def run(lab: Lab) -> None:
    """Solve each problem, play the rules on it, and judge the printed returns."""
    rows = []
    for m, values in PRINTED.items():
        printed, where = dict(zip(_COLUMNS, values, strict=True)), f"{m} alternatives"
        optimum, found = _returns(lab, m)
        is_close = abs(optimum - printed["optimal"]) <= _MARGIN
        lab.claim(where, f"The optimum is {printed['optimal']}", f"{optimum:.5f}", judge(is_close))
        ours, least = found["blinkered"], printed["blinkered"]
        claim = f"Stopping by each alternative's own problem earns {least}, or more"
        lab.claim(where, claim, str(ours), above(ours, least - _MARGIN))
        ours, level = found["myopic"], printed["myopic"]
        lab.claim(where, f"The myopic rule earns {level}", str(ours), within(ours, level, _MARGIN))
        rows.append([m, *values, f"{optimum:.5f}", *found.values()])
    header = ["alternatives", *(f"{name}, printed" for name in _COLUMNS)]
    header += [f"{name}, here" for name in ("optimal", *_AGENTS.values())]
    text = (
        "Returns with uniform priors and at most 25 samples, averaged over seven costs from 0.0001 "
        f"to 0.1. BMPS is their learned policy. A printed figure is allowed {_MARGIN} either way."
    )
    lab.show("The table", text, table=Table(header, rows))
