"""Where a benchmark's further episodes go: to the agents near the top of each task's leaderboard.

An agent plays until its interval is within the precision, or within a third of how far it is behind
third place; a slow one that is behind stops sooner. The user's own agents get the precision
wherever they stand. These are rules on the width: an interval that just leaves out zero stops
nobody.
"""

import math
from collections.abc import Collection, Mapping

from baselines.registry import is_ours, maker_of
from rs_gym.evaluation.report.leaderboard import Row, leaderboard, log_error

_TOP = 3
_GROWTH = 3  # at most, in a stage, since the ranking may yet change
_SPARE = 1.05  # so that one more stage is usually the last
_MOST = 20_000_000  # episodes of an agent on a problem

Wanted = dict[tuple[str, str], int]  # episodes, by problem and agent


def _neyman_allocation(rows: list[Row], half: float, cheapness: Mapping[str, int]) -> Wanted:
    """Return an agent's episodes on each problem, so that its mean log ratio is within `half`.

    This is Neyman allocation: episodes are in proportion to each problem's standard deviation,
    divided by the square root of its cost.
    """
    spread = {row["problem"]: log_error(row) * math.sqrt(row["episodes"]) for row in rows}
    effort = sum(s / math.sqrt(cheapness[name]) for name, s in spread.items())
    scale = _SPARE * effort / (half * len(rows)) ** 2
    shares = {name: scale * s * math.sqrt(cheapness[name]) for name, s in spread.items()}
    return {
        (row["problem"], row["agent"]): math.ceil(
            min(shares[row["problem"]], _GROWTH * row["episodes"], _MOST)
        )
        for row in rows
    }


def wanted_episodes(
    rows: list[Row], precision: float, cheapness: Mapping[str, int], asked_for: Collection[str] = ()
) -> Wanted:
    """Return the total episodes that each agent should have on each problem after the next stage.

    `rows` are the results so far on the problems that may get more. `cheapness` is how many
    episodes of each problem take about the same time. The agents `asked_for` are the user's.
    """
    wanted = {(row["problem"], row["agent"]): row["episodes"] for row in rows}
    board = leaderboard(rows)
    for standing in board:
        env, ratio = standing["env"], 1 + standing["relative"]
        third = max(row["relative"] for row in [r for r in board if r["env"] == env][:_TOP])
        behind = standing["relative"] - third
        effort = getattr(is_ours(name := standing["agent"]) and maker_of(name), "effort", 1)
        allowed = max(precision * math.sqrt(effort), behind / 3) if behind > 0 else precision
        # One that plays few of the problems needs no more episodes of each than the others do.
        share = standing["problems"] / standing["of_problems"]
        allowed = max(allowed, precision / math.sqrt(share))
        if standing["agent"] in asked_for:  # past twice the best loss, it is a share of the gap
            allowed = precision * max(standing["relative"], 1.0)
        if standing["high"] - standing["relative"] > allowed:
            own = [r for r in rows if (r["env"], r["agent"]) == (env, standing["agent"])]
            own = [row for row in own if math.isfinite(log_error(row))]
            for key, n in _neyman_allocation(own, math.log1p(allowed / ratio), cheapness).items():
                wanted[key] = max(wanted[key], n)
    for row in rows:  # the reference plays every episode that another does
        key = row["problem"], row["reference"]
        wanted[key] = max(wanted[key], wanted[row["problem"], row["agent"]])
    return wanted
