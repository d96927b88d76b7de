"""The tables of a report, from its rows."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from rs_gym.evaluation import estimates
from rs_gym.evaluation.markup import Table
from rs_gym.evaluation.report.leaderboard import Row, is_ranked
from rs_gym.evaluation.statistics import Estimate
from rs_gym.evaluation.users_code import OUR_PREFIX

_NESTED = "by_run"  # the one key of a row that holds a list


def estimate_in(row: Row, key: str) -> Estimate:
    """Return a row's estimate under `key`, with its half-width."""
    half = row[f"{key}_half_width"]
    return Estimate(row[key], math.inf if half is None else half)


def loss_in(row: Row) -> Estimate:
    """Return a row's sharpest estimate of the loss. The first release's rows have the plain one."""
    return estimate_in(row, "estimate" if "estimate" in row else "loss")


def _share(row: Row, key: str) -> str:
    return "" if row.get(key) is None else estimates.share_text(estimate_in(row, key))


def _gap(row: Row) -> str:
    return "reference" if row["verdict"] == "reference" else _share(row, "relative") or "?"


def _filled(lines: list[dict[str, Any]], caption: str, stressed: Sequence[str]) -> Table:
    """Return a table with a column for each key under which some line has anything."""
    names = dict.fromkeys(name for line in lines for name in line)
    header = [name for name in names if any(line.get(name) for line in lines)]
    cells = [[line.get(name, "") for name in header] for line in lines]
    return Table(header, cells, caption, stressed)


def _grid(rows: list[Row], cell: Any) -> tuple[list[str], list[list[Any]]]:
    """Return a header of problems and a line for each agent, with `cell(row)` where they meet."""
    problems = list(dict.fromkeys(row["problem"] for row in rows))
    lines: dict[str, dict[str, Any]] = {}
    for row in rows:
        lines.setdefault(row["agent"], dict.fromkeys(problems, ""))[row["problem"]] = cell(row)
    return ["agent", *problems], [[name, *line.values()] for name, line in lines.items()]


def boards(leaderboard: list[Row], added: Sequence[str]) -> list[Table]:
    """Return the leaderboard of each task."""
    lines: dict[str, list[dict[str, Any]]] = {}
    for row in leaderboard:
        record = f"{row['problems']} of {row['of_problems']}"
        record += f": better on {row['better_on']}, worse on {row['worse_on']}"
        interval = f"{row['low']:+.1%} to {row['high']:+.1%}" if row["high"] > row["low"] else ""
        line = {"agent": row["agent"], "runs": row["runs"] if row.get("runs", 1) > 1 else ""}
        line |= {"loss over best baseline's": f"{row['relative']:+.1%}", "95% interval": interval}
        lines.setdefault(row["env"], []).append(
            line | {"verdict": row["verdict"], "problems": record}
        )
    return [_filled(own, env, added) for env, own in lines.items()]


def room(rows: list[Row], problems: list[Row], added: Sequence[str]) -> list[Table]:
    """Return a table of what there is to win on each ranked problem, beside the added agents."""
    lines = []
    for problem in problems:
        own = {r["agent"]: r for r in rows if r["problem"] == problem["name"] and is_ranked(r)}
        shipped = [row for agent, row in own.items() if agent not in added]
        if not shipped:
            continue
        rival = own[shipped[0]["reference"]]
        known = min(rival, *shipped, key=lambda row: row["relative"])  # a tie is the rival's
        bound = problem.get("bound", {})
        # Ours has this prefix where a user's agent has taken its name.
        losses = {row["agent"].removeprefix(OUR_PREFIX): loss_in(row) for row in shipped}
        line = {
            "problem": problem["name"],
            "KG": losses.get("kg", ""),
            "OLKG": losses.get("olkg", ""),
            "KG*": losses.get("kg_star", ""),
            "the best rival": f"{loss_in(rival).text()} ({rival['agent']})",
            "the best known": f"{loss_in(known).text()} ({known['agent']})",
            "the optimum": f"{bound['loss']:.4g}" if bound.get("tight") else "",
        }
        for agent in (agent for agent in added if agent in own):
            heading = f"{agent} (added)" if agent in line else agent
            line[heading] = f"{loss_in(own[agent]).text()} ({_gap(own[agent])})"
        lines.append(line)
    caption = "The loss on each problem, with a 95% interval"
    caption += "; in brackets, that over the best rival's" * bool(added)
    return [_filled(lines, caption, ())] if lines else []


def apart(rows: list[Row], added: Sequence[str]) -> list[Table]:
    """Return a table of the problems with a fixed truth, with a column for each, if any."""
    rows = [row for row in rows if row.get("fixed_truth") and "relative" in row]
    caption = "Reported apart: the loss over the best baseline's, with a 95% interval"
    return [Table(*_grid(rows, _gap), caption, added)] if rows else []


def swept(rows: list[Row], agents: Sequence[str], added: Sequence[str]) -> Table:
    """Return a table of each agent's loss at each value of a setting."""
    header, lines = _grid(rows, loss_in)
    lines.sort(key=lambda line: agents.index(line[0]))
    return Table(header, lines, f"{rows[0]['env']}: the loss, with a 95% interval", added)


def of_a_problem(rows: dict[str, Row], added: Sequence[str]) -> Table:
    """Return the table of one problem, from its rows by agent."""
    if any("loss" not in row for row in rows.values()):
        cells = [[a, estimate_in(r, "return"), estimate_in(r, "samples")] for a, r in rows.items()]
        return Table(["agent", "return", "samples"], cells, "The truth is unknown: no ranking")
    metric = next(iter(rows.values())).get("metric", "loss")
    shares = ("correct", "wrong", "capped")
    lines = [
        {
            "agent": agent,
            "runs": row["runs"] if row.get("runs", 1) > 1 else "",
            estimates.label(metric): loss_in(row),
            "against the reference": ""
            if row["verdict"] == "reference"
            else _share(row, "relative"),
            "verdict": row["verdict"],
            "above the bound": _share(row, "above_bound"),
            **{name: f"{row[name]:.3f}" if name in row else "" for name in shares},
            "samples": f"{row['samples']:.1f}",
            "episodes": f"{row['episodes']:,}",
            "tuned to": row["tuned"],
        }
        for agent, row in rows.items()
    ]
    return _filled(lines, "", added)


def flat(row: Row) -> Row:
    """Return a row without what a cell of a CSV file cannot hold."""
    return {key: value for key, value in row.items() if key != _NESTED}


def runs(rows: list[Row], specs: dict[str, list[str]]) -> Iterator[Row]:
    """Yield a line for each run of each method on each problem. `specs` names the runs."""
    for row in rows:
        for run, gap in enumerate(row.get(_NESTED, ())):
            names = {key: row[key] for key in ("problem", "agent", "reference")}
            yield names | {"run": run, "spec": specs[row["agent"]][run], "relative": gap}


def curves(problems: list[Row]) -> Iterator[Row]:
    """Yield a line for each point of each agent's curves, with any gap to the reference's."""
    for problem in problems:
        for agent, trace in problem["traces"].items():
            for name, points in trace["curves"].items():
                found = zip(*trace.get("relative", {}).get(name, ()), strict=True)
                kind = "difference" if name == "correct" else "relative"
                gaps = {x: {kind: gap, f"{kind}_half_width": half} for x, gap, half in found}
                for x, y in zip(*points, strict=True):
                    line = {"problem": problem["name"], "agent": agent, "curve": name}
                    yield line | {"samples": x, "value": y} | gaps.get(x, {})
        for rule, points in problem.get("stopping_rules", {}).items():
            line = {"problem": problem["name"], "agent": f"kg:stop={rule}", "curve": "stopping"}
            yield from (line | {"samples": x, "value": y} for x, y in points)
