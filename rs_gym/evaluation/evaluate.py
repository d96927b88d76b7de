"""`evaluate`: every agent plays the same episodes."""

from collections.abc import Mapping
from typing import Any

from rs_gym import checks
from rs_gym import progress as display
from rs_gym.evaluation.control_variates import sharpness_for
from rs_gym.evaluation.entrants import Given, entrant_on
from rs_gym.evaluation.estimates import count_episodes, losses_of
from rs_gym.evaluation.layers import plain_task
from rs_gym.evaluation.precision import FEWEST, MAX_EPISODES, check_precision, next_stage, shortfall
from rs_gym.evaluation.results import Results, describe
from rs_gym.evaluation.runner import Runner
from rs_gym.evaluation.trials import Trial, in_common


def evaluate(
    env: Any,
    agents: Mapping[str, Given | list[Given]] | Given | list[Given],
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
            A list of agents is one method, trained with several seeds. Its interval covers the
            spread of those runs as well as that of the episodes.
        workers: threads, all cores by default. It changes no result.
        progress: whether to show a bar on standard error; by default only on a terminal.
        deterministic: passed on to a `predict` that takes it. False lets any policy sample.
        precision: play on until every paired interval is within this share of the lowest loss.
            `episodes`, or 1,000 if that is more, are then the first stage.
    """
    task = plain_task(env)
    episodes = checks.whole_number("episodes", episodes, 1, MAX_EPISODES)
    seed = checks.whole_number("seed", seed, 0)
    deterministic = checks.flag("deterministic", deterministic)
    if precision is not None:
        precision, episodes = check_precision(precision, task), max(episodes, FEWEST)
    named = agents if isinstance(agents, Mapping) else {"agent": agents}
    if not named or len({str(name) for name in named}) < len(named):
        raise ValueError("agents must map distinct names to at least one agent")
    options = episodes, seed, sharpness_for(precision), precision is not None
    methods: dict[str, list[Trial]] = {}
    for name, given in named.items():
        runs = given if isinstance(given, list) else [given]
        if not runs:
            raise ValueError(f"the method {name!r} is an empty list: give an agent for each run")
        entrants = [entrant_on(env, agent, deterministic) for agent in runs]
        methods[str(name)] = [Trial(str(name), task, how, *options) for how in entrants]
    trials = [trial for runs in methods.values() for trial in runs]
    runner = Runner(workers)

    def so_far() -> Results:
        metrics = in_common({name: runner.method(runs) for name, runs in methods.items()})
        about = describe(task, count_episodes(metrics), seed, runner.notes, precision)
        return Results(metrics, about, task)

    with display.progress("playing", episodes * len(trials), "episodes", progress) as bar:
        runner.advance, played = bar.update, 0
        try:
            while played < episodes:
                bar.total, played = episodes * len(trials), episodes
                runner.play(dict.fromkeys(trials, episodes))
                if precision is not None:
                    episodes = next_stage(precision, losses_of(so_far()))
        except BaseException as error:
            runner.notes.append("the episodes: the run ended early, and these were finished")
            precision = None
            if kept := so_far():
                vars(error)["results"] = kept
                count, names = kept.about["episodes"], ", ".join(kept)
                error.add_note(f"This error's .results has {count:,} episodes of {names}.")
            raise
    if precision is not None and (missed := shortfall(precision, losses_of(so_far()))):
        runner.note(missed)
    return so_far()
