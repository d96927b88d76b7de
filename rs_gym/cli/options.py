"""From parsed arguments to a task, a table, and printed output."""

import shlex
import sys
from argparse import Namespace
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.pooling import FEWEST_POOLED
from rs_gym.envs.registry import make_task
from rs_gym.envs.task import Task, refuse_lopsided_prior
from rs_gym.evaluation import Results
from rs_gym.experiments.agents import parse_value
from rs_gym.experiments.imports import Named, import_first, import_object
from rs_gym.information.registry import BELIEFS
from rs_gym.storage import to_json
from rs_gym.tables.layout import Ambiguous
from rs_gym.tables.table import Measurements, lower_is_usually_better, read_table

READING = (
    *("alternative", "value", "wide", "by_row", "trials", "sd", "ignore"),
    *("sheet", "encoding", "decimal"),
)
JSON_VERSION = 1
_UNSET = (None, False)


def note(text: str) -> None:
    """Print a note on standard error, which keeps the output of --json valid."""
    print(f"note: {text}", file=sys.stderr)


def table_from(path: str, args: Namespace, **more: Any) -> Measurements:
    """Read the table at `path` as the flags say, passing `more` on to `read_table`.

    If it can be read in several ways, this raises Ambiguous with a whole command for each.
    """
    try:
        table = read_table(path, **{name: getattr(args, name) for name in READING}, **more)
    except Ambiguous as doubt:
        typed = _without_layout(getattr(args, "typed", []))
        raise Ambiguous(doubt.cause, [f"{typed} {way}".strip() for way in doubt.ways]) from None
    if lower_is_usually_better(table) and not args.minimize:
        table.notes.append("higher is taken as better; if lower is, add --minimize")
    return table


def _without_layout(typed: list[str]) -> str:
    """Return the command as typed, without the flags that each suggested reading sets anew."""
    kept, words = [], iter(typed)
    for word in words:
        flag, equals, _ = word.partition("=")
        if flag not in ("--alternative", "--value", "--trials", "--sd"):
            kept.append(word)
        elif not equals:
            next(words)
    return shlex.join(kept)


def _better_setting(table: Measurements, settings: dict[str, Any]) -> str | None:
    if table.blocks or settings.keys() & {"belief", "prior_mean", "prior_var", "prior_cov"}:
        return None
    if all(np.isin(values, (0, 1)).all() for values in table.values()):
        return "these results are yes/no, which --set belief=beta models exactly"
    if len(table) >= FEWEST_POOLED:
        return "--set belief=pooled lets these alternatives inform each other, as a study does"
    return None


def _settings(pairs: list[str]) -> dict[str, Any]:
    settings = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, not {pair!r}")
        settings[name.strip()] = parse_value(text.strip())
    return settings


def task_from(args: Namespace) -> Task:
    """Return the task that the flags describe. It can be passed wherever an environment can."""
    import_first(getattr(args, "imports", ()))  # a script such as train.py has no `main` of ours
    settings = _settings(args.set)
    if args.minimize and settings.keys() & {
        "prior_mean",
        "prior_successes",
        "prior_failures",
        "truth",
    }:
        raise ValueError(
            "with --minimize, results are reversed: reverse them yourself to set a prior"
        )
    if args.simulator:
        find = Named if getattr(args, "scheduler", None) else import_object  # workers import it
        settings["simulator"] = find(args.simulator)
    if args.data:
        if args.block is not None and settings.setdefault("paired", True) is not True:
            raise ValueError("--block means paired=True: leave out one or the other")
        table = table_from(args.data, args, block=args.block or settings.get("paired") is True)
        args.reading = table.reading
        for text in filter(None, [*table.notes, _better_setting(table, settings)]):
            note(text)
        belief = BELIEFS[checks.one_of("belief", settings.get("belief", "normal"), BELIEFS)]
        turn = belief.belief_type.reverse if args.minimize else np.asarray
        table.update({name: turn(values) for name, values in table.items()})
        settings["data"] = table
        # The defaults would leave a long table nothing after its three first samples of each.
        settings.setdefault("budget", max(5 * len(table), make_task(args.env).budget))
    elif given := [n for n in (*READING, "minimize", "block") if getattr(args, n) not in _UNSET]:
        raise ValueError(f"--{given[0].replace('_', '-')} needs --data")
    task = make_task(args.env, **settings)
    if args.minimize:
        refuse_lopsided_prior(task)
    return task


def episodes_from(args: Namespace, task: Task) -> int:
    """Return --episodes, or else as many as the usual baselines play in some twenty seconds."""
    if args.episodes is not None:
        return int(args.episodes)
    work = task.m * task.budget * task.values.effort * (1 if task.objective == "value" else 10)
    work *= 100 if task.problem.source.runs_users_code else 1
    return int(min(max(float(f"{5e7 / work:.1g}"), 100), 100_000))


def tuning_episodes(episodes: int) -> int:
    """Return how many episodes to tune on: as many as are evaluated, from 2 to 20,000."""
    return min(max(episodes, 2), 20_000)


def print_json(content: dict[str, Any]) -> None:
    """Print `content` as JSON, with the version of the format."""
    print(to_json({"format_version": JSON_VERSION} | content))


def print_results(results: Results, args: Namespace) -> None:
    """Print the results as a table, or with --json as JSON."""
    if args.json:
        reading = {"reading": args.reading} if hasattr(args, "reading") else {}
        found = {"best": results.best, "metric": results.metric, "agents": results.summary()}
        print_json(results.about | found | reading)
    else:
        print(results)
