import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import baselines
import rs_gym
from rs_gym import storage
from rs_gym.evaluation import Results
from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.episodes import Player, play
from rs_gym.evaluation.statistics import estimate, relative
from rs_gym.experiments import tuning
from tests.helpers import BANDIT, SELECTION, STOPPING, assert_mean

ABOUT = {"env": SELECTION, "episodes": 400, "seed": 0}


def results_of(**losses):
    return Results({name: {"loss": np.array(loss)} for name, loss in losses.items()}, ABOUT)


@pytest.mark.parametrize("name", ["kg", "ttts", "random"])
def test_results_do_not_depend_on_workers_batches_or_earlier_runs(name):
    env = gym.make(STOPPING, cost=0.01)
    agent = baselines.make(name, env)
    one, two = (rs_gym.evaluate(env, agent, 9000, workers=n)["agent"] for n in (1, 2))
    few = play(Player(agent, agent.task), 0, 5000, 5007, sharp=Sharpness.USUAL)
    for metric, values in one.items():
        assert np.array_equal(values, two[metric])
        assert np.array_equal(values[5000:5007], few[metric])
    assert not np.array_equal(
        one["loss"], rs_gym.evaluate(env, agent, 9000, seed=1)["agent"]["loss"]
    )


def test_a_users_stateful_agent_is_reproducible_too():
    def loss(workers):
        rng = np.random.default_rng(0)
        agents = {"mine": rs_gym.batched(lambda obs: rng.integers(10, size=len(obs)))}
        return rs_gym.evaluate(gym.make(SELECTION), agents, 20_000, workers=workers)["mine"]["loss"]

    assert np.array_equal(loss(1), loss(2))


def test_evaluation_is_what_stepping_the_env_gives():
    env = gym.make(STOPPING, cost=0.01)
    agent, played = baselines.KG(env), []
    for episode in range(20):
        (obs, _), done, total = env.reset(seed=None if episode else 4), False, 0
        while not done:
            obs, reward, done, _, info = env.step(agent.predict(obs)[0])
            total += reward
        played.append(
            [info["loss"], info["opportunity_cost"], info["is_success"], info["samples"], total]
        )
    found = rs_gym.evaluate(env, agent, 20, seed=4)["agent"]
    del found["expected_loss"]
    assert list(found) == ["loss", "opportunity_cost", "correct", "samples", "return"]
    assert np.array_equal(np.transpose(played), list(found.values()))


def test_agents_of_every_shape_see_copies_and_rows_that_stay():
    env, seen = gym.make(STOPPING, cost=0.01), []
    kg = baselines.KG(env)

    def vandal(obs):
        actions = kg.predict(obs)[0]
        obs[:] = 0
        seen.append(len(obs))
        return actions

    class Bare:
        def predict(self, obs):
            return kg.predict(obs)[0].tolist()

    class Recurrent:
        def predict(self, obs, state=None, episode_start=None, deterministic=False):
            assert deterministic
            assert state is None or len(state) == len(obs)
            return kg.predict(obs)[0], np.zeros(len(obs))

    agents = {"kg": kg, "a": rs_gym.batched(vandal), "b": Bare(), "c": Recurrent()}
    results = rs_gym.evaluate(env, agents, 200)
    assert [row["verdict"] for row in results.summary()] == ["lowest loss"] + ["identical"] * 3
    assert seen == [200] * int(results["kg"]["samples"].max() + 1)


@pytest.mark.long
@pytest.mark.parametrize("workers", [1, 2])
def test_memory_stays_bounded_at_a_million_episodes(workers):
    env = gym.make(SELECTION, budget=2)
    agent = baselines.KG(env)
    rs_gym.evaluate(env, agent, 2)
    tracemalloc.start()
    results = rs_gym.evaluate(env, agent, 1_000_000, workers=workers)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    beyond = peak - sum(values.nbytes for values in results["agent"].values())
    assert beyond < 20e6


def test_intervals_are_students_and_cover():
    rng = np.random.default_rng(0)
    x = rng.normal(size=12)
    assert (estimate(x).low, estimate(x).high) == pytest.approx(
        stats.t.interval(0.95, 11, x.mean(), stats.sem(x))
    )
    assert estimate(1e-200 * x).half_width == pytest.approx(1e-200 * estimate(x).half_width, abs=0)
    base = rng.exponential(size=(1500, 1000))
    ratios = [relative(1.2 * row + rng.normal(size=1000), row) for row in base]
    assert_mean([ratio.low < 0.2 < ratio.high for ratio in ratios], 0.95)


def test_equal_agents_seldom_get_a_significant_verdict():
    rng, false = np.random.default_rng(0), 0
    for _ in range(400):
        results = results_of(**dict(zip("abcdef", rng.normal(size=(6, 100)), strict=True)))
        false += any(row["verdict"] == "significantly worse" for row in results.summary())
    assert false <= stats.binom.ppf(0.999, 400, 0.05)


def test_pairing_finds_a_small_difference_and_few_episodes_prove_nothing():
    rng = np.random.default_rng(0)
    base = rng.normal(5, size=400)
    results = results_of(worse=base + rng.normal(0.01, 0.01, 400), best=base)
    assert results.best == "best"
    assert results.difference("worse", "best").significant
    assert "significantly worse" in str(results).splitlines()[4]
    assert "not significant" in str(results_of(a=[1, 1, 1], b=[0, 0, 0]))
    assert "± ?" in str(results_of(a=[1], b=[0]))


def test_results_save_load_and_convert(tmp_path):
    env = gym.make(STOPPING, cost=lambda n: 0.01 * n, prior_mean=np.zeros(3))
    results = rs_gym.evaluate(env, {"a/b": baselines.KG(env), "=1": baselines.Equal(env)}, 30)
    results.save(tmp_path / "r.npz")
    loaded = Results.load(tmp_path / "r.npz")
    assert (str(loaded), loaded.about) == (str(results), results.about)
    frame = loaded.to_dataframe()
    assert frame[frame.agent == "=1"].loss.tolist() == results["=1"]["loss"].tolist()
    whole = (tmp_path / "r.npz").read_bytes()
    (tmp_path / "r.npz").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="damaged"):
        Results.load(tmp_path / "r.npz")
    storage.write_arrays(tmp_path / "r.npz", "rs-gym results", 99, {}, {})
    with pytest.raises(ValueError, match="format version 99"):
        Results.load(tmp_path / "r.npz")
    storage.write_arrays(tmp_path / "r.npz", "rs-gym results", 1, {}, {"x": np.array([{}])})
    with pytest.raises(ValueError, match="pickle"):
        Results.load(tmp_path / "r.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write():
        with storage.replacing(tmp_path / "file") as file:
            file.write(b"half")
            raise OSError("disk full")

    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]


def test_mistakes_are_named():
    env = gym.make(SELECTION)
    kg = baselines.KG(env)
    for arguments, message in (
        ((env, {}), "at least one agent"),
        ((env, {"kg": "kg"}), "baselines.make"),
        ((env, kg, 0), "episodes must be at least 1"),
        ((env, kg, 10**9), "limit"),
        ((env, lambda obs: np.full(len(obs), 10)), "action 10 is out of range"),
        ((env, lambda obs: 0), "one per episode"),
        ((gym.make(SELECTION, n_alternatives=3), kg), "made for another environment"),
        ((gym.wrappers.NormalizeObservation(env), kg), "wrapper NormalizeObservation"),
    ):
        with pytest.raises(ValueError, match=message):
            rs_gym.evaluate(*arguments)


def test_tuning_finds_the_gain_in_the_stopping_threshold_on_its_own_episodes(monkeypatch):
    seeds = set()

    def spy(name, task, agent, episodes, seed, *rest, plain=tuning.Trial):
        seeds.add(seed)
        return plain(name, task, agent, episodes, seed, *rest)

    monkeypatch.setattr(tuning, "Trial", spy)
    env = gym.make(STOPPING)
    found = rs_gym.tune("kg_star", env, episodes=4000, seed=0, stop="kg_star")
    assert min(seeds) > 2**64
    assert found["stop"] == "kg_star"
    assert (
        rs_gym.evaluate(env, baselines.KGStar(env, **found), 40_000)["agent"]["loss"].mean() < 0.092
    )


def test_tuning_moves_a_bad_default_and_keeps_what_is_fixed():
    env = gym.make(BANDIT, budget=40, prior_var=1e4, noise_var=1e4)
    found = rs_gym.tune("boltzmann", env, episodes=2000, cooling=0.9)
    assert found["cooling"] == 0.9
    assert found["temperature"] > 10
    assert rs_gym.tune("ie", env, z=2) == {"z": 2}
