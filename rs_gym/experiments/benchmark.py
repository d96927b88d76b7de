"""Running agents on a set of problems, and reporting how they compare."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from baselines.grids import stopping_rules
from rs_gym import checks
from rs_gym.envs.task import Task
from rs_gym.evaluation.report.comparison import Report, file_name
from rs_gym.evaluation.report.leaderboard import compare_on, leaderboard
from rs_gym.evaluation.results import Results, describe, recorded_settings, versions
from rs_gym.experiments import agents as specs
from rs_gym.experiments.imports import import_object
from rs_gym.experiments.jobs import Job, Runner
from rs_gym.experiments.suite import SIZES, as_problem, suite_problems
from rs_gym.experiments.trials import Trial, probing_job, run_trials, tuning_job
from rs_gym.storage import PathLike

_FRONTIER_EPISODES = 10_000
Key = tuple[str, str]  # a problem's name and an agent's label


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


def _frontier(entry: Entry, marks: str) -> list[tuple[str, Trial]]:
    """KG sampling under each stopping rule, over a range of thresholds."""
    if not (entry.task.can_stop and entry.task.problem.knows_truth):
        return []
    episodes = min(max(entry.episodes // 4, 2), _FRONTIER_EPISODES)
    trials = []
    for rule, threshold in stopping_rules(entry.task)[::2]:
        spec = f"kg:stop={rule}:threshold={threshold}"
        name = f"{entry.name} rule {spec}{marks}"
        trials.append((rule, Trial(name, entry.task, spec, episodes, entry.seed)))
    return trials


class _Run:
    def __init__(
        self, entries: list[Entry], out: PathLike, about: dict[str, Any], **how: Any
    ) -> None:
        self.entries, self.errors = entries, dict[Key, str]()
        self.remote = how.get("client") is not None
        self.skipped = {entry.name: self._drop_undefined(entry) for entry in entries}
        every = {label: spec for entry in entries for label, spec in entry.agents.items()}
        self.about: dict[str, Any] = about | {"versions": versions(), "agents": list(every)}
        self.about["baselines"] = [
            label for label in every if specs.parse_spec(every[label]).is_analytic
        ]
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
            parsed = specs.parse_spec(spec)
            if parsed.in_module and not self.remote:  # a cluster may have modules that we have not
                import_object(parsed.head)
            # Users' own code is first run in its probe, where a failure goes on record.
            users_code = parsed.in_module or (parsed.is_named and not parsed.is_ours)
            if not (users_code or specs.applies(spec, entry.task)):
                undefined.append(label)
                del entry.agents[label]
        return undefined

    def _run_each(self, jobs: dict[Key, Job], unit: str) -> dict[Key, dict[str, Any]]:
        """What each job found; one that failed goes on record as its agent's failure."""
        errors = self.runner.run(list(jobs.values()), unit)
        self.errors |= {key: errors[job.name] for key, job in jobs.items() if job.name in errors}
        return {k: self.runner.read(job.name)[0] for k, job in jobs.items() if k not in self.errors}

    def _wanted(self) -> dict[Key, tuple[Entry, str]]:
        every = {(e.name, label): (e, s) for e in self.entries for label, s in e.agents.items()}
        return {key: value for key, value in every.items() if key not in self.errors}

    def _probe(self) -> dict[Key, str]:
        """The mark of each agent that users' code bears on; those that do not apply are dropped."""
        jobs = {
            k: probing_job(repr(k), e.task, s, e.episodes, e.seed)
            for k, (e, s) in self._wanted().items()
        }
        found = self._run_each({key: job for key, job in jobs.items() if job}, "checks")
        for entry in self.entries:
            undefined = [
                a for a in entry.agents if not found.get((entry.name, a), {}).get("applies", True)
            ]
            self.skipped[entry.name] += undefined
            entry.agents = {a: spec for a, spec in entry.agents.items() if a not in undefined}
        return {key: probe["mark"] for key, probe in found.items() if probe["applies"]}

    def _trials(self, marks: dict[Key, str]) -> dict[Key, Trial]:
        """Tune what asks for it, then give a trial per problem and agent."""
        names = {key: repr(key) + marks.get(key, "") for key in self._wanted()}
        jobs = {
            key: tuning_job(names[key], e.task, spec, e.tuning_episodes, e.seed)
            for key, (e, spec) in self._wanted().items()
            if specs.wants_tuning(spec)
        }
        tuned = {key: found["spec"] for key, found in self._run_each(jobs, "tunings").items()}
        return {
            key: Trial(names[key], e.task, tuned.get(key, spec), e.episodes, e.seed, True)
            for key, (e, spec) in self._wanted().items()
        }

    def report(self) -> Report:
        marks = self._probe()
        trials, frontiers = self._trials(marks), []
        for entry in self.entries:
            simulated = entry.task.problem.source.runs_users_code
            own = [mark for (name, _), mark in marks.items() if simulated and name == entry.name]
            frontiers.append(_frontier(entry, "".join(own)))
        extra = [trial for frontier in frontiers for _, trial in frontier]
        failed = run_trials(self.runner, [*trials.values(), *extra])
        self.errors |= {key: failed[t.name] for key, t in trials.items() if t.name in failed}
        frontiers = [[pair for pair in own if pair[1].name not in failed] for own in frontiers]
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
        trials: dict[Key, Trial],
        frontier: list[tuple[str, Trial]],
        pairs: int,
    ) -> None:
        entry, metrics, traces, notes = self.entries[k], {}, {}, []
        for label in entry.agents:
            if error := self.errors.get((entry.name, label)):
                said, found, trace = error.partition("\nTraceback")
                failure = {"problem": entry.name, "agent": label, "error": said}
                report.failures.append(failure | {"traceback": (found + trace).strip()})
            else:
                metrics[label], traces[label] = trials[entry.name, label].collect(self.runner)
                notes += [f"{label}: {n}" for n in trials[entry.name, label].notes(self.runner)]
        results = Results(metrics, describe(entry.task, entry.episodes, entry.seed, notes))
        results.save(report.folder / "results" / f"{file_name(k, entry.name)}.npz")
        for row in compare_on(results, self.about["baselines"], pairs) if metrics else ():
            label = row["agent"]
            chosen = specs.parse_spec(trials[entry.name, label].spec).parameters
            found = ", ".join(f"{key}={value}" for key, value in chosen.items())
            row["tuned"] = found if specs.wants_tuning(entry.agents[label]) else ""
            row["seconds_per_decision"] = traces[label]["seconds_per_decision"]
            report.rows.append({"problem": entry.name, "env": entry.task.id} | row)
        rules: dict[str, list[list[float]]] = {}
        for rule, trial in frontier:
            means = trial.collect(self.runner)[0]
            point = [float(means[name].mean()) for name in ("samples", "opportunity_cost")]
            rules.setdefault(rule, []).append(point)
        about = {key: results.about[key] for key in ("env", "settings", "episodes", "seed")}
        about |= {"name": entry.name, "description": entry.description, "traces": traces}
        about["notes"] = notes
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
