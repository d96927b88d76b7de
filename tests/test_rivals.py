"""The bound on the loss, the rules for stopping that come with it, and the bandit's rivals."""

import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import baselines
import rs_gym
from rs_gym.envs.task import task_of
from rs_gym.information.indices import retirement
from rs_gym.optimum import bounds
from tests.helpers import BANDIT, SELECTION, STOPPING, assert_mean, start, visited


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_the_stopping_boundary(scale):
    sd = scale / np.sqrt([1.0, 2, 3, 6, 11, 500, np.inf])
    found = retirement.boundaries(sd, np.full(7, scale), np.array(0.001 * scale)) / scale
    assert found == pytest.approx([2.542, 1.619, 1.218, 0.712, 0.416, 0, 0], abs=0.002)


def test_without_noise_the_boundary_is_where_one_sample_pays():
    edge = optimize.brentq(lambda z: stats.norm.pdf(z) - z * stats.norm.sf(z) - 0.01, 0, 9)
    found = retirement.boundaries(np.ones(1), np.zeros(1), np.array(0.01))
    assert found == pytest.approx(edge, rel=0.003)


@pytest.mark.parametrize(
    ("m", "cost", "expected"),
    [(2, 0.001, 0.0245), (10, 0.001, 0.0750), (10, 0.02, 0.4494), (100, 0.01, 0.8998)],
)
def test_whittles_bound_on_stopping(m, cost, expected):
    task = task_of(gym.make(STOPPING, n_alternatives=m, cost=cost, prior_mean=7))
    assert bounds._by_whittle(task, task.prior()[0]).loss == pytest.approx(
        expected, rel=1e-3, abs=2e-4
    )


def test_the_bound_is_the_optimum_against_a_sure_rival_and_below_it_otherwise():
    for var, tight in (([0, 2], True), ([1, 2], False)):
        env = gym.make(STOPPING, prior_mean=[0.3, 0], prior_var=var, cost=[0.02, 0.01], budget=60)
        task, optimal = task_of(env), baselines.Optimal(env)
        whittle = bounds._by_whittle(task, task.prior()[0]).loss
        assert whittle < optimal.loss + 2e-4
        assert (whittle == pytest.approx(optimal.loss, abs=2e-4)) == tight
        assert baselines.loss_bound(env) == pytest.approx(optimal.loss, abs=2e-4)


@pytest.mark.parametrize(
    "settings", [{"prior_mean": [5, 5.3, 4], "noise_var": [1, 2, 0]}, {"belief": "beta"}]
)
def test_the_bandits_bound_is_what_gittins_gets(settings):
    env = gym.make(BANDIT, discount=0.8, budget=50, **settings)
    loss = rs_gym.evaluate(env, baselines.Gittins(env), 30_000)["agent"]["loss"]
    assert_mean(loss, baselines.loss_bound(env))


def test_where_no_bound_is_known_it_says_so():
    for env_id, settings in (
        (SELECTION, {}),
        (STOPPING, {"truth": [0, 1, 2]}),
        (STOPPING, {"belief": "normal_gamma"}),
        (STOPPING, {"select": 2}),
        (STOPPING, {"prior_mean": {"uniform": [0, 1]}}),
        (BANDIT, {"discount": 1}),
    ):
        with pytest.raises(baselines.NotApplicable, match="no bound is known"):
            baselines.loss_bound(gym.make(env_id, **settings))


def test_whittle_and_esp_need_no_tuning():
    env = gym.make(STOPPING, cost=0.02)
    agents = {"whittle": baselines.Whittle(env), "kg": baselines.KG(env)}
    results = rs_gym.evaluate(env, agents | {"esp": baselines.KG(env, stop="esp")}, 30_000)
    assert_mean(results["whittle"]["loss"], 0.4659, error=0.0013)  # an independent trial's
    assert results.difference("esp", "kg").high < 0


def test_the_yes_no_index_over_a_few_pulls():
    def index(a, b, pulls):
        @functools.cache
        def pulling(a, b, left, sure):
            def value(a, b):
                return max(pulling(a, b, left - 1, sure), 0) if left > 1 else 0

            p = a / (a + b)
            return p - sure + p * value(a + 1, b) + (1 - p) * value(a, b + 1)

        return optimize.brentq(lambda sure: pulling(a, b, pulls, sure), 0, 1)

    prior = {"belief": "beta", "prior_successes": [1, 2, 5], "prior_failures": [1, 7, 2]}
    for pulls, error in ((1, 1e-9), (3, 1e-6), (11, 1e-5), (13, 1e-3)):
        env, obs = start(BANDIT, discount=1, budget=pulls, **prior)
        expected = [index(a, b, pulls) for a, b in ((1, 1), (2, 7), (5, 2))]
        assert baselines.Gittins(env).scores(obs) == pytest.approx(expected, abs=error)


def test_the_normal_index_over_two_pulls():
    def gain(sure):  # of a pull now, and another if the mean is then above the sure reward
        after = stats.norm(0, 4 / np.sqrt(4 + 1))
        return -sure + integrate.quad(lambda x: (x - sure) * after.pdf(x), sure, np.inf)[0]

    env, obs = start(BANDIT, discount=1, budget=2, prior_var=4, n_alternatives=2)
    assert baselines.Gittins(env).scores(obs) == pytest.approx(
        optimize.brentq(gain, 0, 9), rel=1e-3
    )


def test_gittins_without_a_discount_matches_the_published_table():
    env = gym.make(BANDIT, belief="beta", discount=1, budget=10, n_alternatives=5)
    assert_mean(rs_gym.evaluate(env, baselines.Gittins(env), 5000)["agent"]["return"], 6.6, 0.05)


def test_ids_finds_the_best_mixture_of_any_number_of_arms():
    env, obs = visited(BANDIT, 6, 8, n_alternatives=4, noise_var=[1, 2, 0.5, 1])
    mixtures = baselines.IDS(env, draws=100_000, seed=0).scores(obs)
    grid = np.array([p for p in itertools.product(range(21), repeat=4) if sum(p) == 20]) / 20
    for row, mixture in zip(obs, mixtures, strict=True):
        seen = rs_gym.view(env, row)
        draws = np.random.default_rng(0).normal(seen.mean, seen.sd, (200_000, 4))
        given = [draws[draws.argmax(axis=1) == k] for k in set(draws.argmax(axis=1))]
        gain = sum(len(own) * (own.mean(axis=0) - seen.mean) ** 2 for own in given) / seen.noise**2
        regret = draws.max(axis=1).mean() - draws.mean(axis=0)
        least = ((grid @ regret) ** 2 / (grid @ gain)).min()
        assert (mixture @ regret) ** 2 / (mixture @ gain) < 1.05 * least


def test_ucb_with_a_flat_prior_is_ucb1():
    env, obs = visited(BANDIT, 5, 4, n_alternatives=3, prior_var=1e12, initial_samples=1)
    seen = rs_gym.view(env, obs)
    expected = seen.mean + np.sqrt(2 * np.log(8) / seen.count)
    assert baselines.UCB(env).scores(obs) == pytest.approx(expected)


@pytest.mark.parametrize(("m", "budget"), [(8, 48), (5, 31), (10, 7)])
def test_halving_is_the_published_procedure(m, budget):
    for seed in range(10):
        env = gym.make(SELECTION, n_alternatives=m, budget=budget)
        agent, obs, alive = baselines.Halving(env), env.reset(seed=seed)[0], set(range(m))
        for rounds in range(int(np.ceil(np.log2(m))), 0, -1):
            each, actions = max(int(obs[-1]) // (len(alive) * rounds), 1), []
            for _ in range(min(each * len(alive), int(obs[-1]))):
                actions.append(int(agent.predict(obs)[0]))
                obs = env.step(actions[-1])[0]
            assert set(actions) <= alive
            assert set(np.bincount(actions, minlength=m)) <= {0, each}
            alive = set(sorted(alive, key=lambda i, obs=obs: -obs[i])[: (len(alive) + 1) // 2])


def test_centred_aig_follows_ig_where_the_papers_aig_keeps_to_the_leader():
    settings = {"prior_mean": {"uniform": [0, 50]}, "prior_var": 100, "noise_var": 1e3}
    env, obs = visited(n_alternatives=20, episodes=100, steps=20, **settings)
    exact = np.exp(baselines.IG(env).scores(obs))
    errors = [
        np.abs(baselines.AIG(env, centred=c).scores(obs) - exact).mean() for c in (False, True)
    ]
    assert errors[1] < errors[0] / 2


def test_a_bandit_that_ends_early_has_a_bound_below_its_optimum():
    env = gym.make(BANDIT, belief="beta", n_alternatives=2, budget=15, discount=0.9)
    task = env.unwrapped.task
    bound, optimum = bounds._by_whittle(task, task.prior()[0]), baselines.Optimal(env).loss
    assert 0.8 * optimum < bound.loss < optimum
    assert not bound.tight
