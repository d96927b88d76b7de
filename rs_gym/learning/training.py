"""A training run: intervals, each ending in a point of the learning curve and a checkpoint."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from rs_gym import checks, storage
from rs_gym.envs.task import Task, task_of
from rs_gym.evaluation import evaluate
from rs_gym.evaluation.policy import Agent
from rs_gym.evaluation.results import recorded_settings
from rs_gym.evaluation.statistics import Estimate, estimate
from rs_gym.evaluation.work import progress_bar
from rs_gym.learning.evolution import Evolution
from rs_gym.learning.network import Network, Weights, shapes
from rs_gym.learning.saved import write_policy
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import seed_apart

FORMAT, VERSION = "rs-gym checkpoint", 1
METHODS = ("ppo", "evolution")
INTERVALS = 10
_KEPT = "kept/"


class Trainer(Protocol):
    """A way to improve the set network, an update at a time."""

    default_steps: int
    steps_per_update: int
    keeps_best: bool  # the best point of the learning curve, rather than the last

    def run(self, first: int, last: int, updates: int, advance: Callable[[], Any]) -> None:
        """Make updates `first` to `last` - 1 of `updates`, and call `advance` after each."""

    def weights(self) -> Weights: ...

    def state(self) -> dict[str, Array]:
        """All that `restore` needs to go on from here."""

    def restore(self, state: dict[str, Array]) -> None: ...


def validation_loss(task: Task, agent: Agent) -> Estimate:
    """The loss on episodes kept for learning curves; minus the return if the truth is unknown."""
    per_step = 1 if task.values.effort == 1 and not task.problem.source.is_real else 10
    episodes = min(max(2_000_000 // (task.m * task.budget * per_step), 100), 4000)
    raw, seed = task.with_settings(reward="raw"), seed_apart("curve", 0)
    metrics = evaluate(raw, agent, episodes, seed, progress=False)["agent"]
    return estimate(metrics["loss"] if "loss" in metrics else -metrics["return"])


def _trainer(task: Task, method: str, seed: int, across: bool) -> Trainer:
    if checks.one_of("method", method, METHODS) == "evolution":
        return Evolution(task, seed, across)
    if across:
        raise ValueError("across needs the method evolution; for ppo, draw settings at random")
    from rs_gym.learning.ppo import Ppo

    return Ppo(task, seed)


def _resume(
    out: Path, run: dict[str, Any], trainer: Trainer
) -> tuple[list[dict[str, float]], Weights]:
    """The curve so far and the weights to keep, with the trainer restored to its last point."""
    path = out / "checkpoint.npz"
    if not path.exists():
        if (out / "policy.json").exists():
            raise ValueError(f"{out} already holds a policy; choose another folder")
        return [], {}
    header, state = storage.read_arrays(path, FORMAT, VERSION)
    with storage.reading(path, FORMAT):
        changed = [key for key in run if header["run"][key] != run[key]]
        if not changed:
            trainer.restore(state)
            return list(header["curve"]), {name: state[_KEPT + name] for name in shapes(0)}
    was = ", ".join(f"{key} was {header['run'][key]}" for key in changed)
    raise ValueError(f"{out} holds a run with other settings ({was}); choose another folder")


def train(
    env: Any,
    out: storage.PathLike,
    *,
    steps: int | None = None,
    seed: int = 0,
    method: str = "ppo",
    across: bool = False,
    command: str | None = None,
    progress: bool | None = None,
) -> list[dict[str, float]]:
    """Train the set network on `env`'s task, save it in the folder `out`, and return the curve.

    Called again with the same arguments, it resumes from the last tenth of the run that ended.
    With `across`, it trains on a wide family of problems besides. `command` is recorded.
    """
    task, out = task_of(env), Path(out)
    seed = checks.whole_number("seed", seed, 0, 2**63)
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file, and the policy needs a folder")
    trainer = _trainer(task, method, seed, across)
    steps = checks.whole_number("steps", trainer.default_steps if steps is None else steps, 1)
    made = {"method": method, "across": across, "steps": steps, "seed": seed}
    run = made | {"env": task.id, "settings": recorded_settings(task)}
    curve, kept = _resume(out, run, trainer)
    size = trainer.steps_per_update
    updates = math.ceil(steps / size)
    marks = sorted({updates * k // INTERVALS for k in range(INTERVALS + 1)})
    with progress_bar(
        updates * size, "steps", progress, size * marks[max(len(curve) - 1, 0)]
    ) as bar:
        for k in range(len(curve), len(marks)):
            trainer.run(marks[max(k - 1, 0)], marks[k], updates, lambda: bar.update(size))
            loss = validation_loss(task, Network(task, trainer.weights()))
            if not trainer.keeps_best or all(loss.mean <= point["loss"] for point in curve):
                kept = trainer.weights()
            curve.append(
                {"steps": marks[k] * size, "loss": loss.mean, "half_width": loss.half_width}
            )
            bar.set_description(f"training, loss {loss.mean:.4g}", refresh=False)
            content = {"run": run, "curve": curve}
            state = trainer.state() | {_KEPT + name: value for name, value in kept.items()}
            storage.write_arrays(out / "checkpoint.npz", FORMAT, VERSION, content, state)
    write_policy(out, task, kept, made | {"command": command, "curve": curve})
    return curve
