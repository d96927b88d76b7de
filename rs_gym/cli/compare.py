"""`rs-gym compare`, which compares agents on the same episodes of one problem."""

import sys
from argparse import Namespace
from typing import Any

from rs_gym import checks
from rs_gym.cli.bench import finish
from rs_gym.cli.options import episodes_from, print_results, task_from, tuning_episodes
from rs_gym.evaluation import Results, evaluate
from rs_gym.evaluation.precision import FEWEST, MAX_EPISODES, check_precision
from rs_gym.experiments import agents
from rs_gym.experiments.runs import Entry, report_on
from rs_gym.parallel import connect


def _show_finished(error: BaseException) -> None:
    """Show the episodes that were finished before `error`, apart from the output of a whole run."""
    if isinstance(kept := vars(error).get("results"), Results):
        error.__notes__.pop()  # which says where a program finds them
        print(
            kept, "With --out they would be kept, and the run resumed.", sep="\n", file=sys.stderr
        )


def run(args: Namespace) -> int:
    """Compare the agents and print the results; with --out, write a report too.

    It returns the exit status, which is 1 if the report lists an agent that failed.
    """
    task = task_from(args)
    episodes = checks.whole_number("episodes", episodes_from(args, task), 1, MAX_EPISODES)
    seed = checks.whole_number("seed", args.seed, 0)
    tuning = tuning_episodes(episodes) if args.tune_episodes is None else args.tune_episodes
    precision = None if args.precision is None else check_precision(args.precision, task)
    if precision:  # the episodes are then only the first stage
        episodes = max(args.episodes or 0, FEWEST)
    specs = agents.default_specs(task) if args.agents is None else agents.split_specs(args.agents)
    specs = [agents.with_tuning(spec) for spec in specs] if args.tune else specs
    if args.out is None:
        if args.scheduler or args.resume:
            flag = "--scheduler" if args.scheduler else "--resume"
            raise ValueError(f"{flag} needs --out, the folder that keeps the finished chunks")
        built = agents.build_all(specs, task, tuning, seed, args.workers)
        how: dict[str, Any] = {"workers": args.workers, "progress": True, "precision": precision}
        try:
            print_results(evaluate(task, built, episodes, seed, **how), args)
        except BaseException as error:
            _show_finished(error)
            raise
        return 0
    for spec in specs:
        if not (args.scheduler and agents.parse_spec(spec).in_module):  # only workers may have it
            agents.build(spec, task)  # an agent that was asked for by name must apply
    entry = Entry(
        task.id, "", task, {spec: spec for spec in specs}, episodes, tuning, seed, precision
    )
    about = {"suite": "comparison", "size": f"{episodes:,} episodes", "seed": seed}
    about |= {"precision": precision} if precision else {}
    with connect(args.scheduler) as client:
        how = {"client": client, "workers": args.workers, "progress": True, "resume": args.resume}
        report = report_on([entry], args.out, about, **how)
    if results := report.results(task.id):
        print_results(results, args)
    return finish(report)
