"""`evaluate`: every agent plays the same episodes."""

import contextlib
import logging
from collections.abc import Iterator, Mapping
from typing import Any

from rs_gym import checks
from rs_gym import progress as display
from rs_gym.envs.task import Task
from rs_gym.evaluation.contestant import Contestant
from rs_gym.evaluation.control_variates import sharpness_for
from rs_gym.evaluation.entrants import Given
from rs_gym.evaluation.estimates import losses_of
from rs_gym.evaluation.layers import plain_task
from rs_gym.evaluation.players import player_for
from rs_gym.evaluation.precision import FEWEST, MAX_EPISODES, check_precision, next_stage, shortfall
from rs_gym.evaluation.results import Results, describe
from rs_gym.numerics.jit import Array
from rs_gym.parallel import count_workers


class _Field:
    """The contestants by name, and the notes on them, each logged as soon as it is known."""

    def __init__(self, bar: Any) -> None:
        self.bar, self.contestants, self.notes = bar, dict[str, Contestant](), list[str]()

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            logging.getLogger("rs_gym").warning("warning: %s", text)

    @contextlib.contextmanager
    def turn_of(self, name: str) -> Iterator[None]:
        """Name the agent on the progress bar and in any error, and then log its new notes."""
        self.bar.set_description_str(name, False)
        try:
            yield
        except Exception as error:
            error.add_note(f"while evaluating agent {name!r}")
            raise
        finally:
            for note in self.contestants[name].player.notes if name in self.contestants else ():
                self.note(f"{name}: {note}")

    def play_to(self, episodes: int) -> None:
        """Play every contestant until it has finished `episodes`.

        Those in a plain loop go last and take turns, so that an interrupted run can be compared.
        """
        self.bar.total = episodes * len(self.contestants)
        for name, contestant in self.contestants.items():
            with self.turn_of(name):
                contestant.begin()
        looping = {name: own for name, own in self.contestants.items() if own.is_in_loop}
        for name in [name for name in self.contestants if name not in looping]:
            with self.turn_of(name):
                self.contestants[name].play_to(episodes)
        for done in range(min((own.done for own in looping.values()), default=episodes), episodes):
            for name, contestant in looping.items():
                with self.turn_of(name):
                    contestant.play_to(done + 1)

    def metrics(self) -> dict[str, dict[str, Array]]:
        """Return the metrics of the episodes that all have finished, ignoring agents with none."""
        begun = {name: own for name, own in self.contestants.items() if own.done}
        common = min((own.done for own in begun.values()), default=0)
        return {name: own.metrics(common) for name, own in begun.items()}

    def results(self, task: Task, seed: int, precision: float | None) -> Results:
        metrics = self.metrics()
        episodes = len(next(iter(metrics.values()))["samples"])
        return Results(metrics, describe(task, episodes, seed, self.notes, precision), task)


def evaluate(
    env: Any,
    agents: Mapping[str, Given] | Given,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    workers: int | None = None,
    progress: bool | None = None,
    deterministic: bool = True,
    precision: float | None = None,
) -> Results:
    """Play episodes 0 to `episodes` - 1 of `seed` with each agent, and compare them.

    An agent gets the loss that it would get in a plain Gymnasium loop over those episodes. After
    an interrupt or an error, the exception's `results` has the episodes that were finished.

    Args:
        env: the problem. An agent may read it, as in a loop of your own; it is left as it was.
        agents: by name, or just one. An agent is anything with `predict`, a torch module, or a
            function of a batch of observations. `(agent, wrapped_env)` is played through that
            environment's wrappers, as is a Stable-Baselines3 model that still holds its own.
        workers: threads, all cores by default. It changes no result.
        progress: whether to show a bar on standard error; by default only on a terminal.
        deterministic: passed on to agents that take it. False lets a policy sample its actions.
        precision: play on until every paired interval is within this share of the lowest loss.
            `episodes`, or 1,000 if that is more, are then the first stage.
    """
    task = plain_task(env)
    episodes = checks.whole_number("episodes", episodes, 1, MAX_EPISODES)
    seed = checks.whole_number("seed", seed, 0)
    workers, deterministic = count_workers(workers), checks.flag("deterministic", deterministic)
    if precision is not None:
        precision, episodes = check_precision(precision, task), max(episodes, FEWEST)
    named = agents if isinstance(agents, Mapping) else {"agent": agents}
    if not named or len({str(name) for name in named}) < len(named):
        raise ValueError("agents must map distinct names to at least one agent")
    with display.progress("playing", episodes * len(named), "episodes", progress) as bar:
        field, sharp, played = _Field(bar), sharpness_for(precision), 0
        for name, agent in named.items():
            with field.turn_of(str(name)):
                how = {"deterministic": deterministic, "env": env}
                player = player_for(agent, task, episodes, seed, **how)
                field.contestants[str(name)] = Contestant(player, seed, sharp, workers, bar.update)
        try:
            while played < episodes:
                field.play_to(played := episodes)
                if precision is not None:
                    episodes = next_stage(precision, losses_of(field.metrics()))
        except BaseException as error:
            if field.metrics():
                field.notes.append("the episodes: the run ended early, and these were finished")
                kept = vars(error)["results"] = field.results(task, seed, None)
                count, names = kept.about["episodes"], ", ".join(kept)
                error.add_note(f"This error's .results has {count:,} episodes of {names}.")
            raise
    if precision is not None and (missed := shortfall(precision, losses_of(field.metrics()))):
        field.note(missed)
    return field.results(task, seed, precision)
