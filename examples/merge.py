"""Makes a policy of version 3 from those of version 2: `python -m examples.merge NAME FOLDER`.

One network learns to sample as they do. Then it learns across its whole family what they never
knew: when to stop, or what to do about pairing, late results and means that move.
"""

import contextlib
import sys

import numpy as np

import baselines
from rs_gym.envs.registry import make_task
from rs_gym.envs.task import Task
from rs_gym.evaluation.policy import Policy
from rs_gym.learning.distillation import distil
from rs_gym.learning.evolution import Evolution, Start
from rs_gym.learning.family import FAMILIES
from rs_gym.learning.guides import GUIDES, Guide
from rs_gym.learning.network import Network, Weights, initial_weights, shapes
from rs_gym.learning.saved import write_policy
from rs_gym.learning.stop_fitting import fit_stopping
from rs_gym.learning.training import Run

TASKS = {  # by name, a problem of its family
    "any-stopping": make_task("CostStopping-v0"),
    "timed-stopping": make_task("CostStopping-v0", budget=100, cost=0.003, round_size=10),
    "any-selection": make_task("RankingSelection-v0", belief="beta", select=2, round_size=5),
    "any-table": make_task("RankingSelection-v0", belief="pooled", budget=80, round_size=5),
    "any-path": make_task("PathSelection-v0"),
}
PROBLEMS = {"any-stopping": 1400, "timed-stopping": 1400, "any-selection": 600}  # watched
STEPS = {"any-selection": 60_000_000, "any-table": 25_000_000, "any-path": 90_000_000}  # evolved
UPDATES = 10_000  # of distillation


def version_2(task: Task) -> baselines.Learned:
    return baselines.Learned(task, version=2, warn=False)


def teacher(task: Task) -> Policy:
    """Return the best sampler at hand for a stopping problem. Its stops are not copied."""
    earlier = version_2(task)
    is_cheap = earlier.description.get("guide") == "whittle" and not earlier.outside
    if is_cheap and task.m > 3:
        return earlier
    if task.belief.name == "beta" and task.m * task.budget <= 120:
        with contextlib.suppress(baselines.NotApplicable):
            return baselines.Optimal(task)
    if task.belief.samples_needed:
        weights = baselines.Learned(TASKS["any-table"])._weights
        return Network(task, weights, guide=GUIDES["blocks"])
    weights = initial_weights(task, 4, np.random.default_rng(0), True, GUIDES["reach"])
    return Network(task, weights, guide=GUIDES["reach"])


def widened(weights: Weights, guide: Guide) -> Weights:
    """Return the weights for a guide that only adds inputs, which start with no weight."""
    return {
        name: np.pad(own := weights[name], [(0, n) for n in np.subtract(shape, own.shape)])
        for name, shape in shapes(len(weights["first"]), guide).items()
    }


def new_inputs_free(weights: Weights, guide: Guide) -> Start:
    """Free only the weights of those inputs that are 0 on version 2's problems."""
    earlier = (*GUIDES["moments"].input_names, "several")
    is_new = np.zeros(guide.n_inputs)
    is_new[-len(guide.input_names) :] = [own not in earlier for own in guide.input_names]
    return Start(weights, {"first": 0.5 * is_new, "linear": is_new})


def evolve(name: str, start: Start, folder: str, made: dict[str, object]) -> None:
    task = TASKS[name]
    trainer = Evolution(task, 0, True, start)
    run = Run(trainer, task, folder, made | {"steps": STEPS[name]}, str(made["command"]), None)
    for share in run:
        trainer.update(share)
    run.save()


def main(name: str, folder: str) -> None:
    task, guide = TASKS[name], FAMILIES[name].guide
    assert guide
    command = f"python -m examples.merge {name} FOLDER"
    made = {"method": "from version 2", "across": True, "seed": 0, "command": command}
    if task.can_stop:
        start = initial_weights(task, 24, np.random.default_rng(0), True, guide)
        write_policy(folder, task, fit_stopping(task, start, teacher, PROBLEMS[name]), made, guide)
    elif name == "any-selection":
        weights = distil(task, guide, version_2, PROBLEMS[name], UPDATES, 16)
        evolve(name, new_inputs_free(weights, guide), folder, made)
    elif name == "any-table":
        evolve(name, new_inputs_free(widened(version_2(task)._weights, guide), guide), folder, made)
    else:
        evolve(name, Start(version_2(task)._weights), folder, made)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2])
