"""The shipped policies against their targets: `python -m benchmarks.learned [WORD]`.

Rivals are tuned on their own episodes, and nothing was trained or chosen on this seed.
"""

import sys
from typing import Any

import gymnasium as gym

import baselines
import rs_gym
from rs_gym.envs.task import task_of
from rs_gym.evaluation.statistics import estimate, relative
from rs_gym.experiments.agents import build_all

SEED = 2027
SELECTION, ENTROPY = "RankingSelection-v0", "RankingSelectionEntropy-v0"
BANDIT, STOPPING = "OnlineBandit-v0", "CostStopping-v0"
RIVALS = {
    SELECTION: "kg:tuned kg_star:tuned blinkered ie:tuned",
    ENTROPY: "ig kg ie:tuned lls",
    BANDIT: "gittins olkg ie:tuned",
    STOPPING: "kg_star:tuned ie:tuned",
}
UNEVEN = {"prior_mean": {"uniform": [-1, 1]}, "prior_var": {"choice": [0.1, 0.5, 1, 2]}}
UNSEEN: list[tuple[str, dict[str, Any]]] = [
    ("5 alternatives", {"n_alternatives": 5}),
    ("30 alternatives", {"n_alternatives": 30}),
    ("100 alternatives", {"n_alternatives": 100}),
    ("uneven priors", UNEVEN),
]
# label, env, settings, rivals, episodes
CASES: list[tuple[str, str, dict[str, Any], str, int]] = [
    ("defaults", SELECTION, {}, "kg kg_star", 3_000_000),
    ("defaults", ENTROPY, {}, "ig kg", 200_000),
    ("defaults", BANDIT, {}, "gittins olkg", 200_000),
    ("defaults", STOPPING, {}, "kg kg_star:tuned ie:tuned ocba_ll:tuned ttts:tuned", 300_000),
    ("3 alternatives", SELECTION, {"n_alternatives": 3, "budget": 20}, "optimal", 1_000_000),
]
for _env, _sizes in (
    (SELECTION, (400_000, 100_000, 30_000, 300_000)),
    (ENTROPY, (20_000, 3000, 500, 10_000)),
    (BANDIT, (20_000, 10_000, 4000, 20_000)),
    (STOPPING, (100_000, 30_000, 8000, 60_000)),
):
    for (_label, _settings), _episodes in zip(UNSEEN, _sizes, strict=True):
        _m = _settings.get("n_alternatives", 10)
        _budget = {BANDIT: 200, STOPPING: max(200, 8 * _m)}.get(_env, min(5 * _m, 200))
        CASES.append(
            (f"unseen: {_label}", _env, _settings | {"budget": _budget}, RIVALS[_env], _episodes)
        )


def main() -> None:
    for label, env_id, settings, rivals, episodes in CASES:
        if not all(word in f"{env_id} {label}" for word in sys.argv[1:]):
            continue
        env = gym.make(env_id, **settings)
        agents = build_all(
            rivals.split(), task_of(env), min(max(episodes // 20, 200), 10_000), SEED
        )
        agents["learned"] = baselines.make("learned", env)
        loss = {n: m["loss"] for n, m in rs_gym.evaluate(env, agents, episodes, SEED).items()}
        ours = loss.pop("learned")
        print(f"{env_id}, {label}, {episodes:,} episodes: learned {estimate(ours)}")
        for name in sorted(loss, key=lambda name: loss[name].mean()):
            gap = relative(ours, loss[name])
            versus = f"{gap.mean:+.2%} ± {gap.half_width:.2%}"
            print(f"    {versus} against {name}, {estimate(loss[name])}", flush=True)


if __name__ == "__main__":
    main()
