"""`rs-gym suggest`, which ranks a table of results and says what to measure next."""

import contextlib
import math
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from rs_gym import checks, storage
from rs_gym.beliefs.smooth.columns import from_names
from rs_gym.cli.options import note, print_json, table_from
from rs_gym.experiments.agents import build, parse_spec
from rs_gym.information.base import Values
from rs_gym.information.registry import BELIEFS
from rs_gym.study import Study
from rs_gym.study.options import GOALS, is_our_smooth
from rs_gym.study.planning.planner import Planner
from rs_gym.study.selection import Selection
from rs_gym.tables.table import Measurements

_PLOTTED = 40


def _agent(spec: str) -> dict[str, Any]:
    if (parsed := parse_spec(spec)).tuned:
        raise ValueError("suggest does not tune; rs-gym compare --data FILE --tune does")
    if parsed.is_named:
        return {"agent": parsed.head, "agent_options": parsed.parameters}
    return {"agent": lambda env: build(spec, env.unwrapped.task)}


def _cost_sentence(value: float | None, cost: float) -> str:
    if value is None:
        return f"Whether more is worth {cost:g} cannot be judged until each has its first results."
    verdict = "Worth" if value > cost else "Not worth"
    return f"{verdict} a cost of {cost:g}: the best run of measurements gains {value:.3g} for each."


def _table(args: Namespace) -> Measurements:
    """Read the file. Rows that repeat one unit, such as a user, are taken as one block."""
    block = args.block or args.block == [] or args.finite
    table = table_from(args.file, args, block=block, group=args.group)
    if not (unit := table.repeated_unit):
        return table
    cause = f"rows with the same {unit!r} are alike"
    if (
        not (args.belief in (None, "pooled", "beta") or is_our_smooth(args.belief))
        or args.guarantee
    ):
        raise ValueError(
            f"{cause}, so they are not the independent results that this needs: give one row for "
            f"each, or add --ignore {shlex.quote(unit)} if they are"
        )
    table = table_from(args.file, args, block=unit, group=args.group)
    table.notes.append(f"{cause}, so each is taken as a block; --ignore would leave it out")
    return table


def _study(table: Measurements, args: Namespace) -> Study:
    if args.procedure == "kn" and table.blocks is None:
        steps = [np.diff(values) for values in table.values() if len(values) > 5]
        if any(step.any() and ((step >= 0).all() or (step <= 0).all()) for step in steps):
            raise ValueError("KN needs the results in the order measured, not sorted or summarised")
    goals = ("select", "confidence", "guarantee", "margin", "procedure", "belief", "seed")
    values = BELIEFS[checks.one_of("belief", args.belief or "pooled", BELIEFS)]
    usual = "ttts" if values.log_kg_star is Values.log_kg_star else "kg_star"
    heading, is_smooth = next(iter(table.reading["alternative"]), ""), is_our_smooth(args.belief)
    study = Study(
        list(table),
        positions=from_names(list(table), heading, args.decimal) if is_smooth else None,
        maximize=not args.minimize,
        groups=table.groups,
        blocks=table.all_blocks if args.finite else None,
        **{name: getattr(args, name) for name in goals},
        **_agent(args.agent or usual),
    )
    for name, results in table.items():
        study.tell(name, results, block=table.blocks and table.blocks[name])
    return study


def _picture(planner: Planner, result: Selection, suffix: str) -> bytes:
    """Draw the ranking; or under the smooth belief, once it has a fit, its curve or surface."""
    from rs_gym.evaluation.report import figures, surfaces

    if not (planner.smooth and planner.all_ready):
        return figures.ranking(result.rows[:_PLOTTED], suffix, result.select)
    ledger, fitted = planner.ledger, planner.smooth.fitted
    rank = np.argsort([ledger.names.place(row["alternative"]) for row in result.rows])
    mean, low, high = (
        np.array([row[key] for row in result.rows])[rank] for key in ("mean", "low", "high")
    )
    in_view = ~fitted.hopeless & (fitted.ends[0] > fitted.knee) | (rank == 0)
    drawn = surfaces.Surface(mean, low, high, rank, in_view, ledger.alternatives, ledger.values)
    return surfaces.surface(planner.smooth.belief.positions.columns, drawn, suffix)


def _goal_sentence(needed: int | None, ready: bool) -> str:
    if needed is None:
        cause = "too many to foresee" if ready else "not known until each has its first results"
        return f"The further results that the goal needs are {cause}."
    if needed == 0:
        return "The goal is reached."
    return f"The goal needs about {float(f'{needed:.2g}'):,.0f} more; it may be several times that."


def run(args: Namespace) -> int:
    """Give the table's results to a study, print its ranking and suggestions, and return 0."""
    cost = None if args.cost is None else checks.number("cost", args.cost, 0.0, math.inf)
    suffix = checks.one_of(
        "kind of plot", Path(args.plot or "x.png").suffix.lower()[1:], ("png", "svg", "pdf")
    )
    if args.smooth:
        args.belief = checks.one_of("belief with --smooth:", args.belief or "smooth", ["smooth"])
    table = _table(args)
    for text in table.notes[0 if args.json else 1 :]:
        note(text)
    study = _study(table, args)
    result, value = study._result(with_history=False), None
    result.notes[:] = [text.replace('belief="smooth"', "--smooth") for text in result.notes]
    # A user's belief may not give this value, which is an error only if --cost needs it.
    with contextlib.suppress(checks.NotApplicable) if cost is None else contextlib.nullcontext():
        value = study.value_of_sampling()
    asked = study.ask(checks.whole_number("--next", args.next, 1, 10_000), with_block=True)
    if cost is not None:
        study.extend(cost=cost)  # only now, so that it suggests something at any cost
    has_goal = any(getattr(args, goal) is not None for goal in GOALS)
    try:
        needed = study.samples_needed() if has_goal else None
    except checks.NotApplicable as reason:
        needed, has_goal = None, False
        note(str(reason))
    if args.plot:
        with storage.replacing(args.plot) as file:
            file.write(study._look(lambda planner: _picture(planner, result, suffix)))
    if args.json:
        print_json(
            {
                "best": result.best,
                "next": asked[0][0] if asked else None,
                "suggestions": [name for name, _ in asked],
                "blocks": None if table.blocks is None else [block for _, block in asked],
                "prob_best": result.prob_best,
                "expected_opportunity_cost": result.expected_opportunity_cost,
                "value_of_sampling": value,
                "worth_cost": None if cost is None or value is None else value > cost,
                "stopped_by": result.stopped_by,
                "samples_needed": needed,
                "belief": result.belief,
                "warnings": result.warnings,
                "reading": table.reading,
                "notes": table.notes + result.notes,
                "skipped": table.skipped,
                "ranking": result.rows,
            }
        )
        return 0
    print(f"{args.file}, {table.notes[0]}.\nBelief: {result.belief}.\n{result}")
    if asked:
        named = [f"{name!r}" + (f" in {block!r}" if block else "") for name, block in asked]
        print(f"Measure next: {', '.join(named)}")
    if has_goal:
        print(_goal_sentence(needed, result.prob_best is not None))
    if cost is not None:
        print(_cost_sentence(value, cost))
    return 0
