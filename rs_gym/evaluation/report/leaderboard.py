"""Ranking agents by their loss relative to the best baseline, within and across problems."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from rs_gym.evaluation.statistics import Estimate, extended, relative
from rs_gym.numerics.jit import Array

Row = dict[str, Any]
KNOWS_THE_TRUTH = "not ranked: it knows more than its samples tell"


def verdict(gap: Estimate) -> str:
    """Return in words whether a gap in loss is significant, and which way; negative is better."""
    if not gap.significant:
        return "not significant"
    return "significantly better" if gap.mean < 0 else "significantly worse"


def _best_of(names: list[str], losses: Mapping[str, Array]) -> str:
    """Return the name with the lowest loss, allowing for unequal numbers of episodes.

    Each is compared, on its own episodes, with the best of those that played most.
    """
    anchor = losses[min(names, key=lambda name: (-len(losses[name]), losses[name].mean()))]
    return min(
        names, key=lambda n: (losses[n].mean() - anchor[: len(losses[n])].mean(), -len(losses[n]))
    )


def compare_on(
    means: Mapping[str, Mapping[str, Estimate]],
    losses: Mapping[str, Array],
    metric: str | None,
    baselines: list[str],
    comparisons: int,
) -> list[Row]:
    """Return a row per agent, best first, comparing it with the best baseline on one problem.

    That baseline is the reference, and each comparison is on the episodes that both played.
    `losses` hold each episode's `metric`. Agents may have played more or fewer episodes, so a row's
    `estimate` is its mean as if it had played all of the reference's.
    """
    rows = []
    reference = _best_of([name for name in baselines if name in losses] or list(losses), losses)
    for name, own in means.items():
        row: Row = {"agent": name, "episodes": len(losses[name])}
        for key, found in own.items():
            row |= {key: found.mean, f"{key}_half_width": found.half_width}
        if metric:
            n = min(len(losses[name]), len(losses[reference]))
            gap = relative(losses[name][:n], losses[reference][:n], comparisons)
            row |= {"metric": metric, "reference": reference, "relative": gap.mean}
            level = extended(losses[name], losses[reference])
            row |= {"estimate": level.mean, "estimate_half_width": level.half_width}
            row["relative_half_width"] = gap.half_width
            row["verdict"] = "reference" if name == reference else verdict(gap)
        rows.append(row)
    return sorted(rows, key=lambda row: (row.get("relative", 0.0), row.get(metric or "", 0.0)))


def opportunity_cost(means: Mapping[str, float]) -> float:
    """Return the least noisy estimate of the opportunity cost, from the means of the metrics.

    Where samples have a cost, this is the expected loss minus what was paid for them.
    """
    return means["opportunity_cost"] + means.get("expected_loss", means["loss"]) - means["loss"]


def _ratio(row: Row) -> float:
    return max(1 + row["relative"], 1e-9)


def log_error(row: Row) -> float:
    """Return the half-width of the log of a row's loss ratio to the reference.

    It is infinite when unknown, as where the reference never lost anything.
    """
    half = row.get("relative_half_width")  # a stored report has null for infinity
    return math.inf if half in (None, math.inf) else half / _ratio(row)


def is_ranked(row: Row) -> bool:
    """Return whether a row counts in the leaderboard.

    It does not if its problem has one fixed truth, which an agent could have learned by heart; nor
    if this agent has shown that it knows the truth.
    """
    is_fair = not row.get("fixed_truth") and row.get("verdict") != KNOWS_THE_TRUTH
    return is_fair and math.isfinite(log_error(row))


def leaderboard(rows: list[Row]) -> list[Row]:
    """Return a row per task and agent, with the geometric mean of its loss ratios.

    Each ratio is to the best baseline on one problem. Problems have separate seeds, so their errors
    add in squares. An agent that missed a problem comes last, since its mean is over other
    problems.
    """
    by_agent: dict[tuple[str, str], list[Row]] = defaultdict(list)
    problems: dict[str, set[str]] = defaultdict(set)
    for row in rows:
        if is_ranked(row):
            by_agent[row["env"], row["agent"]].append(row)
            problems[row["env"]].add(row["problem"])
    board = []
    for (env, agent), own in by_agent.items():
        mean = sum(math.log(_ratio(row)) for row in own) / len(own)
        half = math.hypot(*map(log_error, own)) / len(own)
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
