"""`rs-gym reproduce`, which reruns a paper's experiments and judges its claims."""

import sys
from argparse import Namespace
from pathlib import Path

from rs_gym.cli.options import print_json
from rs_gym.experiments import reproduce
from rs_gym.parallel import connect


def run(args: Namespace) -> int:
    """Rerun the paper, print each claim with its verdict, and return 0 whatever the verdicts."""
    with connect(args.scheduler) as client:
        claims = reproduce(
            args.paper,
            args.out,
            size=args.size,
            episodes=args.episodes,
            seed=args.seed,
            client=client,
            workers=args.workers,
            progress=True,
        )
    if args.json:
        print_json({"paper": args.paper, "claims": claims})
    else:
        for claim in claims:
            print("{where}: {claim}\n    {verdict}: {measured}".format_map(claim))
    print(f"The report is {Path(args.out, args.paper, 'index.html')}", file=sys.stderr)
    return 0
