"""What a release does, as seen through its public names.

`python -m tests.pins.record FILE` writes it down. Run that once, in a checkout of the release.
"""

import contextlib
import gzip
import inspect
import io
import itertools
import json
import re
import sys
from functools import partial
from importlib import import_module

import gymnasium as gym
import numpy as np

import baselines
import rs_gym
from rs_gym.cli import main
from rs_gym.learning.family import kind_of
from tests.helpers import shipped

# Uneven, so that no decision hangs on a tie that another processor could round the other way.
PRIOR = {"prior_mean": [0.3, 0.0, -0.2], "noise_var": [1.1, 0.6, 1.9]}
VAR = {"prior_var": [0.7, 1.3, 2.1]}
BELIEFS = {
    "normal": PRIOR | VAR,
    "correlated": PRIOR | {"prior_cov": [[0.7, 0.5, -0.1], [0.5, 1.3, 0.6], [-0.1, 0.6, 2.1]]},
    "normal_gamma": PRIOR | VAR | {"belief": "normal_gamma"},
    "noninformative": PRIOR | VAR | {"belief": "normal_gamma", "noninformative": True},
}
TASKS = {
    "selection": ("RankingSelection-v0", {}),
    "correct": ("RankingSelection-v0", {"objective": "correct"}),
    "entropy": ("RankingSelectionEntropy-v0", {}),
    "bandit": ("OnlineBandit-v0", {"discount": 0.9}),
    "stopping": ("CostStopping-v0", {"cost": 0.004}),
    "uneven costs": ("CostStopping-v0", {"cost": [0.002, 0.011, 0.005]}),
    "convex cost": ("CostStopping-v0", {"cost": lambda n: 0.001 * n**1.5}),
}
DATA = {"a": [1.0, 2.5, 2.0, 0.3], "b": [2.2, 1.9, 0.7], "c": [0.1, 3.3]}
DRAWN = {
    "n_alternatives": 3,
    "prior_mean": {"uniform": [-1, 1]},
    "prior_var": {"log_uniform": [0.1, 3]},
    "noise_var": {"choice": [0.5, 2], "shared": True},
    "budget": {"uniform": [11, 14]},
}
OTHERS = {
    "random end": ("OnlineBandit-v0", BELIEFS["normal"] | {"random_end": True, "discount": 0.8}),
    "drawn": ("CostStopping-v0", DRAWN | {"cost": {"uniform": [0, 0.1]}}),
    "drawn dof": (
        "OnlineBandit-v0",
        DRAWN | {"belief": "normal_gamma", "noise_dof": {"uniform": [3, 9]}},
    ),
    "drawn truth": (
        "OnlineBandit-v0",
        DRAWN | {"truth": {"uniform": [0, 1]}, "true_noise_var": {"uniform": [0, 1]}},
    ),
    "shuffled": ("CostStopping-v0", BELIEFS["correlated"] | {"shuffle": True, "cost": [1, 2, 3]}),
    "fixed truth": ("OnlineBandit-v0", BELIEFS["normal_gamma"] | {"truth": [1, 2, 0]}),
    "slippage": ("CostStopping-v0", rs_gym.envs.slippage(3)),
    "initial samples": ("OnlineBandit-v0", BELIEFS["normal"] | {"initial_samples": 2}),
    "table": ("OnlineBandit-v0", {"data": DATA}),
    "table with a prior": ("RankingSelection-v0", BELIEFS["normal"] | {"data": DATA}),
    "simulator": (
        "OnlineBandit-v0",
        {"simulator": lambda i, rng: i + rng.random(), "n_alternatives": 3},
    ),
}
AGENTS = (
    "kg kg_star olkg gittins ie ig aig ttts thompson equal random greedy epsilon_greedy boltzmann "
    "ocba ocba_ll ocba_random lls ll1 aoap blinkered optimal learned"
)
VARIANTS = [
    ("gittins", "bandit", {"method": "chick_gans"}),
    ("equal", "selection", {"by": "variance"}),
    ("epsilon_greedy", "bandit", {"c": 2}),
    ("boltzmann", "bandit", {"cooling": 0.8}),
    ("ttts", "selection", {"beta": 0.1}),
    ("kg", "selection", {"warmup": 4}),
    ("ie", "stopping", {"stop": "kg", "threshold": 1e-3}),
    ("ie", "stopping", {"stop": "eoc_bonferroni", "threshold": 0.1}),
    ("kg", "stopping", {"stop": "fixed", "threshold": 11}),
]
PACKAGES = "beliefs cli.train envs evaluation experiments information learning study"
METHODS = (
    "predict scores error ask tell cancel done pending alternatives result run save load best "
    "value_of_sampling difference summary to_dataframe results"
)


def trajectory(env_id, settings):
    """Everything that two episodes of fixed actions return."""
    env, seen = gym.make(env_id, **{"budget": 11} | settings), []
    for episode in range(2):
        seen.append(env.reset(seed=None if episode else 7)[0].tolist())
        for step in itertools.count():
            stops = episode and step and env.action_space.n == 4
            obs, reward, done, _, info = env.step(3 if stops else step * step % 5 % 3)
            seen.append([reward, *obs.tolist()])
            if done:
                seen.append({key: np.asarray(value, float).tolist() for key, value in info.items()})
                break
    return seen


def decisions(name, env_id, settings, parameters):
    """The agent's actions and scores along its own episodes, and its losses in `evaluate`."""
    env = gym.make_vec(env_id, 4, **{"budget": 15} | settings)
    own = {"optimal": {"resolution": 30}}.get(name, {})
    if name == "learned":  # as the first release shipped it
        first = kind_of(env.task) if env.task.objective == "value" else "entropy"
        own = {"warn": False, "path": shipped(first)}
    if env_id == "CostStopping-v0" and name not in ("kg", "ll1", "whittle", "optimal", "learned"):
        own = {"stop": "kg_star"}  # which was their default
    try:
        agent = baselines.make(name, env, seed=3, **own | parameters)
    except baselines.NotApplicable:
        return None
    obs, actions, scores = env.reset(seed=5)[0], [], []
    for step in range(12):
        actions.append(agent.predict(obs)[0])
        if step in (0, 4) and name != "optimal":
            scores.append(agent.scores(obs)[0].tolist())
        obs = env.step(actions[-1])[0]
    loss = rs_gym.evaluate(env, agent, 6, seed=9, workers=1)["agent"]["loss"]
    return {
        "actions": "".join(map(str, np.ravel(actions))),
        "scores": scores,
        "loss": loss.tolist(),
    }


def study(**options):
    # The release had one belief for results with no prior, which is no longer the default.
    options = options if "noise_var" in options else options | {"belief": "normal_gamma"}
    options |= {"agent_options": {"stop": "kg_star"}} if "cost" in options else {}  # and one rule
    result = rs_gym.select_best(lambda x, rng: x + 2 * rng.random(), [0, 0.2, 0.3], 25, **options)
    return [result.history, result.rows, result.expected_opportunity_cost, result.stopped_by]


def tuned(name, env_id, settings):
    return rs_gym.tune(name, gym.make(env_id, budget=12, **settings), episodes=300, workers=1)


def cases():
    """By name, a function that gives plain data."""
    found = {}
    for (task, (env_id, own)), (belief, prior) in itertools.product(TASKS.items(), BELIEFS.items()):
        for reward in ("raw", "shaped", "expected"):
            settings = own | prior | {"reward": reward}
            found[f"trajectory, {task}, {belief}, {reward}"] = partial(trajectory, env_id, settings)
        for name in AGENTS.split():
            found[f"{name}, {task}, {belief}"] = partial(decisions, name, env_id, own | prior, {})
        for name, where, parameters in VARIANTS:
            if where == task:
                play = partial(decisions, name, env_id, own | prior, parameters)
                found[f"{name}, {parameters}, {belief}"] = play
    for label, (env_id, settings) in OTHERS.items():
        found[f"trajectory, {label}"] = partial(trajectory, env_id, settings)
    for label, env_id, settings in (
        ("many", "RankingSelection-v0", DRAWN | {"n_alternatives": 70}),
        ("sure", "RankingSelection-v0", BELIEFS["normal"] | {"prior_mean": [0, -14, -15]}),
        (
            "sure, correlated",
            "RankingSelection-v0",
            BELIEFS["correlated"] | {"prior_mean": [0, -9, -8]},
        ),
        (
            "sure, Student",
            "RankingSelection-v0",
            BELIEFS["normal_gamma"] | {"prior_mean": [0, -90, -80]},
        ),
        ("two", "CostStopping-v0", {"prior_mean": [0, 0.2], "prior_var": [1.7, 1], "cost": 0.004}),
    ):
        for name in ("kg", "kg_star", "ttts", "ig", "aig", "lls", "optimal", "learned"):
            found[f"{name}, {label}"] = partial(decisions, name, env_id, settings, {})
    for options in ({}, {"agent": "kg_star", "cost": 1e-3}, {"noise_var": 0.4, "confidence": 0.9}):
        found[f"study, {options}"] = partial(study, **options)
    for name, task in (
        ("ie", "stopping"),
        ("boltzmann", "bandit"),
        ("epsilon_greedy", "bandit"),
        ("ttts", "selection"),
    ):
        env_id, own = TASKS[task]
        found[f"tune, {name}"] = partial(tuned, name, env_id, own | BELIEFS["normal"])
    return found


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_names():
    """The parameters of every exported function and class, and of the classes' methods."""
    found = {}
    for module in (rs_gym, baselines, *(import_module(f"rs_gym.{p}") for p in PACKAGES.split())):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = isinstance(thing, type) and issubclass(thing, Exception)
            found[path] = [] if is_error else _parameters(thing)
            for member in METHODS.split() if isinstance(thing, type) else ():
                if hasattr(thing, member):
                    method = getattr(thing, member)
                    found[f"{path}.{member}"] = _parameters(method) if callable(method) else []
    return found


def flags():
    """The flags of each command."""
    found = {}
    for command in ("compare", "train", "bench", "reproduce", "suggest"):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([command, "--help"])
        found[command] = sorted(set(re.findall(r"^  (--[\w-]+)", text.getvalue(), re.MULTILINE)))
    return found


if __name__ == "__main__":
    pins = {"cases": {label: case() for label, case in cases().items()}}
    pins |= {"names": public_names(), "flags": flags()}
    with open(sys.argv[1], "wb") as file:
        file.write(gzip.compress(json.dumps(pins).encode(), mtime=0))
