"""Running agents on a set of problems: checks, tuning, stages of episodes, and the report."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from baselines.grids import stopping_rules
from rs_gym.envs.checksum import problem_checksum
from rs_gym.envs.task import Task
from rs_gym.evaluation import estimates, trace
from rs_gym.evaluation.control_variates import Sharpness, sharpness_for
from rs_gym.evaluation.precision import next_stage, shortfall
from rs_gym.evaluation.report.comparison import Report, file_name
from rs_gym.evaluation.report.leaderboard import (
    KNOWS_THE_TRUTH,
    Row,
    compare_on,
    leaderboard,
    opportunity_cost,
)
from rs_gym.evaluation.results import Results, describe, versions
from rs_gym.evaluation.statistics import Estimate, by_episode
from rs_gym.evaluation.trials import Method, in_common
from rs_gym.experiments import provenance
from rs_gym.experiments.agents import applies, as_shipped, wants_tuning
from rs_gym.experiments.contenders import Wanted, wanted_episodes
from rs_gym.experiments.imports import import_object
from rs_gym.experiments.jobs import StoredRunner
from rs_gym.experiments.specs import Methods, parse_spec
from rs_gym.experiments.store import Store, cache_folder
from rs_gym.experiments.trials import DoesNotApply, NamedTrial
from rs_gym.storage import PathLike

_FRONTIER_EPISODES = 10_000
_LEADERS = 2  # baselines on a problem
Key = tuple[str, str]  # a problem's name and an agent's label


@dataclass
class Entry:
    """A problem, and the specs of the agents to run on it by label. They all play `episodes`.

    With a `precision`, they all play on until their intervals are that narrow. If `cheapness` is
    set too (see `contenders.wanted_episodes`), only those near the top of the leaderboard do.
    """

    name: str
    description: str
    task: Task
    agents: Methods
    episodes: int
    tuning_episodes: int
    seed: int
    precision: float | None = None
    cheapness: int = 0
    asked_for: Sequence[str] = ()  # the labels of the user's agents, which always are contenders
    short_tuning: int = 0  # if set, baselines that do not lead are tuned on only so many episodes

    def trial(self, spec: str) -> NamedTrial:
        """Return an agent's trial on this problem."""
        trial = NamedTrial(self.name, self.task, spec, self.episodes, self.seed)
        trial.sharp, trial.traced = sharpness_for(self.precision), True
        trial.more_to_come = bool(self.precision)
        return trial


def _frontier(entry: Entry) -> dict[NamedTrial, str]:
    """Return trials of KG sampling under each stopping rule, over a range of thresholds."""
    if not (entry.task.can_stop and entry.task.problem.knows_truth):
        return {}
    episodes = min(max(entry.episodes // 4, 2), _FRONTIER_EPISODES)
    trials = {}
    for rule, threshold in stopping_rules(entry.task)[::2]:
        spec = as_shipped(f"kg:stop={rule}:threshold={threshold}")
        trial = NamedTrial(entry.name, entry.task, spec, episodes, entry.seed, Sharpness.EXPECTED)
        trials[trial] = rule
    return trials


class _Run:
    """One run of a benchmark or a comparison, from tuning to the written report."""

    def __init__(
        self, entries: list[Entry], out: PathLike, about: dict[str, Any], **how: Any
    ) -> None:
        self.entries = entries
        self.remote = how.get("client") is not None
        self.skipped = {entry.name: self._drop_undefined(entry) for entry in entries}
        every = {label: runs for entry in entries for label, runs in entry.agents.items()}
        self.about: dict[str, Any] = about | {"versions": versions(), "agents": list(every)}
        single = {label: parse_spec(runs[0]) for label, runs in every.items() if not runs[1:]}
        self.about["baselines"] = [label for label, own in single.items() if own.is_analytic]
        self.about["added"] = [a for a in every if not (a in single and single[a].is_shipped)]
        self.about["specs"] = every
        problems = [
            [e.name, problem_checksum(e.task), e.episodes, e.tuning_episodes, e.seed]
            for e in entries
        ]
        agents = {spec: provenance.agent_checksum(spec) for runs in every.values() for spec in runs}
        run = about | {"agents": agents, "problems": problems}
        run[provenance.OUR_CODE] = provenance.code_checksum()
        for entry in entries:
            run |= provenance.problem_files(entry.task)
        self.runner = StoredRunner(Store(out, run, cache_folder()), **how)
        self.trials: dict[Key, list[NamedTrial]] = {}  # one for each run

    def _drop_undefined(self, entry: Entry) -> list[str]:
        """Remove the agents that do not apply to the entry's task, and return their labels."""
        undefined = [
            label
            for label, runs in entry.agents.items()
            if not all(self._may_apply(spec, entry.task) for spec in runs)
        ]
        for label in undefined:
            del entry.agents[label]
        return undefined

    def _may_apply(self, spec: str, task: Task) -> bool:
        parsed = parse_spec(spec)
        if parsed.in_module and not self.remote:  # a cluster may have modules that we have not
            import_object(parsed.head)
        # Users' own code is first run in its opening, where a failure goes on record.
        users_code = parsed.in_module or (parsed.is_named and not parsed.is_ours)
        return users_code or applies(spec, task)

    def _start(self, tuning: dict[Key, int]) -> None:
        """Play these agents' first stage. Those that ask for it are tuned on so many episodes.

        Trials that have played stay, unless tuning now finds other values.
        """
        made = {
            (entry.name, label): [entry.trial(spec) for spec in runs]
            for entry in self.entries
            for label, runs in entry.agents.items()
            if (entry.name, label) in tuning
        }
        untuned = {t: tuning[key] for key in made for t in made[key] if wants_tuning(t.agent)}
        tuned = self.runner.tune(untuned)
        for key, trials in made.items():
            new = [dataclasses.replace(t, agent=tuned[t]) if t in tuned else t for t in trials]
            if [t.agent for t in new] != [t.agent for t in self.trials.get(key, ())]:
                self.trials[key] = new
        self._play({trial: trial.episodes for key in made for trial in self.trials[key]})

    def _leaders(self, entry: Entry) -> list[str]:
        """Return the tuned baselines that lead on the entry's problem."""
        labels = [row["agent"] for row in self._rows(entry)]
        baselines = [label for label in labels if label in self.about["baselines"]]
        return [label for label in baselines if wants_tuning(entry.agents[label][0])][:_LEADERS]

    def _first_stage(self) -> None:
        """Tune and play every agent, and then again those leaders that had only a short tuning."""
        tuning = {}
        for entry in self.entries:
            for label in entry.agents:
                is_short = entry.short_tuning and label in self.about["baselines"]
                tuning[entry.name, label] = (
                    entry.short_tuning if is_short else entry.tuning_episodes
                )
        self._start(tuning)
        if again := [entry for entry in self.entries if entry.short_tuning]:
            self._start({(e.name, a): e.tuning_episodes for e in again for a in self._leaders(e)})

    def _error(self, entry: Entry, label: str) -> str:
        """Return the error of the first of an agent's runs that has one, or else ""."""
        errors = map(self.runner.errors.get, self.trials[entry.name, label])
        return next(filter(None, errors), "")

    def _play(self, wanted: dict[NamedTrial, int]) -> None:
        """Play the trials, and then put aside any agents that turn out not to apply."""
        self.runner.play({t: n for t, n in wanted.items() if t not in self.runner.errors})
        for entry in self.entries:
            for label in list(entry.agents):
                if self._error(entry, label).startswith(DoesNotApply.__name__):
                    self.skipped[entry.name].append(label)
                    del entry.agents[label]

    def _played(self, entry: Entry) -> dict[str, Method]:
        return {
            label: self.runner.method(self.trials[entry.name, label])
            for label in entry.agents
            if not self._error(entry, label)
        }

    def _rows(self, entry: Entry, with_runs: bool = True) -> list[Row]:
        """Return a row per agent. Intervals cover the spread of any runs, if `with_runs`."""
        # The reference is picked after the fact, so allow for any that could have been.
        pairs = sum(math.comb(len(other.agents), 2) for other in self.entries)
        played = self._played(entry)
        metrics = in_common(played)
        metric = estimates.sharpest(metrics)
        means = {label: own.means for label, own in played.items()}
        losses = {label: own.metrics[metric or "samples"] for label, own in played.items()}
        if not with_runs:
            losses = {label: by_episode(own) for label, own in losses.items()}
        rows = compare_on(means, losses, metric, self.about["baselines"], pairs) if played else []
        seers = estimates.agents_that_know_the_truth(metrics)
        for row in rows:
            if row["agent"] in seers:
                row["verdict"] = KNOWS_THE_TRUTH
        about = {"problem": entry.name, "env": entry.task.id}
        return [about | row | {"fixed_truth": entry.task.problem.has_fixed_truth} for row in rows]

    def _next_stage(self) -> dict[NamedTrial, int]:
        """Return the trials that need more episodes, each with its new target."""
        wanted: Wanted = {}
        if contested := [entry for entry in self.entries if entry.cheapness]:
            rows = [row for entry in contested for row in self._rows(entry, with_runs=False)]
            cheapness = {entry.name: entry.cheapness for entry in contested}
            asked_for = {label for entry in contested for label in entry.asked_for}
            wanted = wanted_episodes(rows, self.about["precision"], cheapness, asked_for)
        more = {}
        for entry in (entry for entry in self.entries if entry.precision and self._played(entry)):
            played = self._played(entry)
            metrics = in_common(played)
            metric, losses = estimates.sharpest(metrics) or "", estimates.losses_of(metrics)
            for_all = 0 if entry.cheapness else next_stage(entry.precision or 0.0, losses)
            for label, own in played.items():
                episodes = wanted.get((entry.name, label), for_all)
                if not metric or episodes <= own.metrics[metric].shape[-1]:
                    continue
                for trial in self.trials[entry.name, label]:
                    if trial.kept not in ("", metric):  # its later stages lack the new one
                        del self.runner.played[trial]
                    trial.kept = metric if entry.cheapness else ""
                    more[trial] = episodes
        return more

    def _stopping_rules(self, entry: Entry) -> dict[str, list[list[float]]]:
        """Return, by stopping rule, the expected samples and opportunity cost at each threshold."""
        frontier, rules = _frontier(entry), dict[str, list[list[float]]]()
        self.runner.play({trial: trial.episodes for trial in frontier})
        for trial, rule in frontier.items():
            if trial not in self.runner.errors:
                means = {name: own.mean for name, own in self.runner.played[trial].means.items()}
                rules.setdefault(rule, []).append([means["samples"], opportunity_cost(means)])
        return rules

    def report(self) -> Report:
        self._first_stage()
        while wanted := self._next_stage():
            self._play(wanted)
        report = Report(self.runner.store.folder, self.about, [], [], [], [])
        for k, entry in enumerate(self.entries):
            self._add(report, k)
            report.problems[k]["stopping_rules"] = self._stopping_rules(entry)
        # The problems of a sweep share their episodes, so their errors would not average out.
        report.leaderboard = [] if "vary" in self.about else leaderboard(report.rows)
        report.write(self.runner.map)
        self.runner.store.prune()
        return report

    def _add(self, report: Report, k: int) -> None:
        """Add the rows and failures of entry `k` to the report, and save its episodes' metrics."""
        entry, task = self.entries[k], self.entries[k].task
        for label in entry.agents:
            if error := self._error(entry, label):
                said, found, rest = error.partition("\nTraceback")
                failure = {"problem": entry.name, "agent": label, "error": said}
                report.failures.append(failure | {"traceback": (found + rest).strip()})
        played, rows = self._played(entry), self._rows(entry)
        metrics = in_common(played)
        notes = [f"{label}: {note}" for label, own in played.items() for note in own.notes]
        together = None if entry.cheapness or not played else entry.precision
        if together and (missed := shortfall(together, estimates.losses_of(metrics))):
            notes.append(missed)
        episodes = estimates.count_episodes(metrics) or entry.episodes
        about = describe(task, episodes, entry.seed, notes, together)
        about["bound"] = estimates.describe_bound(task, metrics)
        Results(metrics, about).save(report.folder / "results" / f"{file_name(k, entry.name)}.npz")
        sums = {label: [run.sums for run in own.runs] for label, own in played.items()}
        traces = {label: trace.summarise(task, *own) for label, own in sums.items()}
        for row in rows:
            label = row["agent"]
            row["tuned"] = "; ".join(
                ", ".join(f"{k}={v}" for k, v in parse_spec(trial.agent).parameters.items())
                for spec, trial in zip(
                    entry.agents[label], self.trials[entry.name, label], strict=True
                )
                if wants_tuning(spec)
            )
            row["seconds_per_decision"] = traces[label]["seconds_per_decision"]
            if "reference" in row:
                traces[label]["relative"] = trace.against(task, sums[label], sums[row["reference"]])
                level = Estimate(row["estimate"], row["estimate_half_width"])
                if above := estimates.above_bound(level, about["bound"]):
                    row |= {"above_bound": above.mean, "above_bound_half_width": above.half_width}
        report.rows += rows
        problem = {key: about[key] for key in ("env", "settings", "episodes", "seed", "bound")}
        problem |= {"name": entry.name, "description": entry.description, "traces": traces}
        problem |= {"notes": notes + estimates.notes(metrics), "skipped": self.skipped[entry.name]}
        report.problems.append(problem)


def report_on(entries: list[Entry], out: PathLike, about: dict[str, Any], **how: Any) -> Report:
    """Run the entries, write their report to the folder `out`, and return it.

    `about` describes the run in the report. `how` holds the StoredRunner's options.
    """
    run = _Run(entries, out, about, **how)
    with run.runner:
        run.report()
    return Report.load(out)
