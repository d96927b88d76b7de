"""What the second release does, beyond the cases that it shares with the first.

`python -m tests.pins.record_a489d3a FILE` writes both down. Run that once, in its checkout.
"""

import dataclasses
import gzip
import itertools
import json
import pkgutil
import re
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym

import baselines
import rs_gym
from tests.helpers import shipped
from tests.pins import record
from tests.pins.record import DATA, PRIOR, VAR, decisions, trajectory

BELIEFS = {
    "beta": {"belief": "beta", "prior_successes": [1.3, 2, 0.7], "prior_failures": [1, 2.4, 1.1]},
    "linear": {
        "features": [[1, 0.1], [0.7, 0.9], [-0.2, 1.2]],
        "prior_mean": [0.2, -0.1],
        "prior_var": [0.8, 1.5],
        "noise_var": PRIOR["noise_var"],
    },
    "pooled": PRIOR | VAR | {"belief": "pooled"},
}
TASKS = {
    "best two": ("RankingSelection-v0", {"select": 2}),
    "stopping for two": ("CostStopping-v0", {"select": 2, "cost": 0.004}),
    "path": ("PathSelection-v0", {"edges": [("a", "b"), ("b", "c"), ("a", "c")]}),
}
AGENTS = ["hopeful", "whittle", "ucb", "ids", "halving"]
VARIANTS = [
    ("aig", "entropy", {"centred": True}),
    ("ie", "stopping", {"stop": "esp"}),
    ("whittle", "stopping", {"caution": 0.9}),
]
# Each policy that this release shipped, on problems of its family.
FAMILIES = {
    ("selection", "normal"): "best-one",
    ("selection", "correlated"): "correlated",
    ("selection", "linear"): "correlated",
    ("selection", "normal_gamma"): "unknown-noise",
    ("selection", "noninformative"): "no-prior",
    ("selection", "pooled"): "no-prior",
    ("selection", "beta"): "yes-no",
    ("best two", "normal"): "best-few",
    ("entropy", "normal"): "entropy",
    ("path", "normal"): "path",
    ("bandit", "normal"): "arms",
    ("bandit", "beta"): "arms",
    ("stopping", "normal"): "cheap-samples",
    ("uneven costs", "normal"): "dear-samples",
    ("stopping", "beta"): "other-stopping",
    ("stopping for two", "normal"): "other-stopping",
}
STUDIES = {
    "pooled": {},
    "paired": {"paired": True},
    "groups": {"groups": list("aabbb")},
    "the best two": {"select": 2, "maximize": False},
    "a confidence": {"confidence": 0.9, "agent": "kg_star"},
    "a guarantee": {"guarantee": 0.9, "margin": 0.5},
    "KN": {"guarantee": 0.9, "margin": 0.5, "procedure": "kn"},
}


def metrics(env_id, settings):
    """Every estimate of the loss that `evaluate` gives."""
    env = gym.make(env_id, budget=12, **settings)
    found = rs_gym.evaluate(env, baselines.KG(env), 5, seed=2, workers=1)["agent"]
    return {name: values.tolist() for name, values in found.items()}


def study(yes_no=False, **options):
    def simulate(x, rng):
        if options.get("paired"):  # were these exactly additive, rounding would decide
            return x + 2 * rng.random() + rng.random(10)[int(10 * x)]
        return float(rng.random() < x) if yes_no else x + 2 * rng.random()

    result = rs_gym.select_best(simulate, [0.1, 0.3, 0.4, 0.6, 0.8], 40, **options)
    return json.loads(json.dumps([result.history, result.best, result.prob_best]))


def cases():
    """By name, a function that gives plain data."""
    found, beliefs, tasks = record.cases(), record.BELIEFS | BELIEFS, record.TASKS | TASKS
    for (task, (env_id, own)), (belief, prior) in itertools.product(tasks.items(), beliefs.items()):
        if (task, belief) == ("path", "beta"):  # a path needs normal samples
            continue
        settings, is_new = own | prior, task in TASKS or belief in BELIEFS
        for reward in ("raw", "shaped", "expected") if is_new else ():
            play = partial(trajectory, env_id, settings | {"reward": reward})
            found[f"trajectory, {task}, {belief}, {reward}"] = play
        for shown in ("ranked", "history"):
            play = partial(trajectory, env_id, settings | {"observation": shown})
            found[f"observation, {shown}, {task}, {belief}"] = play
        # Two tasks stand for all where only the belief is new, and two beliefs where the task is.
        new_belief = belief in BELIEFS and task in ("selection", "bandit", "stopping")
        new_task = task in TASKS and belief in ("normal", "beta")
        names = record.AGENTS.split() * (new_belief or new_task)
        for name in names + AGENTS * (new_belief or new_task or not is_new):
            found[f"{name}, {task}, {belief}"] = partial(decisions, name, env_id, settings, {})
        for name, where, parameters in VARIANTS:
            if (where, belief) == (task, "normal"):
                play = partial(decisions, name, env_id, settings, parameters)
                found[f"{name}, {parameters}, {belief}"] = play
        if (task, belief) in FAMILIES:
            policy = {"path": shipped(FAMILIES[task, belief])}
            play = partial(decisions, "learned", env_id, settings, policy)
            found[f"learned, version 2, {task}, {belief}"] = play
            found[f"metrics, {task}, {belief}"] = partial(metrics, env_id, settings)
    table = {"data": DATA, "belief": "pooled"}
    found["trajectory, pooled table"] = partial(trajectory, "RankingSelection-v0", table)
    for label, options in (STUDIES | {"yes or no": {"yes_no": True}}).items():
        found[f"study, {label}"] = partial(study, **options)
    return found


def names_in_the_docs(root):
    """Those that the API reference lists, and that the manual's code imports."""
    found = re.findall(r"^::: (\S+)", (root / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    for page in [root / "README.md", root / "CONTRIBUTING.md", *(root / "docs").glob("*.md")]:
        imports = re.findall(r"^from (rs_gym\S*) import (.*)", page.read_text("utf-8"), re.M)
        found += [f"{module}.{name}" for module, names in imports for name in names.split(", ")]
    return sorted(set(found))


def members_of(path):
    """The public attributes of a class in the API reference that holds results."""
    thing = pkgutil.resolve_name(path)
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    return sorted({name for name in [*vars(thing), *fields] if not name.startswith("_")})


def or_refusal(case):
    try:
        return case()
    except ValueError as refusal:
        print(case.args, refusal, file=sys.stderr)
        return None


if __name__ == "__main__":
    holders = ["Results", "Study", "envs.view.View", "study.selection.Selection"]
    holders += ["tables.table.Measurements", "experiments.Report"]
    pins = {"cases": {label: or_refusal(case) for label, case in cases().items()}}
    pins |= {"names": record.public_names(), "flags": record.flags()}
    pins["imports"] = names_in_the_docs(Path())
    pins["members"] = {f"rs_gym.{name}": members_of(f"rs_gym.{name}") for name in holders}
    Path(sys.argv[1]).write_bytes(gzip.compress(json.dumps(pins).encode(), mtime=0))
