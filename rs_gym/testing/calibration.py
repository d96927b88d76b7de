"""Promises that hold on average, where the truth is drawn from the prior.

Each function's docstring begins with its promise, and it yields how far each mean is from zero.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from rs_gym.beliefs.state import LEFT
from rs_gym.checks import NotApplicable
from rs_gym.envs.engine import Engine
from rs_gym.envs.task import Task
from rs_gym.evaluation.control_variates import ControlVariate, Sharpness
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys
from rs_gym.optimum.bounds import loss_bound_of
from rs_gym.testing.play import choices, near_zero, played, require, started

_APPROXIMATE = 0.02  # the share by which quadrature, or counting over draws, may be off


def _started(task: Task, episodes: int, seed: int) -> Engine:
    """Return episodes with raw rewards, since the others can be slow and are not looked at."""
    return started(task.shown_as("belief", "raw"), episodes, seed)


def _moments(task: Task, episodes: int, seed: int) -> Iterator[tuple[Engine, Array, str]]:
    """Yield a batch at its start, at a few steps and at its end; with the truth, and words."""
    if not task.problem.calibrated:
        return
    engine = _started(task, episodes, seed)
    truth, steps = engine.episodes.world[:, : task.m], int(engine.obs[:, LEFT].max())
    for step, actions in enumerate(choices(engine, seed)):
        if step in (0, 1, steps // 2, steps - 1):
            yield engine, truth, f"after {step} steps"
        engine.step(actions)
    yield engine, truth, "at the end"


def _unit(task: Task, seed: int) -> float:
    """Return the widest deviation at the start."""
    return float(task.belief.sd(_started(task, 100, seed).obs).max()) or 1.0


def calibrated(task: Task, episodes: int, seed: int) -> Iterator[float]:
    """The belief is Bayes' rule: its means, deviations and quantiles are borne out by the truth."""
    belief, unit = task.belief, _unit(task, seed)
    for engine, truth, when in _moments(task, episodes, seed):
        obs = engine.obs
        error, sd = (truth - belief.mean(obs)) / unit, belief.sd(obs) / unit
        yield near_zero(error.mean(axis=1), f"{when}, the truth less the mean")
        if np.isinf(belief.dof(obs)).all():  # otherwise `sd` is a scale
            excess = (error**2 - sd**2).mean(axis=1)
            yield near_zero(excess, f"{when}, the squared error less the variance")
        # An update that moves too far, or too little, errs on one side of its own move.
        moved = np.sign(belief.mean(obs) - np.median(belief.mean(obs), axis=0))
        yield near_zero((error * moved).mean(axis=1), f"{when}, the error along the mean's move")
        for z in (-1.5, 0.0, 1.5):
            level = belief.quantile(obs, z)
            # With ties, as for a known mean, the chance need only lie between these two.
            shares = [
                (below - ndtr(z)).mean(axis=1)
                for below in (truth < level - 1e-9 * unit, truth <= level + 1e-9 * unit)
            ]
            worse = shares[0] if shares[0].mean() > 0 else shares[1] * (shares[1].mean() < 0)
            yield near_zero(
                worse,
                f"{when}, the share of truths below the quantile at z = {z:g}, less {ndtr(z):.3f},",
            )


def samples_follow_the_truth(task: Task, episodes: int, seed: int) -> Iterator[float]:
    """A sample's mean is the true mean, and its variance is what the belief's noise says."""
    if not (task.problem.has_prior and task.problem.source.is_the_belief):
        return
    engine, belief, rows = _started(task, episodes, seed), task.belief, np.arange(episodes)
    actions, before = rows % task.m, engine.episodes.obs.copy()
    truth = engine.episodes.world[rows, actions]
    engine.step(actions)
    noise = belief.noise(before)[rows, actions]
    unit = max(float(noise.max()), _unit(task, seed))
    error = (engine.episodes.samples - truth) / unit
    yield near_zero(error, "a sample less the truth")
    if task.problem.calibrated and np.isinf(belief.dof(before)).all():
        yield near_zero(error**2 - (noise / unit) ** 2, "its square less the noise's")


def draws_are_like_the_truth(task: Task, episodes: int, seed: int) -> Iterator[float]:
    """A draw from the belief agrees with the leader, and lies far off, as often as the truth."""
    episodes = max(episodes // task.values.effort, 200)
    belief, unit, keys = task.belief, _unit(task, seed), episode_keys(seed + 1, 0, episodes)
    for engine, truth, when in _moments(task, episodes, seed):
        mean, sd = belief.mean(engine.obs), belief.sd(engine.obs)
        leads = [
            x.argmax(axis=1) == mean.argmax(axis=1) for x in (belief.draws(engine.obs, keys), truth)
        ]
        yield near_zero(
            1.0 * leads[0] - leads[1], f"{when}, the leader's wins in `draw` less its real ones"
        )
        if belief.draws_means:
            drawn = belief.mean_draws(engine.obs, keys[:, None].copy())[:, 0]
            yield near_zero(
                (drawn - truth).mean(axis=1) / unit, f"{when}, `mean_draws` less the truth"
            )
            far = [(np.abs(x - mean) > sd + 1e-6 * unit).mean(axis=1) for x in (drawn, truth)]
            yield near_zero(
                far[0] - far[1],
                f"{when}, the share of `mean_draws` that are far off, less the truth's,",
            )


def values_are_borne_out(task: Task, episodes: int, seed: int) -> Iterator[float]:
    """Each value of information that the belief has is the mean of what then happens."""
    values, choice, unit = task.values, task.choice, _unit(task, seed)
    episodes = max(episodes // values.effort, 200)
    for engine, truth, when in _moments(task, episodes, seed):
        obs, rows = engine.obs, np.arange(episodes)
        cost = (choice.value(truth) - choice.outcome(obs, truth)) / unit
        if not values.missing("opportunity_costs"):
            gap = values.unbiased_costs(obs, engine.episodes.keys) / unit - cost
            what = f"{when}, `opportunity_costs` less the real cost"
            yield near_zero(gap, what, slack=_APPROXIMATE * cost.mean())
        if not values.missing("probabilities"):
            first = task.belief.mean(obs).argmax(axis=1)
            best = truth >= truth.max(axis=1, keepdims=True) - 1e-9 * unit
            gap = values.probabilities(obs)[rows, first] - best[rows, first] / best.sum(axis=1)
            yield near_zero(gap, f"{when}, the leader's `probabilities` less its wins", slack=0.005)
        if not values.missing("log_kg", "log_kg_star"):
            one, most = values.log_kg(obs[:50]), values.log_kg_star(obs[:50], obs[:50, LEFT] + 1.0)
            require((np.exp(most) >= np.exp(one) * (1 - 1e-4)).all(), "KG* is below KG")


def knowledge_gradient_is_the_rise(task: Task, episodes: int, seed: int) -> Iterator[float]:
    """The KG factor, and `outcomes`, give the mean rise in the choice's value from one sample."""
    if not task.problem.calibrated or task.belief.moves or task.values.missing("log_kg"):
        return
    engine, choice, unit = _started(task, episodes, seed), task.choice, _unit(task, seed)
    obs, rows, totals = engine.episodes.obs, np.arange(episodes), np.zeros((2, episodes))
    for actions in choices(engine, seed):
        measured = np.clip(actions, 0, task.m - 1)
        factors = np.exp(task.values.log_kg(obs)[rows, measured]) * (measured == actions)
        _check_outcomes(task, engine, measured[:20], factors[:20], (measured == actions)[:20], unit)
        before = obs.copy()
        engine.step(actions)
        # What the earlier choice gains has a mean of zero, and would only add noise.
        totals += factors, choice.value(obs) - choice.outcome(before, obs)
    expected, real = totals / unit
    yield near_zero(expected - real, "the KG factor less the rise", slack=0.002 * real.mean())


def _check_outcomes(
    task: Task, engine: Engine, measured: Array, factors: Array, live: Array, unit: float
) -> None:
    obs, hidden = engine.episodes.obs[: len(live)], engine.episodes.hidden[: len(live)]
    try:
        after = task.values.expected_after(task.choice.value, obs, hidden, measured)
    except NotApplicable:
        return
    errors = np.abs(after - task.choice.value(obs) - factors)[live]
    require(
        (errors <= 5 * _APPROXIMATE * factors[live] + _APPROXIMATE * unit).all(),
        "by `outcomes` it is another",
    )


def _scale(task: Task, seed: int) -> float:
    """Return roughly the most that a return or a loss can differ by chance."""
    return (
        _unit(task, seed) * (task.budget if task.online else task.m)
        if task.objective == "value"
        else 1.0
    )


def return_mirrors_the_loss(task: Task, episodes: int, seed: int) -> Iterator[float]:
    """What one policy loses more than another, it earns less, on average."""
    if not task.problem.calibrated:
        return
    raw, totals = task.with_settings(reward="raw"), []
    for greed in (0.0, 1.0):
        engine, returns = played(raw, max(episodes // task.values.effort, 200), seed, greed)
        totals.append(returns + engine.metrics(slice(None))["loss"])
    what = "return + loss under random actions, less the same under greedy ones,"
    yield near_zero(
        totals[0] - totals[1], what, _scale(task, seed), 0.005 * (task.objective != "value")
    )


def expected_rewards_add_up(task: Task, episodes: int, seed: int) -> Iterator[float]:
    """The expected reward has the shaped reward's mean."""
    try:
        modes = [task.with_settings(reward=mode) for mode in ("shaped", "expected")]
    except NotApplicable:
        return
    if task.problem.calibrated:
        slow = task.values.effort * (1 if task.objective == "value" else 30)
        shaped, expected = (played(own, max(episodes // slow, 100), seed)[1] for own in modes)
        slack = _APPROXIMATE * abs(shaped.mean()) * (task.objective != "value")
        yield near_zero(
            expected - shaped, "the expected return less the shaped one", _scale(task, seed), slack
        )


def shortcuts_hold(task: Task, episodes: int, seed: int) -> Iterator[float]:
    """Each shortcut that is declared agrees with the plain loss."""
    if not task.problem.calibrated:
        return
    episodes = max(episodes // (task.values.effort * (1 if task.objective == "value" else 5)), 200)
    engine, scale = _started(task, episodes, seed), _scale(task, seed)
    steadies = task.expects_loss and ControlVariate.helps(task, Sharpness.UTMOST)
    control = ControlVariate(task, engine.episodes) if steadies else None
    for actions in choices(engine, seed):
        if control:
            control.before(task.problem.actions.alternatives(actions))
        engine.step(actions)
    loss = engine.metrics(slice(None))["loss"]
    if task.expects_loss:
        expected, slack = (
            task.expected_loss(engine.episodes, np.arange(episodes)),
            0.002 * loss.mean(),
        )
        yield near_zero(expected - loss, "the expected loss less the loss", scale, abs(slack))
        if control:
            gap = control.taken_off(expected) - expected
            yield near_zero(gap, "the steadied loss less the expected one", scale, abs(slack))
    try:
        below = loss_bound_of(task).loss - loss
    except NotApplicable:
        return
    yield near_zero(
        below * (below.mean() > 0), "the bound less the loss", scale, 0.005 * abs(loss.mean())
    )


OF_BELIEFS = (
    samples_follow_the_truth,
    calibrated,
    draws_are_like_the_truth,
    values_are_borne_out,
    knowledge_gradient_is_the_rise,
)
OF_TASKS = (return_mirrors_the_loss, expected_rewards_add_up, shortcuts_hold)
