"""`rs-gym suggest`, which ranks a table of results and says what to measure next."""

import contextlib
import dataclasses
import math
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from rs_gym import checks, storage
from rs_gym.checks import Array
from rs_gym.cli.options import MOST_LISTED, note, print_json, reading_from
from rs_gym.experiments.agents import build, parse_spec
from rs_gym.fitted.results import Results
from rs_gym.fitted.smooth.columns import from_names
from rs_gym.information.base import Values
from rs_gym.information.registry import BELIEFS
from rs_gym.study import Study
from rs_gym.study.names import MAX_ALTERNATIVES
from rs_gym.study.options import GOALS, is_our_smooth
from rs_gym.study.planning.planner import Planner
from rs_gym.study.selection import Selection
from rs_gym.tables.reading import Reading, blocks_of
from rs_gym.tables.request import Aim

_PLOTTED = 40
_LESS_SURE = 1.1  # times the chance of being wrong, which is more than the noise in working it out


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


def _aim(args: Namespace) -> Aim:
    takes_blocks = args.belief in (None, "pooled", "beta") or is_our_smooth(args.belief)
    most = 0 if not takes_blocks else 1 if args.finite else math.inf
    select = checks.whole_number("select", args.select, 1)
    return Aim(1, select, MAX_ALTERNATIVES, most, lambda own: _study(own, own.blocks, args))


def _study(reading: Reading, blocks: tuple[list[str], Array] | None, args: Namespace) -> Study:
    """Return a study that has been told the table's results, in these blocks."""
    found, counts, places = reading.found.spelled_out(MOST_LISTED)
    labels, numbers = blocks or ([], None)
    results = Results(
        found.alternatives, found.values, None if numbers is None else numbers[places], counts
    )
    if counts is not None and counts.sum() <= MOST_LISTED:
        results = results.one_by_one()
    if args.procedure == "kn" and (blocks is None or results.counts is not None):
        each = np.split(results.values, np.flatnonzero(np.diff(results.alternatives)) + 1)
        steps = [np.diff(values) for values in each if len(values) > 5]
        is_sorted = any(step.any() and ((step >= 0).all() or (step <= 0).all()) for step in steps)
        if is_sorted or counts is not None:
            raise ValueError("KN needs the results in the order measured, not sorted or summarised")
    goals = ("select", "confidence", "guarantee", "margin", "procedure", "belief", "seed")
    values = BELIEFS[checks.one_of("belief", args.belief or "pooled", BELIEFS)]
    usual = "ttts" if values.log_kg_star is Values.log_kg_star else "kg_star"
    heading, is_smooth = next(iter(reading.parts["alternative"]), ""), is_our_smooth(args.belief)
    study = Study(
        found.names,
        positions=from_names(found.names, heading, args.decimal) if is_smooth else None,
        maximize=not args.minimize,
        groups=reading.groups,
        blocks=labels if args.finite else None,
        **{name: getattr(args, name) for name in goals},
        **_agent(args.agent or usual),
    )
    study._begin_with(results, labels)
    return study


def _cautious(reading: Reading, args: Namespace) -> tuple[Study, Selection]:
    """Return the study and its result; with a left-out column as a block, if that is less sure."""
    study = _study(reading, reading.blocks, args)
    result = study._result(with_history=False)
    if not reading.findings.cautious or result.prob_best is None or args.finite:
        return study, result
    column, why = reading.findings.cautious
    ignore, by = f"--ignore {shlex.quote(column.handle)}", [column, *reading.chosen["block"]]
    if not _aim(args).most_in_a_cell or (column.levels[reading.found.rows] < 0).any():
        result.warnings.append(
            f"These figures may be too sure: {why}. {ignore} says that is not so."
        )
        return study, result
    other = _study(reading, blocks := blocks_of(reading, by), args)
    theirs = other._result(with_history=False)
    is_less_sure = 1 - (theirs.prob_best or 0.0) > _LESS_SURE * (1 - result.prob_best) + 1e-4
    if not (is_less_sure or args.guarantee):  # a guarantee must not rest on rows that are alike
        return study, result
    reading.blocks, reading.chosen["block"] = blocks, by
    theirs.notes.append(
        f"This is the cautious verdict, with {column.name!r} as a block: {why}. With {ignore}, "
        f"{result.best!r} has {result.prob_best:.3f}."
    )
    return other, theirs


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
    block = args.block or args.block == [] or args.finite
    reading, value = reading_from(args.file, args, _aim(args), block, args.group), None
    study, result = _cautious(reading, args)
    notes = [text for text in reading.notes if not (reading.blocks and "add --block" in text)]
    for text in [reading.description] * args.json + notes:
        note(text)
    result = dataclasses.replace(result, aim=f"{result.aim.split()[0]} {reading.measure}")
    result.warnings[:0] = reading.findings.warnings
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
                "aim": result.aim,
                "next": asked[0][0] if asked else None,
                "suggestions": [name for name, _ in asked],
                "blocks": None if reading.blocks is None else [block for _, block in asked],
                "prob_best": result.prob_best,
                "expected_opportunity_cost": result.expected_opportunity_cost,
                "value_of_sampling": value,
                "worth_cost": None if cost is None or value is None else value > cost,
                "stopped_by": result.stopped_by,
                "samples_needed": needed,
                "belief": result.belief,
                "warnings": result.warnings,
                "reading": reading.parts,
                "notes": [reading.description, *notes, *result.notes],
                "skipped": reading.found.skipped,
                "ranking": result.rows,
            }
        )
        return 0
    print(f"{args.file}, {reading.description}.\nBelief: {result.belief}.\n{result}")
    if asked:
        named = [f"{name!r}" + (f" in {block!r}" if block else "") for name, block in asked]
        print(f"Measure next: {', '.join(named)}")
    if has_goal:
        print(_goal_sentence(needed, result.prob_best is not None))
    if cost is not None:
        print(_cost_sentence(value, cost))
    return 0
