"""Ranking agents by their loss relative to the best baseline, within and across problems."""

import math
from collections import defaultdict
from typing import Any

from rs_gym.evaluation.results import Results
from rs_gym.evaluation.statistics import Estimate, estimate, relative

Row = dict[str, Any]


def verdict(gap: Estimate) -> str:
    if not gap.significant:
        return "not significant"
    return "significantly better" if gap.mean < 0 else "significantly worse"


def compare_on(results: Results, baselines: list[str], comparisons: int) -> list[Row]:
    """A row per agent, best first, against the baseline that did best on these episodes."""
    rows = []
    reference = results.best
    if reference and (present := [name for name in baselines if name in results]):
        reference = min(present, key=lambda name: float(results[name]["loss"].mean()))
    for name, metrics in results.items():
        row: Row = {"agent": name, "episodes": len(metrics["samples"])}
        for metric, values in metrics.items():
            found = estimate(values)
            row |= {metric: found.mean, f"{metric}_half_width": found.half_width}
        if reference:
            gap = relative(metrics["loss"], results[reference]["loss"], comparisons)
            row |= {"reference": reference, "relative": gap.mean}
            row["relative_half_width"] = gap.half_width
            row["verdict"] = "reference" if name == reference else verdict(gap)
        rows.append(row)
    return sorted(rows, key=lambda row: row.get("loss", 0.0))


def leaderboard(rows: list[Row]) -> list[Row]:
    """Per task, each agent's geometric mean loss over the best baseline's.

    Problems have separate seeds, so their errors add in squares. An agent that missed a problem
    comes last, since its mean is over others.
    """
    by_agent: dict[tuple[str, str], list[Row]] = defaultdict(list)
    problems: dict[str, set[str]] = defaultdict(set)
    for row in rows:
        # Where the reference never erred, a ratio means nothing.
        if math.isfinite(row.get("relative_half_width", math.inf)):
            by_agent[row["env"], row["agent"]].append(row)
            problems[row["env"]].add(row["problem"])
    board = []
    for (env, agent), own in by_agent.items():
        ratios = [max(1 + row["relative"], 1e-9) for row in own]
        mean = sum(map(math.log, ratios)) / len(own)
        errors = [row["relative_half_width"] / r for row, r in zip(own, ratios, strict=True)]
        half = math.hypot(*errors) / len(own)
        verdicts = [row["verdict"] for row in own]
        overall = verdict(Estimate(mean, half, abs(mean) > half))
        if len(own) == 1 or set(verdicts) == {"reference"}:
            overall = verdicts[0]
        board.append(
            {
                "env": env,
                "agent": agent,
                "relative": math.expm1(mean),
                "low": math.expm1(mean - half),
                "high": math.expm1(min(mean + half, 50.0)),
                "verdict": overall,
                "problems": len(own),
                "of_problems": len(problems[env]),
                "better_on": verdicts.count("significantly better"),
                "worse_on": verdicts.count("significantly worse"),
            }
        )
    order = list(problems)
    return sorted(board, key=lambda r: (order.index(r["env"]), -r["problems"], r["relative"]))
