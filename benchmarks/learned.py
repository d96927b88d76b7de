"""The shipped policies against their best rivals, on a seed that nothing was trained or chosen on.

python -m benchmarks.learned suite FOLDER [WORD]   # after `rs-gym bench --size full --out FOLDER`
python -m benchmarks.learned unseen [WORD]         # sizes and priors that training never had
"""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import baselines
import rs_gym
from rs_gym.envs.graph import layered
from rs_gym.envs.registry import make_task
from rs_gym.envs.task import Task
from rs_gym.evaluation.statistics import estimate, relative
from rs_gym.experiments import Report
from rs_gym.experiments.agents import build_all
from rs_gym.experiments.specs import methods_of
from rs_gym.experiments.suite import suite_problems

SEED, PRECISION = 2027, 0.005
SELECTION, ENTROPY = "RankingSelection-v0", "RankingSelectionEntropy-v0"
BANDIT, STOPPING, PATH = "OnlineBandit-v0", "CostStopping-v0", "PathSelection-v0"
RIVALS = {
    SELECTION: "kg:tuned kg_star:tuned blinkered ie:tuned",
    ENTROPY: "ig kg ie:tuned lls",
    BANDIT: "gittins olkg ie:tuned",
    STOPPING: "whittle:tuned kg_star:tuned ie:tuned",
    PATH: "hopeful:tuned kg ie:tuned",
}
UNEVEN = {"prior_mean": {"uniform": [-1, 1]}, "prior_var": {"choice": [0.1, 0.5, 1, 2]}}
YES_NO = {"belief": "beta", "prior_successes": 3, "prior_failures": 10}
POOLED = {"belief": "pooled", "n_alternatives": 5, "budget": 30}
LINE = rs_gym.beliefs.covariance_from_positions(range(30), length_scale=5, kernel="matern")
# By task: a label, its settings, and the episodes.
CASES: dict[str, list[tuple[str, dict[str, Any], int]]] = {
    SELECTION: [
        ("5 alternatives", {"n_alternatives": 5, "budget": 25}, 40_000),
        ("30 alternatives", {"n_alternatives": 30, "budget": 150}, 10_000),
        ("uneven priors", UNEVEN, 30_000),
    ],
    ENTROPY: [
        ("5 alternatives", {"n_alternatives": 5, "budget": 25}, 2000),
        ("30 alternatives", {"n_alternatives": 30, "budget": 150}, 500),
        ("uneven priors", UNEVEN, 1000),
    ],
    BANDIT: [
        ("5 alternatives", {"n_alternatives": 5}, 10_000),
        ("30 alternatives", {"n_alternatives": 30}, 5000),
        ("uneven priors", UNEVEN, 10_000),
    ],
    STOPPING: [
        ("5 alternatives", {"n_alternatives": 5}, 20_000),
        ("30 alternatives", {"n_alternatives": 30, "budget": 240}, 6000),
        ("uneven priors", UNEVEN, 20_000),
        ("a cost of 0.15", {"cost": 0.15}, 20_000),
        ("100 alternatives", {"n_alternatives": 100, "cost": 0.003, "budget": 600}, 2000),
    ],
    PATH: [
        ("4 layers of 36 links", {"edges": layered(4, 6), "budget": 60}, 2000),
        ("uneven priors", UNEVEN, 5000),
    ],
}


OTHER_BELIEFS: list[tuple[str, str, dict[str, Any], int]] = [
    (SELECTION, "the best 10 of 30", {"n_alternatives": 30, "select": 10, "budget": 90}, 5000),
    (SELECTION, "yes/no, Beta(3, 10)", YES_NO | {"n_alternatives": 5, "budget": 60}, 10_000),
    (
        SELECTION,
        "unknown noise, 30",
        {"belief": "normal_gamma", "n_alternatives": 30, "budget": 60},
        2000,
    ),
    (SELECTION, "pooled, normal noise", POOLED, 40_000),
    (SELECTION, "pooled, uneven noise", POOLED | {"noise_var": {"log_uniform": [0.1, 10]}}, 40_000),
    (SELECTION, "30 on a line", {"prior_cov": LINE, "budget": 15}, 4000),
    (STOPPING, "the best 2 of 5", {"n_alternatives": 5, "select": 2, "cost": 0.003}, 5000),
    (STOPPING, "yes/no, Beta(3, 10)", YES_NO | {"n_alternatives": 5, "cost": 0.0005}, 4000),
    (
        STOPPING,
        "unknown noise, 5",
        {"belief": "normal_gamma", "n_alternatives": 5, "cost": 0.005},
        4000,
    ),
]


def against_best(label: str, task: Task, rivals: dict[str, Any], **size: Any) -> str:
    agents = rivals | {"learned": baselines.make("learned", task, warn=False)}
    results = rs_gym.evaluate(task, agents, seed=SEED, progress=False, **size)
    loss = {name: own[results.metric or "loss"] for name, own in results.items()}
    ours, best = loss.pop("learned"), min(loss, key=lambda name: loss[name].mean())
    gap = relative(ours, loss[best])
    line = f"{label}: {gap.mean:+.2%} ± {gap.half_width:.2%} against {best}"
    with contextlib.suppress(baselines.NotApplicable):
        above = estimate(ours / baselines.loss_bound(task) - 1)
        line += f"; {above.mean:+.1%} ± {above.half_width:.1%} against the bound"
    return line


def suite(folder: str, word: str = "") -> Iterator[str]:
    """Each problem's rival is the baseline that did best in that benchmark, as it was tuned."""
    rows = Report.load(folder).to_dataframe().fillna({"tuned": ""})
    best = rows[rows.agent == rows.reference].set_index("problem")
    for problem in suite_problems("standard-v3"):
        if word in problem.name and problem.name in best.index:
            task, row = problem.task(), best.loc[problem.name]
            spec = ":".join([row.agent, *filter(None, row.tuned.split(", "))])
            rival = build_all(methods_of([spec]), task, 0, SEED)
            first = 50 * problem.episodes if task.can_stop else 2000  # the bound is not paired
            yield against_best(problem.name, task, rival, episodes=first, precision=PRECISION)


def unseen(word: str = "") -> Iterator[str]:
    """Rivals are tuned on their own episodes."""
    cases = [(env_id, *case) for env_id, own in CASES.items() for case in own]
    for env_id, label, settings, episodes in cases + OTHER_BELIEFS:
        if word in (label := f"{env_id}, {label}"):
            task = make_task(env_id, **settings)
            specs = [spec for spec in RIVALS[env_id].split() if _applies(spec, task)]
            rivals = build_all(methods_of(specs), task, max(episodes // 10, 200), SEED)
            yield against_best(label, task, rivals, episodes=episodes)


def _applies(spec: str, task: Task) -> bool:
    try:
        return bool(baselines.make(spec.partition(":")[0], task))
    except baselines.NotApplicable:
        return False


def main() -> None:
    parts: dict[str, Any] = {"suite": suite, "unseen": unseen}
    if not sys.argv[1:] or sys.argv[1] not in parts:
        raise SystemExit(__doc__)
    for line in parts[sys.argv[1]](*sys.argv[2:]):
        print(line, flush=True)


if __name__ == "__main__":
    main()
