"""A training run: intervals, each ending in a point of the learning curve and a checkpoint."""

import itertools
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from rs_gym import checks, storage
from rs_gym import progress as display
from rs_gym.envs.checksum import problem_checksum
from rs_gym.envs.sources import Simulator
from rs_gym.envs.task import Task
from rs_gym.evaluation import evaluate
from rs_gym.evaluation.results import recorded_settings, versions
from rs_gym.evaluation.statistics import Estimate, estimate
from rs_gym.learning.network import Guide, Network, Weights
from rs_gym.learning.saved import users_behaviour, write_policy
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, seed_apart

FORMAT, VERSION = "rs-gym checkpoint", 3
_CHECKPOINT = "checkpoint.npz"
INTERVALS = 10
_KEPT = "kept/"  # in a checkpoint, the prefix of the set network's weights
# What to say where these parts of a checkpoint differ, since they are too long to quote.
_UNQUOTED = {
    "simulator": "it had another simulator, or one that gave other samples",
    "data": "its data were other numbers",
    "checksum": "its data were other numbers",
    "others": "it was across other problems",
    "rules": "it had another start",
    "behaviour": "the code of its task, its belief or its start acted otherwise",
}
_PROBED = 20  # alternatives of a simulator, at most
_FEWEST_EPISODES, _VALIDATION_EPISODES = 100, 4000  # least and most, for a point of the curve
_VALIDATION_WORK = 2_000_000  # alternatives times steps for such a point, where a step is cheap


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


def validation_loss(task: Task, agent: Any, effort: int = 1) -> Estimate:
    """Return the agent's loss as tables show it, on episodes that are kept for validation.

    Where the truth is not known, the loss is minus the return.

    `effort` multiplies the number of episodes.
    """
    is_cheap = task.values.effort == 1 and not task.problem.source.is_real
    per_step = 1 if is_cheap else max(10, task.values.effort // 10)
    affordable = _VALIDATION_WORK // (task.m * task.budget * per_step)
    episodes = effort * min(max(affordable, _FEWEST_EPISODES), _VALIDATION_EPISODES)
    raw = task.with_settings(reward="raw")
    seed = seed_apart("curve", 0)
    results = evaluate(raw, agent, episodes, seed, progress=False)
    metrics = results["agent"]
    return estimate(metrics[results.metric] if results.metric else -metrics["return"])


def _changes(then: dict[str, Any], now: dict[str, Any], names: Iterable[str]) -> Iterator[str]:
    """Yield a phrase for each of `names` under which two descriptions of a run differ."""
    for name in names:
        was = then.get(name)
        if name in ("settings", "hyperparameters"):
            yield from _changes(then[name], now[name], then[name] | now[name])
        elif was != now.get(name):
            yield _UNQUOTED.get(name, f"{name} was {was}")


def _probe(task: Task) -> list[str] | None:
    """Return a few samples of the task's simulator, which change with whatever that reads.

    It is None if there is no simulator, or if its samples do not repeat.
    """
    source = task.problem.source
    if not isinstance(source, Simulator):
        return None
    keys = episode_keys(0, 0, 1)
    _, hidden, drawn = task.problem.start(keys, None)
    truth = task.problem.draw_world(keys, drawn, hidden)[0, : task.m]
    some = np.unique(np.linspace(0, task.m - 1, _PROBED).astype(int)).tolist()
    first, again = ([f"{source.run(i, i, truth):.7g}" for i in some] for _ in range(2))
    return first if first == again else None


def stored_run(folder: storage.PathLike) -> dict[str, Any] | None:
    """Return the description of the run whose checkpoint is in `folder`, if there is one."""
    path = Path(folder, _CHECKPOINT)
    if not path.is_file():
        return None
    header, _ = storage.read_arrays(path, FORMAT, VERSION)
    with storage.reading(path, FORMAT):
        return dict(header["run"])


class Run:
    """A run paces a learner's updates, records its curve, and keeps a checkpoint in `folder`.

    Iterating yields the share done before each update that is still to make; the caller then makes
    that update.

    `made` says how it is trained, and must match any checkpoint in the folder, or ValueError is
    raised. Its "steps" may be None, for that checkpoint's or else the learner's default.
    `others` are any further problems that the learner trains on.
    """

    def __init__(
        self,
        learner: Learner,
        task: Task,
        folder: storage.PathLike,
        made: dict[str, Any],
        command: str | None,
        progress: bool | None,
        others: Sequence[Task] = (),
    ) -> None:
        self.learner = learner
        self.task = task
        self.folder = Path(folder)
        self.made = dict(made)
        self.others = others
        self.command = command
        self.progress = progress
        self.curve: list[dict[str, float]] = []
        self._weights: Weights = {}
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"{folder} is a file, and the policy needs a folder")
        self._checkpoint = self.folder / _CHECKPOINT
        self._about: dict[str, Any] = {"env": task.id, "settings": recorded_settings(task)}
        samples = _probe(task)
        if samples:
            self._about["simulator"] = samples
        self._about["checksum"] = problem_checksum(task)  # settings do not hold all of a table
        self._about["others"] = [problem_checksum(own) for own in others]
        self._about["rules"] = storage.plain(getattr(learner.guide, "named", []))
        self._about["behaviour"] = users_behaviour(task, learner.guide)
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
            then = {"rules": []} | header["run"]
            if self.made["steps"] is None:
                self.made["steps"] = then["steps"]
            now = self.made | self._about
            if "versions" not in header and "hyperparameters" in now:  # from before rs-gym 0.4
                from rs_gym.learning.stored.checkpoints import hyperparameters

                then["hyperparameters"] = hyperparameters(then, now["hyperparameters"])
            # The problem comes first, since another one brings other defaults with it.
            names = [name for name in ("env", "settings", "rules", *now) if name in then]
            change = next(_changes(then, now, names), None)
            if not change:
                self.learner.restore(state)
                self.curve = list(header["curve"])
                self._weights = {name: state[_KEPT + name] for name in self.learner.weights()}
                return
        raise ValueError(
            f"{self.folder} holds a run with other settings ({change}); choose another folder"
        )

    @property
    def agent(self) -> Any:
        """Return the policy at the last checkpoint; for another network, the model as it is now."""
        if self._weights:
            return Network(self.task, self._weights, guide=self.learner.guide)
        return self.learner.model

    def __iter__(self) -> Iterator[float]:
        if not self.curve:
            self._record(0)
        size = self.learner.steps_per_update
        updates = math.ceil(self.made["steps"] / size)
        done = math.ceil(self.curve[-1]["steps"] / size)  # an earlier release's size may differ
        marks = sorted({max(updates * k // INTERVALS, done) for k in range(INTERVALS + 1)})
        with display.progress(
            "training", updates * size, "steps", self.progress, done * size
        ) as bar:
            for first, end in itertools.pairwise(marks):
                bar.set_description_str(f"training, loss {self.curve[-1]['loss']:.4g}", False)
                self.learner.begin(first)
                for update in range(first, end):
                    yield update / updates
                    bar.update(size)
                self._record(end * size)

    def _record(self, steps: int) -> None:
        """Add a point to the learning curve, and write the checkpoint."""
        self._weights = self.learner.weights()
        loss = validation_loss(self.task, self.agent)
        self.curve.append({"steps": steps, "loss": loss.mean, "half_width": loss.half_width})
        content = {"run": self.made | self._about, "curve": self.curve, "versions": versions()}
        state = self.learner.state() | {_KEPT + name: w for name, w in self._weights.items()}
        storage.write_arrays(self._checkpoint, FORMAT, VERSION, content, state)

    def keep(self, weights: Weights, why: dict[str, Any]) -> None:
        """Have these weights saved in the place of the last ones, and `why` with them."""
        self._weights, self.made = weights, self.made | why

    def save(self) -> None:
        """Save the policy: the set network as weights and JSON, and any other as model.zip."""
        if self._weights:
            made = self.made | {"command": self.command, "curve": self.curve}
            write_policy(
                self.folder, [self.task, *self.others], self._weights, made, self.learner.guide
            )
        else:
            # From a saved seed, `evaluate` would suspect that the model has seen its episodes.
            # On our own batched environment it never has.
            model = self.learner.model
            with storage.replacing(self.folder / "model.zip") as file:
                model.save(file, exclude=["seed"] if hasattr(model.env, "play_seed") else [])
