"""train.py, with its default hyperparameters and steps, on a problem drawn at random.

The promise has three parts:

- The run ends in its table, in which every loss is finite.
- A policy that is worse than `equal` comes with a warning, and no other does.
- On the belief or on "ranked", with the truth drawn from a prior, the policy's loss is not surely
  more than 2% above `equal`'s. The margin is for problems on which `equal` is the best there is.

So a case may hold by its warning alone, and its result then says "only by warning". That is allowed
on "history", where the network must learn inference too, and on a table, where `equal` can beat
every rule that trusts a belief.
A case's badness is its loss over the best baseline's, less 1.
"""

import json
import math
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.sweep import Finding
from benchmarks.sweep.problems import pick

CASES = 20
MARGIN = 0.02
EPISODES = 2000  # of the table, and of the baselines' tuning
MORE_FLAGS: tuple[str, ...] = ()  # a test shortens the runs with these
SCRIPT = Path(__file__).parents[2] / "train.py"

_SELECTION, _ENTROPY = "RankingSelection-v0", "RankingSelectionEntropy-v0"
_BANDIT, _STOPPING, _PATH = "OnlineBandit-v0", "CostStopping-v0", "PathSelection-v0"
_BELIEFS = ("normal", "uneven", "correlated", "linear", "normal_gamma", "pooled", "beta", "table")
# Training needs a KG factor, which these beliefs have only for picking the best one.
_ONLY_BEST_ONE = ("correlated", "linear")
_BELIEFS_OF = {
    _PATH: ("normal", "uneven", "normal_gamma", "pooled", "table"),
    _ENTROPY: ("normal", "uneven", "beta"),  # with the others its rewards take up to half an hour
}


def _rounded(values: Any) -> Any:
    """To three digits, which keeps a case's command short."""
    return np.vectorize(lambda value: float(f"{value:.3g}"))(values).tolist()


def _draw_belief(rng: np.random.Generator, kind: str, m: int, unit: float) -> dict[str, Any]:
    """The settings of a belief about `m` means, which differ by about `unit`."""
    offset, variance = unit * rng.choice([0, 10]), unit**2
    noise = {"noise_var": _rounded(variance * 10 ** rng.uniform(-0.5, 0.7))}
    if kind == "beta":
        successes, failures = rng.integers(1, 4, 2).tolist()
        return {"belief": kind, "prior_successes": successes, "prior_failures": failures}
    if kind == "table":
        rows = offset + unit * (rng.normal(size=(m, 1)) + 2 * rng.normal(size=(m, 8)))
        return {"data": dict(zip("abcdefgh", _rounded(rows), strict=False))}
    if kind == "linear":
        features = _rounded(rng.normal(size=(m, 3)))
        return {"belief": kind, "features": features, "prior_var": variance} | noise
    if kind == "correlated":
        distance = np.abs(np.subtract.outer(range(m), range(m)))
        covariance = variance * rng.uniform(0.3, 0.7) ** distance
        return {"prior_mean": offset, "prior_cov": _rounded(covariance)} | noise
    if kind == "uneven":
        means = _rounded(offset + 0.5 * unit * rng.normal(size=m))
        variances = _rounded(variance * 10 ** rng.uniform(-0.5, 0.5, m))
        return {"prior_mean": means, "prior_var": variances} | noise
    return {"belief": kind, "prior_mean": offset, "prior_var": variance} | noise


def draw_flags(rng: np.random.Generator) -> list[str]:
    """The flags of train.py for a small problem: task, belief, choice, units and observation."""
    env = str(
        rng.choice([_SELECTION, _ENTROPY, _BANDIT, _STOPPING, _PATH], p=[0.3, 0.1, 0.25, 0.25, 0.1])
    )
    kind, m = str(rng.choice(_BELIEFS_OF.get(env, _BELIEFS))), int(rng.integers(3, 8))
    unit = 0.25 if kind == "beta" else 10.0 ** int(rng.choice([-3, 0, 0, 3]))
    settings: dict[str, Any] = {"n_alternatives": m}
    if env == _PATH:  # two stages, each with parallel links, and one link that skips both
        first = int(rng.integers(1, m - 1))
        settings = {"edges": [[0, 1]] * first + [[1, 2]] * (m - 1 - first) + [[0, 2]]}
    settings |= _draw_belief(rng, kind, m, unit)
    taken_at_reset = m * {"pooled": 2, "table": 3}.get(kind, 0)
    settings["budget"] = taken_at_reset + int(rng.integers(2 * m, 5 * m + 1))
    if env in (_SELECTION, _STOPPING) and kind not in _ONLY_BEST_ONE and rng.random() < 0.3:
        settings["select"] = int(rng.integers(2, m))
    if env == _STOPPING:
        settings["cost"] = _rounded(unit * 10 ** rng.uniform(-2.5, -1.3))
    if env == _BANDIT:
        settings["discount"] = float(rng.choice([0.9, 0.95, 1.0]))
    if rng.random() < 0.4:
        late = [{"round_size": int(rng.integers(2, 2 * m))}, {"delay": int(rng.integers(1, m))}]
        settings |= pick(rng, *late, *[{"persistence": 0.98}] * (kind in ("normal", "uneven")))
    settings["observation"] = str(rng.choice(["belief", "ranked", "history"]))
    pairs = [
        f"{name}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"
        for name, value in settings.items()
    ]
    return ["--env", env, "--seed", str(rng.integers(1000)), "--set", *pairs]


def _above(loss: float, other: float) -> float:
    """Return the share by which `loss` is above `other`, which may be 0 on an easy table."""
    return loss / other - 1 if other else math.inf if loss else 0.0


def judge(case: str, table: dict[str, Any], errors: str) -> Finding:
    """Hold a run's table, as JSON, and its standard error to the promise."""
    metric, rows = table["metric"], {row["agent"]: row for row in table["agents"]}
    if any(row[metric] is None for row in rows.values()):  # as JSON writes what is not finite
        return Finding(case, "a loss is not finite", False, math.inf)
    policy, equal = rows.pop("ppo"), rows["equal"]
    best = min(rows.values(), key=lambda row: row[metric])
    gap, to_equal = (_above(policy[metric], row[metric]) for row in (best, equal))
    result = f"{gap:+.1%} against {best['agent']}, {to_equal:+.1%} against equal"
    warned = "worse than equal" in errors
    if warned != (to_equal > 0):
        return Finding(case, f"{result}, with {'a' if warned else 'no'} warning", False, gap)
    if not warned:
        return Finding(case, result, True, gap)
    # The warning has the paired difference, whose interval is far narrower than each loss's own.
    difference, half_width = map(float, re.findall(r"higher by (\S+) ± ([\d.e+-]*\d)", errors)[0])
    if difference - half_width <= MARGIN * equal[metric]:
        return Finding(case, f"{result}, which is within the margin", True, gap)
    if table["settings"]["observation"] == "history" or "data" in table["settings"]:
        return Finding(case, f"{result}; holds only by warning", True, gap)
    return Finding(case, f"{result}, which is surely worse", False, gap)


def check(rng: np.random.Generator) -> Finding:
    """Run train.py on one problem, in a process and a folder of its own."""
    flags = [*draw_flags(rng), "--episodes", str(EPISODES), *MORE_FLAGS]
    case = shlex.join(["python", "train.py", *flags])
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, str(SCRIPT), *flags, "--json", "--out", folder]
        run = subprocess.run(
            command,
            capture_output=True,
            encoding="utf-8",
            env=os.environ | {"PYTHONUTF8": "1"},
            check=False,
        )
    if run.returncode:
        return Finding(case, f"exit status {run.returncode}: {run.stderr[-500:]}", False, math.inf)
    return judge(case, json.loads(run.stdout), run.stderr)
