"""Training with the defaults, against every tuned rival.

python -m benchmarks.trained METHOD SEEDS PROBLEM ...   # such as: evolution 201,202,203 screen tree
"""

import sys
import tempfile
import time
from typing import Any

import baselines
import rs_gym
from rs_gym.envs.task import task_of
from rs_gym.evaluation.estimates import share_text
from rs_gym.evaluation.statistics import relative
from rs_gym.experiments.agents import applies, build_all, with_tuning
from rs_gym.experiments.specs import methods_of

TUNING, FIRST_LOOK, EPISODES = 2000, 4000, 20_000
SEED = 90_001  # of the episodes that are reported on


def losses(env: Any, agents: dict[str, Any], episodes: int, seed: int) -> dict[str, Any]:
    results = rs_gym.evaluate(env, agents, episodes, seed)
    return {name: own[results.metric or "loss"] for name, own in results.items()}


def best_rivals(env: Any) -> dict[str, Any]:
    """Return the two tuned rivals that lose least, and KG as it comes."""
    task = task_of(env)
    specs = [with_tuning(name) for name in task.field if applies(name, task)]
    rivals = build_all(methods_of(specs), task, TUNING, SEED)
    found = losses(env, rivals, FIRST_LOOK, SEED + 1)
    best = sorted(found, key=lambda name: found[name].mean())[:2]
    return {name: rivals[name] for name in best} | {"kg": baselines.make("kg", env)}


def main(method: str, seeds: str, *problems: str) -> None:
    envs = rs_gym.suite("standard-v3") | rs_gym.suite("frontier-v1")
    for name in problems:
        env = envs[name]
        rivals = losses(env, best_rivals(env), EPISODES, SEED)
        best = min(rivals, key=lambda rival: rivals[rival].mean())
        for seed in map(int, seeds.split(",")):
            with tempfile.TemporaryDirectory() as out:
                began = time.monotonic()
                rs_gym.learning.train(env, out, method=method, seed=seed)
                seconds, policy = time.monotonic() - began, baselines.Learned(env, path=out)
            own = losses(env, {"trained": policy}, EPISODES, SEED)["trained"]
            gaps = (f"{share_text(relative(own, rivals[r]))} against {r}" for r in (best, "kg"))
            print(f"{name}, seed {seed}, {seconds:.0f} s: {'; '.join(gaps)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
