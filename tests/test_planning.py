"""The rivals for rounds and for means that move."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize, stats

import baselines
import rs_gym
from rs_gym import information
from rs_gym.beliefs.normal import Normal
from rs_gym.evaluation.statistics import estimate
from rs_gym.experiments.agents import default_specs
from rs_gym.information.planning import best_shares
from rs_gym.study.planning import planner
from tests.helpers import BANDIT, SELECTION, start, visited

LAST = np.array([True])


@pytest.mark.parametrize("seed", range(4))
def test_a_plan_is_worth_what_a_general_optimiser_finds(seed):
    rng = np.random.default_rng(seed)
    mean, (var, noise_var) = np.array([0, -0.2, -1, -2.5]), np.exp(rng.normal(0, 0.7, (2, 4)))
    obs = np.r_[mean, var**0.5, noise_var**0.5][None]

    def value(shares):  # counts must be whole, so a sample is split into a million
        counts = np.rint(6e6 * shares / shares.sum())
        return float(information.allocation_value(mean, var, 1e6 * noise_var, counts))

    best = -optimize.minimize(lambda x: -value(np.exp(x)), np.zeros(4), method="Nelder-Mead").fun
    assert value(best_shares(Normal(4), obs, np.array([6.0]), LAST)[0]) == pytest.approx(
        best, rel=2e-3
    )
    assert value(np.ones(4)) < 0.98 * best


@pytest.mark.parametrize("seed", range(6))
def test_one_round_of_weak_samples_goes_to_about_the_best_number_of_alternatives(seed):
    rng = np.random.default_rng(seed)
    m, budget, noise_var = rng.integers(25, 60), int(rng.integers(40, 80)), rng.uniform(4, 30)

    def value(counts):
        return information.allocation_value(np.zeros(m), np.ones(m), noise_var, counts)

    best = max(value(np.bincount(np.arange(budget) % k, minlength=m)) for k in range(2, m))
    env, obs = start(n_alternatives=m, noise_var=noise_var, budget=budget, round_size=budget)
    agent = baselines.make("plan", env)
    for _ in range(budget):
        obs = env.step(agent.predict(obs)[0])[0]
    study = rs_gym.Study(int(m), budget=budget, prior_mean=0, prior_var=1, noise_var=noise_var)
    for counts in (rs_gym.view(env, obs).count, np.bincount(study.ask(budget), minlength=m)):
        assert value(counts) > 0.98 * best


def yes_no_gain(a, b, counts):
    """The expected rise of the best mean, from SciPy's beta-binomial distributions."""
    means = (a + np.arange(counts.max() + 1)[:, None]) / (a + b + counts)
    x = np.unique(means)
    ones = (means <= x[:, None, None]).sum(axis=1) - 1
    below = stats.betabinom.cdf(ones, counts, a, b).prod(axis=1)
    return x @ np.diff(below, prepend=0) - (a / (a + b)).max()


def one_yes_no_round(a, b, budget):
    settings = {"belief": "beta", "prior_successes": a, "prior_failures": b}
    env, obs = start(budget=budget, round_size=budget, **settings)
    agent = baselines.make("plan", env)
    for _ in range(budget):
        obs = env.step(agent.predict(obs)[0])[0]
    return rs_gym.view(env, obs).count.astype(int)


@pytest.mark.parametrize("seed", range(8))
def test_one_yes_no_round_is_worth_nearly_the_best_of_all_its_splits(seed):
    rng, budget = np.random.default_rng(seed), 12
    a, b = rng.choice([0.3, 1, 3, 20], (2, 1)) * rng.uniform(0.8, 1.25, (2, 3))
    splits = [own for own in itertools.product(range(budget + 1), repeat=3) if sum(own) == budget]
    best = max(yes_no_gain(a, b, np.array(own)) for own in splits)
    assert yes_no_gain(a, b, one_yes_no_round(a, b, budget)) > 0.95 * best > 0


@pytest.mark.parametrize(("a", "b"), [(20, 1), (5, 1), (1, 1), (0.2, 0.2), (1, 9), (20, 0.2)])
@pytest.mark.parametrize(("m", "budget"), [(7, 41), (30, 30), (12, 150)])
def test_one_yes_no_round_goes_to_about_the_best_number_of_alternatives(a, b, m, budget):
    a, b = np.full(m, a), np.full(m, b)
    splits = [np.bincount(np.arange(budget) % k, minlength=m) for k in range(1, min(m, 16) + 1)]
    best = max(yes_no_gain(a, b, own) for own in splits)
    assert yes_no_gain(a, b, one_yes_no_round(a, b, budget)) > 0.97 * best


@pytest.mark.parametrize("timing", [{"round_size": 13}, {"round_size": 4}, {"delay": 8}])
def test_late_yes_no_samples_are_not_spread_thin_over_rates_near_1(timing):
    env = gym.make(SELECTION, belief="beta", prior_successes=[20] * 7, budget=41, **timing)
    agents = {name: baselines.make(name, env) for name in ("plan", "learned", "kg_star")}
    results = rs_gym.evaluate(env, agents, 150)
    for name in ("plan", "learned"):
        assert results.difference(name, "kg_star", results.metric).high < 0, name


@pytest.mark.parametrize("count", [1, 3])
def test_with_rounds_to_come_a_first_yes_no_round_looks_at_most_alternatives(count):
    prior = {"belief": "beta", "prior_successes": [count] * 40, "prior_failures": count}
    env, obs = start(budget=320, round_size=40, **prior)
    assert (baselines.make("plan", env).scores(obs) > 0).sum() > 30


@pytest.mark.parametrize("budget", [40, 80, 120])
def test_with_no_prior_and_no_results_a_yes_no_round_passes_none_over(budget):
    asked = rs_gym.Study(40, budget=budget, belief="beta").ask(budget)
    assert set(np.bincount(asked, minlength=40)) == {budget // 40}


def test_two_alternatives_tend_to_neymans_shares():
    obs = np.array([[0.1, 0, 1, 1, 3, 1.0]])
    assert best_shares(Normal(2), obs, np.array([1e5]), LAST)[0] == pytest.approx(
        [0.75, 0.25], abs=0.005
    )


def test_a_round_is_spent_in_the_plans_shares():
    env, obs = start(prior_mean=[1, 0.8, 0, -9], noise_var=[1, 4, 1, 1], budget=90, round_size=30)
    agent, shares = (
        baselines.make("plan", env),
        best_shares(Normal(4), obs[None], np.array([90.0]), ~LAST)[0],
    )
    for _ in range(30):
        obs = env.step(agent.predict(obs)[0])[0]
    assert rs_gym.view(env, obs).count == pytest.approx(30 * shares, abs=1)
    assert shares[3] == 0


@pytest.mark.parametrize("timing", [{"round_size": 20}, {"delay": 15}])
def test_planning_beats_narrowing_and_is_a_usual_rival_there(timing):
    env = gym.make(SELECTION, budget=40, **timing)
    results = rs_gym.evaluate(env, {n: baselines.make(n, env) for n in ("plan", "kg_star")}, 3000)
    assert results.difference("plan", "kg_star", "expected_loss").high < 0
    assert "plan:tuned" in default_specs(env.unwrapped.task)
    assert "plan:tuned" not in default_specs(gym.make(SELECTION).unwrapped.task)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("episodes", [300, pytest.param(5000, marks=pytest.mark.long)])
def test_a_plan_gives_a_whole_sample_to_those_that_need_only_part_of_one(seed, episodes):
    rng = np.random.default_rng(seed)
    noise_var = [rng.choice([0, 1e-4, 0.01]), 10 ** rng.uniform(0, 2)] * 3
    timing = {str(rng.choice(["round_size", "delay"])): int(rng.integers(1, 10))}
    env = gym.make(SELECTION, noise_var=noise_var, budget=18, **timing)
    agents = {n: baselines.make(n, env) for n in ("plan", "kg_star")}
    results = rs_gym.evaluate(env, agents, episodes)
    gap = results.difference("plan", "kg_star", "expected_loss")
    assert gap.low < 0.03 * results["kg_star"]["expected_loss"].mean()


def test_a_plan_does_not_depend_on_the_batch_or_on_earlier_calls():
    env, obs = visited(steps=13, round_size=5)
    agent = baselines.make("plan", env)
    together = agent.scores(obs)
    assert np.array_equal(together[::-1], [agent.scores(row) for row in obs[::-1]])


def rounds_of(study, noise):
    taken = [0] * len(noise)
    while asked := study.ask(20):
        for i in asked:
            study.tell(i, noise[i][taken[i]])
            taken[i] += 1
    return study.result()


def test_a_study_with_no_agent_of_its_own_plans_what_is_asked_for_at_once(tmp_path):
    noise = np.random.default_rng(0).normal(np.arange(6)[:, None] / 4, 1, (6, 60))
    planned, drawn = (
        rounds_of(rs_gym.Study(6, budget=60, agent=a), noise) for a in ("plan", "ttts")
    )
    assert planned.history != drawn.history
    for agent, expected in ((None, planned), ("ttts", drawn)):
        rs_gym.Study(6, budget=60, agent=agent, path=(path := tmp_path / f"{agent}.json"))
        assert rounds_of(rs_gym.Study.load(path), noise).history == expected.history


@pytest.mark.parametrize("options", [{}, {"agent": "ttts"}, {"agent": "kg_star"}, {"noise_var": 1}])
@pytest.mark.parametrize("seed", range(4))
def test_an_alternative_with_no_results_yet_gets_its_share_of_a_round(options, seed):
    rng = np.random.default_rng(seed)
    old, n = int(rng.integers(2, 6)), int(rng.integers(20, 60))
    study = rs_gym.Study(old + 2, budget=10 * old + n, **options)
    for i in range(old):
        study.tell(i, rng.normal(size=10).tolist())
    counts = np.bincount(study.ask(n), minlength=old + 2)
    assert counts[old:].min() >= counts[:old].max()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"budget": 50, "confidence": 0.9},
        {"budget": 50, "select": 2},
        {"budget": 50, "paired": True},
    ],
)
def test_other_studies_keep_their_agent(options, monkeypatch):
    class Unwanted(planner.Plan):
        def __init__(self, *_, **__):
            raise RuntimeError("it planned")

    monkeypatch.setattr(planner, "Plan", Unwanted)
    assert len(rs_gym.Study(4, **options).ask(9)) == 9
    with pytest.raises(RuntimeError, match="it planned"):
        rs_gym.Study(4, budget=50).ask(9)


@pytest.mark.parametrize(("rho", "noise_var"), [(0.9, 1.0), (0.99, 9.0), (0.5, 0.1), (0.0, 1.0)])
def test_predictive_draws_what_the_later_samples_would_reveal(rho, noise_var):
    env, obs = start(BANDIT, n_alternatives=2, prior_var=2, noise_var=noise_var, persistence=rho)
    obs = env.step(0)[0]
    var, steps = rs_gym.view(env, obs).sd[0] ** 2, np.arange(1, 600)
    # The covariances of the mean now and of the samples at each later step, for plain conditioning.
    later = 2 + rho ** (2 * steps) * (var - 2)
    cov = rho ** abs(steps[:, None] - steps) * later[np.minimum.outer(steps, steps) - 1]
    link = rho**steps * var
    revealed = link @ np.linalg.solve(cov + noise_var * np.eye(len(steps)), link)
    assert env.unwrapped.task.belief.lasting_sd(obs[None])[0, 0] ** 2 == pytest.approx(revealed)


def test_where_means_stay_the_rules_that_allow_for_fading_are_the_plain_ones():
    env, obs = visited(BANDIT)
    scores = {n: baselines.make(n, env, seed=1).scores(obs) for n in ("predictive", "thompson")}
    assert np.array_equal(*scores.values())
    for name in ("olkg", "gittins"):
        plain, fading = (baselines.make(name, env, fading=own) for own in (0, 5))
        assert np.array_equal(plain.scores(obs), fading.scores(obs))
        assert not hasattr(fading, "grid")


@pytest.mark.parametrize("name", ["olkg", "gittins"])
def test_fading_is_a_further_discount(name):
    env, obs = start(BANDIT, discount=0.9, persistence=0.8, prior_var=[1, 3])
    still, same = start(BANDIT, discount=0.9 * 0.8**2, prior_var=[1, 3])
    found = baselines.make(name, env, fading=2).scores(obs)
    assert found == pytest.approx(baselines.make(name, still).scores(same))
    env, obs = start(BANDIT, persistence=0, prior_mean=[1, 3])
    assert baselines.make(name, env).scores(obs).tolist() == [1, 3]


@pytest.mark.parametrize("discount", [0.9, 1.0])
@pytest.mark.parametrize(
    "timing", [{"delay": 4}, {"round_size": 7}, {"round_size": 3, "delay": 30}]
)
def test_online_kg_counts_only_the_pulls_that_come_after_its_result(discount, timing):
    env, obs = start(BANDIT, prior_mean=[0, 0], budget=20, discount=discount, **timing)
    agent, pulled = baselines.make("olkg", env), []
    for step in range(20):  # the environment itself shows when each result comes
        pulled.append((agent.scores(obs), baselines.make("kg", env).scores(obs), obs))
        obs = env.step(step % 2)[0]
    come = [rs_gym.view(env, own).count.sum() for *_, own in pulled]
    for step, (scores, log_kg, own) in enumerate(pulled):
        future = sum(discount ** (later - step) for later in range(20) if come[later] > step)
        assert scores == pytest.approx(rs_gym.view(env, own).mean + future * np.exp(log_kg))


def test_the_bandit_rules_do_not_explore_for_results_that_come_too_late():
    env = gym.make(BANDIT, prior_mean=[0, 0, 0, 0.5], prior_var=[1, 1, 1, 0], delay=40, budget=80)
    agents = {name: baselines.make(name, env) for name in ("greedy", "olkg", "gittins", "learned")}
    results = rs_gym.evaluate(env, agents, 500)
    most = 0.01 * results["greedy"][results.metric].mean()
    for name in ("olkg", "gittins", "learned"):
        assert results.difference(name, "greedy", results.metric).low < most


@pytest.mark.long
def test_allowing_for_fading_pays():
    env = gym.make(BANDIT, discount=1, budget=300, persistence=0.9)
    pairs = [("predictive", "thompson", {}), ("olkg", "olkg", {"fading": 0})]
    for name, plain, own in [*pairs, ("gittins", "gittins", {"fading": 0})]:
        agents = {"new": baselines.make(name, env), "old": baselines.make(plain, env, **own)}
        results = rs_gym.evaluate(env, agents, 2000)
        assert estimate(results["new"]["loss"] - results["old"]["loss"]).high < 0, name
