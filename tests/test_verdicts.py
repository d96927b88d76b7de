"""The sharper estimates of the loss, playing to a precision, and the bound in tables."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import baselines
import rs_gym
from rs_gym.envs.task import task_of
from rs_gym.evaluation import Results
from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.runner import Runner
from rs_gym.evaluation.statistics import estimate, extended, pooled
from rs_gym.evaluation.trials import Trial
from rs_gym.experiments import Report
from tests.helpers import BANDIT, BELIEFS, ENTROPY, PATH, SELECTION, STOPPING, assert_mean

FROM_THE_PRIOR = {name: BELIEFS[name] for name in BELIEFS if name != "noninformative"}
FROM_THE_PRIOR["linear"] = {"features": [[1, 0], [0, 1], [1, 1]]}
TASKS = {
    "selection": (SELECTION, {}),
    "best two": (SELECTION, {"select": 2}),
    "correct": (SELECTION, {"objective": "correct"}),
    "bandit": (BANDIT, {"discount": 0.8, "initial_samples": 1}),
    "random end": (BANDIT, {"discount": 0.8, "random_end": True}),
    "stopping": (STOPPING, {"cost": 0.01}),
}


def played(env, name, episodes, **parameters):
    agent = baselines.make(name, env, **parameters)
    trial, runner = Trial("", agent.task, agent, episodes, 3, Sharpness.UTMOST), Runner(1)
    runner.play({trial: episodes})
    return runner.played[trial].metrics


@pytest.mark.parametrize("belief", FROM_THE_PRIOR)
@pytest.mark.parametrize("task", TASKS)
def test_the_expected_loss_has_the_losss_mean(task, belief):
    env_id, own = TASKS[task]
    env = gym.make(env_id, budget=6, **own, **FROM_THE_PRIOR[belief])
    episodes = 2000 if task == "correct" or belief == "normal_gamma" else 10_000
    found = played(env, "ie", episodes, z=1, **({"stop": "kg"} if task == "stopping" else {}))
    assert_mean(found["loss"] - found["expected_loss"], 0)
    assert found["expected_loss"].std() < found["loss"].std()


def test_so_it_has_on_a_path_and_where_few_beliefs_are_possible():
    for env in (
        gym.make(PATH, budget=10),
        gym.make(SELECTION, belief="beta", n_alternatives=3, select=2, budget=1),
    ):
        found = played(env, "equal", 40_000 // task_of(env).budget)
        assert_mean(found["loss"] - found["expected_loss"], 0)


@pytest.mark.parametrize("belief", ["normal", "beta"])
@pytest.mark.parametrize(("env_id", "gain"), [(SELECTION, 1.3), (ENTROPY, 4)])
def test_luck_has_mean_zero_and_taking_it_off_sharpens_a_comparison(env_id, gain, belief):
    env = gym.make(env_id, n_alternatives=4, budget=12, belief=belief, initial_samples=1)
    first, second = played(env, "kg", 3000), played(env, "ie", 3000)
    assert_mean(first["expected_loss"] - first["steadied_loss"], 0)
    plain, steadied = (np.var(first[m] - second[m]) for m in ("expected_loss", "steadied_loss"))
    assert plain > gain * steadied


@pytest.mark.parametrize(
    "settings",
    [
        {"truth": [0, 1, 2]},
        {"truth": {"uniform": [5, 6]}},
        {"true_noise_var": 4},
        {"belief": "pooled"},
        {"belief": "normal_gamma", "noninformative": True},
        {"data": [[1, 2], [0, 4], [2, 3]], "prior_var": 1},
        {"simulator": lambda i, rng: rng.normal(i), "truth": [0, 1, 2], "prior_var": 1},
    ],
    ids=lambda settings: ", ".join(settings),
)
def test_a_fixed_truth_or_a_wrong_prior_switches_it_off(settings):
    env = gym.make(SELECTION, n_alternatives=3, budget=10, **settings)
    results = rs_gym.evaluate(env, baselines.Equal(env), 20)
    assert (results.metric, "expected_loss" in results["agent"]) == ("loss", False)
    assert "Loss: as it came out" in str(results)
    assert "No bound is known" in str(results)


def test_an_agent_that_has_seen_the_truth_switches_it_off():
    env, n = gym.make(BANDIT, n_alternatives=5, budget=3), 2000
    peek = gym.make_vec(BANDIT, n, n_alternatives=5, budget=1)
    peek.reset(seed=0)
    after_one, *_, info = peek.step(np.zeros(n, int))
    best = dict(zip(after_one[:, 0], info["truth"].argmax(axis=1), strict=True))
    # The first sample tells it which episode it is in.
    cheat = {"cheat": lambda obs: [best.get(x, 0) for x in obs[:, 0]], "kg": baselines.KG(env)}
    results = rs_gym.evaluate(env, cheat, n)
    assert (results.metric, results.best) == ("loss", "cheat")
    assert "Note on cheat: its losses differ from what its beliefs expect" in str(results)


def test_the_table_ranks_by_the_expected_loss_and_the_loss_keeps_its_meaning():
    env = gym.make(SELECTION)
    results = rs_gym.evaluate(env, {n: baselines.make(n, env) for n in ("ie", "kg_star")}, 4000)
    first, second = results.summary()
    assert np.array_equal(results["ie"]["loss"], results["ie"]["opportunity_cost"])
    assert (first["agent"], first["metric"]) == ("kg_star", "expected_loss")
    assert second["loss"] == results["ie"]["loss"].mean()
    assert second["difference"] == results.difference("ie", "kg_star", results.metric).mean
    assert second["verdict"] == "significantly worse"
    assert second["difference_high"] - second["difference"] < (
        results.difference("ie", "kg_star").half_width / 2
    )
    assert "expected loss" in str(results).splitlines()[1]


def test_tables_show_the_distance_from_the_bound_and_say_how_tight_it_is(tmp_path):
    for env, name, words in (
        (gym.make(STOPPING, cost=0.02), "whittle", "It may be loose"),
        (gym.make(BANDIT, discount=0.8, budget=40), "gittins", "the optimal one reaches it"),
        (gym.make(BANDIT, discount=0.8, budget=5), "gittins", "It may be loose"),
        (gym.make(SELECTION, n_alternatives=2, budget=5), "kg", "the optimal one reaches it"),
    ):
        results = rs_gym.evaluate(env, baselines.make(name, env), 2000)
        results.save(tmp_path / "r.npz")
        (row,), text = results.summary(), str(results)
        assert row["above_bound"] == pytest.approx(
            row["expected_loss"] / baselines.loss_bound(env) - 1
        )
        assert words in text
        assert f"{row['above_bound']:+.1%}" in text.splitlines()[3]
        assert (
            text
            == str(Results.load(tmp_path / "r.npz"))
            == str(pickle.loads(pickle.dumps(results)))
        )


def test_a_precision_is_met_on_the_same_episodes_whatever_the_verdict():
    env = gym.make(SELECTION, budget=20)
    agents = {name: baselines.make(name, env) for name in ("kg", "kg_star", "ie")}
    results = rs_gym.evaluate(env, agents, 10, precision=0.008)
    rows, n = results.summary(), results.about["episodes"]
    widest = max(row["difference_high"] - row["difference"] for row in rows)
    assert 0.006 < widest / rows[0][results.metric] <= 0.008
    assert np.array_equal(
        results["ie"]["loss"], rs_gym.evaluate(env, agents["ie"], n)["agent"]["loss"]
    )
    far = rs_gym.evaluate(
        env, {"kg": agents["kg"], "equal": baselines.Equal(env)}, 10, precision=0.008
    )
    assert far.about["episodes"] > 5000  # though the first thousand leave no doubt who wins


def test_a_precision_that_cannot_be_had_is_refused_or_noted():
    env = gym.make(SELECTION, budget=5)
    agent = baselines.KG(env)
    for wrong in (0, -0.1, 1, 5, float("nan"), "0.01", True):
        with pytest.raises(ValueError, match="precision"):
            rs_gym.evaluate(env, agent, precision=wrong)
    results = rs_gym.evaluate(env, agent, 1000, precision=1e-6)
    assert (results.about["episodes"], "past the limit" in str(results)) == (1000, True)
    env = gym.make(SELECTION, budget=5, truth=[0, 100])
    assert "which was 0" in str(rs_gym.evaluate(env, baselines.Equal(env), 1000, precision=0.1))
    env = gym.make(SELECTION, budget=8, n_alternatives=2, simulator=lambda i, rng: rng.random())
    with pytest.raises(ValueError, match="needs the simulator's truth"):
        rs_gym.evaluate(env, baselines.Equal(env), precision=0.1)


@pytest.mark.parametrize("precision", [None, 0.05])
@pytest.mark.long
def test_intervals_cover_the_exact_answer_95_times_in_100(precision):
    """Of two alternatives, the loss is (sqrt(2) - the deviation of the gap's move) / sqrt(2 pi)."""
    env, runs = gym.make(SELECTION, n_alternatives=2, budget=2), 400
    agents = {"both": baselines.Equal(env), "first": lambda obs: np.zeros(len(obs), int)}
    both, first = (1 - 0.5**0.5) / np.pi**0.5, (1 - (1 / 3) ** 0.5) / np.pi**0.5
    covered, sizes = np.zeros(2), set()
    for seed in range(runs):
        results = rs_gym.evaluate(env, agents, 500, seed, workers=1, precision=precision)
        gap = results.difference("first", "both", results.metric)
        own = estimate(results["both"][results.metric])
        covered += gap.low < first - both < gap.high, own.low < both < own.high
        sizes.add(results.about["episodes"])
    low, high = stats.binom.interval(0.999, runs, 0.95)
    assert ((low <= covered) & (covered <= high)).all()
    assert (len(sizes) > 50) == bool(precision)


def test_a_mean_extended_by_a_longer_reference_is_sharper_and_covers():
    rng = np.random.default_rng(0)
    reference = rng.exponential(size=(1000, 2000))
    own = 0.3 + reference[:, :300] + rng.normal(0, 0.2, (1000, 300))
    found = [extended(*pair) for pair in zip(own, reference, strict=True)]
    assert_mean([one.low < 1.3 < one.high for one in found], 0.95)
    assert found[0].half_width < 0.7 * estimate(own[0]).half_width


def test_pooled_parts_give_the_wholes_interval():
    values = np.random.default_rng(0).exponential(size=9000)
    found = pooled([estimate(values[:1000]), estimate(values[1000:])], [1000, 8000])
    assert found.mean == pytest.approx(values.mean())
    assert found.half_width == pytest.approx(estimate(values).half_width, rel=1e-3)


@pytest.mark.parametrize("out", [False, True])
def test_precision_on_the_command_line(cli, tmp_path, out):
    flags = ["--set", "budget=10", "--agents", "kg,equal", "--precision", 0.02, "--json"]
    status, text, _ = cli("compare", *flags, *(["--out", tmp_path] if out else []))
    found = json.loads(text)
    best, other = found["agents"]
    assert (status, found["precision"], found["metric"]) == (0, 0.02, "steadied_loss")
    assert 0.015 < (other["difference_high"] - other["difference"]) / best["steadied_loss"] <= 0.02
    if out:
        assert {row["episodes"] for row in Report.load(tmp_path).rows} == {found["episodes"]}


@pytest.mark.parametrize(
    "twins",
    [{"features": [[1, 0], [1, 0], [0, 1]]}, {"prior_cov": [[1, 1, 0], [1, 1, 0], [0, 0, 1]]}],
)
def test_either_of_two_alternatives_that_must_tie_is_correct_in_the_expected_loss(twins):
    env = gym.make(SELECTION, objective="correct", budget=2, **twins)
    found = rs_gym.evaluate(env, baselines.make("equal", env), 1500)["agent"]
    assert_mean(found["loss"] - found["expected_loss"], 0.0)
