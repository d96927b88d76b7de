"""The report of a benchmark or a comparison: its data, its page, and reading it back."""

from __future__ import annotations

import json
import math
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rs_gym import checks, storage
from rs_gym.evaluation.report.leaderboard import Row
from rs_gym.evaluation.report.page import Image, Section, Table, write_csv, write_page
from rs_gym.evaluation.results import Results
from rs_gym.evaluation.statistics import Estimate
from rs_gym.evaluation.text import table

FORMAT, VERSION = "rs-gym report", 1
_CURVES_OF = 5  # baselines drawn in a problem's curves, beside `equal` and every other agent
_METHOD = (
    "Each agent's loss is divided by that of the best baseline on the same episodes, and the "
    "ratios are averaged geometrically over a task's problems. Intervals are paired, and hold at "
    "95% for all of this page's comparisons at once (Bonferroni). The reference is whichever "
    "baseline did best on each problem, which is a hard test: no single baseline need match it."
)


def file_name(k: int, problem: str) -> str:
    return f"{k + 1:02}-{re.sub('[^a-z0-9]+', '-', problem.lower()).strip('-')[:40] or 'problem'}"


def _estimate(row: Row, key: str) -> Estimate:
    half = row[f"{key}_half_width"]
    return Estimate(row[key], math.inf if half is None else half)


def _percent(row: Row) -> str:
    if row["verdict"] == "reference" or not math.isfinite(row["relative_half_width"] or math.inf):
        return ""
    return f"{row['relative']:+.1%} ± {row['relative_half_width']:.1%}"


@dataclass(repr=False)
class Report:
    """`leaderboard` has a row per task and agent, and `rows` one per problem and agent."""

    folder: Path
    about: dict[str, Any]
    leaderboard: list[Row]
    rows: list[Row]
    problems: list[dict[str, Any]]
    failures: list[Row]

    def to_dataframe(self) -> Any:
        """`rows` as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def results(self, problem: str) -> Results:
        """Every episode's metrics on one problem."""
        names = [known["name"] for known in self.problems]
        k = names.index(checks.one_of("problem", problem, names))
        return Results.load(self.folder / "results" / f"{file_name(k, problem)}.npz")

    @classmethod
    def load(cls, folder: storage.PathLike) -> Report:
        content = storage.read_json(Path(folder, "report.json"), FORMAT, VERSION)
        with storage.reading(Path(folder, "report.json"), FORMAT):
            return cls(Path(folder), **content)

    def content(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "folder"}

    def _boards(self) -> list[Table]:
        header = ["agent", "loss over best baseline's", "95% interval", "verdict", "problems"]
        tables: dict[str, list[list[str]]] = {}
        for row in self.leaderboard:
            record = f"{row['problems']} of {row['of_problems']}"
            record += f": better on {row['better_on']}, worse on {row['worse_on']}"
            interval = (
                f"{row['low']:+.1%} to {row['high']:+.1%}" if row["high"] > row["low"] else ""
            )
            cells = [row["agent"], f"{row['relative']:+.1%}", interval, row["verdict"], record]
            tables.setdefault(row["env"], []).append(cells)
        return [Table(header, rows, env) for env, rows in tables.items()]

    def __str__(self) -> str:
        parts = [f"{t.caption}\n{table(t.header, t.rows)}" for t in self._boards()]
        return "\n\n".join(parts) or "No problem has a loss to rank agents by."

    __repr__ = __str__

    def write(self) -> None:
        storage.write_json(self.folder / "report.json", FORMAT, VERSION, self.content())
        about = self.about
        stamp = {
            "suite": about["suite"],
            "size": about["size"],
            "versions": json.dumps(about["versions"]),
        }
        problems = {
            p["name"]: {"seed": p["seed"], "settings": json.dumps(p["settings"])}
            for p in self.problems
        }
        stamp["format_version"] = VERSION
        write_csv(
            self.folder / "results.csv", (r | problems[r["problem"]] | stamp for r in self.rows)
        )
        stamp["seed"] = about["seed"]
        write_csv(self.folder / "leaderboard.csv", (row | stamp for row in self.leaderboard))
        lead = f"Size {about['size']}, seed {about['seed']}. Lower loss is better. "
        lead += ", ".join(f"{name} {version}" for name, version in about["versions"].items())
        write_page(self.folder, f"rs-gym: {about['suite']}", lead + ".", self._sections())

    def _sections(self) -> list[Section]:
        from rs_gym.evaluation.report import figures, style

        by_task: dict[str, set[str]] = {}
        for row in self.rows:
            by_task.setdefault(row["env"], set()).add(row["agent"])
        styles = style.line_styles(
            *([a for a in self.about["agents"] if a in names] for names in by_task.values())
        )
        sections = []
        if self.failures:
            cells = [[row["problem"], row["agent"], row["error"]] for row in self.failures]
            sections.append(Section("Failures", "", [Table(["problem", "agent", "error"], cells)]))
        if self.leaderboard:
            png = figures.leaderboard(self.leaderboard, styles)
            caption = "The leaderboard, with its intervals. The axis is linear within ±5%."
            sections.append(
                Section(
                    "Leaderboard", _METHOD, self._boards(), [Image("leaderboard", caption, png)]
                )
            )
        for k, problem in enumerate(self.problems):
            rows = {row["agent"]: row for row in self.rows if row["problem"] == problem["name"]}
            text = f"{problem['description']} {problem['env']} with "
            text += f"{json.dumps(problem['settings'])}; "
            text += f"{problem['episodes']:,} episodes of seed {problem['seed']}."
            if problem["skipped"]:
                text += f" Not defined here: {', '.join(problem['skipped'])}."
            text += "".join(f" Note on {note}." for note in problem.get("notes", ()))
            images = self._images(file_name(k, problem["name"]), problem, rows, styles)
            sections.append(Section(problem["name"], text.strip(), [_table(rows)], images))
        return sections

    def _images(self, name: str, problem: Row, rows: dict[str, Row], styles: Any) -> list[Image]:
        from rs_gym.evaluation.report import figures

        traces = {agent: problem["traces"][agent] for agent in rows}
        if not traces:
            return []
        hidden = [a for a in rows if a in self.about["baselines"]][_CURVES_OF:]
        shown = {a: trace for a, trace in traces.items() if a not in hidden or a == "equal"}
        images = []
        if next(iter(traces.values()))["curves"]:
            caption = "Means as the samples come in; of the baselines, the best five and equal. "
            caption += "Entropy is read from the first episodes only."
            images.append(Image(f"{name}-curves", caption, figures.curves(shown, styles)))
        if problem["stopping_rules"]:
            caption = "Each agent, and each stopping rule with KG sampling as its threshold varies."
            png = figures.frontier(rows, problem["stopping_rules"], styles)
            images.append(Image(f"{name}-stopping", caption, png))
        caption = "Where each agent spends its samples, and its time per decision."
        return [*images, Image(f"{name}-effort", caption, figures.effort(traces, styles))]


def _table(rows: dict[str, Row]) -> Table:
    if any("loss" not in row for row in rows.values()):
        cells = [[a, _estimate(r, "return"), _estimate(r, "samples")] for a, r in rows.items()]
        return Table(["agent", "return", "samples"], cells, "The truth is unknown: no ranking")
    header = ["agent", "loss", "against the reference", "verdict", "correct", "samples", "tuned to"]
    return Table(
        header,
        [
            [
                *(agent, _estimate(row, "loss"), _percent(row), row["verdict"]),
                *(f"{row['correct']:.3f}" if "correct" in row else "", f"{row['samples']:.1f}"),
                row["tuned"],
            ]
            for agent, row in rows.items()
        ],
    )
