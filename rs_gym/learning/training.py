"""A training run: intervals, each ending in a point of the learning curve and a checkpoint."""

import math
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import gymnasium
import numpy as np

from rs_gym import checks, storage
from rs_gym import progress as display
from rs_gym.envs.checksum import problem_checksum
from rs_gym.envs.sources import run_simulator
from rs_gym.envs.task import Task
from rs_gym.evaluation import evaluate
from rs_gym.evaluation.entrants import Given
from rs_gym.evaluation.layers import one_task
from rs_gym.evaluation.policy import Agent
from rs_gym.evaluation.results import recorded_settings
from rs_gym.evaluation.statistics import Estimate, estimate
from rs_gym.learning.evolution import Evolution
from rs_gym.learning.guides import Guide
from rs_gym.learning.network import Network, Weights
from rs_gym.learning.recipes import Recipe, default_recipe, earlier_recipe, recorded, with_flags
from rs_gym.learning.saved import write_policy
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import seed_apart

FORMAT, VERSION = "rs-gym checkpoint", 2
METHODS = ("ppo", "evolution")
INTERVALS = 10
_CHECKPOINT = "checkpoint.npz"
_KEPT = "kept/"  # in a checkpoint, the prefix of the set network's weights
# Parts of a checkpoint that no message quotes whole.
_UNREADABLE = ("hyperparameters", "checksum", "settings", "simulator")
_PROBED = 20  # alternatives of a simulator, at most
_VALIDATION_EPISODES = 4000  # at most


class Learner(Protocol):
    """A learner offers what a `Run` needs to evaluate it, checkpoint it and resume it."""

    default_steps: int
    steps_per_update: int
    guide: Guide | None  # of the set network
    model: Any  # a Stable-Baselines3 model, which is the agent if there are no `weights`

    def begin(self, update: int) -> None:
        """Seed what follows from the update's number, so that a resumed run repeats a whole one."""

    def weights(self) -> Weights:
        """Return the set network's weights, or an empty dict for any other network."""

    def state(self) -> dict[str, Array]:
        """Return all that `restore` needs to go on from here."""

    def restore(self, state: dict[str, Array]) -> None:
        """Go back to the point at which `state` was taken."""


class Trainer(Learner, Protocol):
    """A trainer is a learner that makes its own updates, as `train` needs."""

    def update(self, progress: float) -> None:
        """Improve the policy once; `progress` runs from 0 towards 1."""


def validation_loss(task: Task, agent: Given, effort: int = 1) -> Estimate:
    """Return the agent's loss as tables show it, on episodes that are kept for validation.

    Where the truth is not known, the loss is minus the return.

    `effort` multiplies the number of episodes.
    """
    per_step = 1 if task.values.effort == 1 and not task.problem.source.is_real else 10
    per_step = max(per_step, task.values.effort // 10)
    episodes = effort * min(
        max(2_000_000 // (task.m * task.budget * per_step), 100), _VALIDATION_EPISODES
    )
    raw, seed = task.with_settings(reward="raw"), seed_apart("curve", 0)
    results = evaluate(raw, agent, episodes, seed, progress=False)
    metrics = results["agent"]
    return estimate(metrics[results.metric] if results.metric else -metrics["return"])


def recipe_in(folder: storage.PathLike, task: Task, flags: dict[str, Any]) -> Recipe:
    """Return PPO's hyperparameters for a run in `folder`: the defaults, with any `flags` applied.

    A run that was begun with the earlier defaults keeps them to its end.
    """
    recipe, checkpoint = with_flags(default_recipe(task), flags), Path(folder, _CHECKPOINT)
    if not checkpoint.exists():
        return recipe
    header, _ = storage.read_arrays(checkpoint, FORMAT, VERSION)
    with storage.reading(checkpoint, FORMAT):
        begun = dict(header["run"])
    as_earlier = with_flags(earlier_recipe(task), flags)
    if begun.get("method") != "ppo" or "hyperparameters" in begun:
        # `Run` refuses the folder if anything differs.
        kept = recipe.network == "set" and begun.get("hyperparameters") == recorded(as_earlier)
        return as_earlier if kept else recipe
    # The releases that recorded no hyperparameters recorded the flags that changed them.
    if recipe.network != "set":
        raise _other_run(folder, ["it was begun with an earlier release's network"])
    if changes := _changes(recorded(with_flags(earlier_recipe(task), begun)), recorded(as_earlier)):
        raise _other_run(folder, changes)
    return as_earlier


def _changes(earlier: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [
        f"{name} was {earlier[name]}" for name in now if earlier.get(name, now[name]) != now[name]
    ]


def _other_run(folder: storage.PathLike, changes: list[str]) -> ValueError:
    return ValueError(
        f"{folder} holds a run with other settings ({', '.join(changes)}); choose another folder"
    )


def _probe(task: Task) -> list[str] | None:
    """Return a few samples of the task's simulator, which change with whatever that reads.

    It is None if there is no simulator, or if its samples do not repeat.
    """
    if not (simulate := task.given.get("simulator")):
        return None
    some = np.unique(np.linspace(0, task.m - 1, _PROBED).astype(int)).tolist()
    first, again = ([f"{run_simulator(simulate, i, i):.7g}" for i in some] for _ in range(2))
    return first if first == again else None


def _warn_of_wrappers(env: Any) -> None:
    """Warn if `env` has a wrapper that `gymnasium.make` did not add, since training ignores it."""
    while isinstance(env, gymnasium.Wrapper | gymnasium.vector.VectorWrapper):
        if not isinstance(
            env, gymnasium.wrappers.OrderEnforcing | gymnasium.wrappers.PassiveEnvChecker
        ):
            name = type(env).__name__
            warnings.warn(f"train plays the task itself, without the wrapper {name}", stacklevel=3)
        env = env.env


class Run:
    """A run paces a learner's updates, records its curve, and keeps a checkpoint in `folder`.

    Iterating yields the share done before each update that is still to make; the caller then makes
    that update.

    `made` says how it is trained, and must match any checkpoint in the folder, or ValueError is
    raised. Its "steps" may be None, for that checkpoint's or else the learner's default.
    """

    def __init__(
        self,
        learner: Learner,
        task: Task,
        folder: storage.PathLike,
        made: dict[str, Any],
        command: str | None,
        progress: bool | None,
    ) -> None:
        self.learner, self.task, self.folder = learner, task, Path(folder)
        self.command, self.progress = command, progress
        self.curve: list[dict[str, float]] = []
        self._weights: Weights = {}
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"{folder} is a file, and the policy needs a folder")
        self.made, self._checkpoint = dict(made), self.folder / _CHECKPOINT
        self._about: dict[str, Any] = {"env": task.id, "settings": recorded_settings(task)}
        self._about["checksum"] = problem_checksum(task)  # settings do not hold all of a table
        if samples := _probe(task):
            self._about["simulator"] = samples
        if self._checkpoint.exists():
            self._resume()
            if progress:
                steps = self.curve[-1]["steps"]
                print(f"note: {folder} has {steps:,} steps of this run already", file=sys.stderr)
        elif any((self.folder / name).exists() for name in ("policy.json", "model.zip")):
            raise ValueError(f"{folder} already holds a policy; choose another folder")
        steps = learner.default_steps if self.made["steps"] is None else self.made["steps"]
        self.made["steps"] = checks.whole_number("steps", steps, 1)

    def _resume(self) -> None:
        """Restore the folder's checkpoint, or raise ValueError if its run had other settings."""
        header, state = storage.read_arrays(self._checkpoint, FORMAT, VERSION)
        with storage.reading(self._checkpoint, FORMAT):
            earlier = header["run"]
            if self.made["steps"] is None:
                self.made["steps"] = earlier["steps"]
            changed = [k for k, v in (self.made | self._about).items() if earlier.get(k, v) != v]
            if not changed:
                self.learner.restore(state)
                self.curve = list(header["curve"])
                self._weights = {name: state[_KEPT + name] for name in self.learner.weights()}
                return
        was = [f"{key} was {earlier[key]}" for key in changed if key not in _UNREADABLE]
        then, now = earlier.get("settings", {}), self._about["settings"]
        was += [
            f"{name} was {then.get(name)}"
            for name in then | now
            if "settings" in changed and name != "data" and then.get(name) != now.get(name)
        ]
        if not was and "simulator" in changed:
            was = ["its simulator gave other samples"]
        elif not was and {"checksum", "settings"} & set(changed):
            was = ["its data were other numbers"]
        elif not was:
            recipes = earlier["hyperparameters"], self.made["hyperparameters"]
            was = _changes(*recipes) if all(recipes) else ["it was begun by another script"]
        raise _other_run(self.folder, was)

    @property
    def agent(self) -> Agent:
        """Return the policy at the last checkpoint; for another network, the model as it is now."""
        return (
            Network(self.task, self._weights, guide=self.learner.guide)
            if self._weights
            else self.learner.model
        )

    def __iter__(self) -> Iterator[float]:
        size = self.learner.steps_per_update
        updates = math.ceil(self.made["steps"] / size)
        marks = sorted({updates * k // INTERVALS for k in range(INTERVALS + 1)})
        done = size * marks[max(len(self.curve) - 1, 0)]
        with display.progress("training", updates * size, "steps", self.progress, done) as bar:
            for k in range(len(self.curve), len(marks)):
                self.learner.begin(first := marks[max(k - 1, 0)])
                for update in range(first, marks[k]):
                    yield update / updates
                    bar.update(size)
                self._record(marks[k] * size)
                bar.set_description_str(f"training, loss {self.curve[-1]['loss']:.4g}", False)

    def _record(self, steps: int) -> None:
        """Add a point to the learning curve, and write the checkpoint."""
        self._weights = self.learner.weights()
        loss = validation_loss(self.task, self.agent)
        self.curve.append({"steps": steps, "loss": loss.mean, "half_width": loss.half_width})
        content = {"run": self.made | self._about, "curve": self.curve}
        state = self.learner.state() | {_KEPT + name: w for name, w in self._weights.items()}
        storage.write_arrays(self._checkpoint, FORMAT, VERSION, content, state)

    def save(self) -> None:
        """Save the policy: the set network as weights and JSON, and any other as model.zip."""
        if self._weights:
            made = self.made | {"command": self.command, "curve": self.curve}
            write_policy(self.folder, self.task, self._weights, made, self.learner.guide)
        else:
            # From a saved seed, `evaluate` would suspect that the model has seen its episodes.
            # On our own batched environment it never has.
            model = self.learner.model
            with storage.replacing(self.folder / "model.zip") as file:
                model.save(file, exclude=["seed"] if hasattr(model.env, "play_seed") else [])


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
    The set network reads the belief, whatever the environment's `observation` is.
    """
    task, seed = one_task(env), checks.whole_number("seed", seed, 0, 2**63)
    _warn_of_wrappers(env)
    made: dict[str, Any] = {"method": method, "across": across, "steps": steps, "seed": seed}
    trainer: Trainer
    if checks.one_of("method", method, METHODS) == "evolution":
        trainer = Evolution(task, seed, across)
    elif across:
        raise ValueError("across needs the method evolution; for ppo, draw settings at random")
    else:
        from rs_gym.learning.ppo import Ppo

        on_belief = task.with_settings(observation=None)
        recipe = recipe_in(out, on_belief, {})
        trainer, made["hyperparameters"] = Ppo(on_belief, seed, recipe), recorded(recipe)
    run = Run(trainer, task, out, made, command, progress)
    for share in run:
        trainer.update(share)
    run.save()
    return run.curve
