"""The best few, and the cheapest path."""

import itertools
import json

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from gymnasium.utils import env_checker
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from stable_baselines3.common import env_checker as sb3_checker

import baselines
import rs_gym
from rs_gym import Study, select_best
from rs_gym.envs.task import task_of
from tests.helpers import (
    BANDIT,
    ENTROPY,
    PATH,
    SELECTION,
    STOPPING,
    assert_mean,
    make,
    start,
    visited,
)

BRAID = [
    ("s", "a"),
    ("a", "t"),
    ("s", "b"),
    ("a", "b"),
    ("b", "t"),
    ("s", "t"),
    ("b", "t"),
    ("a", "x"),
]
ENDS = {"source": "s", "target": "t"}


def paths_of(edges, source, target):
    graph = nx.MultiDiGraph([(u, v, k, {}) for k, (u, v) in enumerate(edges)])
    return [[k for *_, k in path] for path in nx.all_simple_edge_paths(graph, source, target)]


def best_three(means):
    return np.sort(means)[-3:].sum()


BRAIDS_PATHS = paths_of(BRAID, "s", "t")


def cheapest(costs):
    return -min(costs[path].sum() for path in BRAIDS_PATHS)


def rise(value, mean, j, spread, distribution=stats.norm):
    def gain(z):
        return (
            value(mean + spread * z * (np.arange(len(mean)) == j)) - value(mean)
        ) * distribution.pdf(z)

    edges = [-np.inf, *np.linspace(-8, 8, 9), np.inf]
    return sum(integrate.quad(gain, a, b, epsabs=1e-10)[0] for a, b in itertools.pairwise(edges))


@pytest.mark.parametrize("belief", ["normal", "normal_gamma"])
@pytest.mark.parametrize(
    ("env_id", "settings", "value"),
    [
        (SELECTION, {"select": 3, "n_alternatives": 5}, best_three),
        (PATH, {"edges": BRAID} | ENDS, cheapest),
    ],
)
def test_kg_is_the_integral_that_defines_it(env_id, settings, value, belief):
    env, obs = visited(env_id, 1, 5, belief=belief, noise_var=2, budget=12, **settings)
    seen, dof = rs_gym.view(env, obs[0]), np.broadcast_to(env.task.belief.dof(obs[0]), env.task.m)
    law = [stats.norm if belief == "normal" else stats.t(n) for n in dof]

    def batch(j, n):
        spread = seen.sd[j] ** 2 / np.hypot(seen.sd[j], seen.noise[j] / n**0.5)
        return rise(value, seen.mean, j, spread, law[j]) / n

    expected = [batch(j, 1) for j in range(env.task.m)]
    assert np.exp(baselines.KG(env).scores(obs[0])) == pytest.approx(expected, abs=1e-7)
    star = np.exp(baselines.KGStar(env).scores(obs[0]))[0]
    assert star == pytest.approx(max(batch(0, n) for n in range(1, 8)), abs=1e-7)


def test_yes_no_kg_for_the_best_few():
    env, obs = visited(episodes=20, steps=9, belief="beta", n_alternatives=5, select=3)
    task = env.task
    for j, factors in enumerate(np.exp(baselines.KG(env).scores(obs)).T):
        after = task.values.expected_after(task.potential, obs, np.zeros((20, 0)), np.full(20, j))
        assert factors == pytest.approx(after - task.potential(obs), abs=1e-12)


@given(st.integers(0, 10**6))
def test_a_links_threshold_is_where_the_cheapest_path_changes(seed):
    rng = np.random.default_rng(seed)
    pairs = [tuple(sorted(rng.choice(7, 2, replace=False).tolist())) for _ in range(12)]
    edges = [*pairs, (1, 3), (3, 5)]
    choice, paths = (
        task_of(gym.make(PATH, edges=edges, source=1, target=5)).choice,
        paths_of(edges, 1, 5),
    )
    costs = rng.integers(-3, 6, (1, 14)).astype(float)  # with many ties
    assert np.flatnonzero(choice.picked(costs)).tolist() in map(sorted, paths)
    assert choice.value(costs) == -min(costs[0, path].sum() for path in paths)
    for k, gap in enumerate(choice.gaps(costs)[0]):
        both = [
            min((costs[0, path].sum() for path in paths if (k in path) == side), default=np.inf)
            for side in (True, False)
        ]
        assert gap == pytest.approx(min(abs(both[0] - both[1]), 1e150))


@pytest.mark.parametrize("name", ["kg", "kg_star", "thompson", "greedy", "equal"])
def test_select_1_and_parallel_links_decide_as_plain_selection_does(name):
    env, obs = visited(episodes=300, steps=9, n_alternatives=6)
    expected = baselines.make(name, env, seed=0).predict(obs)[0]
    one = gym.make(SELECTION, n_alternatives=6, select=1)
    assert np.array_equal(baselines.make(name, one, seed=0).predict(obs)[0], expected)
    obs[:, :6] *= -1  # as costs
    parallel = gym.make(PATH, edges=[("s", "t")] * 6)
    assert np.array_equal(baselines.make(name, parallel, seed=0).predict(obs)[0], expected)


CASES = [
    (PATH, {"budget": 8}),
    (PATH, {"edges": BRAID, "belief": "pooled", "budget": 20, "observation": "ranked"} | ENDS),
    (SELECTION, {"select": 3, "budget": 12}),
    (SELECTION, {"select": 2, "belief": "beta", "budget": 12}),
    (SELECTION, {"select": 2, "prior_cov": np.eye(4) + 1, "budget": 12}),
    (STOPPING, {"select": 9, "belief": "normal_gamma", "budget": 12}),
]


@pytest.mark.parametrize(("env_id", "settings"), CASES)
def test_both_checkers_pass_and_each_agent_plays_or_says_why_not(env_id, settings):
    env_checker.check_env(gym.make(env_id, **settings).unwrapped)
    sb3_checker.check_env(env := gym.make(env_id, **settings))
    agents = {name: agent for name in baselines.names() if (agent := make(name, env))}
    assert {"thompson", "ttts", "ie", "greedy", "equal"} <= agents.keys()
    assert not agents.keys() & {"ig", "aig", "lls", "aoap", "boltzmann", "optimal"}
    assert ("kg" in agents) == ("prior_cov" not in settings)
    results = rs_gym.evaluate(env, agents, 20)
    assert all((results[name]["loss"] >= 0).all() for name in agents)


@pytest.mark.parametrize(("env_id", "settings"), [CASES[0], CASES[2], CASES[3]])
def test_rewards_and_expected_costs_agree_with_what_happens(env_id, settings):
    found = {}
    for reward in ("raw", "shaped", "expected"):
        env = gym.make(env_id, reward=reward, **settings)
        found[reward] = rs_gym.evaluate(env, baselines.Thompson(env), 4000)["agent"]
    task = task_of(env)
    prior = task.prior()[0]
    assert found["raw"]["return"] - task.potential(prior) == pytest.approx(
        found["shaped"]["return"]
    )
    assert_mean(found["shaped"]["return"] - found["expected"]["return"], 0)
    room = task.values.prospects(prior, 200_000).cost
    assert_mean(found["raw"]["loss"] + found["expected"]["return"], room, error=0.005)


def test_the_default_path_has_the_loss_of_an_independent_trial():
    env = gym.make(PATH)
    results = rs_gym.evaluate(env, {n: baselines.make(n, env) for n in ("kg", "hopeful")}, 6000)
    assert (env.action_space.n, results["kg"]["samples"][0]) == (64, 40)
    assert_mean(results["kg"]["loss"], 1.55, error=0.01)
    assert results.difference("hopeful", "kg").high < 0


def test_the_top_m_forms_beat_equal_allocation():
    env = gym.make(SELECTION, select=3)
    names = ("kg", "ie", "ttts", "thompson", "ocba")
    results = rs_gym.evaluate(env, {n: baselines.make(n, env) for n in (*names, "equal")}, 2000)
    assert all(results.difference(name, "equal").high < 0 for name in names)


def test_a_networkx_graph_and_real_costs():
    graph = nx.DiGraph([((0, 0), "a"), ("a", "t"), ((0, 0), "t")])
    costs = {link: [cost, cost + 0.1] for link, cost in zip(graph.edges, [1, 5, 1], strict=True)}
    env = gym.make(PATH, edges=graph, data=costs, budget=12, render_mode="ansi")
    results = rs_gym.evaluate(env, baselines.KG(env), 50)
    assert results["agent"]["correct"].all()
    assert -results["agent"]["return"].mean() == pytest.approx(2.1, abs=0.05)
    env.reset(seed=0)
    assert [line.endswith("*") for line in env.render().splitlines()[2:]] == [True, False, True]
    nx.set_edge_attributes(graph, 3, "weight")
    with pytest.warns(UserWarning, match="weights are not read"):
        gym.make(PATH, edges=graph)


def test_the_picture_follows_the_chosen_path():
    pictures = []
    for means in ([0, 1], [1, 0]):
        env, _ = start(PATH, edges=[(0, 1)] * 2, prior_mean=means, render_mode="rgb_array")
        orange = (env.render() == [0xD5, 0x5E, 0x00]).all(axis=2)
        pictures.append(np.nonzero(orange)[0].mean())
    assert abs(pictures[0] - pictures[1]) > 10


@pytest.mark.parametrize(
    ("env_id", "settings", "message"),
    [
        (PATH, {"edges": [(0, 1), (1, 2), (2, 1), (2, 3)]}, "cycle: (1 -> 2 -> 1|2 -> 1 -> 2)"),
        (PATH, {"edges": [(0, 1), (2, 3)], "source": 0, "target": 3}, "target 3 cannot be reached"),
        (PATH, {"edges": BRAID}, "give target"),
        (PATH, {"edges": BRAID, "target": "T"}, "did you mean 't'"),
        (PATH, {"edges": [(0, 1, 2.5), (1, 2, 1)]}, "costs go in prior_mean"),
        (PATH, {"edges": nx.path_graph(4)}, "must be directed"),
        (PATH, {"prior_mean": [0, 1]}, "edges has 64"),
        (PATH, {"shuffle": True}, "shuffle"),
        (PATH, {"belief": "beta"}, "needs normal samples"),
        (SELECTION, {"select": 10}, "below the number of alternatives"),
        (SELECTION, {"select": 2, "objective": "correct"}, "needs objective"),
        (SELECTION, {"select": 2, "prior_cov": np.eye(3), "reward": "expected"}, "no KG factor"),
        (ENTROPY, {"select": 2}, "unknown setting 'select'"),
        (BANDIT, {"select": 2}, "unknown setting 'select'"),
    ],
)
def test_mistakes_are_named(env_id, settings, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id, **settings)


def test_a_study_gives_each_ones_chance_of_being_among_the_best_few():
    means, study = np.array([0.0, 1, 1.5, 2]), Study(4, select=2, noise_var=1, maximize=False)
    for i, mean in enumerate(means):
        study.tell(i, mean)
    result, draws = study.result(), np.random.default_rng(0).normal(means, 1, (400_000, 4))
    among = draws.argsort(axis=1).argsort(axis=1) < 2
    error = 4 * 0.5 / 2**7.5
    assert result.best == [0, 1]
    assert result.table.prob_best.to_numpy() == pytest.approx(among.mean(axis=0), abs=error)
    assert result.prob_best == pytest.approx(among[:, :2].all(axis=1).mean(), abs=error)
    cost = (draws[:, :2].sum(axis=1) - np.sort(draws)[:, :2].sum(axis=1)).mean()
    assert result.expected_opportunity_cost == pytest.approx(cost, abs=2 * error)
    assert "P(best 2)" in str(result)


@pytest.mark.parametrize(
    "goal", [{"confidence": 0.9}, {"cost": 1e-4}, {"budget": 90, "agent": "kg"}]
)
@pytest.mark.parametrize("model", [{}, {"paired": True}, {"groups": list("aaabbb")}])
def test_select_best_finds_the_best_few(goal, model, tmp_path):
    def simulate(x, rng):
        return x + rng.normal(size=6)[x]

    result = select_best(simulate, 6, select=3, path=tmp_path / "s.json", **goal, **model)
    assert (sorted(result.best), result.stopped_by in goal) == ([3, 4, 5], True)
    assert result.table.prob_best.sum() == pytest.approx(3)
    study = Study.load(tmp_path / "s.json")
    assert (study.result() == result, study.value_of_sampling() >= 0) == (True, True)
    for x in (3, 4, 5):
        study.drop(x)
    assert sorted(study.result().best) == [0, 1, 2]
    with pytest.raises(ValueError, match="last alternative"):
        study.drop(0)


def test_suggest_selects_several(cli, tmp_path):
    (file := tmp_path / "t.csv").write_text("a,b,c,d\n9,5.1,5,1\n8,5,4.6,2\n9.5,5.4,5.5,0\n")
    for flags in ([], ["--block"]):
        found = json.loads(cli("suggest", file, "--select", 2, "--json", *flags)[1])
        assert (found["best"], found["next"] in "bc") == (["a", "b"], True)
    assert "give a confidence" in cli("suggest", file, "--select", 2, "--guarantee", 0.9)[2]
