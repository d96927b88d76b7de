"""`Study`, an experiment run by ask and tell, and `select_best`, which runs one on a simulator."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from baselines import registry
from rs_gym import checks, interrupts, storage
from rs_gym.envs.sources import Simulate, SimulationError
from rs_gym.evaluation.policy import Agent
from rs_gym.fitted.results import Results
from rs_gym.progress import progress
from rs_gym.study import validation
from rs_gym.study.file_format import FORMAT, StoredAgent
from rs_gym.study.journal import Journal
from rs_gym.study.ledger import NO_BLOCK, Claim, Ledger
from rs_gym.study.names import alternatives_from, limit_for
from rs_gym.study.options import GOALS, Options, is_our_smooth
from rs_gym.study.planning import forecast
from rs_gym.study.planning.chooser import DEFAULT_AGENT, default_agent
from rs_gym.study.planning.planner import Planner
from rs_gym.study.running import Run
from rs_gym.study.selection import Selection, summarise
from rs_gym.study.store import Store

T = TypeVar("T")


class Study:
    """A study is an experiment in progress: `ask` what to measure, `tell` results, read `result`.

    Threads may share a study, and processes its file. What is given per alternative is a list in
    their order, or a dict or Series labelled with them.

    Args:
        alternatives: their names or any other objects; a DataFrame with a row for each; or how
            many there are.
        budget: a goal, as are the next three: the number of results. The first reached ends it.
        confidence: the posterior probability that the choice is best.
        cost: of a sample; the study is done when no more are worth it.
        guarantee: the least probability, whatever the truth, that the choice is within `margin`
            of the best. The `procedure`, "anytime" or "kn", then chooses in place of the agent.
        select: how many to pick. With more than one, the result's `best` is a list.
        agent: a name from `baselines.names()` with `agent_options`, or an agent object. By default
            "ttts". To pick one, it is "kg_star" in a smooth study. With only a budget and no
            groups, it is "rejects_kg" if paired, and with no blocks "plan" for `ask(n)`.
        belief: by default "beta" while all results are 0 or 1, and otherwise "pooled".
            "smooth" learns that alike settings have alike means.
            "normal_gamma" keeps the alternatives apart. Any other that the environments take will
            do, such as one of your own, with its settings in `belief_options`.
        paired: whether the k-th results of all alternatives share a block, and in `run` their
            random numbers.
        blocks: all the blocks that there are, such as a benchmark's questions, or their number. The
            study is then paired, measures no cell twice, and aims at the mean over these.
        groups: a label per alternative, or a tuple of nested labels, outermost first.
        noise_var: if known. With `prior_mean`, and `prior_var` or `prior_cov`, it makes a prior.
        features: for `belief="linear"`, a row per alternative. The prior is then the coefficients'.
        positions: for `belief="smooth"`, where each lies, if the alternatives do not say so
            themselves: a number, tuple or dict for each, or a DataFrame.
        path: a new JSON file to save to after every change; `Study.load` reopens it.
    """

    def __init__(
        self,
        alternatives: int | Iterable[Any],
        *,
        budget: int | None = None,
        confidence: float | None = None,
        cost: Any = None,
        guarantee: float | None = None,
        margin: float | None = None,
        procedure: str | None = None,
        maximize: bool = True,
        select: int = 1,
        agent: Agent | str | None = None,
        agent_options: Mapping[str, Any] | None = None,
        belief: str | None = None,
        paired: bool = False,
        groups: Any = None,
        noise_var: Any = None,
        prior_mean: Any = None,
        prior_var: Any = None,
        prior_cov: Any = None,
        features: Any = None,
        seed: int = 0,
        path: storage.PathLike | None = None,
        belief_options: Mapping[str, Any] | None = None,
        blocks: int | Iterable[Any] | None = None,
        positions: Any = None,
    ) -> None:
        given, names = locals(), alternatives_from(alternatives, limit_for(features))
        known = {part.name for part in dataclasses.fields(Options)}
        options = Options(**{name: value for name, value in given.items() if name in known})
        ledger = Ledger(names, options.checked(names))
        is_default = agent is None and not agent_options
        if agent is None:  # options with no name are those of the usual agent
            agent = registry.ours(DEFAULT_AGENT if agent_options else default_agent(ledger.options))
        self._open(ledger, agent, agent_options, is_default)
        first = int(self._planner.lacking(np.zeros(len(names))).sum())
        if budget is not None and budget < first:
            raise ValueError(f"budget must be at least {first}, for the first results")
        if path is not None:
            self._store.attach(Journal(path), is_new=True)

    def _open(
        self,
        ledger: Ledger,
        agent: Any,
        options: Mapping[str, Any] | None,
        is_default: bool = False,
    ) -> None:
        self._agent = agent, dict(options or {})
        name = agent if isinstance(agent, str) else None
        is_users = name is not None and not registry.is_ours(name)
        self._store = Store(ledger, StoredAgent(name, self._agent[1], is_default, is_users))
        self._planner, self._planned_in = Planner(ledger, *self._agent), 0

    def _plan(self, ledger: Ledger, anew: bool = False) -> Planner:
        """Return a planner that is up to date with `ledger`, making a new one if need be.

        One whose last use was cut off may be in any state, and may hold results that were not kept.
        """
        anew = anew or self._store.was_cut_off(self._planned_in)
        self._planned_in = self._store.turn
        if anew or not self._planner.follow(ledger):
            self._planner = Planner(ledger, *self._agent)
        return self._planner

    def _look(self, look: Callable[[Planner], T]) -> T:
        """Return what `look` finds in a planner that has the latest results."""
        return self._store.read(lambda ledger: look(self._plan(ledger)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._planner, self._planned_in = Planner(self._store.ledger, *self._agent), 0

    def __getstate__(self) -> dict[str, Any]:
        return {"_agent": self._agent, "_store": self._store}

    @property
    def alternatives(self) -> list[Any]:
        """Return the alternatives that are not dropped."""
        return self._store.read(
            lambda ledger: [x for i, x in enumerate(ledger.names) if i not in ledger.dropped]
        )

    @property
    def pending(self) -> list[Any]:
        """Return the alternatives that were asked for, once for each result not yet told."""
        return self._store.read(
            lambda ledger: [ledger.names[c.alternative] for c in ledger.pending]
        )

    @property
    def done(self) -> bool:
        """Return whether a goal is reached."""
        return self._look(lambda planner: planner.stopped_by(planner.options.budget) is not None)

    def ask(self, n: int | None = None, *, with_block: bool = False) -> Any:
        """Return the alternative to measure next, or None when done; with `n`, a list of up to n.

        Suggestions allow for those still pending, until they are told or cancelled. `with_block`
        makes each a pair (alternative, block): the block that it tells most in, or one called
        "new block 1" and so on, or None if no result has a block.
        """
        wanted = checks.whole_number("n", 1 if n is None else n, 1, 10_000)

        def hand_out(ledger: Ledger) -> list[Any]:
            planner, claims = self._plan(ledger), list[Claim]()
            with planner.in_a_round(wanted, wanted > 1 and self._store.agent.is_default):
                while len(claims) < wanted:
                    budget, owner = ledger.options.budget, self._store.owner
                    if not (claim := planner.claim(budget, owner, 0, with_block)):
                        break
                    claims.append(claim)
                    bar.update()
            names = [ledger.names[claim.alternative] for claim in claims]
            blocks = [None if c.block == NO_BLOCK else ledger.blocks[c.block] for c in claims]
            return list(zip(names, blocks, strict=True)) if with_block else names

        with progress("choosing", wanted, "suggestions") as bar:
            asked = self._store.change(hand_out)
        return next(iter(asked), None) if n is None else asked

    def tell(self, alternative: Any, result: Any, *, block: Any = None) -> None:
        """Record one result, or a list of them, whether or not they were asked for.

        `block` labels what they share with other alternatives' results, such as a seed or a site.
        A list gives each result its own.
        """
        given = self._planner.options.blocks
        values, labels = validation.results_and_blocks(alternative, result, block, given)

        def record(ledger: Ledger) -> None:
            i = ledger.names.place(alternative)
            blocks = validation.admit(ledger, self._planner.first_task.belief, i, values, labels)
            if ledger.options.blocks is None:
                ledger.tell(i, values, blocks, self._store.owner)
            else:
                ledger.tell_cells(i, values, blocks)

        self._store.change(record)

    def _begin_with(self, results: Results, labels: list[str]) -> None:
        """Tell a new study a whole table, whose blocks are places in `labels`."""
        belief = self._planner.first_task.belief
        self._store.change(lambda ledger: validation.admit_table(ledger, belief, results, labels))

    def cancel(self, alternative: Any) -> None:
        """Withdraw one pending suggestion, whose result will not come."""

        def withdraw(ledger: Ledger) -> None:
            i, owner = ledger.names.place(alternative), self._store.owner
            if not (claims := [claim for claim in ledger.pending if claim.alternative == i]):
                raise ValueError(f"{alternative!r} is not pending")
            ledger.cancel(min(claims, key=lambda claim: (claim.running, claim.owner != owner)))

        self._store.change(withdraw)

    def _revise(self, edit: Callable[[Ledger], None]) -> None:
        """Change the alternatives or the options, unless no planner could then be made."""

        def revise(ledger: Ledger) -> None:
            ledger.names = copy.copy(ledger.names)
            edit(ledger)
            ledger.options = ledger.options.checked(ledger.names)
            self._plan(ledger, anew=True)

        self._store.change(revise)

    def add(self, alternative: Any, **settings: Any) -> None:
        """Take in a new alternative, or bring back a dropped one with its results.

        `settings` are its own of whatever the others each have: `group`, `cost`, `noise_var`,
        `prior_mean`, `prior_var`, `position`, or its row of `prior_cov` or `features`.
        """

        def grow(ledger: Ledger) -> None:
            if (i := ledger.names.find(alternative)) in ledger.dropped and not settings:
                del ledger.dropped[i]
                ledger.streaks.pop(i, None)
            else:
                count = ledger.names.add(alternative) + 1
                checks.whole_number(
                    "the number of alternatives", count, 2, limit_for(ledger.options.features)
                )
                if ledger.options.located and (
                    "position" in settings or not ledger.options.positions
                ):
                    ledger.options.located.refuse_unlike(settings.get("position", alternative))
                ledger.options = ledger.options.with_another(settings)
                ledger.runs.append(0)

        self._revise(grow)

    def drop(self, alternative: Any) -> None:
        """Neither suggest nor choose it again. Its results are kept, and no longer used."""

        def shrink(ledger: Ledger) -> None:
            if not ledger.can_spare(i := ledger.names.place(alternative)):
                raise ValueError(f"{alternative!r} is the last alternative that could be picked")
            ledger.drop(i)

        self._revise(shrink)

    def extend(
        self, budget: int | None = None, *, confidence: float | None = None, cost: Any = None
    ) -> None:
        """Move a goal. `budget` is the new total, with the results so far."""
        given = {"budget": budget, "confidence": confidence, "cost": cost}
        if not (goals := {name: value for name, value in given.items() if value is not None}):
            raise ValueError("extend needs a budget, a confidence or a cost")

        def move(ledger: Ledger) -> None:
            least = max(ledger.options.budget or 0, ledger.size)
            if budget is not None and checks.whole_number("budget", budget, 1) < least:
                raise ValueError(
                    f"budget is the new total, and the study is at {least} already: for {budget} "
                    f"more, give budget={least + budget}"
                )
            ledger.options = dataclasses.replace(ledger.options, **goals)

        self._revise(move)

    def value_of_sampling(self) -> float | None:
        """Return the most that a run of one alternative's samples is expected to gain, per sample.

        This is the highest KG* factor, and measuring on is worth any cost below it. It is None
        until the first results are in.
        """
        return self._look(Planner.value_of_sampling)

    def samples_needed(self) -> int | None:
        """Return about how many more results the confidence, cost or guarantee needs.

        The budget does not limit the answer.

        It is the median over imagined futures, and real ones vary severalfold around it. It is None
        before the first results, or if most futures do not get there. With only a budget, it is
        what is left of that.
        """
        return self._look(forecast.samples_needed)

    def result(self) -> Selection:
        """Return the choice so far, with how sure it is and each alternative's estimate."""
        return self._result()

    def _result(self, with_history: bool = True) -> Selection:
        return self._look(lambda p: summarise(p, p.stopped_by(p.options.budget), with_history))

    def run(
        self,
        simulate: Simulate,
        *,
        workers: Any = None,
        executor: Any = None,
        on_error: str = "raise",
        progress: bool | None = None,
    ) -> Selection:
        """Measure with `simulate(alternative, rng)` until done.

        In a paired study, a simulator with a further parameter `block` is told which one it is in.

        Args:
            workers: how many simulations to keep going, on threads unless there is an `executor`;
                or the executor itself.
            executor: one of `concurrent.futures`, or a Dask client.
            on_error: "skip" records a failure and goes on. With "raise", the SimulationError's
                `study` keeps every result so far, as a KeyboardInterrupt's does.
            progress: whether to show a bar on standard error; by default only on a terminal.
        """
        if not callable(simulate):
            raise ValueError(
                f"simulate must be a function (alternative, rng), not {simulate!r:.60}"
            )
        skip = checks.one_of("value of on_error", on_error, ("raise", "skip")) == "skip"
        options = self._store.read(lambda ledger: ledger.options)
        if options.budget is None and not options.has_goal and options.blocks is None:
            raise ValueError("the study needs a budget, a confidence, a cost or a guarantee")
        try:
            with interrupts.without_echoes():
                Run(self._store, self._plan, simulate, skip).finish(workers, executor, progress)
        except BaseException as error:
            if size := self._store.ledger.size:
                error.add_note(f"The {size} results so far are kept in this error's .study.")
            if isinstance(error, SimulationError) and not skip:
                error.add_note('error.study.run(simulate, on_error="skip") goes on past failures.')
            vars(error)["study"] = self
            raise
        return self._look(lambda planner: summarise(planner, planner.stopped_by(planner.most)))

    def save(self, path: storage.PathLike) -> None:
        """Write the study as JSON, atomically. An agent given as an object is not stored.

        It replaces what is at `path`, unless that is this study with results that this copy lacks.
        """
        self._store.save_copy(path)

    @classmethod
    def load(
        cls, path: storage.PathLike, *, agent: Agent | str | None = None, autosave: bool = True
    ) -> Study:
        """Reopen a study; it goes on sharing `path`, if `autosave`. `agent` replaces its own."""
        ledger, stored = (file := Journal(path)).load()
        study, name = object.__new__(cls), stored.name
        if agent is not None:
            study._open(ledger, agent, None)
            file.write_anew_next()
        elif name is None:
            raise ValueError(f"{path} was run with an agent object: pass it, or a name, as agent=")
        elif not registry.is_known(name) or (stored.is_users and registry.is_ours(name)):
            raise ValueError(f"{path} was run with the agent {name!r}: register it, or pass agent=")
        else:
            with storage.reading(path, FORMAT):
                name = name if stored.is_users else registry.ours(name)
                study._open(ledger, name, stored.options, stored.is_default)
        if autosave:
            study._store.attach(file, is_new=False)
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

    `options` are those of `Study`, such as `confidence` and `paired`, and of `Study.run`, such as
    `workers`. With no goal or `blocks`, the budget is 200 samples, or 10 per alternative if that
    is more and the belief is neither linear nor smooth.

    Examples:
        >>> select_best(lambda x, rng: rng.normal(-abs(x - 2), 0.5), [0, 1, 2, 3], budget=60).best
        2
    """
    names = alternatives_from(alternatives, limit_for(features := options.get("features")))
    how = {
        key: options.pop(key)
        for key in ("workers", "executor", "on_error", "progress")
        if key in options
    }
    if budget is None and all(options.get(key) is None for key in (*GOALS, "blocks")):
        is_smooth = options.get("positions") is not None or is_our_smooth(options.get("belief"))
        budget = max(200, 10 * len(names) * (features is None and not is_smooth))
    return Study(names, budget=budget, maximize=maximize, seed=seed, **options).run(simulate, **how)
