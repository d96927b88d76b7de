"""Ask and tell, and `select_best`, which is that loop run on a simulator."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import baselines
from rs_gym import checks, storage
from rs_gym.beliefs.state import LEFT
from rs_gym.envs.sources import Simulate, SimulationError, run_simulator, sample_keys
from rs_gym.envs.task import MAX_BUDGET
from rs_gym.evaluation.policy import Agent
from rs_gym.numerics.random import episode_keys
from rs_gym.study.chooser import DEFAULT_AGENT, Chooser
from rs_gym.study.names import Names, from_json
from rs_gym.study.posterior import Posterior
from rs_gym.study.selection import Selection, chances, summarise

FORMAT, VERSION = "rs-gym study", 1
_LOOK_AHEAD = 20  # samples per alternative that agents plan for, without a budget
_MOST = 1000  # samples per alternative that `run` takes, without a budget


class Study:
    """An experiment in progress: `ask` what to measure, `tell` results, read the `result`.

    Args:
        alternatives: their names or any other objects, or how many there are.
        budget, confidence, cost: goals; the study is done when any is reached. They are the
            number of results, the chance that the choice is best, and the cost of a sample.
        agent: a name from `baselines.names()` with `agent_options`, or an agent object.
        noise_var: if known. By default it is learned, from 3 first results of each.
        prior_mean, prior_var, prior_cov: a prior, which needs `noise_var`.
        path: a new JSON file to save to after every change; `Study.load` reopens it.
    """

    def __init__(
        self,
        alternatives: int | Iterable[Any],
        *,
        budget: int | None = None,
        confidence: float | None = None,
        cost: Any = None,
        maximize: bool = True,
        agent: Agent | str = DEFAULT_AGENT,
        agent_options: Mapping[str, Any] | None = None,
        noise_var: Any = None,
        prior_mean: Any = None,
        prior_var: Any = None,
        prior_cov: Any = None,
        seed: int = 0,
        path: storage.PathLike | None = None,
    ) -> None:
        self._names = Names(alternatives)
        m, sign = len(self._names), 1.0 if checks.flag("maximize", maximize) else -1.0
        self._budget = (
            None if budget is None else checks.whole_number("budget", budget, 1, MAX_BUDGET)
        )
        if confidence is not None and checks.positive("confidence", confidence, 1.0) == 1.0:
            raise ValueError("confidence must be below 1")
        self._settings = {
            "budget": self._budget,
            "confidence": confidence,
            "cost": cost,
            "maximize": maximize,
            "agent": agent if isinstance(agent, str) else None,
            "agent_options": dict(agent_options or {}),
            "noise_var": noise_var,
            "prior_mean": prior_mean,
            "prior_var": prior_var,
            "prior_cov": prior_cov,
            "seed": seed,
        }
        self._posterior = Posterior(m, self._settings, sign, self._budget or _LOOK_AHEAD * m)
        if (self._budget or MAX_BUDGET) < (first := self._posterior.needed * m):
            raise ValueError(f"budget must be at least {first}, for the first results of all {m}")
        self._task, self._episode = self._posterior.task, episode_keys(seed, 0, 1)
        self._chooser = Chooser(agent, dict(agent_options or {}), self._task, self._episode)
        self._told: list[tuple[int, float]] = []
        self._pending: list[int] = []
        self._path, self._saved = None if path is None else Path(path), b""
        if self._path and self._path.exists():
            raise FileExistsError(f"{path} exists; reopen it with Study.load, or choose another")
        self._autosave()

    @property
    def alternatives(self) -> list[Any]:
        return list(self._names)

    @property
    def pending(self) -> list[Any]:
        """What was asked for and has not been told yet."""
        return [self._names[i] for i in self._pending]

    def _next(self, pending: list[int], budget: int | None) -> int | None:
        """The next alternative; None if the budget is taken or a sample is not worth its cost."""
        posterior, m = self._posterior, self._task.m
        if budget is not None and len(self._told) + len(pending) >= budget:
            return None
        promised = posterior.counts + np.bincount(pending, minlength=m)
        if (posterior.counts < posterior.needed).any():
            return int(promised.argmin())
        obs = posterior.observation(pending, self._budget)
        action = self._chooser.choose(obs)
        if action < m and not posterior.belief.sd(obs).any():
            return int(promised.argmin())  # nothing has varied yet, so agents see no reason to move
        return action if action < m else None

    def _confident(self) -> bool:
        wanted, posterior = self._settings["confidence"], self._posterior
        if wanted is None or (posterior.counts < posterior.needed).any():
            return False
        return bool(chances(posterior)[posterior.belief.mean(posterior.state()).argmax()] >= wanted)

    def _stopped_by(self, budget: int | None) -> str | None:
        if self._confident():
            return "confidence"
        if budget is not None and len(self._told) >= budget:
            return "budget"
        return "cost" if self._task.can_stop and self._next([], budget) is None else None

    @property
    def done(self) -> bool:
        """Whether the budget, confidence or cost says to stop."""
        return self._stopped_by(self._budget) is not None

    def ask(self, n: int | None = None) -> Any:
        """The alternative to measure next, or None when done; with `n`, a list of up to n.

        Suggestions allow for those still pending, until they are told or cancelled.
        """
        wanted, asked = checks.whole_number("n", 1 if n is None else n, 1, 10_000), list[int]()
        while len(asked) < wanted and (asked or not self._confident()):
            if (i := self._next(self._pending + asked, self._budget)) is None:
                break
            asked.append(i)
        self._change(self._pending + asked)
        names = [self._names[i] for i in asked]
        return next(iter(names), None) if n is None else names

    def tell(self, alternative: Any, result: Any) -> None:
        """Record one result, or a list of them, whether or not they were asked for."""
        i = self._names.place(alternative)
        results = checks.array(f"the result of {alternative!r}", result).ravel()
        self._change(self._without(i, len(results)), [(i, value) for value in results.tolist()])

    def cancel(self, alternative: Any) -> None:
        """Withdraw one pending suggestion, whose result will not come."""
        if (i := self._names.place(alternative)) not in self._pending:
            raise ValueError(f"{alternative!r} is not pending")
        self._change(self._without(i, 1))

    def _without(self, i: int, count: int) -> list[int]:
        pending = list(self._pending)
        for _ in range(min(count, pending.count(i))):
            pending.remove(i)
        return pending

    def _change(self, pending: list[int], told: Iterable[tuple[int, float]] = ()) -> None:
        """Save first: if that fails, the study is as it was, and the call can be repeated."""
        told = list(told)
        if self._path:
            self._write(self._path, self._told + told, pending)
        self._record(pending, told)

    def _record(self, pending: list[int], told: list[tuple[int, float]]) -> None:
        if told:
            places, results = zip(*told, strict=True)
            self._posterior.add(np.array(places, np.int64), np.array(results, float))
        self._told += told
        self._pending = pending

    def value_of_sampling(self) -> float | None:
        """The most that a run of one alternative's samples is expected to gain, per sample.

        Measuring on is worth any cost below this, the KG* factor. None before the first results.
        """
        posterior = self._posterior
        if (posterior.counts < posterior.needed).any():
            return None
        obs = posterior.observation([], self._budget)
        return float(np.exp(posterior.values.log_kg_star(obs, obs[:, LEFT]).max()))

    def result(self) -> Selection:
        return self._result(self._budget)

    def _result(self, budget: int | None) -> Selection:
        history = [(self._names[i], value) for i, value in self._told]
        return summarise(self._posterior, self._names, history, self._stopped_by(budget))

    def run(self, simulate: Simulate) -> Selection:
        """Measure with `simulate(alternative, rng)` until done.

        A SimulationError or KeyboardInterrupt names the alternative, and its `study` keeps
        every result so far: call `run` on it again to go on.
        """
        if not callable(simulate):
            raise ValueError(
                f"simulate must be a function (alternative, rng), not {simulate!r:.60}"
            )
        if self._budget is None and not (self._settings["confidence"] or self._task.can_stop):
            raise ValueError("the study needs a budget, a confidence or a cost to stop at")
        budget, saved_at, i = self._budget or _MOST * self._task.m, time.monotonic(), None
        try:
            while not self._confident() and (i := self._next([], budget)) is not None:
                place = np.array([i])
                key = int(sample_keys(self._episode, place, self._posterior.counts[place])[0])
                value = run_simulator(simulate, self._names[i], key)
                self._record(self._without(i, 1), [(i, value)])
                if time.monotonic() - saved_at > 1.0:
                    self._autosave()
                    saved_at = time.monotonic()
        except (SimulationError, KeyboardInterrupt) as error:
            if isinstance(error, KeyboardInterrupt) and i is not None:
                error.args = (f"interrupted at alternative {self._names[i]!r}",)
            error.add_note(f"The {len(self._told)} results so far are kept in this error's .study.")
            vars(error)["study"] = self
            raise
        finally:
            self._autosave()
        return self._result(budget)

    def _autosave(self) -> None:
        self._change(self._pending)

    def _write(self, path: Path, told: list[tuple[int, float]], pending: list[int]) -> None:
        own = self._path is not None and path.resolve() == self._path.resolve()
        if own and path.exists() and path.read_bytes() != self._saved:
            raise RuntimeError(f"{path} was changed elsewhere; reopen it with Study.load")
        content = {"alternatives": self._names.to_json(), "settings": self._settings}
        storage.write_json(path, FORMAT, VERSION, content | {"results": told, "pending": pending})
        if own:
            self._saved = path.read_bytes()

    def save(self, path: storage.PathLike) -> None:
        """Write the study as JSON, atomically. An agent given as an object is not stored."""
        self._write(Path(path), self._told, self._pending)

    @classmethod
    def load(
        cls, path: storage.PathLike, *, agent: Agent | str | None = None, autosave: bool = True
    ) -> Study:
        """Reopen a study; it goes on saving to `path`, if `autosave`. `agent` replaces its own."""
        content = storage.read_json(path, FORMAT, VERSION)
        with storage.reading(path, FORMAT):
            settings, names = dict(content["settings"]), from_json(content["alternatives"])
            stored, last = settings["agent"], len(names) - 1
            told = [
                (
                    checks.whole_number("an alternative", i, 0, last),
                    checks.number("a result", value),
                )
                for i, value in content["results"]
            ]
            pending = [
                checks.whole_number("an alternative", i, 0, last) for i in content["pending"]
            ]
            known = stored in baselines.names()
            settings |= {} if known else {"agent": DEFAULT_AGENT, "agent_options": None}
            study = cls(names, **settings)
        if agent is not None:
            settings.update(agent=agent, agent_options=None)
            study = cls(names, **settings)
        elif stored is None:
            raise ValueError(f"{path} was run with an agent object: pass it, or a name, as agent=")
        elif not known:
            raise ValueError(
                f"{path} was run with the agent {stored!r}: register it, or pass agent="
            )
        study._record(pending, told)
        if autosave:
            study._path, study._saved = Path(path), Path(path).read_bytes()
        return study


def select_best(
    simulate: Simulate,
    alternatives: int | Iterable[Any],
    budget: int | None = None,
    maximize: bool = True,
    seed: int = 0,
    **options: Any,
) -> Selection:
    """Find the best alternative by calling `simulate(alternative, rng)`, which returns a number.

    `options` are those of `Study`, such as `confidence`, `cost` and `agent`. With no goal
    given, the budget is 200 samples, or 10 per alternative if that is more.

    Examples:
        >>> select_best(lambda x, rng: rng.normal(-abs(x - 2), 0.5), [0, 1, 2, 3], budget=60).best
        2
    """
    names = Names(alternatives)
    if budget is None and options.get("confidence") is None and options.get("cost") is None:
        budget = max(200, 10 * len(names))
    return Study(names, budget=budget, maximize=maximize, seed=seed, **options).run(simulate)
