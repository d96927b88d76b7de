"""Boundaries, the bound and the optimum for stopping with yes/no samples."""

import functools
import math

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize

import baselines
import rs_gym
from rs_gym.information.indices import retirement_beta
from rs_gym.optimum import bounds
from rs_gym.optimum.yes_no_program import Model, solve_yes_no
from tests.helpers import SELECTION, STOPPING, assert_mean


def by_recursion(priors, prices, budget, sure=0.0, can_stop=True):
    """The optimal return; `prices(i, taken)` is a cost."""

    @functools.cache
    def going_on(state, taken):
        found = []
        for i, (a, b) in enumerate(state):
            up, down = ((*state[:i], own, *state[i + 1 :]) for own in ((a + 1, b), (a, b + 1)))
            p = a / (a + b)
            found.append(p * value(up, taken + 1) + (1 - p) * value(down, taken + 1))
            found[-1] -= prices(i, taken)
        return max(found)

    def value(state, taken):
        stop = max(sure, *(a / (a + b) for a, b in state))
        return stop if taken == budget else max(going_on(state, taken), stop if can_stop else -1)

    return value(tuple(priors), 0)


BELOW_1 = [(0.5, 0.5), (0.1, 1), (1.1, 0.1), (0.1, 10), (0.001, 0.002), (3.3, 0.8), (0.05, 0.5)]


@pytest.mark.parametrize("cost", [0.002, 0.007, 0.03])
@pytest.mark.parametrize(
    ("a", "b"), [(1, 1), (2, 1), (1, 4), (5, 3), (2, 12), (1.5, 2.5), *BELOW_1]
)
def test_a_boundary_is_where_a_sample_stops_being_worth_its_cost(a, b, cost):
    def edge(sure):
        """What sampling gains on stopping, by backward induction over the successes so far."""
        budget = math.ceil(0.25 / cost)
        value = np.maximum(sure, (a + np.arange(budget + 1)) / (a + b + budget))
        for taken in reversed(range(budget)):
            p = (a + np.arange(taken + 1)) / (a + b + taken)
            going_on = p * value[1:] + (1 - p) * value[:-1] - cost
            value = np.maximum(going_on, np.maximum(sure, p))
        return going_on[0] - max(sure, a / (a + b))

    mean, sd = a / (a + b), math.sqrt(a * b / (a + b + 1)) / (a + b)
    exact = [abs(optimize.brentq(edge, mean, end) - mean) for end in (0, 1) if edge(mean) > 0]
    found = retirement_beta.reaches(np.array([a], float), np.array([b], float), np.array(cost))
    share = 0.03 if a % 1 == 0 else 0.1
    if min(a, b) < 1 and abs(edge(mean)) < 0.25 * cost:  # where the boundaries close in steeply
        share = 0.2
    assert found[:, 0] == pytest.approx(exact or [0, 0], abs=share * sd)


def test_boundaries_run_on_into_the_normal_ones():
    a, b = np.array([100.0, 100.5]), np.array([155.0, 155.5])
    below, above = retirement_beta.reaches(a, b, np.array(1e-4))
    sd = math.sqrt(100 * 155 / 256) / 255
    assert [below[0], above[0]] == pytest.approx([below[1], above[1]], abs=0.03 * sd)


CASES = [
    (STOPPING, {"prior_successes": [1, 1, 1], "cost": 0.01}),
    (STOPPING, {"prior_successes": [2, 1, 2], "prior_failures": [1.5, 1, 1.5], "cost": 0.004}),
    (STOPPING, {"prior_successes": [1, 1, 1], "cost": [0.03, 0.001, 0.03]}),
    (STOPPING, {"prior_successes": [1, 2], "cost": lambda n: 0.002 * n**2}),
    (SELECTION, {"prior_successes": [1, 3, 1, 1]}),
]


@pytest.mark.parametrize(("env_id", "settings"), CASES)
def test_the_optimum_is_that_of_plain_recursion_and_is_reached(env_id, settings):
    env, cost = gym.make(env_id, belief="beta", budget=7, **settings), settings.get("cost", 0.0)
    a = settings["prior_successes"]
    priors = list(zip(a, settings.get("prior_failures", [1] * len(a)), strict=True))

    def prices(i, taken):
        return cost(taken + 1) - cost(taken) if callable(cost) else np.resize(cost, len(a))[i]

    agent = baselines.make("optimal", env)
    assert agent.value == pytest.approx(by_recursion(priors, prices, 7, 0, env_id == STOPPING))
    results = rs_gym.evaluate(env, agent, 20_000)["agent"]
    assert_mean(results["return"], agent.value)
    assert_mean(results["loss"], baselines.loss_bound(env))


def test_the_published_optimum_for_two_alternatives():
    made = functools.partial(gym.make, STOPPING, belief="beta", n_alternatives=2, budget=25)
    values = [baselines.make("optimal", made(cost=c)).value for c in np.geomspace(1e-4, 0.1, 7)]
    assert np.mean(values) == pytest.approx(0.60156, abs=5e-6)


def test_states_are_counted_before_any_is_made():
    model = Model(((1, 1, 0.0), (2, 1, 0.0), (1, 1, 0.0), (1, 1, 0.0)), (0.0,) * 6, False)
    assert model.states() == sum(map(len, solve_yes_no(model).states))
    with pytest.raises(baselines.NotApplicable, match="3,000,000 states"):
        baselines.make("optimal", gym.make(STOPPING, belief="beta", n_alternatives=5, budget=40))


@pytest.mark.parametrize("cost", [0.0, 0.001, 0.02, 0.3])
def test_whittles_law_gives_the_one_armed_value_and_a_bound_below_the_optimum(cost):
    values, chances = retirement_beta.retirement_law(2, 3, cost, 12)
    for sure in (0.1, 0.4, 0.55):
        exact = by_recursion([(2, 3)], lambda *_: cost, 12, sure)
        assert chances @ np.maximum(values, sure) == pytest.approx(exact, abs=1e-5)
    env = gym.make(STOPPING, belief="beta", n_alternatives=3, budget=12, cost=cost)
    task = env.unwrapped.task
    assert bounds._by_whittle(task, task.prior()[0]).loss <= baselines.loss_bound(env) + 1e-9


def test_whittle_comes_close_to_the_bound_among_ten():
    env = gym.make(STOPPING, belief="beta", cost=0.003)
    losses = rs_gym.evaluate(env, baselines.make("whittle", env), 10_000)["agent"]["expected_loss"]
    error = 4 * losses.std() / math.sqrt(len(losses))
    assert (
        0 < losses.mean() + error - (bound := baselines.loss_bound(env)) < 0.03 * bound + 2 * error
    )
