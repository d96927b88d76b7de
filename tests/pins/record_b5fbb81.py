"""The trajectories of the third release, beyond the cases that it shares with the earlier ones.

`python -m tests.pins.record_b5fbb81 FILE` writes them all down. Run that once, in its checkout.
"""

import gzip
import itertools
import json
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import rs_gym
from tests.pins import record, record_a489d3a
from tests.pins.record import PRIOR, VAR, trajectory

TIMINGS = {
    "rounds": {"round_size": 3},
    "a delay": {"delay": 2},
    "late rounds": {"round_size": 2, "delay": 1},
}
MOVING = {"moving": {"persistence": 0.9}, "moving and late": {"persistence": 0.8, "delay": 1}}
BELIEFS = {
    "smooth": {"positions": [0.0, 0.4, 1.0]},
    "learned rates": {"belief": "beta", "learn_prior": True, "n_alternatives": 3},
}
BLOCKS = [[1.0, 2.5, 2.0, 0.3, 1.1], [2.2, 1.9, 0.7, 0.9, 1.4], [0.1, 3.3, 1.2, 0.8, 0.2]]
ANSWERS = [[1, 0, 1, 1, 0], [0, 0, 1, 0, 1], [1, 1, 1, 0, 1]]


def in_slots(env_id, settings, mode):
    """Everything that a vector environment returns, over the ends of some episodes."""
    envs = gym.make_vec(env_id, 2, autoreset_mode=mode, budget=3, **settings)
    seen = [envs.reset(seed=7)[0].tolist()]
    for step in range(8):
        obs, reward, terminated, _, _ = envs.step(np.array([step % 3, step * step % 3]))
        seen.append([obs.tolist(), reward.tolist(), terminated.tolist()])
    return seen


def imagined(env_id, settings):
    """The futures that are imagined after two steps."""
    env = gym.make(env_id, budget=5, **settings)
    env.reset(seed=7)
    env.step(0)
    futures = rs_gym.imagine(env, env.step(2)[0], 2, seed=3)
    seen = [futures.reset()[0].tolist()]
    for step in range(3):
        obs, reward, *_ = futures.step(np.array([step, 1]))
        seen.append([obs.tolist(), reward.tolist()])
    return seen


def cases():
    """By name, a function that gives plain data."""
    found, tasks = record_a489d3a.cases(), record.TASKS | record_a489d3a.TASKS
    beliefs, normal = record.BELIEFS | record_a489d3a.BELIEFS, PRIOR | VAR

    def add(label, env_id, settings):
        for reward in ("raw", "shaped", "expected"):
            play = partial(trajectory, env_id, settings | {"reward": reward})
            found[f"trajectory, {label}, {reward}"] = play
        for shown in ("ranked", "history"):
            play = partial(trajectory, env_id, settings | {"observation": shown})
            found[f"observation, {shown}, {label}"] = play

    for (task, (env_id, own)), (name, timing) in itertools.product(
        tasks.items(), (TIMINGS | MOVING).items()
    ):
        add(f"{task}, {name}", env_id, own | normal | timing)
    for task in ("selection", "bandit", "stopping"):
        env_id, own = tasks[task]
        for belief, prior in beliefs.items():
            add(f"{task}, {belief}, late rounds", env_id, own | prior | TIMINGS["late rounds"])
        for belief, prior in BELIEFS.items():
            add(f"{task}, {belief}", env_id, own | prior)
        for name, data in {"paired table": BLOCKS, "paired answers": ANSWERS}.items():
            add(f"{task}, {name}", env_id, own | {"data": data, "paired": True})
        for mode in ("next_step", "same_step"):
            found[f"vector, {task}, {mode}"] = partial(in_slots, env_id, own | normal, mode)
        for name, timing in ({"prompt": {}} | TIMINGS | MOVING).items():
            found[f"imagined, {task}, {name}"] = partial(imagined, env_id, own | normal | timing)
    return found


if __name__ == "__main__":
    kinds = ("trajectory", "observation", "vector", "imagined")
    chosen = {label: case for label, case in cases().items() if label.startswith(kinds)}
    pins = {label: record_a489d3a.or_refusal(case) for label, case in chosen.items()}
    Path(sys.argv[1]).write_bytes(gzip.compress(json.dumps({"cases": pins}).encode(), mtime=0))
