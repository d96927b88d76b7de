"""rs-gym train. Its steps are public, since users copy train.py, which calls them."""

from __future__ import annotations

import shlex
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import baselines
from rs_gym import checks, storage
from rs_gym.cli import plain_errors
from rs_gym.cli.options import READING, episodes_from, print_results, task_from, tuning_episodes
from rs_gym.cli.parser import Parser, add_training_arguments
from rs_gym.envs.task import Task
from rs_gym.evaluation import evaluate
from rs_gym.evaluation.entrants import Given
from rs_gym.evaluation.precision import MAX_EPISODES
from rs_gym.evaluation.report import figures, style
from rs_gym.experiments.agents import build_all, default_specs
from rs_gym.learning.training import Run, train, validation_loss

if TYPE_CHECKING:
    from rs_gym.learning.ppo import Rollouts

__all__ = [
    "draw_curve",
    "episodes_from",
    "make_parser",
    "parse_arguments",
    "plain_errors",
    "plan_rollouts",
    "print_results",
    "run",
    "start_run",
    "task_from",
    "train_as_asked",
    "usual_baselines",
]


def make_parser(description: str | None = None) -> Parser:
    """A parser with the flags of `rs-gym train`."""
    return add_training_arguments(Parser(description=description))


def parse_arguments(description: str | None = None) -> Namespace:
    """Those flags, from the command line."""
    return make_parser(description).parse_args()


def _folder(task: Task, args: Namespace) -> Path:
    checks.whole_number("episodes", episodes_from(args, task), 1, MAX_EPISODES)  # before the wait
    return Path(args.out or Path("runs", task.id))


def _made(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("method", "across", "steps", "seed")}


def _command(program: list[str], task: Task, args: Namespace, *more: str) -> str:
    words = [*program, "--env", task.id]
    sources = ("data", "simulator", *READING, "minimize")
    for name in (*_made(args), *sources, *more):
        value, flag = getattr(args, name), "--" + name.replace("_", "-")
        if value is not None and value is not False:
            for one in value if isinstance(value, list) else [value]:
                words += [flag] if one is True else [flag, str(one)]
    return shlex.join(words + ["--set", *args.set] * bool(args.set))


def train_as_asked(task: Task, args: Namespace) -> tuple[Path, list[dict[str, float]]]:
    """Train and save a policy; return its folder and its learning curve."""
    out, command = _folder(task, args), _command(["rs-gym", "train"], task, args)
    return out, train(task, out, command=command, progress=True, **_made(args))


def plan_rollouts(
    task: Task, n_envs: int | None = None, n_steps: int | None = None, batch_size: int | None = None
) -> Rollouts:
    """Has `n_envs`, `n_steps`, `batch_size` and `reward_unit` for the task, and `make_envs()`."""
    from rs_gym.learning import ppo  # which loads torch

    return ppo.plan_rollouts(task, n_envs, n_steps, batch_size)


def start_run(model: Any, task: Task, args: Namespace) -> Run:
    """A run of an on-policy model, resumed if its folder has a checkpoint with the same flags.

    Iterating gives the share done before each update. It has `save()`, `agent`, `curve`, `folder`.
    """
    from rs_gym.learning.ppo import Resumable

    usual = vars(make_parser().parse_args([]))
    own = {name: value for name, value in vars(args).items() if name not in usual}
    learner = Resumable(model, task, checks.whole_number("seed", args.seed, 0, 2**63))
    command = _command(["python", Path(sys.argv[0]).name], task, args, *own)
    return Run(learner, task, _folder(task, args), _made(args) | storage.plain(own), command, True)


def usual_baselines(task: Task, args: Namespace) -> dict[str, Given]:
    """The task's baselines by label, tuned where they have something to tune."""
    tuning = tuning_episodes(episodes_from(args, task))
    return build_all(default_specs(task), task, tuning, args.seed)


def draw_curve(
    task: Task, out: Path, curve: list[dict[str, float]], rivals: dict[str, Given]
) -> None:
    """Write learning-curve.png in the folder `out`, with the rivals' losses drawn across."""
    levels = {name: validation_loss(task, agent).mean for name, agent in rivals.items()}
    metric = (
        "expected loss" if task.expects_loss else "loss" if task.knows_loss else "minus the return"
    )
    styles = style.line_styles(["trained policy", *levels])
    with storage.replacing(out / "learning-curve.png") as file:
        file.write(figures.learning_curve(curve, levels, task.id, styles, metric))
    print(f"The policy and its learning curve are in {out}", file=sys.stderr)


def run(args: Namespace) -> int:
    """All of `rs-gym train`; returns the exit status."""
    task = task_from(args)
    out, curve = train_as_asked(task, args)
    rivals = usual_baselines(task, args)
    draw_curve(task, out, curve, rivals)
    agents = {args.method: baselines.make("learned", task, path=out, warn=False), **rivals}
    print_results(evaluate(task, agents, episodes_from(args, task), args.seed, progress=True), args)
    return 0
