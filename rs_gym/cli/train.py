"""rs-gym train. Its steps are public, since users copy train.py, which calls them."""

from __future__ import annotations

import shlex
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import baselines
from baselines.learned import rule_from
from rs_gym import checks, storage
from rs_gym.cli import options, plain_errors
from rs_gym.cli.options import episodes_from, note, task_from, tuning_episodes
from rs_gym.cli.parser import Parser, add_training_arguments
from rs_gym.envs.checksum import problem_checksum
from rs_gym.envs.registry import task_type
from rs_gym.envs.task import Task
from rs_gym.evaluation import Results, evaluate
from rs_gym.evaluation.entrants import Given
from rs_gym.evaluation.precision import MAX_EPISODES
from rs_gym.evaluation.report import figures, style
from rs_gym.experiments.agents import build_all, default_specs
from rs_gym.experiments.specs import methods_of
from rs_gym.experiments.suite import SUITES, as_problem, read_problems, suite_problems
from rs_gym.experiments.training import guide_for_ppo, train
from rs_gym.learning.recipes import Recipe, default_recipe, recorded, with_flags
from rs_gym.learning.training import Run, validation_loss

if TYPE_CHECKING:
    from rs_gym.learning.ppo import Plan

__all__ = [
    "draw_curve",
    "episodes_from",
    "make_parser",
    "plain_errors",
    "plan_training",
    "print_results",
    "run",
    "start_run",
    "task_from",
    "train_as_asked",
    "usual_baselines",
]


def make_parser(description: str | None = None) -> Parser:
    """Return a parser with the flags of `rs-gym train`."""
    return add_training_arguments(Parser(description=description))


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)  # which keeps the output of --json valid


def _out(env_id: str, args: Namespace) -> Path:
    return Path(args.out or Path("runs", env_id))


def _folder(task: Task, args: Namespace) -> Path:
    checks.whole_number("episodes", episodes_from(args, task), 1, MAX_EPISODES)  # before the wait
    return _out(task.id, args)


def _training_flags(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("method", "steps", "seed")}


def _across(task: Task, named: str | None) -> list[Task]:
    """Return a suite's other problems of the same task, or all those in a file."""
    if named is None:
        return []
    if named not in SUITES:
        return [as_problem(own).task() for own in read_problems(named)]
    found = [own.task() for own in suite_problems(named) if own.env == task.id]
    if not found:
        raise ValueError(f"the suite {named} has no problem of {task.id}")
    return [own for own in found if problem_checksum(own) != problem_checksum(task)]


def _command(args: Namespace) -> str:
    """Return the command as it was typed, to be recorded with the policy."""
    script = ["python", Path(sys.argv[0]).name, *sys.argv[1:]]
    return shlex.join(getattr(args, "typed", script))


def train_as_asked(task: Task, args: Namespace) -> tuple[Path, list[dict[str, float]]]:
    """Train and save the set network; return its folder and its learning curve."""
    observation = task.observer.name
    if observation != "belief":
        note(
            f"this trains the set network, which reads the belief, not observation={observation}; "
            "train.py, with the method ppo, trains a network on that"
        )
    out = _folder(task, args)
    flags: Any = _training_flags(args) | {"start": args.start, "across": _across(task, args.across)}
    return out, train(task, out, command=_command(args), progress=True, **flags)


def _own_flags(args: Namespace) -> dict[str, Any]:
    """Return the flags that a script has added to those of `rs-gym train`."""
    usual = [*vars(make_parser().parse_args([])), "reading"]  # which `task_from` adds
    return {name: value for name, value in vars(args).items() if name not in usual}


def plan_training(task: Task, args: Namespace) -> Plan:
    """Return a plan of PPO's defaults for the task and its observation, as the flags amend them.

    The plan has the hyperparameters as `recipe`, the sizes `n_envs`, `n_steps` and `batch_size`,
    and `reward_unit`, `make_envs()`, `network()` and `tune_stopping(model)`.
    """
    from rs_gym.learning.ppo import make_plan  # which loads torch

    guide = guide_for_ppo(task, _folder(task, args), args.start, args.seed)
    if guide:
        note(f"the policy starts from {guide.named[0]}; with --start none it has no preferences")
    recipe = with_flags(default_recipe(task, bool(guide)), _own_flags(args))
    if task.observer.name == "history" and recipe.network != "lstm":
        _warn(
            "observation=history needs a network with memory, and so the package sb3-contrib, "
            "which is missing: pip install sb3-contrib. This run trains a network with no memory, "
            "which will do badly."
        )
    return make_plan(task, recipe, guide)


def start_run(model: Any, task: Task, args: Namespace, recipe: Recipe | None = None) -> Run:
    """Return a training run of an on-policy model, resumed from its folder where possible.

    It resumes from a checkpoint with the same settings. Those are the flags, and the `recipe` of a
    plan from `plan_training`, if the model follows one. Iterating over the run gives the share done
    before each update. It has `save()`, `agent`, `curve` and `folder`.
    """
    from rs_gym.learning.ppo import Resumable

    own = _own_flags(args)
    seed = checks.whole_number("seed", args.seed, 0, 2**63)
    learner = Resumable(model, seed, (recipe or default_recipe(task)).steps)
    hyperparameters = recorded(recipe) if recipe else {}
    others = {name: value for name, value in own.items() if name not in hyperparameters}
    made = _training_flags(args) | storage.plain(others) | {"hyperparameters": hyperparameters}
    return Run(learner, task, _folder(task, args), made, _command(args), progress=True)


def usual_baselines(task: Task, args: Namespace) -> dict[str, Given]:
    """Return the task's usual baselines, `equal` and any start of PPO's, by label and tuned."""
    tuning = tuning_episodes(episodes_from(args, task))
    start = [args.start] if args.method == "ppo" and args.start not in (None, "none") else []
    return build_all(methods_of([*default_specs(task), "equal", *start]), task, tuning, args.seed)


def _remedies(results: Results, args: Namespace) -> str:
    """Return a sentence on what to try after a bad run, with the most promising remedy first."""
    remedies = ["more --steps", "another --seed"]
    if (_out(results.about["env"], args) / "model.zip").exists():
        remedies.insert(0, "the set network (--set observation=belief)")
    elif args.method == "ppo" and results.metric:
        remedies.insert(0, "--method evolution, which starts from an analytic rule")
    return f"With another --out, try {'; or '.join(remedies)}."


def print_results(results: Results, args: Namespace) -> None:
    """Print the table, or with --json its JSON, and warn if the policy did worse than `equal`.

    The policy is the agent named after the method, or else the first one.
    """
    options.print_results(results, args)
    if "equal" not in results:
        return
    policy = args.method if args.method in results else next(iter(results))
    if results.metric:
        gap = results.difference(policy, "equal", results.metric)
        measure = "loss is higher"
    elif task_type(results.about["env"]).online:
        gap = results.difference("equal", policy, "return")
        measure = "return is lower"
    else:  # the return is a posterior mean, which noisy estimates inflate
        _warn(
            "the simulator's truth is not known, so neither this table nor the learning curve says "
            "whether the policy is any good: give --set truth=[...], or its results as --data"
        )
        return
    if gap.mean > 0:
        doubt = "" if gap.significant else ", which may be chance"
        sys.stdout.flush()  # so that the warning follows the table in a log of both
        _warn(
            f"the trained policy is worse than equal, which measures each alternative in turn: "
            f"its {measure} by {gap}{doubt}. {_remedies(results, args)}"
        )


def draw_curve(
    task: Task, out: Path, curve: list[dict[str, float]], rivals: dict[str, Given]
) -> None:
    """Write learning-curve.png in the folder `out`, with the rivals' losses drawn across."""
    levels = {name: validation_loss(task, agent).mean for name, agent in rivals.items()}
    metric = "expected loss" if task.expects_loss else "loss"
    if not task.knows_loss:
        metric = "minus the return" + ("" if task.online else ", which ranks nothing,")
    styles = style.line_styles(["trained policy", *levels])
    with storage.replacing(out / "learning-curve.png") as file:
        file.write(figures.learning_curve(curve, levels, task.id, styles, metric))
    print(f"The policy and its learning curve are in {out}", file=sys.stderr)


def run(args: Namespace) -> int:
    """Train a policy, draw its learning curve, compare it with the baselines, and return 0."""
    task = task_from(args)
    flags = {name for name, value in _own_flags(args).items() if value is not None}
    for name in sorted(flags & set(Recipe._fields)):
        _warn(f"--{name.replace('_', '-')} is for PPO, and this run does not use it")
    out, curve = train_as_asked(task, args)
    policy: Any = baselines.make("learned", task, path=out, warn=False)
    rivals = usual_baselines(task, args)
    if held_out := policy.description["made"].get("held_out"):
        start, gap = policy.description["rules"][0], held_out["gap"]
        found = f"its loss was {-gap:.1%} ± {held_out['half_width']:.1%} lower"
        found += ", on average over the problems; the table is of the first" * bool(args.across)
        found = found if gap else "nothing was better, so it is that rule"
        note(f"the policy started from {start}. On held-out episodes {found}")
        if not rivals.keys() & {str(start), f"{start} (tuned)"}:
            rivals[f"{start} (the start)"] = rule_from(start, task)
    draw_curve(task, out, curve, rivals)
    agents = {args.method: policy, **rivals}
    print_results(evaluate(task, agents, episodes_from(args, task), args.seed, progress=True), args)
    return 0
