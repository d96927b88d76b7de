"""The shipped policies on problems that training never had: `python -m benchmarks.learned [WORD]`.

Rivals are tuned on their own episodes, and nothing was trained or chosen on this seed.
"""

import sys
from typing import Any

import gymnasium as gym

import baselines
import rs_gym
from rs_gym.envs.graph import layered
from rs_gym.envs.task import task_of
from rs_gym.evaluation.statistics import relative
from rs_gym.experiments.agents import build_all

SEED = 2027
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
        ("a cost of 0.05", {"cost": 0.05}, 20_000),
    ],
    PATH: [
        ("4 layers of 36 links", {"edges": layered(4, 6), "budget": 60}, 2000),
        ("uneven priors", UNEVEN, 5000),
    ],
}


def main() -> None:
    for env_id, cases in CASES.items():
        for label, settings, episodes in cases:
            if not all(word in f"{env_id} {label}" for word in sys.argv[1:]):
                continue
            env = gym.make(env_id, **settings)
            agents = build_all(RIVALS[env_id].split(), task_of(env), max(episodes // 10, 200), SEED)
            agents["learned"] = baselines.make("learned", env, warn=False)
            results = rs_gym.evaluate(env, agents, episodes, SEED)
            loss = {name: own[results.metric or "loss"] for name, own in results.items()}
            ours, best = loss.pop("learned"), min(loss, key=lambda name: loss[name].mean())
            gap = relative(ours, loss[best])
            print(f"{env_id}, {label}: {gap.mean:+.1%} ± {gap.half_width:.1%} against {best}")


if __name__ == "__main__":
    main()
