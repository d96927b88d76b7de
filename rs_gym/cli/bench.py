"""`rs-gym bench`, which runs the benchmark suite and writes its report."""

import sys
from argparse import Namespace

from rs_gym.cli.options import print_json
from rs_gym.experiments import Report, bench
from rs_gym.experiments.specs import split_specs
from rs_gym.experiments.suite import read_problems
from rs_gym.parallel import connect


def finish(report: Report) -> int:
    """Print any failures and where the report is. Return the exit status: 1 if anything failed."""
    for failure in report.failures:
        print("{agent} failed on {problem}: {error}".format_map(failure), file=sys.stderr)
    for trace in dict.fromkeys(filter(None, (f.get("traceback") for f in report.failures))):
        print(trace, file=sys.stderr)
    print(f"The report is {report.folder / 'index.html'}", file=sys.stderr)
    return int(bool(report.failures))


def print_report(report: Report, args: Namespace) -> int:
    """Print the report's tables or its JSON, and any notes. Return the exit status."""
    if args.json:
        print_json({key: value for key, value in report.content().items() if key != "problems"})
    else:
        print(report)
    for problem in report.problems:
        for note in problem["notes"]:
            print(f"warning: on {problem['name']}, {note}", file=sys.stderr)
    return finish(report)


def run(args: Namespace) -> int:
    """Run the benchmark, print its leaderboard or its JSON, and return the exit status."""
    with connect(args.scheduler) as client:
        report = bench(
            args.out,
            suite=args.suite,
            size=args.size,
            agents=split_specs(args.agents) if args.agents else (),
            problems=read_problems(args.problems) if args.problems else (),
            only=[name.strip() for name in args.only.split(",")] if args.only else (),
            seed=args.seed,
            client=client,
            workers=args.workers,
            progress=True,
            precision=args.precision,
            resume=args.resume,
        )
    return print_report(report, args)
