"""`rs-gym suggest`, which ranks a table of results and says what to measure next."""

import contextlib
import copy
import dataclasses
import math
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from rs_gym import checks, storage
from rs_gym.cli import questions
from rs_gym.cli.options import MOST_LISTED, measure_of, note, print_json, reading_from
from rs_gym.experiments.agents import build
from rs_gym.experiments.specs import parse_spec
from rs_gym.fitted.results import Results
from rs_gym.fitted.smooth.columns import from_names
from rs_gym.information.base import Values
from rs_gym.information.registry import BELIEFS
from rs_gym.study import Study
from rs_gym.study.inference.smooth import SmoothModel
from rs_gym.study.names import MAX_ALTERNATIVES
from rs_gym.study.options import GOALS, is_our_smooth
from rs_gym.study.planning.planner import Planner
from rs_gym.study.selection import Selection
from rs_gym.tables.reading import Reading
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
    def check(reading: Reading) -> None:
        checks.whole_number(
            "the number of alternatives", len(reading.found.names), 2, MAX_ALTERNATIVES
        )
        questions.which_way(reading)
        if args.finite:
            questions.is_fair_sample(reading)

    select = checks.whole_number("select", args.select, 1)
    return Aim(select, check, lambda reading: _study(reading, args), heeds_order=True)


def _has_units(reading: Reading) -> bool:
    """Return whether an alternative has several rows of counts, in one block if there are any.

    Each row must then become one result. Rows in different blocks are kept apart by those.
    """
    found, request = reading.found, reading.request
    if not (request.trials or request.is_tally) or not found.values.size:
        return False
    return bool(found.cells.max() + 1 < len(np.unique(found.rows)) and found.counts.max() > 1)


def _study(reading: Reading, args: Namespace) -> Study:
    """Return a study that has been told the table's results."""
    found, labels = reading.found, reading.all_blocks or []
    is_summarised = found.counts is not None
    if _has_units(reading) and args.belief == "beta":  # it takes only 0 and 1, but in blocks
        found = found.those(..., blocks=found.rows)
        labels = [f"row {number}" for number in reading.sheet.rows]
    elif _has_units(reading):
        found = found.as_units()
    found = found.spelled_out(MOST_LISTED)
    results = Results(
        found.alternatives, found.values, found.blocks if labels else None, found.counts
    )
    if args.procedure == "kn" and (not labels or results.counts is not None):
        each = np.split(results.values, np.flatnonzero(np.diff(results.alternatives)) + 1)
        steps = [np.diff(values) for values in each if len(values) > 5]
        is_sorted = any(step.any() and ((step >= 0).all() or (step <= 0).all()) for step in steps)
        if is_sorted or is_summarised:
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
    if "trend" in reading.request.assume:  # the rows are in the order measured
        results = results.those(np.argsort(found.rows, kind="stable"))
    study._begin_with(results, labels)
    return study


def _cautious(reading: Reading, args: Namespace) -> tuple[Study, Selection]:
    """Return the study and its result; with a left-out column as a block, if that is less sure."""
    study = _study(reading, args)
    result, column = study._result(with_history=False), reading.cautious
    if not column or result.prob_best is None or args.finite:
        return study, result
    why = f"results with the same {column.name!r} are alike"
    ignore, blocked = f"--ignore {shlex.quote(column.handle)}", copy.copy(reading)
    blocked.found = copy.copy(reading.found)
    try:
        blocked.take_blocks([column, *reading.request.block])
        other = _study(blocked, args)
    except ValueError:  # the belief takes no blocks, or some rows have none
        result.warnings.append(
            f"These figures may be too sure: {why}. {ignore} says that is not so."
        )
        return study, result
    theirs = other._result(with_history=False)
    is_less_sure = 1 - (theirs.prob_best or 0.0) > _LESS_SURE * (1 - result.prob_best) + 1e-4
    if not (is_less_sure or args.guarantee):  # a guarantee must not rest on rows that are alike
        return study, result
    vars(reading).update(vars(blocked))
    theirs.notes.append(
        f"This is the cautious verdict, with {column.name!r} as a block: {why}. With {ignore}, "
        f"{result.best!r} has {result.prob_best:.3f}."
    )
    return other, theirs


def _picture(planner: Planner, result: Selection, suffix: str) -> bytes:
    """Draw the ranking; or under the smooth belief, once it has a fit, its curve or surface."""
    from rs_gym.evaluation.report import figures, surfaces

    if not (isinstance(planner.model, SmoothModel) and planner.all_ready):
        return figures.ranking(result.rows[:_PLOTTED], suffix, result.select)
    ledger, fitted = planner.ledger, planner.model.fitted
    rank = np.argsort([ledger.names.place(row["alternative"]) for row in result.rows])
    mean, low, high = (
        np.array([row[key] for row in result.rows])[rank] for key in ("mean", "low", "high")
    )
    in_view = ~fitted.hopeless & (fitted.ends[0] > fitted.knee) | (rank == 0)
    drawn = surfaces.Surface(mean, low, high, rank, in_view, ledger.alternatives, ledger.values)
    return surfaces.surface(planner.model.positions.columns, drawn, suffix)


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
    description, measure = reading.description, measure_of(reading)
    notes = [text for text in reading.notes if not (reading.all_blocks and "add --block" in text)]
    if _has_units(reading):
        notes.append(
            "an alternative's rows are its samples, such as users or days: the verdict is no surer "
            "than their scatter allows"
        )
    for text in [description] * args.json + notes:
        note(text)
    result = dataclasses.replace(result, aim=f"{result.aim.split()[0]} {measure}")
    result.warnings[:0] = reading.warnings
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
                "blocks": [block for _, block in asked] if reading.all_blocks else None,
                "prob_best": result.prob_best,
                "expected_opportunity_cost": result.expected_opportunity_cost,
                "value_of_sampling": value,
                "worth_cost": None if cost is None or value is None else value > cost,
                "stopped_by": result.stopped_by,
                "samples_needed": needed,
                "belief": result.belief,
                "warnings": result.warnings,
                "reading": reading.parts,
                "notes": [description, *notes, *result.notes],
                "skipped": reading.found.skipped,
                "ranking": result.rows,
            }
        )
        return 0
    print(f"{args.file}, {description}.\nBelief: {result.belief}.\n{result}")
    if asked:
        named = [f"{name!r}" + (f" in {block!r}" if block else "") for name, block in asked]
        print(f"Measure next: {', '.join(named)}")
    if has_goal:
        print(_goal_sentence(needed, study._look(lambda planner: planner.all_ready)))
    if cost is not None:
        print(_cost_sentence(value, cost))
    return 0
