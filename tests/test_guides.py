"""Policies of format 2: networks that start from an analytic rule, and correct it."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy import special

import baselines
from rs_gym.envs.task import task_of
from rs_gym.learning import scene
from rs_gym.learning.guides import GUIDES, guide_for
from rs_gym.learning.network import Network, initial_weights
from tests.helpers import BANDIT, PATH, SELECTION, STOPPING, visited

UNEVEN = {"prior_mean": {"uniform": [-1, 1]}, "prior_var": {"log_uniform": [0.2, 3]}}
CASES = [
    ("whittle", STOPPING, {"cost": 0.02}),
    ("gittins", BANDIT, {}),
    ("gittins", BANDIT, {"discount": 1, "budget": 14}),
    ("hopeful", PATH, {}),
]


def network(env, spread=0.0):
    task, rng = task_of(env), np.random.default_rng(0)
    weights = initial_weights(task, 12, rng, True, guide := guide_for(task))
    for name in ("out", "linear", "stop"):
        weights[name] += spread * rng.normal(size=weights[name].shape)
    return Network(task, weights, guide=guide)


@pytest.mark.parametrize(("name", "env_id", "settings"), CASES)
def test_an_untrained_network_acts_as_its_guide(name, env_id, settings):
    env, obs = visited(env_id, episodes=300, steps=12, **settings, **UNEVEN)
    agent, rule = network(env), baselines.make(name, env)
    assert guide_for(env.task) is GUIDES[name]
    actions = rule.predict(obs)[0]
    assert np.array_equal(agent.predict(obs)[0], actions)
    assert (env.task.m in actions) == (name == "whittle")


@pytest.mark.parametrize(("name", "env_id", "settings"), CASES)
def test_units_and_the_place_in_a_batch_do_not_matter(name, env_id, settings):
    found = []
    for unit in (1, 1e-60, 1e60):
        own = settings | {"prior_var": unit**2, "noise_var": 2 * unit**2}
        own |= {"cost": 0.02 * unit} if "cost" in own else {"prior_mean": 7 * unit}
        env, obs = visited(env_id, episodes=37, steps=8, **own)
        found.append((agent := network(env, 0.3)).logits(obs))
        assert np.array_equal(agent.logits(obs[5:8]), found[-1][5:8])
    assert found[1] == pytest.approx(found[0], abs=1e-2) == found[2]


@pytest.mark.parametrize(("name", "env_id", "settings"), CASES)
@pytest.mark.parametrize(
    "odd",
    [
        {"noise_var": 0},
        {"noise_var": 1e30},
        {"prior_var": 0},
        {"prior_var": {"choice": [0, 1e-40, 1]}},
        {"prior_mean": {"uniform": [-1e30, 1e30]}},
    ],
    ids=str,
)
def test_odd_beliefs_give_logits_that_can_be_compared(name, env_id, settings, odd):
    env, obs = visited(env_id, episodes=20, **settings, **odd)
    logits = network(env, 0.3).logits(obs)
    assert not np.isnan(logits).any()
    assert (logits < np.inf).all()


def test_the_rough_value_of_a_move_follows_the_exact_one():
    z = np.linspace(0, 3, 13)
    exact = np.log(np.exp(-z * z / 2) - z * special.ndtr(-z) * np.sqrt(2 * np.pi))
    assert scene.log_value(2 * z, np.full(13, 2.0)) == pytest.approx(exact + np.log(2), abs=0.06)


def test_soft_chances_are_sums_over_every_path():
    edges = [(0, 1), (0, 1), (1, 2), (0, 2), (2, 3), (1, 3), (1, 4), (5, 3)]
    task = task_of(gym.make(PATH, edges=edges, source=0, target=3))
    costs, expected = np.random.default_rng(0).normal(size=8), np.zeros(8)
    for n in (2, 3):
        for path in itertools.permutations(range(8), n):
            stops = [0, *(edges[k][1] for k in path)]
            if [edges[k][0] for k in path] == stops[:-1] and stops[-1] == 3:
                expected[list(path)] += np.exp(-costs[list(path)].sum() / 0.7)
    found = task.choice.soft_chances(costs[None], np.array([0.7]))[0]
    assert found == pytest.approx(expected / expected[[0, 1, 3]].sum())


def test_each_problem_gets_its_policy_and_the_first_ones_stay():
    def guide(env_id, version=2, **settings):
        agent = baselines.Learned(gym.make(env_id, **settings), version=version, warn=False)
        return agent.description.get("guide")

    assert [guide(env_id) for env_id in (STOPPING, PATH, SELECTION)] == ["whittle", "hopeful", None]
    assert guide(BANDIT, belief="beta") == "gittins"
    assert guide(STOPPING, version=1) is guide(STOPPING, belief="normal_gamma") is None
    assert not baselines.Learned(gym.make(BANDIT, belief="beta", budget=100, discount=1)).outside
    with pytest.raises(ValueError, match="version"):
        guide(STOPPING, version=3)
    folder = baselines.learned._SHIPPED / "whittle"
    with pytest.raises(baselines.NotApplicable, match="builds on whittle"):
        baselines.Learned(gym.make(STOPPING, belief="beta"), path=folder)
    with pytest.raises(ValueError, match="path or version"):
        baselines.Learned(gym.make(STOPPING), path=folder, version=1)
