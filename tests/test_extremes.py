"""At the ends of the settings' ranges, an agent plays or says why not, and a table prints."""

import itertools
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest

import baselines
import rs_gym
from baselines import rejects
from tests.helpers import BANDIT, ENTROPY, SELECTION, STOPPING, make

VARIANCES = (0, 1e-240, 1e240)
ENDS = [
    *({"prior_var": a, "noise_var": b} for a, b in itertools.product(VARIANCES, repeat=2)),
    *({"budget": 1} | own for own in ({}, {"belief": "beta"}, {"round_size": 5})),
    {"prior_var": [1e-240, 1e240, 1], "noise_var": [1e240, 1e-240, 1]},
    {"prior_mean": [1e120, -1e120, 0], "prior_var": 1e-240},
    {"belief": "beta", "prior_successes": 1e-3, "prior_failures": 1e9},
]


@pytest.mark.parametrize("env_id", [SELECTION, ENTROPY, BANDIT, STOPPING])
@pytest.mark.parametrize(
    "names",
    [["equal", "rejects", "rejects_kg"], pytest.param(baselines.names(), marks=pytest.mark.long)],
)
def test_every_end_gives_a_table(env_id, names):
    for settings in ENDS:
        env = gym.make(env_id, **{"n_alternatives": 3, "budget": 5} | settings)
        agents = {name: agent for name in names if (agent := make(name, env))}
        results = rs_gym.evaluate(env, agents, 4, workers=1)
        assert all(np.isfinite(x).all() for own in results.values() for x in own.values())
        assert "lowest loss" in str(results)
        assert "nan" not in str(results)


def test_the_bound_where_samples_tell_nothing_is_the_loss_of_a_blind_choice():
    env = gym.make(BANDIT, n_alternatives=2, prior_var=1e-240, noise_var=1e240, discount=0.5)
    assert baselines.loss_bound(env) == pytest.approx(2e-120 / np.sqrt(np.pi), rel=2e-3)


def test_a_step_of_rejects_takes_no_more_room_late_in_a_long_budget():
    def peak(budget):
        env = gym.make(SELECTION, n_alternatives=3, budget=budget)
        agent, obs = baselines.Rejects(env), env.reset(seed=0)[0]
        obs[9:] = *[budget // 5] * 3, 3 * budget // 5, 2 * budget // 5
        agent.predict(obs)
        tracemalloc.start()
        try:
            agent.predict(obs)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(150_000) < 1.5 * peak(1500)


def test_rejects_works_out_each_drawn_budgets_schedule_once():
    env = gym.make(SELECTION, n_alternatives=3, budget={"uniform": [10, 110]})
    rejects._schedule.cache_clear()
    samples = rs_gym.evaluate(env, baselines.Rejects(env), 400, workers=1)["agent"]["samples"]
    assert rejects._schedule.cache_info().misses == len(set(samples)) > 90


@pytest.mark.parametrize("belief", ["beta", "normal"])
def test_plan_refuses_a_crowd_that_it_has_no_room_for(belief):
    env = gym.make(SELECTION, belief=belief, n_alternatives=300_000, budget=1000, round_size=1000)
    with pytest.raises(baselines.NotApplicable, match="up to 10,000 alternatives"):
        baselines.make("plan", env)
    assert "plan" not in baselines.make("learned", env, warn=False).description["classic"]
