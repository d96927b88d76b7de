"""Ranking agents by their loss relative to the best baseline, within and across problems."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from rs_gym.evaluation.estimates import count_methods
from rs_gym.evaluation.statistics import Estimate, by_episode, estimate, extended, relative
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
    losses = {name: by_episode(losses[name]) for name in names}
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
    `estimate` is its mean as if it had played all of the reference's. A method with several runs
    also has each one's `relative` under `by_run`, and the half-width from the episodes alone.
    """
    rows = []
    reference = _best_of([name for name in baselines if name in losses] or list(losses), losses)
    for name, own in means.items():
        row: Row = {"agent": name, "episodes": losses[name].shape[-1]}
        row["runs"] = len(np.atleast_2d(losses[name]))
        for key, found in own.items():
            row |= {key: found.mean, f"{key}_half_width": found.half_width}
        if metric:
            n = min(row["episodes"], losses[reference].shape[-1])
            pair = losses[name][..., :n], losses[reference][..., :n]
            gap = relative(*pair, comparisons, count_methods(losses))
            row |= {"metric": metric, "reference": reference, "relative": gap.mean}
            level = extended(losses[name], losses[reference])
            row |= {"estimate": level.mean, "estimate_half_width": level.half_width}
            row["relative_half_width"] = gap.half_width
            if row["runs"] > 1 and pair[1].mean() > 0:
                row["by_run"] = (pair[0].mean(axis=1) / pair[1].mean() - 1).tolist()
                of_episodes = relative(by_episode(pair[0]), pair[1], comparisons)
                row["episodes_half_width"] = of_episodes.half_width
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


def _log_error_over(rows: list[Row], methods: int) -> float:
    """Return the half-width of an agent's mean log ratio over the problems of these rows.

    Problems have separate seeds, so the episodes' errors add in squares. But a lucky run may be
    lucky on them all, so each run is averaged over the problems first.
    """
    if not all("by_run" in row for row in rows):
        return math.hypot(*map(log_error, rows)) / len(rows)
    of_episodes = math.hypot(*(row["episodes_half_width"] / _ratio(row) for row in rows))
    by_run = np.mean([np.add(row["by_run"], 1) / _ratio(row) for row in rows], axis=0)
    return math.hypot(of_episodes / len(rows), estimate(by_run, methods).half_width)


def leaderboard(rows: list[Row]) -> list[Row]:
    """Return a row per task and agent, with the geometric mean of its loss ratios.

    Each ratio is to the best baseline on one problem. An agent that missed a problem comes last,
    since its mean is over other problems.
    """
    by_agent: dict[tuple[str, str], list[Row]] = defaultdict(list)
    problems: dict[str, set[str]] = defaultdict(set)
    for row in rows:
        if is_ranked(row):
            by_agent[row["env"], row["agent"]].append(row)
            problems[row["env"]].add(row["problem"])
    board, methods = [], len({row["agent"] for row in rows if "by_run" in row})
    for (env, agent), own in by_agent.items():
        mean = sum(math.log(_ratio(row)) for row in own) / len(own)
        half = _log_error_over(own, methods)
        verdicts = [row["verdict"] for row in own]
        overall = verdict(Estimate(mean, half, abs(mean) > half))
        if len(own) == 1 or set(verdicts) == {"reference"}:
            overall = verdicts[0]
        board.append(
            {
                "env": env,
                "agent": agent,
                "runs": own[0].get("runs", 1),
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
    board.sort(key=lambda r: r["verdict"] != "reference")  # which thus wins a tie
    return sorted(board, key=lambda r: (order.index(r["env"]), -r["problems"], r["relative"]))
