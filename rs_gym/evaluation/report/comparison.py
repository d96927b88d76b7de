"""The report of a benchmark or a comparison: its data, its page, and reading it back."""

from __future__ import annotations

import functools
import json
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rs_gym import checks, storage
from rs_gym.evaluation import estimates
from rs_gym.evaluation.console import printable, table
from rs_gym.evaluation.markup import Table
from rs_gym.evaluation.report import headline, tables
from rs_gym.evaluation.report.leaderboard import Row, is_ranked
from rs_gym.evaluation.report.page import Image, Section, write_csv, write_page
from rs_gym.evaluation.results import Results
from rs_gym.numerics.jit import Array

FORMAT, VERSION = "rs-gym report", 1
_CURVES_OF = 5  # baselines drawn in a problem's curves, beside `equal` and every other agent
Spread = Callable[..., Iterable[Any]]
_LONGEST = 300  # characters of settings on the page; the CSV and JSON have them whole
_METHOD = (
    "Each agent's loss is divided by that of the best baseline on the same episodes, and the "
    "ratios are averaged geometrically over a task's problems. Intervals are paired, and hold at "
    "95% for all of this page's comparisons at once (Bonferroni). The reference is whichever "
    "baseline did best on each problem, which is a hard test: no single baseline need match it."
)
_APART = (
    "These have one fixed truth or table, which an agent could learn by heart. So they count in no "
    "leaderboard, and a win on one says nothing of other problems."
)
_SPENDING = (
    " Further episodes went to each task's top three and to any added agents, to bring their "
    "intervals within {:.2g}%. Other agents played fewer, and their losses are scaled from the "
    "reference's."
)


def file_name(k: int, problem: str) -> str:
    """Return the stem of the files of problem `k`, counted from 0, such as "01-small-budget"."""
    return f"{k + 1:02}-{re.sub('[^a-z0-9]+', '-', problem.lower()).strip('-')[:40] or 'problem'}"


@dataclass(repr=False)
class Report:
    """The results of a benchmark or a comparison; printing it gives the leaderboard.

    `leaderboard` has a row per task and agent, and `rows` one per problem and agent. Those whose
    "fixed_truth" is true count in no leaderboard. `problems` has each problem's settings and
    curves, and `failures` the errors of agents that failed.
    """

    folder: Path
    about: dict[str, Any]
    leaderboard: list[Row]
    rows: list[Row]
    problems: list[dict[str, Any]]
    failures: list[Row]

    def to_dataframe(self) -> Any:
        """Return `rows` as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def results(self, problem: str) -> Results:
        """Return the metrics of each episode that all agents played on the named problem."""
        names = [known["name"] for known in self.problems]
        k = names.index(checks.one_of("problem", problem, names))
        return Results.load(self.folder / "results" / f"{file_name(k, problem)}.npz")

    @classmethod
    def load(cls, folder: storage.PathLike) -> Report:
        """Read the report that was written to `folder`."""
        content = storage.read_json(Path(folder, "report.json"), FORMAT, VERSION)
        with storage.reading(Path(folder, "report.json"), FORMAT):
            return cls(Path(folder), **content)

    def content(self) -> dict[str, Any]:
        """Return what report.json stores: a copy of every field but `folder`."""
        return {key: value for key, value in asdict(self).items() if key != "folder"}

    @property
    def _added(self) -> list[str]:
        return list(self.about.get("added", ()))

    def _headline(self) -> list[tuple[str, bool]]:
        failed = [failure | {"verdict": "failed"} for failure in self.failures]
        rows = [row for row in self.rows if not row.get("fixed_truth")]
        return headline.sentences(self.leaderboard, rows + failed, self._added)

    def _tables(self) -> tuple[list[Table], list[Table]]:
        """Return the tables that sum it up; and apart, any of the problems with a fixed truth."""
        if "vary" in self.about:
            rows, agents = self.rows, self.about["agents"]
            return [tables.swept(rows, agents, self._added)] if rows else [], []
        found = tables.boards(self.leaderboard, self._added)
        if self.about["suite"] != "comparison":
            found += tables.room(self.rows, self.problems, self._added)
        return found, tables.apart(self.rows, self._added)

    def to_markdown(self) -> str:
        """Return the leaderboards and the loss on each problem as Markdown tables."""
        return "\n".join(own.markdown() for part in self._tables() for own in part)

    def to_latex(self) -> str:
        """Return the leaderboards and the loss on each problem as LaTeX tables."""
        return "\n".join(own.latex() for part in self._tables() for own in part)

    def scores(self, *agents: str) -> dict[str, Array]:
        """Return a matrix (runs, problems) for each agent, as rliable takes them.

        A score is the best baseline's loss over the run's, so above 1 is a win. The columns are the
        ranked problems that all these agents played, in the report's order. By default the agents
        are those that were added.
        """
        rows = {(row["agent"], row["problem"]): row for row in self.rows if is_ranked(row)}
        known = dict.fromkeys(agent for agent, _ in rows)
        names = [checks.one_of("agent", agent, known) for agent in agents or self._added]
        problems = [p["name"] for p in self.problems if all((a, p["name"]) in rows for a in names)]
        if not (names and problems):
            raise ValueError("name agents that have played some ranked problem in common")
        scores = {}
        for name in names:
            own = [rows[name, problem] for problem in problems]
            gaps = np.transpose([row.get("by_run", [row["relative"]]) for row in own])
            scores[name] = 1 / (1 + gaps)
        return scores

    def _estimated(self) -> str:
        used = Counter({row["problem"]: row.get("metric", "loss") for row in self.rows}.values())
        counts = ", ".join(f"{estimates.label(metric)} on {n}" for metric, n in used.items())
        has_runs = any(row.get("runs", 1) > 1 for row in self.rows)
        return (
            f"Estimates shown, by number of problems: {counts}." + f" {estimates.RUNS}" * has_runs
        )

    def __str__(self) -> str:
        boards, apart = (
            [f"{printable(t.caption)}\n{table(t.header, t.rows)}" for t in part]
            for part in self._tables()
        )
        if not (boards or apart):
            return "No problem has a loss to rank agents by."
        said = [printable(text) for text, _ in self._headline()] if self.leaderboard else []
        parts = [*boards, *(f"{text}\n{_APART}" for text in apart)]
        return "\n\n".join([*parts, "\n".join([*said, self._estimated()])])

    __repr__ = __str__

    def write(self, spread: Spread = map) -> None:
        """Write report.json, the tables, the page and its figures to the report's folder.

        `spread` works like `map`, and may draw the problems' figures in parallel.
        """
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
        for name, lines in (
            ("results", (tables.flat(row) | problems[row["problem"]] | stamp for row in self.rows)),
            ("leaderboard", (row | stamp | {"seed": about["seed"]} for row in self.leaderboard)),
            ("curves", tables.curves(self.problems)),
            ("runs", tables.runs(self.rows, about.get("specs", {}))),
        ):
            if found := [line | {"format_version": VERSION} for line in lines]:
                write_csv(self.folder / f"{name}.csv", found)
        for name, text in (("tables.md", self.to_markdown()), ("tables.tex", self.to_latex())):
            with storage.replacing(self.folder / name) as file:
                file.write(text.encode())
        lead = f"Size {about['size']}, seed {about['seed']}. Lower loss is better. "
        lead += ", ".join(f"{name} {version}" for name, version in about["versions"].items())
        write_page(self.folder, f"rs-gym: {about['suite']}", lead + ".", self._sections(spread))

    def _sections(self, spread: Spread) -> list[Section]:
        from rs_gym.evaluation.report import style

        by_task: dict[str, set[str]] = {}
        for row in self.rows:
            by_task.setdefault(row["env"], set()).add(row["agent"])
        styles = style.line_styles(
            *([a for a in self.about["agents"] if a in names] for names in by_task.values())
        )
        style.pick_out(styles, self._added)
        names = [file_name(k, problem["name"]) for k, problem in enumerate(self.problems)]
        by_problem = [
            {row["agent"]: row for row in self.rows if row["problem"] == problem["name"]}
            for problem in self.problems
        ]
        draw = functools.partial(_images, about=self.about, styles=styles)
        images = spread(draw, names, self.problems, by_problem)
        summary, apart = self._tables()
        sections = self._overview(summary, styles) if summary else []
        if apart:
            sections.append(Section("Problems with a fixed truth", _APART, apart))
        if self.failures:
            cells = [[row["problem"], row["agent"], row["error"]] for row in self.failures]
            sections.insert(
                0, Section("Failures", "", [Table(["problem", "agent", "error"], cells)])
            )
        for problem, rows, own in zip(self.problems, by_problem, images, strict=True):
            shown = [tables.of_a_problem(rows, self._added)] if rows else []
            sections.append(Section(problem["name"], _about(problem, rows), shown, own))
        return sections

    def _overview(self, summary: list[Table], styles: Any) -> list[Section]:
        from rs_gym.evaluation.report import figures

        if "vary" in self.about:
            name, values = self.about["vary"]
            places = {own["name"]: value for own, value in zip(self.problems, values, strict=True)}
            png = figures.sweep(self.rows, name, places, styles)
            image = Image("sweep", "Each agent's loss, with 95% intervals.", png)
            return [Section(f"The loss against {name}", self._estimated(), summary, [image])]
        scale = "with 95% intervals. The axis is even within ±5%."
        png = figures.leaderboard(self.leaderboard, styles, self._added)
        images = [Image("leaderboard", f"The leaderboard, {scale}", png)]
        if len(self.problems) > 1:
            ranked = [row for row in self.rows if is_ranked(row)]
            png = figures.who_won_where(ranked, self.about["baselines"], styles)
            images.insert(0, Image("who-won-where", f"Each problem, {scale}", png))
        text = "Percentages are losses relative to each problem's best tuned baseline."
        if self.about["suite"] == "comparison":
            text = "Percentages are losses relative to the best of the baselines that played."
        method = _METHOD
        first_stage = {problem["name"]: problem["episodes"] for problem in self.problems}
        if any(row["episodes"] > first_stage[row["problem"]] for row in self.rows):
            method += _SPENDING.format(100 * self.about["precision"])
        return [
            Section("Who won where", text, [], images[:1], self._headline()),
            Section("Leaderboard", f"{method} {self._estimated()}", summary, images[1:]),
        ]


def _images(name: str, problem: Row, rows: dict[str, Row], about: Row, styles: Any) -> list[Image]:
    from rs_gym.evaluation.report import figures

    traces = {agent: problem["traces"][agent] for agent in rows}
    if not traces:
        return []
    hidden = [a for a in rows if a in about["baselines"]][_CURVES_OF:]
    shown = {a: trace for a, trace in traces.items() if a not in hidden or a == "equal"}
    images, first = [], next(iter(rows))
    reference = rows[first].get("reference", first)
    if traces[reference].get("relative"):
        gaps = {agent: trace["relative"] for agent, trace in shown.items()}
        banded = [agent for agent in shown if agent not in about["baselines"]]
        caption = f"As the samples come in, against {reference}; of the baselines, the best "
        caption += "five and equal. These are from the first episodes only, and so noisier "
        caption += "than the table: a band is one agent's 95% interval."
        png = figures.relative_curves(gaps, reference, banded, styles)
        images.append(Image(f"{name}-curves", caption, png))
    if problem["stopping_rules"]:
        caption = "Each agent, and each stopping rule with KG sampling as its threshold varies."
        png = figures.frontier(rows, problem["stopping_rules"], styles)
        images.append(Image(f"{name}-stopping", caption, png))
    caption = "Where each agent spends its samples, and its time per decision."
    return [
        *images,
        Image(f"{name}-effort", caption, figures.effort(traces, styles, about.get("added", ()))),
    ]


def _about(problem: Row, rows: dict[str, Row]) -> str:
    settings = textwrap.shorten(json.dumps(problem["settings"]), _LONGEST, placeholder=" …")
    parts = [problem["description"], f"{problem['env']} with {settings}, seed {problem['seed']}."]
    if rows and (metric := (best := next(iter(rows.values()))).get("metric")):
        bound = estimates.bound_text(problem["bound"], tables.loss_in(best))
        parts += [estimates.WORDS[metric], bound]
    if problem["skipped"]:
        parts.append(f"Not defined here: {', '.join(problem['skipped'])}.")
    parts += [f"Note on {note}." for note in problem.get("notes", ())]
    return " ".join(filter(None, parts))
