"""From parsed arguments to a task, a table, and printed output."""

import shlex
import sys
import warnings
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np

from rs_gym import checks
from rs_gym.envs.data import PairedTable, Table
from rs_gym.envs.registry import make_task
from rs_gym.envs.task import Task, refuse_lopsided_prior
from rs_gym.evaluation import Results
from rs_gym.experiments.imports import Named, import_first, import_object
from rs_gym.experiments.specs import parse_value
from rs_gym.experiments.tuning import AMPLE_TUNING
from rs_gym.fitted.pooling import FEWEST_POOLED
from rs_gym.information.registry import BELIEFS
from rs_gym.storage import to_json
from rs_gym.tables.request import BY_ROW, LAYOUT_FLAGS, WIDE, Aim, Ambiguous
from rs_gym.tables.summaries import Counted
from rs_gym.tables.table import Measurements, measurements, reading_of

if TYPE_CHECKING:  # it loads pandas, which only a table needs
    from rs_gym.tables.reading import Reading

READING = (
    *(*LAYOUT_FLAGS, "wide", "by_row", "ignore", "where", "assume"),
    *("sheet", "encoding", "decimal", "delimiter"),
)
MOST_LISTED = 100_000  # results that a table's counts stand for; more stay as counts
JSON_VERSION = 1
_UNSET = (None, False)


def note(text: str) -> None:
    """Print a note on standard error, which keeps the output of --json valid."""
    print(f"note: {text}", file=sys.stderr)


def reading_from(path: str, args: Namespace, aim: Aim, block: Any, group: Any = None) -> "Reading":
    """Read the table at `path` as the flags say, with these blocks and groups.

    If it can be read in several ways, this raises Ambiguous with a whole command for each.
    """
    options = {name: getattr(args, name) for name in READING} | {"block": block, "group": group}
    try:
        return reading_of(path, aim, args.maximize - args.minimize, **options)
    except Ambiguous as doubt:
        typed = _without_layout(getattr(args, "typed", []))
        raise Ambiguous(doubt.cause, [f"{typed} {way}".strip() for way in doubt.ways]) from None


def _without_layout(typed: list[str]) -> str:
    """Return the command as typed, without the flags that each suggested reading sets anew."""
    kept, words = [], iter(typed)
    for word in words:
        flag, equals, _ = word.partition("=")
        if flag in [f"--{name}" for name in LAYOUT_FLAGS]:
            if not equals:
                next(words)
        elif flag not in ("--wide", "--by-row"):
            kept.append(word)
    return shlex.join(kept)


def measure_of(reading: "Reading") -> str:
    """Return words for what is ranked, such as "mean 'latency' in ms"."""
    request, found, name = reading.request, reading.found, repr(reading.values[0].name)
    if request.is_tally:
        return "mean heading, by its counts"
    if found.is_yes_no:
        return f"rate of {name} per {request.trials[0].name!r}"
    what = {WIDE: "of its column", BY_ROW: "of its row"}.get(request.kind, name)
    return f"mean {what}" + f" in {found.unit}" * (found.unit not in ("", "%"))


def _as_data(reading: "Reading") -> None:
    """Raise ValueError if an environment could not take a reading's results."""
    source = PairedTable if reading.all_blocks else Table
    with warnings.catch_warnings(action="ignore"):
        source(measurements(reading, MOST_LISTED))


def _better_setting(table: Measurements, settings: dict[str, Any]) -> str | None:
    if table.blocks or settings.keys() & {"belief", "prior_mean", "prior_var", "prior_cov"}:
        return None
    if all(np.isin(getattr(own, "values", own), (0, 1)).all() for own in table.values()):
        return "these results are yes/no, which --set belief=beta models exactly"
    if len(table) >= FEWEST_POOLED:
        return "--set belief=pooled lets these alternatives inform each other, as a study does"
    return None


def settings_from(pairs: list[str]) -> dict[str, Any]:
    """Return the settings that are written as NAME=VALUE."""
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
    settings = settings_from(args.set)
    if args.minimize and settings.keys() & {
        "prior_mean",
        "prior_successes",
        "prior_failures",
        "truth",
    }:
        raise ValueError(
            "with --minimize, results are reversed: reverse them yourself to set a prior"
        )
    if isinstance(settings.get("truth"), str) and ":" in settings["truth"]:
        settings["truth"] = import_object(settings["truth"])
    if args.simulator:
        find = Named if getattr(args, "scheduler", None) else import_object  # workers import it
        settings["simulator"] = find(args.simulator)
    if args.data:
        from rs_gym.cli.questions import which_way

        if args.block is not None and settings.setdefault("paired", True) is not True:
            raise ValueError("--block means paired=True: leave out one or the other")
        block = args.block or settings.get("paired") is True
        reading = reading_from(args.data, args, Aim(check=which_way, trial=_as_data), block)
        table = measurements(reading, MOST_LISTED)
        args.reading, best = table.reading, "lowest" if args.minimize else "highest"
        table.notes.append(f"the best is the {best} {measure_of(reading)}")
        for text in filter(None, [*table.notes, _better_setting(table, settings)]):
            note(text)
        belief = BELIEFS[checks.one_of("belief", settings.get("belief", "normal"), BELIEFS)]
        turn = belief.belief_type.reverse if args.minimize else np.asarray
        for name, own in table.items():
            table[name] = (
                Counted(turn(own.values), own.counts) if isinstance(own, Counted) else turn(own)
            )
        settings["data"] = table
        # The defaults would leave a long table nothing after its three first samples of each.
        settings.setdefault("budget", max(5 * len(table), make_task(args.env).budget))
    elif given := [
        n for n in (*READING, "minimize", "maximize", "block") if getattr(args, n) not in _UNSET
    ]:
        raise ValueError(f"--{given[0].replace('_', '-')} needs --data")
    task = make_task(args.env, **settings)
    if args.minimize:
        refuse_lopsided_prior(task)
    return task


def episodes_from(args: Namespace, task: Task) -> int:
    """Return --episodes, or else as many as the usual baselines play in some twenty seconds."""
    if args.episodes is not None:
        return int(args.episodes)
    work = task.m * task.budget * task.values.effort * (10 if task.needs else 1)
    work *= 100 if task.problem.source.runs_users_code else 1
    return int(min(max(float(f"{5e7 / work:.1g}"), 100), 100_000))


def tuning_episodes(episodes: int) -> int:
    """Return how many episodes to tune on: as many as are evaluated, within limits."""
    return min(max(episodes, 2), AMPLE_TUNING)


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
