"""rs-gym suggest."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

from rs_gym import checks, storage
from rs_gym.cli.options import print_json, table_from
from rs_gym.experiments.agents import build, parse_spec
from rs_gym.study import Study

_PLOTTED = 40


def _agent(spec: str) -> dict[str, Any]:
    if (parsed := parse_spec(spec)).tuned:
        raise ValueError("suggest does not tune; rs-gym compare --data FILE --tune does")
    if parsed.is_named:
        return {"agent": parsed.head, "agent_options": parsed.parameters}
    return {"agent": lambda env: build(spec, env.unwrapped.task)}


def _worth(value: float | None, cost: float) -> str:
    if value is None:
        return f"Whether more is worth {cost:g} cannot be judged until each has 3 results."
    verdict = "Worth" if value > cost else "Not worth"
    return f"{verdict} a cost of {cost:g}: the best run of measurements gains {value:.3g} for each."


def run(args: Namespace) -> int:
    cost = None if args.cost is None else checks.number("cost", args.cost, 0.0, math.inf)
    suffix = checks.one_of(
        "kind of plot", Path(args.plot or "x.png").suffix.lower()[1:], ("png", "svg", "pdf")
    )
    table = table_from(args.file, args)
    study = Study(
        list(table),
        maximize=not args.minimize,
        seed=args.seed,
        **_agent(args.agent),
    )
    for name, results in table.items():
        study.tell(name, results)
    result, value = study.result(), study.value_of_sampling()
    asked = study.ask(checks.whole_number("--next", args.next, 1, 10_000))
    if args.plot:
        from rs_gym.evaluation.report.figures import ranking

        with storage.replacing(args.plot) as file:
            file.write(ranking(result.rows[:_PLOTTED], suffix))
    if args.json:
        print_json(
            {
                "best": result.best,
                "next": asked[0],
                "suggestions": asked,
                "prob_best": result.prob_best,
                "expected_opportunity_cost": result.expected_opportunity_cost,
                "value_of_sampling": value,
                "worth_cost": None if cost is None or value is None else value > cost,
                "skipped": table.skipped,
                "ranking": result.rows,
            }
        )
        return 0
    print(result)
    print(f"Measure next: {', '.join(map(repr, asked))}")
    if cost is not None:
        print(_worth(value, cost))
    return 0
