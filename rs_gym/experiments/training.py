"""Training a policy: picking the rules that it starts from, and running the learner."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from baselines import registry
from baselines.base import Baseline
from baselines.learned import guide_from, rule_from
from rs_gym import checks, storage
from rs_gym.envs.task import Task
from rs_gym.evaluation import evaluate
from rs_gym.evaluation.layers import one_task
from rs_gym.evaluation.users_code import OUR_PREFIX, is_ours
from rs_gym.experiments.agents import applies
from rs_gym.experiments.specs import parse_spec
from rs_gym.experiments.tuning import starting_values, tune
from rs_gym.learning.evolution import Evolution, batch_of
from rs_gym.learning.network import Network, initial_weights
from rs_gym.learning.recipes import recorded, starts_from_a_rule
from rs_gym.learning.rules import ByRules, Named
from rs_gym.learning.training import Run, stored_run
from rs_gym.numerics.random import seed_apart

Start = str | Baseline | None
_NO_START = "none"
_CHECKED = 20  # episodes on which a user's rule must act the same inside a network


class _Heat(NamedTuple):
    """A round of the contest for the start. Rules are tuned, and ranked on twice the episodes."""

    fewest: int  # batches
    most: int  # batches, which bounds the time
    enough: int  # episodes
    kept: int  # rules that go on

    def episodes(self, batch: int) -> int:
        """Return how many to tune on, if a batch has so many."""
        return int(np.clip(self.enough, self.fewest * batch, self.most * batch))


# Rules that are 2% apart in loss can be told apart on about 3,000 episodes.
_HEATS = (_Heat(fewest=1, most=1, enough=0, kept=3), _Heat(fewest=6, most=128, enough=3200, kept=1))


def _rules(tasks: Sequence[Task], specs: Sequence[str]) -> list[Named]:
    """Return those of the specs that are our analytic rules and apply, each once and untuned."""
    names = dict.fromkeys(OUR_PREFIX + spec.partition(":")[0] for spec in specs)
    ours = [name for name in names if registry.is_ours(name) and name != "baselines.optimal"]
    return [Named(name, {}) for name in ours if all(applies(name, task) for task in tasks)]


def _tuned(rule: Named, maker: registry.Maker, task: Task, heat: _Heat, seed: int) -> Named:
    """Return the rule with all its parameters tuned, but those that it has."""
    agent = rule_from(rule._replace(parameters=starting_values(maker) | rule.parameters), task)
    episodes = heat.episodes(batch_of(agent)[0])
    return Named(rule.name, tune(maker, task, episodes=episodes, seed=seed, **rule.parameters))


def _ranked(rules: list[Named], tasks: Sequence[Task], heat: _Heat, seed: int) -> list[Named]:
    """Return the rules, best first, by their losses as shares of each problem's least."""
    shares = np.zeros(len(rules))
    for task in tasks:
        agents = {str(k): rule_from(rule, task) for k, rule in enumerate(rules)}
        # By the slowest rule's batch, the others would be ranked on a few dozen episodes.
        batch = int(np.median([batch_of(agent)[0] for agent in agents.values()]))
        episodes = 2 * heat.episodes(batch)
        found = evaluate(task, agents, episodes, seed_apart("start", seed), progress=False)
        losses = np.array([found[name][found.metric or "loss"].mean() for name in agents])
        shares += losses / max(losses.min(), 1e-300)
    return [rules[k] for k in np.argsort(shares, kind="stable")]


def best_rival(tasks: Sequence[Task], specs: Sequence[str], seed: int) -> Named:
    """Return the best of the specs' rules, tuned; or for several problems, untuned.

    Values that are tuned for one problem, such as a threshold, could be far off on another.
    """
    rules = _rules(tasks, specs)
    if not rules:
        raise checks.NotApplicable("no rival applies, so there is none to start from: name a start")
    for heat in _HEATS:
        if len(tasks) == 1:
            makers = {rule.name: registry.maker_of(rule.name) for rule in rules}
            rules = [_tuned(Named(k, {}), own, tasks[0], heat, seed) for k, own in makers.items()]
        rules = _ranked(rules, tasks, heat, seed)[: heat.kept]
    return rules[0]


def _named(start: str | Baseline, task: Task, seed: int) -> Named:
    """Return a user's start as a policy records it, tuned if it asks for that."""
    maker, parameters, is_tuned = type(start), {}, False
    if isinstance(start, str):
        spec = parse_spec(start)
        maker = registry.maker_of(spec.maker or spec.head)  # type: ignore[assignment]
        parameters, is_tuned = spec.parameters, spec.tuned
    elif isinstance(start, Baseline):
        parameters = start.given_parameters()
    if not (isinstance(maker, type) and issubclass(maker, Baseline)):
        raise ValueError(
            f"the start must be a rule that scores the alternatives, such as an IndexAgent: give "
            f"its name or the agent itself, not {start!r:.60}"
        )
    registered = [name for name, own in registry.USERS.items() if own is maker]
    name = next(iter(registered), f"{maker.__module__}:{maker.__qualname__}")
    name = OUR_PREFIX + maker.name if is_ours(maker) else name
    if is_tuned:
        parameters = _tuned(Named(name, parameters), maker, task, _HEATS[-1], seed).parameters
    return Named(name, storage.plain(parameters))


def _with_rivals(start: Named, tasks: Sequence[Task]) -> list[Named]:
    """Return the start, and then the task's other rivals that are quick and not random."""
    # KG* tells much the same as KG and takes longer, but KG may be 0 for all.
    twin = "baselines.kg" if tasks[0].values.kg_vanishes else "baselines.kg_star"
    others = []
    for rule in _rules(tasks, tasks[0].rivals):
        kind: Any = registry.maker_of(rule.name)
        is_random = getattr(kind, "is_random", False)
        if not (rule.name in (start.name, twin) or is_random or kind.spreads or kind.effort > 1):
            others.append(rule)
    return [start, *others]


def _check_start(guide: ByRules, start: Start) -> None:
    """Refuse a rule that acts otherwise inside the network than by itself."""
    task = guide.task
    weights = initial_weights(task, 1, np.random.default_rng(0), 1.0, guide)
    is_made = isinstance(start, Baseline)
    agents: Any = {"rule": start if is_made else rule_from(guide.named[0], task)}
    rule = guide.rules[0]  # one of ours may be random, and then draws otherwise in a network
    agents["network"] = rule if is_ours(rule) else Network(task, weights, guide=guide)
    found = evaluate(task, agents, _CHECKED, seed_apart("start", 0), progress=False)
    if not np.array_equal(found["rule"]["return"], found["network"]["return"]):
        raise ValueError(
            f"{guide.named[0]} cannot be the start: its scores must follow from the parameters "
            "that it was made with and each episode's belief alone, with no memory or randomness"
        )


def _guides(
    tasks: Sequence[Task], out: storage.PathLike, start: Start, rivals: Sequence[str], seed: int
) -> list[ByRules]:
    """Return a guide for each task, or none if there is no start.

    Without a `start`, a run that is in `out` keeps its own, and a new one takes the best rival.
    """
    task, before = tasks[0], stored_run(out)
    if start is not None:
        rules = [] if start == _NO_START else _with_rivals(_named(start, task, seed), tasks)
    elif before is not None:
        rules = [Named(*own) for own in before.get("rules", ()) if before["env"] == task.id]
    else:
        rules = _with_rivals(best_rival(tasks, rivals, seed), tasks) if rivals else []
    guides = [guide_from(rules, own) for own in tasks if rules]
    for k, guide in enumerate(guides):
        if guide.n_inputs != guides[0].n_inputs:
            raise ValueError(f"problem {k} of across has other columns of its own than the first")
    if guides and (isinstance(start, Baseline) or not is_ours(guides[0].rules[0])):
        _check_start(guides[0], start)
    return guides


def guide_for_ppo(task: Task, out: storage.PathLike, start: Start, seed: int) -> ByRules | None:
    """Return the rules that PPO's network starts from, if any."""
    if task.observer.name != "belief":
        if start not in (None, _NO_START):
            raise ValueError('only the set network, on observation="belief", can have a start')
        return None
    rivals = task.rivals if starts_from_a_rule(task) and _rules([task], task.rivals) else ()
    return next(iter(_guides([task], out, start, rivals, seed)), None)


def _evolution(tasks: list[Task], out: storage.PathLike, start: Start, seed: int) -> Evolution:
    if not all(task.knows_loss for task in tasks):
        raise ValueError("evolution needs to know the truth; give it, or use ppo")
    if start == _NO_START:
        raise ValueError("evolution needs a rule to start from")
    guides = _guides(tasks, out, start, (*tasks[0].rivals, *tasks[0].field), seed)
    if not guides:
        raise ValueError(f"{out} holds a run with other settings; choose another folder")
    return Evolution(guides, seed)


def _warn_of_wrappers(env: Any) -> None:
    """Warn if `env` has a wrapper that `gymnasium.make` did not add, since training ignores it."""
    usual = gymnasium.wrappers.OrderEnforcing, gymnasium.wrappers.PassiveEnvChecker
    while isinstance(env, gymnasium.Wrapper | gymnasium.vector.VectorWrapper):
        if not isinstance(env, usual):
            name = type(env).__name__
            warnings.warn(f"train plays the task itself, without the wrapper {name}", stacklevel=3)
        env = env.env


def train(
    env: Any,
    out: storage.PathLike,
    *,
    steps: int | None = None,
    seed: int = 0,
    method: str = "ppo",
    start: Start = None,
    across: Sequence[Any] | bool = False,
    command: str | None = None,
    progress: bool | None = None,
) -> list[dict[str, float]]:
    """Train the set network on `env`'s task, save it in the folder `out`, and return the curve.

    Called again with the same arguments, it resumes from the last tenth of the run that ended.
    The set network reads the belief, whatever the environment's `observation` is.

    Args:
        method: "ppo" or "evolution".
        start: the rule to start from: an agent, or its name, as in "ie:z=2". By default it is
            the task's best tuned rival, except for PPO on some tasks. PPO also takes "none".
        across: more environments of the same task, on which evolution trains too.
        command: is recorded with the policy.
    """
    checks.one_of("method", method, ("ppo", "evolution"))
    if across is True:
        raise ValueError("across takes a list of the environments to train on besides")
    if across and method == "ppo":
        raise ValueError("across needs the method evolution; for ppo, draw settings at random")
    task, seed = one_task(env), checks.whole_number("seed", seed, 0, 2**63)
    tasks = []
    for own in (env, *(across or ())):
        _warn_of_wrappers(own)
        tasks.append(one_task(own).with_settings(observation=None))
        if tasks[-1].id != task.id:
            raise ValueError(f"across must hold problems of {task.id}, not of {tasks[-1].id}")
    made: dict[str, Any] = {"method": method, "steps": steps, "seed": seed}
    before = stored_run(out) or {}
    trainer: Any
    if method == "ppo":
        from rs_gym.learning.ppo import Ppo

        trainer = Ppo(tasks[0], seed, guide_for_ppo(tasks[0], out, start, seed))
        made["hyperparameters"] = recorded(trainer.recipe)
    elif before.get("method") == method and "rules" not in before:
        from rs_gym.learning.stored.checkpoints import end_evolution

        return end_evolution(task, out, made)
    else:
        trainer = _evolution([own.with_settings(reward="raw") for own in tasks], out, start, seed)
    run = Run(trainer, task, out, made, command, progress, tasks[1:])
    with trainer.processes(run.made["steps"]) if method == "evolution" else nullcontext():
        for share in run:
            trainer.update(share)
        if method == "evolution":
            weights, gap = trainer.best([point["loss"] for point in run.curve])
            run.keep(weights, {"held_out": {"gap": gap.mean, "half_width": gap.half_width}})
    run.save()
    return run.curve
