"""`bench`: a suite's problems and the user's, each with its tuned baselines."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rs_gym import checks
from rs_gym.envs.registry import RANKED
from rs_gym.evaluation.precision import check_precision
from rs_gym.evaluation.report.comparison import Report
from rs_gym.experiments.agents import as_shipped, with_tuning
from rs_gym.experiments.runs import Entry, report_on
from rs_gym.experiments.specs import Methods, methods_of
from rs_gym.experiments.suite import SIZES, Problem, as_problem, suite_problems
from rs_gym.experiments.tuning import AMPLE_TUNING
from rs_gym.storage import PathLike

_FINEST = 0.001  # precision; the suite then takes hours


def _entry(
    problem: Problem,
    agents: Methods,
    factor: int,
    seed: int,
    precision: float | None,
    usual: float | None,
) -> Entry:
    """Return the entry for one problem, with its tuned baselines, `learned` and `agents`.

    `precision` is any that was asked for. The `usual` one is for problems on a leaderboard.
    """
    task, episodes = problem.task(), problem.episodes * factor
    field = [as_shipped(name) for name in task.field]
    roster = {name: [with_tuning(name) if task.knows_loss else name] for name in field}
    for label, runs in agents.items():
        if runs != [label] and label in (*roster, "learned"):
            raise ValueError(f"{label} is the name of a baseline: give your agent another label")
    own = {"learned": ["learned"]} | {a: runs for a, runs in agents.items() if a not in roster}
    # Tuned on few episodes, the best baseline could be several percent off, and so be beaten.
    short = min(max(episodes // 8, 100), AMPLE_TUNING)
    tuning = min(max(short, problem.episodes), AMPLE_TUNING)
    entry = Entry(problem.name, problem.description, task, own | roster, episodes, tuning, seed)
    if not task.knows_loss:
        return entry
    entry.short_tuning = short if short < tuning else 0
    if task.problem.has_fixed_truth:
        entry.precision = precision
    elif precision or usual:
        entry.precision = precision or usual
        entry.cheapness, entry.asked_for = problem.episodes, list(agents)
        # A first stage places the agents. With the expected loss, a quarter of the episodes do.
        first = problem.episodes * min(factor, 4)
        entry.episodes = max(first // 4, 200) if task.expects_loss else first
    return entry


def bench(
    out: PathLike,
    *,
    suite: str = "standard-v3",
    size: str = "quick",
    agents: Sequence[str] | Mapping[str, str | Sequence[str]] = (),
    problems: Iterable[dict[str, Any]] = (),
    only: Sequence[str] = (),
    seed: int = 0,
    client: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    precision: float | None = None,
    resume: bool = False,
) -> Report:
    """Run the suite's tuned baselines, `learned` and `agents`; write the report to `out`.

    `agents` are named as on the command line, or map a label to the names of a method's runs.
    `problems` are added to the suite, and `only` picks problems by their names or their task's id.
    With a Dask `client` the work runs on its cluster. Called again with
    the same arguments, it goes on where it was. For an agent that does not repeat itself, that
    needs `resume`, which vouches that your agents and simulators are as they were.

    Each task's top three and your `agents` play on until their intervals are within `precision`:
    by default 0.015, or 0.005 at the full size. Added problems play their own `episodes`, unless
    it is given. So does any problem with one fixed truth or table, which an agent could learn by
    heart: it is reported apart, and counts in no leaderboard.
    """
    factor, usual = SIZES[checks.one_of("size", size, SIZES)]
    seed = checks.whole_number("seed", seed, 0, 2**48)
    methods = methods_of(agents)
    if precision is not None:
        precision = checks.number("precision", check_precision(precision), _FINEST)
    standard = suite_problems(suite)
    chosen = standard + [as_problem(problem) for problem in problems]
    names = [problem.name for problem in chosen]
    if not 0 < len(set(names)) == len(names) <= 1000:
        raise ValueError("a benchmark needs 1 to 1,000 problems, each with a name of its own")
    # A task's id covers its id for stock networks.
    aliases = [{own.name, own.env, RANKED.get(own.env, own.env)} for own in chosen]
    wanted = {checks.one_of("problem", name, sorted(set().union(*aliases))) for name in only}
    entries = [
        _entry(
            problem,
            methods,
            factor,
            1000 * seed + k,
            precision,
            usual if k < len(standard) else None,
        )
        for k, problem in enumerate(chosen)
        if aliases[k] & wanted or not wanted
    ]
    about = {"suite": suite, "size": size, "seed": seed, "precision": precision or usual}
    how = {"client": client, "workers": workers, "progress": progress}
    return report_on(entries, out, about, resume=checks.flag("resume", resume), **how)
