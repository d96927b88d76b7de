"""rs-gym train. Its steps are public, since users copy train.py, which calls them."""

import shlex
import sys
from argparse import Namespace
from pathlib import Path

import baselines
from rs_gym import checks, storage
from rs_gym.cli import plain_errors
from rs_gym.cli.options import episodes_from, print_results, task_from
from rs_gym.cli.parser import Parser, add_training_arguments
from rs_gym.envs.task import Task
from rs_gym.evaluation import evaluate
from rs_gym.evaluation.evaluate import MAX_EPISODES
from rs_gym.evaluation.policy import Agent
from rs_gym.evaluation.report import figures, style
from rs_gym.experiments.agents import build_all, default_specs
from rs_gym.learning.training import train, validation_loss

__all__ = [
    "draw_curve",
    "episodes_from",
    "parse_arguments",
    "plain_errors",
    "print_results",
    "task_from",
    "train_as_asked",
    "usual_baselines",
]


def parse_arguments(description: str | None = None) -> Namespace:
    return add_training_arguments(Parser(description=description)).parse_args()


def train_as_asked(task: Task, args: Namespace) -> tuple[Path, list[dict[str, float]]]:
    """Train and save a policy; return its folder and its learning curve."""
    checks.whole_number("episodes", episodes_from(args, task), 1, MAX_EPISODES)
    out = Path(args.out or Path("runs", task.id))
    words = ["rs-gym", "train", "--env", task.id, "--method", args.method, "--seed", str(args.seed)]
    words += ["--across"] * args.across + ["--steps", str(args.steps)] * (args.steps is not None)
    for name in ("data", "simulator", "alternative", "value"):
        words += [f"--{name}", getattr(args, name)] if getattr(args, name) else []
    words += ["--minimize"] * args.minimize + ["--set", *args.set] * bool(args.set)
    options = {name: getattr(args, name) for name in ("steps", "seed", "method", "across")}
    return out, train(task, out, command=shlex.join(words), progress=True, **options)


def usual_baselines(task: Task, args: Namespace) -> dict[str, Agent]:
    """The task's baselines by label, tuned where they have something to tune."""
    tuning = min(max(episodes_from(args, task), 2), 20_000)
    return build_all(default_specs(task), task, tuning, args.seed)


def draw_curve(
    task: Task, out: Path, curve: list[dict[str, float]], rivals: dict[str, Agent]
) -> None:
    levels = {name: validation_loss(task, agent).mean for name, agent in rivals.items()}
    styles = style.line_styles(["trained policy", *levels])
    with storage.replacing(out / "learning-curve.png") as file:
        file.write(figures.learning_curve(curve, levels, task.id, styles))
    print(f"The policy and its learning curve are in {out}", file=sys.stderr)


def run(args: Namespace) -> int:
    task = task_from(args)
    out, curve = train_as_asked(task, args)
    rivals = usual_baselines(task, args)
    draw_curve(task, out, curve, rivals)
    agents = {args.method: baselines.make("learned", task, path=out, warn=False), **rivals}
    print_results(evaluate(task, agents, episodes_from(args, task), args.seed, progress=True), args)
    return 0
