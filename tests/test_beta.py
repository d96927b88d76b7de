"""Yes/no samples, against SciPy's distributions, plain recursions and published values."""

import functools
import json

import gymnasium as gym
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import baselines
import rs_gym
from rs_gym.numerics import beta
from tests.helpers import BANDIT, ENTROPY, IDS, SELECTION, STOPPING, assert_mean, make, start

SEEDS = st.integers(0, 10**6)
CASES = {
    "small": ([1, 2, 5, 1], [1, 3, 2, 4]),
    "Jeffreys": ([0.5, 1.5, 0.5], [0.5, 0.5, 3.5]),
    "rare": ([3, 12, 1, 40], [10_000, 25_000, 2000, 100_000]),
    "narrow and wide": ([600_000, 2, 61], [400_000, 2, 40]),
    "near one": ([200, 90, 30], [1, 0.5, 1]),
}


def with_prior(a, b, env_id=SELECTION, **settings):
    env, obs = start(env_id, belief="beta", prior_successes=a, prior_failures=b, **settings)
    return env, obs, env.unwrapped.task.values


def by_quadrature(a, b):
    """The probabilities of being best, and the expected best mean."""
    each, m = stats.beta(a, b), len(a)

    def integrand(t):
        x, below = special.expit(t), each.cdf(special.expit(t))
        logs = -np.logaddexp(0, -t) * each.args[0] - np.logaddexp(0, t) * each.args[1]
        p = np.exp(logs - special.betaln(a, b)) * [np.delete(below, i).prod() for i in range(m)]
        return np.append(p, x * p.sum())

    points = special.logit(each.ppf(np.array([[1e-9], [0.01], [0.5], [0.99], [1 - 1e-7]]))).ravel()
    found = integrate.quad_vec(integrand, -80, 80, points=points, epsabs=1e-11)[0]
    return found[:-1], found[-1]


def batch_values(a, b, most):
    """(sizes, alternatives): the rise in the best mean, summed over every count of successes."""
    mean, out = a / (a + b), np.zeros((most, len(a)))
    for j, n in np.ndindex(len(a), most):
        k, rival = np.arange(n + 2), np.delete(mean, j).max()
        past = ((a[j] + k) / (a[j] + b[j] + n + 1) - rival) * (-1 if mean[j] > rival else 1)
        out[n, j] = stats.betabinom.pmf(k, n + 1, a[j], b[j]) @ np.where(past > 1e-14, past, 0)
    return out


def test_the_observation_is_the_beta_posterior():
    env, _, _ = with_prior([2, 0.5], [3, 1], BANDIT, discount=1)
    steps = [env.step(0) for _ in range(9)]
    wins = sum(step[1] for step in steps)
    assert {step[1] for step in steps} == {0, 1}
    a, b = np.array([2 + wins, 0.5]), np.array([3 + 9 - wins, 1])
    each = stats.beta(a, b)
    noise = np.sqrt(each.mean() - each.moment(2))
    expected = [*each.mean(), *each.std(), *noise, 9, 0, *a, *b, 9, 191]
    assert steps[-1][0] == pytest.approx(expected)


@pytest.mark.parametrize(("a", "b"), [(1, 1), (0.5, 0.5), (0.05, 4), (300, 20)])
def test_the_belief_is_calibrated_under_an_adaptive_policy(a, b):
    settings = {"belief": "beta", "prior_successes": a, "prior_failures": b, "n_alternatives": 3}
    env = gym.make_vec(SELECTION, 20_000, budget=12, **settings)
    agent, (obs, _) = baselines.KGStar(env), env.reset(seed=3)
    for _ in range(12):
        obs, *_, info = env.step(agent.predict(obs)[0])
    truth, (low, high) = info["truth"], env.task.belief.interval(obs)
    assert stats.kstest(truth.ravel(), stats.beta(a, b).cdf).pvalue > 1e-3
    assert (
        stats.kstest(stats.beta.cdf(truth, obs[:, 12:15], obs[:, 15:18])[:, 0], "uniform").pvalue
        > 1e-3
    )
    assert_mean((low < truth) & (truth < high), 0.95)
    chosen = env.task.values.probabilities(obs)[np.arange(20_000), obs[:, :3].argmax(axis=1)]
    assert_mean(info["is_success"] - chosen, 0)
    assert_mean(info["loss"] - env.task.values.opportunity_costs(obs), 0)


@given(SEEDS, st.booleans(), st.integers(1, 40))
def test_kg_kg_star_and_costly_batches_are_exact(seed, whole, left):
    rng = np.random.default_rng(seed)
    a, b = rng.integers(1, 9, (2, 3)) if whole else np.exp(rng.normal(1, 1.5, (2, 3)))
    value, n = batch_values(a, b, left), np.arange(1, left + 1)[:, None]
    close = functools.partial(pytest.approx, rel=1e-8, abs=1e-300)
    env, obs, _ = with_prior(a, b, budget=left)
    assert np.exp(baselines.KG(env).scores(obs)) == close(value[0])
    assert np.exp(baselines.KGStar(env).scores(obs)) == close((value / n).max(0))
    assert np.exp(baselines.Blinkered(env).scores(obs)) == close(value[-1])
    _, obs, values = with_prior(a, b, STOPPING, budget=left)
    price, total = np.full((1, 3), 1e-3), 1e-4 * np.arange(left + 1.0) ** 1.5
    net = np.exp(values.best_batch(obs[None], obs[-1:], price, np.empty(0), True)[0])
    assert net == close(np.maximum((value - 1e-3 * n).max(0), 0))
    ratio = np.exp(values.best_batch(obs[None], obs[-1:], price, total, False)[0])
    assert ratio == close((value / total[1:, None]).max(0))


def test_kg_star_does_not_underflow():
    a, b = 3000, 9000  # against a rival at one half
    env, obs, _ = with_prior([1e6, a], [1e6, b], budget=20_000)
    k, n = np.arange(20_001), np.arange(19_990, 20_001)[:, None]  # it still rises, in a saw-tooth
    past = np.maximum((a + k) / (a + b + n) - 0.5, 0)
    logs = special.logsumexp(stats.betabinom.logpmf(k, n, a, b), b=past / n, axis=1)
    expected = logs.max()
    assert expected < -1000
    assert baselines.KGStar(env).scores(obs)[1] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["kg", "kg_star", "blinkered"])
def test_ties_at_zero_go_to_the_best_batch_and_then_to_the_least_known(name):
    a, b = [90, 1, 12], [10, 9, 4]
    env, obs, _ = with_prior(a, b)
    assert (baselines.KG(env).scores(obs) == -np.inf).all()
    assert baselines.make(name, env).predict(obs)[0] == 2
    env, obs, _ = with_prior([90, 1, 40], [10, 9, 40], budget=1)
    assert baselines.make(name, env).predict(obs)[0] == 1


@pytest.mark.parametrize("case", CASES)
def test_probabilities_costs_and_gains_match_quadrature(case):
    a, b = np.array(CASES[case], float)
    env, obs, values = with_prior(a, b, ENTROPY)
    (p, best), mean = by_quadrature(a, b), a / (a + b)
    assert values.probabilities(obs[None])[0] == pytest.approx(p, abs=1e-7)
    assert values.opportunity_costs(obs[None])[0] == pytest.approx(best - mean.max(), rel=1e-5)
    now, falls = special.entr(p).sum(), []
    assert env.unwrapped.task.potential(obs[None])[0] == pytest.approx(-now, abs=1e-6)
    for one, chance in zip(np.eye(len(a)), mean, strict=True):
        yes, no = (special.entr(by_quadrature(*ab)[0]).sum() for ab in ((a + one, b), (a, b + one)))
        falls.append(now - chance * yes - (1 - chance) * no)
    assert np.exp(baselines.IG(env).scores(obs)) == pytest.approx(falls, rel=1e-3, abs=3e-9)
    first = mean.argmax()
    pairs = [by_quadrature(a[[first, j]], b[[first, j]])[1] - mean[first] for j in range(len(a))]
    bound = np.exp(values.log_bonferroni(obs[None])[0])
    assert bound == pytest.approx(np.delete(pairs, first).sum(), rel=1e-5)


@pytest.mark.parametrize("m", [2, 30, 5000])
@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
def test_probabilities_have_their_closed_form_when_every_b_is_one(m, scale):
    # Then x^a is the distribution, so the best is Beta(sum of a, 1), and i is it with odds a_i.
    a = scale * np.random.default_rng(0).uniform(1, 9, m)
    _, obs, values = with_prior(a, 1)
    assert values.probabilities(obs[None])[0] == pytest.approx(a / a.sum(), rel=1e-6)
    cost = 1 / (a.max() + 1) - 1 / (a.sum() + 1)
    assert values.opportunity_costs(obs[None])[0] == pytest.approx(cost, rel=1e-5)


@given(st.floats(-3, 8), st.floats(-3, 8), st.floats(1e-9, 1 - 1e-9))
def test_the_distribution_matches_scipys(log_a, log_b, level):
    a, b = 10**log_a, 10**log_b
    x = np.clip(special.betaincinv(a, b, level), 1e-300, 1 - 1e-9)
    found = beta.log_distribution(special.logit(x), a, b)
    assert np.exp(found) == pytest.approx(special.betainc(a, b, x), rel=1e-5)


def test_three_ones_beat_three_zeros_69_times_in_70():
    _, obs, values = with_prior([4, 1], [1, 4])
    assert values.probabilities(obs[None])[0] == pytest.approx([69 / 70, 1 / 70], abs=1e-8)


@pytest.mark.parametrize(("a", "b"), [((60, 10), (10, 40)), ((3000, 200), (1000, 1500))])
def test_the_gain_of_a_sure_belief_keeps_its_digits(a, b):
    def entropy(a0, b0, a1, b1):  # a Beta's tail is a binomial sum, so the chance is a finite one
        terms = (mp.beta(a0 + i, b0 + b1) / ((b1 + i) * mp.beta(1 + i, b1)) for i in range(a1))
        p = mp.fsum(terms) / mp.beta(a0, b0)
        return -p * mp.log(p) - (1 - p) * mp.log1p(-p)

    with mp.workdps(50):
        (a0, a1), (b0, b1) = a, b
        now = entropy(a0, b0, a1, b1)
        first = (a0 * entropy(a0 + 1, b0, a1, b1) + b0 * entropy(a0, b0 + 1, a1, b1)) / (a0 + b0)
        second = (a1 * entropy(a0, b0, a1 + 1, b1) + b1 * entropy(a0, b0, a1, b1 + 1)) / (a1 + b1)
        expected = [float(mp.log(now - first)), float(mp.log(now - second))]
    env, obs, _ = with_prior(a, b)
    assert baselines.IG(env).scores(obs) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("a", "b"), [CASES["small"], ([30, 5, 2], [4, 9, 6]), ([2e-3, 4e-3], [1e-3] * 2)]
)
def test_thompson_and_ttts_draw_with_the_right_odds(a, b):
    env, obs, values = with_prior(a, b)
    p, batch = values.probabilities(obs[None])[0], np.tile(obs, (20_000, 1))
    odds = p / (1 - p)
    for agent, expected in (
        (baselines.Thompson(env, seed=1), p),
        (baselines.TTTS(env, beta=0.2, seed=1), p * (0.2 + 0.8 * (odds.sum() - odds))),
    ):
        assert_mean(np.eye(len(a))[agent.predict(batch)[0]], expected, np.sqrt(expected / 20_000))


def test_ttts_on_a_sure_posterior_picks_the_likeliest_challenger():
    env, obs, _ = with_prior([9000, 1000, 10], [1000, 9000, 90])
    actions = baselines.TTTS(env, seed=0).predict(np.tile(obs, (2000, 1)))[0]
    assert_mean(np.eye(3)[actions], [0.5, 0, 0.5])


def test_ie_and_the_picture_use_beta_quantiles():
    env, obs, _ = with_prior(*CASES["small"], render_mode="ansi")
    expected = stats.beta.ppf(special.ndtr(2), *CASES["small"])
    assert baselines.IE(env, z=2).scores(obs) == pytest.approx(expected)
    assert "[0.025, 0.975]" in env.render()


def test_gittins_matches_the_reference_values():
    env, obs, _ = with_prior([1, 2, 3, 1, 2, 1], [1, 1, 1, 2, 2, 3], BANDIT, discount=0.9)
    expected = [0.7029, 0.8001, 0.8452, 0.5001, 0.6346, 0.3796]
    assert baselines.Gittins(env).scores(obs) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("discount", [0.01, 0.7, 0.99])
def test_gittins_matches_the_whole_lattice(discount):
    def surplus(r, a, b, depth=1500):
        value = np.zeros(depth + 1)
        for n in range(depth - 1, -1, -1):
            p = (a + np.arange(n + 1)) / (a + b + n)
            pulling = p - r + discount * (p * value[1:] + (1 - p) * value[:-1])
            value = np.maximum(pulling, 0)
        return pulling[0]

    a, b = [0.003, 1, 2.7, 400, 1e6], [0.01, 80, 0.4, 300, 2e6]
    env, obs, _ = with_prior(a, b, BANDIT, discount=discount)
    expected = [optimize.brentq(surplus, 0, 1, pair, xtol=1e-8) for pair in zip(a, b, strict=True)]
    assert baselines.Gittins(env).scores(obs) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("pulls", "most"), [(10, 6.0217857142857), (60, 38.562343246636)])
def test_optimal_matches_the_reference_values_and_earns_them(pulls, most):
    env = gym.make(BANDIT, belief="beta", n_alternatives=2, budget=pulls, discount=1)
    optimal = baselines.make("optimal", env)
    assert (optimal.value, optimal.error) == (pytest.approx(most, abs=1e-11), 0)
    assert optimal.loss == pytest.approx(pulls * 2 / 3 - most, abs=1e-6)
    found = rs_gym.evaluate(env, optimal, 100_000)["agent"]
    assert_mean(found["return"], most)
    assert_mean(found["loss"], optimal.loss)


def test_over_a_long_discounted_horizon_optimal_is_gittins():
    env, _, _ = with_prior([1.3, 2], [0.8, 2.4], BANDIT, discount=0.7, budget=60, random_end=True)
    optimal = baselines.Optimal(env)
    results = rs_gym.evaluate(env, {"a": optimal, "b": baselines.Gittins(env)}, 20_000)
    assert np.array_equal(results["a"]["return"], results["b"]["return"])
    assert_mean(results["a"]["return"], optimal.value)


@pytest.mark.parametrize(
    ("pulls", "arms", "discount", "gittins", "thompson", "error"),
    [
        (10, 5, 0.7, 6.6, 5.7, 0.1),
        (100, 10, 0.95, 82.8, 76.7, 1),
        pytest.param(500, 10, 0.99, 437.8, 429.5, 4, marks=pytest.mark.long),
        pytest.param(500, 50, 0.99, 463.7, 427.2, 4, marks=pytest.mark.long),
    ],
)
def test_the_published_bandit_table(pulls, arms, discount, gittins, thompson, error):
    # Duan and others (2016), as reprinted by Mishra and others (2018), with their 95% errors.
    # They do not give their discount for Gittins.
    settings = {"belief": "beta", "n_alternatives": arms, "budget": pulls}
    env = gym.make(BANDIT, discount=1, **settings)
    index = baselines.Gittins(gym.make(BANDIT, discount=discount, **settings))
    results = rs_gym.evaluate(env, {"a": index, "b": baselines.Thompson(env)}, 200_000 // pulls)
    assert_mean(results["a"]["return"], gittins, error / 2)
    assert_mean(results["b"]["return"], thompson, error / 2)


@pytest.mark.parametrize(
    "settings",
    [
        {"prior_successes": 1e-3, "prior_failures": 1e-3},
        {"prior_successes": 1e9, "prior_failures": 1e9},
        pytest.param(
            {"prior_successes": [1e-3, 1e9, 1], "prior_failures": [1e9, 1e-3, 1]},
            marks=pytest.mark.long,
        ),
        {
            "prior_successes": {"log_uniform": [1e-3, 1e9]},
            "prior_failures": {"log_uniform": [1e-3, 1e9]},
        },
        {"truth": [0, 1, 1]},
    ],
)
@pytest.mark.parametrize("env_id", IDS)
def test_hard_problems_give_sound_results(env_id, settings):
    env, obs = start(
        env_id, belief="beta", n_alternatives=3, budget=9, reward="expected", **settings
    )
    agents = {name: agent for name in baselines.names() if (agent := make(name, env))}
    for name, metrics in rs_gym.evaluate(env, agents, 30, workers=1).items():
        assert all(np.isfinite(values).all() for values in metrics.values()), name
        assert name == "optimal" or not np.isnan(agents[name].scores(obs)).any(), name


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prior_mean": 0.5}, 'prior_mean needs belief="normal"'),
        ({"noise_var": 1}, 'noise_var needs belief="normal"'),
        ({"prior_cov": np.eye(2)}, "prior_cov needs belief"),
        ({"belief": "normal", "prior_failures": 2}, 'prior_failures needs belief="beta"'),
        ({"prior_successes": 0}, "prior_successes must be at least 0.001"),
        ({"truth": [0.5, 1.5]}, "truth must be at most 1"),
        (
            {"data": {"a": [0, 1], "b": [1, 0.5]}},
            "0.5 for alternative b; yes/no samples are 0 or 1",
        ),
        ({"budget": 10**7}, "the limit is 1,000,000"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        gym.make(SELECTION, **{"belief": "beta"} | settings)


@pytest.mark.parametrize(
    ("name", "settings", "parameters", "message"),
    [
        ("aig", {}, {}, "try ig"),
        ("aoap", {}, {}, "locks onto the leader"),
        ("lls", {}, {}, "normal or Student tails"),
        ("gittins", {}, {"method": "chick_gans"}, "no closed form"),
        ("gittins", {"discount": 0.9999}, {}, "limit is a discount of 0.999"),
        ("optimal", {}, {}, "those with two"),
        ("optimal", {"n_alternatives": 2, "budget": 251}, {}, "up to 250 pulls"),
    ],
)
def test_no_agent_falls_back_on_a_normal_formula(name, settings, parameters, message):
    with pytest.raises(baselines.NotApplicable, match=message):
        baselines.make(name, gym.make(BANDIT, belief="beta", **settings), **parameters)


def test_real_yes_no_results(cli, tmp_path):
    env, _ = start(BANDIT, belief="beta", data={"a": [True, False], "b": [False] * 3}, budget=1)
    assert sorted(env.step(0)[-1]["truth"]) == [0, 0.5]
    values = iter([True, 2.0, 0])
    env, _ = start(belief="beta", simulator=lambda i, rng: next(values), n_alternatives=2)
    env.step(0)
    with pytest.raises(rs_gym.SimulationError, match="returned 2 for alternative"):
        env.step(0)
    assert env.step(0)[0][[0, -2]].tolist() == [0.5, 2]
    (tmp_path / "t.csv").write_text("A,B\n1,0\n1,0\n1,1\n")
    command = ["compare", "--data", tmp_path / "t.csv", "--minimize", "--set", "belief=beta"]
    found = json.loads(cli(*command, "--episodes", 50, "--json")[1])
    assert found["settings"]["data"]["B"] == [1, 1, 0]
