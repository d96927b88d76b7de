"""Running agents on a set of problems, and reporting how they compare."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from rs_gym import checks
from rs_gym.envs.task import Task
from rs_gym.evaluation.report.comparison import Report, file_name
from rs_gym.evaluation.report.leaderboard import compare_on, leaderboard
from rs_gym.evaluation.results import Results, describe, recorded_settings, versions
from rs_gym.experiments import agents as specs
from rs_gym.experiments.jobs import Runner
from rs_gym.experiments.suite import SIZES, as_problem, suite_problems
from rs_gym.experiments.trials import Trial, run_trials, tuning_job
from rs_gym.experiments.tuning import stopping_choices
from rs_gym.storage import PathLike

_FRONTIER_EPISODES = 10_000


@dataclass
class Entry:
    """A problem, and the agents to run on it by label."""

    name: str
    description: str
    task: Task
    agents: dict[str, str]
    episodes: int
    tuning_episodes: int
    seed: int


def _frontier(entry: Entry) -> list[tuple[str, Trial]]:
    """KG sampling under each stopping rule, over a range of thresholds."""
    if not (entry.task.can_stop and entry.task.problem.knows_truth):
        return []
    episodes = min(max(entry.episodes // 4, 2), _FRONTIER_EPISODES)
    trials = []
    for choice in stopping_choices(entry.task, {})[::2]:
        spec = f"kg:stop={choice['stop']}:threshold={choice['threshold']}"
        trial = Trial(f"{entry.name} rule {spec}", entry.task, spec, episodes, entry.seed)
        trials.append((choice["stop"], trial))
    return trials


class _Run:
    def __init__(
        self, entries: list[Entry], out: PathLike, about: dict[str, Any], **how: Any
    ) -> None:
        self.entries, self.errors = entries, dict[str, str]()
        self.skipped = {entry.name: self._drop_undefined(entry) for entry in entries}
        every = {label: spec for entry in entries for label, spec in entry.agents.items()}
        self.about: dict[str, Any] = about | {"versions": versions(), "agents": list(every)}
        self.about["baselines"] = [label for label in every if specs.is_analytic(every[label])]
        problems = [
            [e.name, e.task.id, recorded_settings(e.task), e.episodes, e.tuning_episodes, e.seed]
            for e in entries
        ]
        agents = {spec: specs.fingerprint(spec) for spec in every.values()}
        run = about | {"rs-gym": versions()["rs-gym"], "agents": agents, "problems": problems}
        self.runner = Runner(out, run, **how)

    def _drop_undefined(self, entry: Entry) -> list[str]:
        undefined = []
        for label, spec in list(entry.agents.items()):
            try:
                applies = specs.applies(spec, entry.task)
            except Exception:  # a user's agent that fails here fails again, on record, in its trial
                if not specs.is_importable(spec):
                    raise
                applies = True
            if not applies:
                undefined.append(label)
                del entry.agents[label]
        return undefined

    def _trials(self) -> dict[tuple[str, str], Trial]:
        """Tune what asks for it, then give a trial per problem and agent."""
        wanted = [(e, label, spec) for e in self.entries for label, spec in e.agents.items()]
        jobs = {
            (e.name, label): tuning_job(
                repr((e.name, label)), e.task, spec, e.tuning_episodes, e.seed
            )
            for e, label, spec in wanted
            if specs.wants_tuning(spec)
        }
        errors, trials = self.runner.run(list(jobs.values()), "tunings"), {}
        for entry, label, spec in wanted:
            key = (entry.name, label)
            if key in jobs and jobs[key].name in errors:
                self.errors[repr(key)] = errors[jobs[key].name]
                continue
            spec = self.runner.read(jobs[key].name)[0]["spec"] if key in jobs else spec
            trials[key] = Trial(repr(key), entry.task, spec, entry.episodes, entry.seed, True)
        return trials

    def report(self) -> Report:
        trials = self._trials()
        frontiers = [_frontier(entry) for entry in self.entries]
        extra = [trial for frontier in frontiers for _, trial in frontier]
        self.errors |= run_trials(self.runner, [*trials.values(), *extra])
        # The reference is picked after the fact, so allow for any that could have been.
        pairs = sum(math.comb(len(entry.agents), 2) for entry in self.entries)
        report = Report(self.runner.folder, self.about, [], [], [], [])
        for k, frontier in enumerate(frontiers):
            self._add(report, k, trials, frontier, pairs)
        report.leaderboard = leaderboard(report.rows)
        report.write()
        return report

    def _add(
        self,
        report: Report,
        k: int,
        trials: dict[tuple[str, str], Trial],
        frontier: list[tuple[str, Trial]],
        pairs: int,
    ) -> None:
        entry, metrics, traces = self.entries[k], {}, {}
        for label in entry.agents:
            if error := self.errors.get(repr((entry.name, label))):
                report.failures.append({"problem": entry.name, "agent": label, "error": error})
            else:
                metrics[label], traces[label] = trials[entry.name, label].collect(self.runner)
        results = Results(metrics, describe(entry.task, entry.episodes, entry.seed))
        results.save(report.folder / "results" / f"{file_name(k, entry.name)}.npz")
        for row in compare_on(results, self.about["baselines"], pairs) if metrics else ():
            label = row["agent"]
            found = trials[entry.name, label].spec.split(":")[1:]
            row["tuned"] = ", ".join(found) if specs.wants_tuning(entry.agents[label]) else ""
            row["seconds_per_decision"] = traces[label]["seconds_per_decision"]
            report.rows.append({"problem": entry.name, "env": entry.task.id} | row)
        rules: dict[str, list[list[float]]] = {}
        for rule, trial in frontier:
            if trial.name not in self.errors:
                means = trial.collect(self.runner)[0]
                point = [float(means[name].mean()) for name in ("samples", "opportunity_cost")]
                rules.setdefault(rule, []).append(point)
        about = {key: results.about[key] for key in ("env", "settings", "episodes", "seed")}
        about |= {"name": entry.name, "description": entry.description, "traces": traces}
        report.problems.append(
            about | {"stopping_rules": rules, "skipped": self.skipped[entry.name]}
        )


def report_on(entries: list[Entry], out: PathLike, about: dict[str, Any], **how: Any) -> Report:
    """`how` goes to the Runner."""
    _Run(entries, out, about, **how).report()
    return Report.load(out)


def bench(
    out: PathLike,
    *,
    suite: str = "standard-v1",
    size: str = "quick",
    agents: Sequence[str] = (),
    problems: Iterable[dict[str, Any]] = (),
    only: Sequence[str] = (),
    seed: int = 0,
    client: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Report:
    """Run the suite's tuned baselines, `learned` and `agents`; write the report to `out`.

    `agents` are named as on the command line, `problems` are added to the suite, and `only`
    picks problems by name. With a Dask `client` the work runs on its cluster. Called again with
    the same arguments, it resumes.
    """
    factor = SIZES[checks.one_of("size", size, SIZES)]
    seed = checks.whole_number("seed", seed, 0, 2**48)
    if isinstance(agents, str) or not all(isinstance(spec, str) for spec in agents):
        raise ValueError('agents must be a list of names, such as ["runs/ppo", "module:name"]')
    chosen = suite_problems(suite) + [as_problem(problem) for problem in problems]
    names = [problem.name for problem in chosen]
    if not 0 < len(set(names)) == len(names) <= 1000:
        raise ValueError("a benchmark needs 1 to 1,000 problems, each with a name of its own")
    only = [checks.one_of("problem", name, names) for name in only]
    entries = []
    for k, problem in enumerate(chosen):
        if problem.name in (only or names):
            task, episodes = problem.task(), problem.episodes * factor
            roster = {name: specs.with_tuning(name) for name in task.field}
            own = {spec: spec for spec in ("learned", *agents) if spec not in roster}
            tuning = min(max(episodes // 8, 100), 20_000)
            entry = Entry(
                problem.name,
                problem.description,
                task,
                own | roster,
                episodes,
                tuning,
                1000 * seed + k,
            )
            entries.append(entry)
    about = {"suite": suite, "size": size, "seed": seed}
    return report_on(entries, out, about, client=client, workers=workers, progress=progress)
