"""`rs-gym compare`, which compares agents on the same episodes of one problem."""

import itertools
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from rs_gym import checks
from rs_gym.cli.bench import finish, print_report
from rs_gym.cli.options import (
    episodes_from,
    print_results,
    settings_from,
    task_from,
    tuning_episodes,
)
from rs_gym.evaluation import Results, evaluate
from rs_gym.evaluation.precision import FEWEST, MAX_EPISODES, check_precision
from rs_gym.experiments import Report
from rs_gym.experiments.agents import applies, build, build_all, default_specs, with_tuning
from rs_gym.experiments.runs import Entry, report_on
from rs_gym.experiments.specs import methods_of, parse_spec, parse_value, split, split_specs
from rs_gym.parallel import connect
from rs_gym.storage import PathLike

_MOST_VALUES = 100  # of a sweep


def _show_finished(error: BaseException) -> None:
    """Show the episodes that were finished before `error`, apart from the output of a whole run."""
    if isinstance(kept := vars(error).get("results"), Results):
        error.__notes__.pop()  # which says where a program finds them
        print(
            kept, "With --out they would be kept, and the run resumed.", sep="\n", file=sys.stderr
        )


def _entry(args: Namespace, name: str | None = None) -> Entry:
    """Return the problem that the flags describe, with its agents and episodes."""
    task = task_from(args)
    episodes = checks.whole_number("episodes", episodes_from(args, task), 1, MAX_EPISODES)
    seed = checks.whole_number("seed", args.seed, 0)
    tuning = tuning_episodes(episodes) if args.tune_episodes is None else args.tune_episodes
    precision = None if args.precision is None else check_precision(args.precision, task)
    if precision:  # the episodes are then only the first stage
        episodes = max(args.episodes or 0, FEWEST)
    specs = default_specs(task) if args.agents is None else split_specs(args.agents)
    methods = methods_of(specs)
    if args.tune:
        tuned = {spec: with_tuning(spec) for runs in methods.values() for spec in runs}
        methods = {
            tuned[label] if runs == [label] else label: [tuned[spec] for spec in runs]
            for label, runs in methods.items()
        }
    return Entry(name or task.id, "", task, methods, episodes, tuning, seed, precision)


def _refuse_idle_agents(entries: list[Entry], args: Namespace) -> None:
    """Raise NotApplicable for an agent that applies to none of the problems."""
    for spec in {spec for entry in entries for runs in entry.agents.values() for spec in runs}:
        if args.scheduler and parse_spec(spec).in_module:  # only workers may have it
            continue
        if not any(applies(spec, entry.task) for entry in entries[1:]):
            build(spec, entries[0].task)


def _report(entries: list[Entry], args: Namespace, out: PathLike, **about: Any) -> Report:
    _refuse_idle_agents(entries, args)
    first = entries[0]
    about = {
        "suite": "comparison",
        "size": f"{first.episodes:,} episodes",
        "seed": first.seed,
    } | about
    about |= {"precision": first.precision} if first.precision else {}
    with connect(args.scheduler) as client:
        how = {"client": client, "workers": args.workers, "progress": True, "resume": args.resume}
        return report_on(entries, out, about, **how)


def _sweep(args: Namespace) -> int:
    """Compare the agents at each value of a setting, and write a report with the figure."""
    name, _, listed = (part.strip() for part in args.vary.partition("="))
    texts = list(dict.fromkeys(filter(None, map(str.strip, split(listed, ",")))))
    if not (name.isidentifier() and 1 < len(texts) <= _MOST_VALUES):
        raise ValueError(
            f"--vary takes a setting and 2 to {_MOST_VALUES} values, such as budget=10,30,60, "
            f"not {args.vary!r:.60}"
        )
    if name in settings_from(args.set):
        raise ValueError(f"{name} is given by both --set and --vary")
    entries = []
    for pair in (f"{name}={text}" for text in texts):
        entries.append(_entry(Namespace(**vars(args) | {"set": [*args.set, pair]}), pair))
        if not entries[-1].task.knows_loss:
            raise ValueError("--vary draws the loss, which needs the simulator's truth")
    unused = (Path("sweeps", f"{name}-{k}") for k in itertools.count(1))
    out = args.out or next(folder for folder in unused if not folder.exists())
    report = _report(entries, args, out, vary=[name, list(map(parse_value, texts))])
    return print_report(report, args)


def run(args: Namespace) -> int:
    """Compare the agents and print the results; with --out or --vary, write a report too.

    It returns the exit status, which is 1 if the report lists an agent that failed.
    """
    if args.out is None and (args.scheduler or args.resume):
        flag = "--scheduler" if args.scheduler else "--resume"
        raise ValueError(f"{flag} needs --out, the folder that keeps the finished chunks")
    if args.vary is not None:
        return _sweep(args)
    entry = _entry(args)
    if args.out is not None:
        report = _report([entry], args, args.out)
        if results := report.results(entry.name):
            print_results(results, args)
        return finish(report)
    task, seed = entry.task, entry.seed
    built = build_all(entry.agents, task, entry.tuning_episodes, seed, args.workers)
    how = {"workers": args.workers, "progress": True, "precision": entry.precision}
    try:
        print_results(evaluate(task, built, entry.episodes, seed, **how), args)
    except BaseException as error:
        _show_finished(error)
        raise
    return 0
