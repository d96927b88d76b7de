"""Promises that hold exactly, in every episode. Each function's docstring begins with its own."""

import contextlib
import copy

import numpy as np

from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.checks import NotApplicable
from rs_gym.envs.bandit import OnlineBandit
from rs_gym.envs.engine import Engine
from rs_gym.envs.episodes import SKIP
from rs_gym.envs.problem import COMMON
from rs_gym.envs.selection import RankingSelection
from rs_gym.envs.stopping import CostStopping
from rs_gym.envs.task import Task
from rs_gym.evaluation.users_code import is_ours
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys
from rs_gym.optimum.bounds import loss_bound_of
from rs_gym.testing.play import choices, played, require, started

_FEW = 8  # episodes


def _same(first: Array, second: Array, what: str, scale: float = 1e-300) -> None:
    """Require that they agree but for rounding, which goes with their size or with `scale`."""
    size = np.abs(first).max(initial=scale)
    require(np.allclose(first, second, rtol=1e-7, atol=1e-9 * size), f"{what} differ")


def well_formed(task: Task, episodes: int, seed: int) -> None:
    """Observations lie in their space and count the samples, and rewards are finite."""
    engine, space, belief = started(task, 8 * _FEW, seed), task.observation_space(), task.belief
    for actions in choices(engine, seed):
        masks = engine.action_masks()
        is_mask = masks.dtype == bool and masks.shape == (len(actions), task.n_actions)
        require(is_mask, f"`allowed` gives {masks.dtype} of the shape {masks.shape}")
        reward = engine.step(actions)
        require(reward.shape == actions.shape, f"the rewards have the shape {reward.shape}")
        require(np.isfinite(reward).all(), "a reward is not finite")
        require(not reward[actions == SKIP].any(), "an episode that has ended still earns")
        shown = task.observer.show(engine)
        require(shown.shape[1:] == space.shape, f"an observation has the shape {shown.shape[1:]}")
        require(((space.low <= shown) & (shown <= space.high)).all(), "one is outside its space")
        belief.check_state(engine.obs)
        counted = belief.count(engine.obs) + task.problem.pending(engine.obs)
        require((counted.sum(axis=1) == engine.obs[:, TAKEN]).all(), "the counts do not add up")
    require(not task.problem.pending(engine.obs).any(), "results are pending at the end")
    require(
        all(np.isfinite(x).all() for x in engine.metrics(slice(None)).values()),
        "a loss is not finite",
    )


def alone_as_in_a_batch(task: Task, episodes: int, seed: int) -> None:
    """An episode depends on its seed, its number and its actions alone, in any batch."""
    batch, keys = started(task, _FEW, seed), episode_keys(seed, 0, _FEW)
    singles = [Engine(task, keys[b : b + 1].copy()) for b in range(_FEW)]
    for actions in choices(batch, seed):
        masks = np.concatenate([single.action_masks() for single in singles])
        require(np.array_equal(batch.action_masks(), masks), "the allowed actions differ")
        rewards = batch.step(actions)
        own = [single.step(actions[b : b + 1]) for b, single in enumerate(singles)]
        _same(rewards, np.concatenate(own), "the rewards")
        _same(batch.obs, np.concatenate([single.obs for single in singles]), "the observations")
        singles[0] = copy.deepcopy(singles[0])
        singles[1].replace(np.zeros(1, int), singles[1].row(0))
    for name, values in batch.metrics(slice(None)).items():
        own = [single.metrics(slice(None))[name] for single in singles]
        _same(values, np.concatenate(own), f"the values of {name}")


def common_random_numbers(task: Task, episodes: int, seed: int) -> None:
    """The truth, and an alternative's k-th sample, are the same whatever else is measured."""
    first, second = (started(task, _FEW, seed) for _ in range(2))
    steps = int(first.obs[:, LEFT].min())
    plan = np.random.default_rng(seed).integers(task.m, size=min(steps, 20))
    if task.ends_at_random:
        return
    truth, found = first.episodes.world[:, : task.m].copy(), []
    for engine, order in ((first, plan), (second, plan[::-1])):
        samples = []
        for i in order:
            engine.step(np.full(_FEW, i))
            samples.append(engine.episodes.samples.copy())
        found.append(np.array(samples)[np.argsort(order, kind="stable")])
    if task.problem.knows_truth:
        ends = [engine.episodes.world[:, : task.m] for engine in (first, second)]
        _same(ends[0], ends[1] if task.belief.moves else truth, "the truths before and after")
    if not task.belief.moves:
        _same(found[0], found[1], "the samples")
    require(not task.belief.unfit(found[0].ravel(), found[0].ravel()), "a sample is out of range")


def asking_changes_nothing(task: Task, episodes: int, seed: int) -> None:
    """Reading a belief, or a value of information, leaves the observation as it was."""
    engine = started(task, _FEW, seed)
    engine.step(np.arange(_FEW) % task.m)
    obs, keys, values = engine.obs.copy(), engine.episodes.keys, task.values
    for name in ("log_kg", "probabilities", "opportunity_costs", "log_gains", "log_bonferroni"):
        if not values.missing(name):
            require(not np.isnan(getattr(values, name)(obs)).any(), f"{name} gives NaN")
    _same(task.belief.draws(obs, keys), task.belief.draws(obs, keys), "draws with the same keys")
    low, high = task.belief.interval(obs)
    require((low <= high).all(), "an interval ends below its start")
    narrowed = task.problem.narrowed(obs)
    counts = task.belief.count(obs) + task.problem.pending(obs)
    _same(task.belief.count(narrowed), counts, "the counts with pending results, and `narrow`'s,")
    require(np.array_equal(obs, engine.obs), "the observation has changed")


def shaped_rewards_add_up(task: Task, episodes: int, seed: int) -> None:
    """The shaped return is the raw one; less the first potential, unless the truth settles it."""
    raw, shaped = (task.with_settings(reward=mode) for mode in ("raw", "shaped"))
    obs = started(raw, _FEW, seed).obs
    first = 0.0 if task.problem.pays_by_truth else task.potential(obs)
    returns = played(raw, _FEW, seed)[1], played(shaped, _FEW, seed)[1] + first
    _same(*returns, "the two", scale=task.belief.sd(obs).max())


def nothing_given_away(task: Task, episodes: int, seed: int) -> None:
    """No observation or reward depends on the truth, or on a result, before that result comes."""
    if not task.problem.arrival.is_late or task.problem.source.is_real:
        return
    real = started(task, _FEW, seed)
    other = copy.deepcopy(real)
    other.episodes.world[:] = np.roll(other.episodes.world, 1, axis=0)
    unaware = np.ones(_FEW, bool)
    for actions in choices(real, seed):
        before = task.belief.count(real.obs).sum(axis=1)
        rewards = [engine.step(actions) for engine in (real, other)]
        unaware &= task.belief.count(real.obs).sum(axis=1) == before
        shown = [task.observer.show(engine)[unaware] for engine in (real, other)]
        _same(shown[0], shown[1], "under another truth, the observations")
        blind = unaware & ~(real.done & task.problem.pays_by_truth)  # but for such a last reward
        _same(rewards[0][blind], rewards[1][blind], "under another truth, the rewards")
        if not unaware.any() or (real.done != other.done).any():
            return


def lateness_changes_only_the_view(task: Task, episodes: int, seed: int) -> None:
    """Given the same actions, late results end in the same belief, loss and return as prompt ones.

    Meanwhile the belief holds just the results that the settings say have come.
    """
    arrival, belief = task.problem.arrival, task.belief
    if not arrival.is_late or {"round_size", "delay"} & task.defaults.keys():
        return
    late = started(task, _FEW, seed)
    prompt = started(task.with_settings(round_size=None, delay=None), _FEW, seed)
    beliefs, gaps = [prompt.obs.copy()], np.zeros(_FEW)
    for step, actions in enumerate(choices(late, seed), 1):
        gaps += late.step(actions) - prompt.step(actions)
        beliefs.append(prompt.obs.copy())
        come = max(
            n for n in range(0, step + 1, arrival.round_size) if not n or n + arrival.delay <= step
        )
        expected = beliefs[come].copy()
        if belief.moves:
            belief.predict(expected, np.full(_FEW, step - come))
        expected[late.done] = prompt.obs[late.done]
        _same(late.obs[:, : belief.width], expected[:, : belief.width], f"at step {step}, beliefs")
    size = np.abs(task.potential(prompt.obs)).max() + np.abs(prompt.episodes.samples).max()
    require(np.abs(gaps).max() <= 1e-9 * task.budget * (size + 1.0), "the returns differ")
    for name, values in prompt.metrics(slice(None)).items():
        _same(values, late.metrics(slice(None))[name], f"the values of {name}")


def study_hooks_hold(task: Task, episodes: int, seed: int) -> None:
    """No draw picks what `rule_out` has ruled out, and `reverse` mirrors the samples."""
    belief, keys = task.belief, episode_keys(seed, 0, 200)[None]
    with contextlib.suppress(NotApplicable):
        samples = played(task, _FEW, seed)[0].episodes.samples
        offset, (low, high) = belief.reverse(np.zeros(1))[0], belief.sample_range
        _same(belief.reverse(samples), offset - samples, "`reverse`, and a constant less each,")
        require(offset - high == low, "`reverse` leaves the `sample_range`")
    if belief.can_rule_out:
        obs, out = started(task, 1, seed).obs, np.arange(task.m) == 0
        belief.rule_out(obs, out)
        belief.check_state(obs)
        require(
            belief.mean(obs)[0, 0] < belief.mean(obs)[0, 1:].min(), "its mean is not the lowest"
        )
        require(belief.draws(obs, keys).argmax(axis=2).all(), "a draw picks what is ruled out")


def rules_are_the_bounds(task: Task, episodes: int, seed: int) -> None:
    """A task that declares "bound" pays and loses as the task that the bound is for does."""
    if is_ours(task):
        return
    try:
        loss_bound_of(task)
    except NotApplicable:
        return
    ours = OnlineBandit if task.online else CostStopping if task.can_stop else RankingSelection
    only_its_own = task.defaults.keys() - {*ours.defaults, *COMMON}
    twin = ours(**{n: v for n, v in (task.defaults | task.given).items() if n not in only_its_own})
    (own, returns), (other, others) = (
        played(kind.shown_as("belief", "raw"), 8 * _FEW, seed) for kind in (task, twin)
    )
    _same(returns, others, f"its returns and those of {twin.id}")
    losses = [engine.metrics(slice(None))["loss"] for engine in (own, other)]
    _same(losses[0], losses[1], f"its losses and those of {twin.id}")


OF_TASKS = (
    well_formed,
    alone_as_in_a_batch,
    shaped_rewards_add_up,
    nothing_given_away,
    rules_are_the_bounds,
    lateness_changes_only_the_view,
)
OF_BELIEFS = (
    well_formed,
    alone_as_in_a_batch,
    common_random_numbers,
    asking_changes_nothing,
    study_hooks_hold,
    lateness_changes_only_the_view,
)
