import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import baselines
import rs_gym
from baselines.stopping import StoppingRule
from rs_gym.information import allocation_value, log_kg
from tests.helpers import BANDIT, ENTROPY, SELECTION, STOPPING, assert_mean, make, visited


def test_with_two_alternatives_and_equal_noise_it_is_kg():
    env, obs = visited(prior_mean=[0, 0.3], prior_var=[1, 0.4], budget=14)
    optimal = baselines.Optimal(env)
    assert np.array_equal(optimal.predict(obs)[0], baselines.KG(env).predict(obs)[0])
    # There a fixed allocation is optimal too, and its value is a single integral.
    exact = 0.3 + allocation_value([0, 0.3], [1, 0.4], 1, [[n, 14 - n] for n in range(15)]).max()
    assert optimal.value == pytest.approx(exact, abs=1e-6)


def test_two_steps_match_quadrature_within_the_reported_error():
    mean, var, noise_var = np.array([[0, 0.2, -0.4], [1, 0.3, 2], [1, 0.5, 2]])
    z, values = np.linspace(-8, 8, 8001), []
    for one, spread in zip(np.eye(3), var / np.sqrt(var + noise_var), strict=True):
        after = mean + np.outer(z, one * spread)
        best = after.max(1) + np.exp(log_kg(after, var - one * spread**2, noise_var)).max(1)
        values.append(np.trapezoid(best * stats.norm.pdf(z), z))
    env = gym.make(SELECTION, prior_mean=mean, prior_var=var, noise_var=noise_var, budget=2)
    optimal = baselines.Optimal(env)
    assert optimal.value == pytest.approx(max(values), abs=3e-5)
    assert abs(optimal.value - max(values)) < baselines.Optimal(env, resolution=20).error < 1e-2


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        (SELECTION, {"prior_mean": [0, 0, -1], "prior_var": [0, 0.01, 2], "noise_var": 10}),
        (SELECTION, {"n_alternatives": 3, "noise_var": [0, 1, 4]}),
        (STOPPING, {"prior_var": [0, 1], "prior_mean": [0.3, 0], "cost": 0.005}),
        (STOPPING, {"cost": [0.002, 0.02], "noise_var": 3}),
        (STOPPING, {"n_alternatives": 2, "cost": lambda n: 0.002 * n**1.5}),
    ],
)
def test_it_achieves_its_value_and_no_agent_beats_it(env_id, settings):
    env = gym.make(env_id, budget=30 if env_id == STOPPING else 8, **settings)
    optimal = baselines.Optimal(env)
    found = rs_gym.evaluate(env, optimal, 100_000)["agent"]
    assert_mean(found["loss"], optimal.loss)
    assert_mean(found["return"], optimal.value)
    rivals = {name: agent for name in baselines.names() if (agent := make(name, env))}
    for name, metrics in rs_gym.evaluate(env, rivals, 1500).items():
        gap = metrics["loss"] - found["loss"][:1500]
        assert gap.mean() >= -4 * gap.std() / np.sqrt(1500), name


def test_it_never_stops_before_kgs_rule_does(monkeypatch):
    env, obs = visited(STOPPING, 3000, n_alternatives=2, cost=0.003, budget=40)
    optimal = baselines.Optimal(env)
    goes_on, stops = baselines.KG(env).predict(obs)[0] < 2, optimal.predict(obs)[0] == 2
    assert not (stops & goes_on).any()
    assert stops.any()
    assert (~stops & ~goes_on).any()
    # Without the guard, the solution alone says the same.
    monkeypatch.setattr(StoppingRule, "stops", lambda *_: True)
    assert not ((optimal.predict(obs)[0] == 2) & goes_on).any()


@pytest.mark.parametrize(
    ("env_id", "settings", "message"),
    [
        (SELECTION, {"n_alternatives": 4}, "up to 3 alternatives"),
        (STOPPING, {"n_alternatives": 3}, "2 with stopping"),
        (SELECTION, {"n_alternatives": 3, "budget": 31}, "budgets up to 30"),
        (SELECTION, {"prior_mean": [0, 1], "shuffle": True}, "same prior"),
        (ENTROPY, {"n_alternatives": 2}, "objective"),
        (BANDIT, {"n_alternatives": 2}, "gittins"),
    ],
)
def test_what_it_cannot_solve_is_refused(env_id, settings, message):
    with pytest.raises(baselines.NotApplicable, match=message):
        baselines.make("optimal", gym.make(env_id, **settings))
