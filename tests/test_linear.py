import tracemalloc

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils import env_checker

import baselines
import rs_gym
from rs_gym import Study, select_best
from rs_gym.beliefs import covariance_from_features
from rs_gym.envs.task import task_of
from rs_gym.information import log_kg_correlated
from tests.helpers import BANDIT, SELECTION, STOPPING, assert_mean, start, visited

RNG = np.random.default_rng(0)
FEATURES, MEAN, VAR = RNG.normal(size=(7, 3)), np.array([0.3, -1, 0]), np.array([1, 4, 0.25])
LINEAR = {"belief": "linear", "features": FEATURES, "prior_mean": MEAN, "prior_var": VAR}
DENSE = {"prior_mean": FEATURES @ MEAN, "prior_cov": covariance_from_features(FEATURES, VAR)}


@pytest.mark.parametrize("noise_var", [1.5, 1e-9, [0, 1, 1, 0, 2, 1, 1]])
@pytest.mark.parametrize("env_id", [SELECTION, STOPPING, BANDIT])
def test_it_gives_what_the_covariance_of_its_features_gives(env_id, noise_var):
    shared = {"truth": FEATURES @ [1, -2, 0.5], "noise_var": noise_var}
    (linear, ours), (dense, theirs) = (
        visited(env_id, 5, 2, **shared, **s) for s in (LINEAR, DENSE)
    )
    assert ours[:, :28] == pytest.approx(theirs[:, :28], rel=1e-6, abs=1e-9)
    for name in ("kg", "kg_star", "blinkered", "ie"):
        scores = [baselines.make(name, e).scores(o) for e, o in ((linear, ours), (dense, theirs))]
        assert np.exp(scores[0]) == pytest.approx(np.exp(scores[1]), rel=1e-5, abs=1e-7)
    actions = np.arange(5)
    expected = dense.task.values.kg_of(theirs, actions)
    assert linear.task.values.kg_of(ours, actions) == pytest.approx(expected, rel=1e-5, abs=1e-7)


def test_the_coefficients_are_those_of_bayesian_regression_and_are_calibrated():
    env, obs = start(**LINEAR, noise_var=0.5, observation="history")
    rows, samples = [0, 3, 3, 6], []
    for i in rows:
        samples.append(env.step(i)[0][7])
    precision = np.diag(1 / VAR) + FEATURES[rows].T @ FEATURES[rows] / 0.5
    mean = np.linalg.solve(precision, MEAN / VAR + FEATURES[rows].T @ samples / 0.5)
    state = env.unwrapped._engine.obs[0]
    assert state[28:40] == pytest.approx([*mean, *np.linalg.inv(precision).ravel()], rel=1e-5)

    envs = gym.make_vec(SELECTION, 20_000, budget=3, **LINEAR)
    envs.reset(seed=0)
    for step in range(3):
        obs, *_, info = envs.step(np.full(20_000, step))
    z = (info["truth"] - obs[:, :7]) / obs[:, 7:14]
    assert_mean(z, 0)
    assert_mean(z**2, 1)


def test_the_checker_passes_and_random_agents_match_their_dense_selves():
    env_checker.check_env(gym.make(SELECTION, **LINEAR).unwrapped)
    for name in ("thompson", "ttts"):
        envs = [gym.make(SELECTION, budget=6, **settings) for settings in (LINEAR, DENSE)]
        ours, theirs = (rs_gym.evaluate(e, baselines.make(name, e), 3000)["agent"] for e in envs)
        assert_mean(ours["loss"], theirs["loss"].mean(), theirs["loss"].std() / 3000**0.5)


def test_the_shortlist_gives_up_little_of_exact_kg():
    features = np.random.default_rng(1).normal(size=(1500, 12))
    env, obs = visited(episodes=4, steps=8, features=features)
    belief, shares = env.task.belief, []
    for row, action in zip(obs, baselines.KG(env).predict(obs)[0], strict=True):
        cov = features @ belief.cov(row) @ features.T
        exact = np.exp(log_kg_correlated(belief.mean(row), cov, 1.0))
        shares.append(exact[action] / exact.max())
    assert np.mean(shares) > 0.9
    for name in ("ttts", "kg_star"):
        assert baselines.make(name, env).predict(obs)[0].shape == (4,)


def test_memory_does_not_grow_with_the_square():
    features = np.random.default_rng(0).normal(size=(20_000, 10))
    env = gym.make(SELECTION, features=features, budget=2)
    rs_gym.evaluate(env, baselines.KG(env), 1)  # so that nothing is compiled below
    tracemalloc.start()
    result = select_best(
        lambda i, rng: rng.normal(features[i, 0]),
        20_000,
        30,
        features=features,
        prior_var=1,
        noise_var=1,
        agent="kg",
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150 * features.nbytes  # the covariance alone would be 2,000 times
    assert features[result.best, 0] > 2.5


def test_a_study_takes_features(tmp_path):
    names, prior = list("abcdefg"), {"noise_var": 1, "maximize": False}
    frame = pd.DataFrame(FEATURES, names, list("xyz"))[::-1]
    labelled = {"prior_mean": dict(zip("zyx", MEAN[::-1], strict=True)), "prior_var": VAR}
    study = Study(names, features=frame, path=tmp_path / "s.json", **labelled, **prior)
    dense = Study(names, **DENSE, **prior)
    for one in (study, dense):
        one.tell("c", [1.0, 2.0])
    ours, theirs = Study.load(tmp_path / "s.json").result().table, dense.result().table
    pd.testing.assert_frame_equal(ours, theirs, atol=0.02)
    study.add("h", features=FEATURES[2])
    means = study.result().table.set_index("alternative")["mean"]
    assert means["h"] == pytest.approx(means["c"])


def test_mistakes_are_named():
    for call, message in (
        (lambda: gym.make(SELECTION, belief="linear"), "needs features"),
        (lambda: gym.make(SELECTION, features=[1, 2, 3]), "must be a matrix"),
        (lambda: gym.make(SELECTION, features=FEATURES, prior_var=np.ones(7)), "coefficients'"),
        (lambda: gym.make(SELECTION, features=FEATURES, belief="normal"), 'needs belief="linear"'),
        (lambda: gym.make(SELECTION, features=np.zeros((2, 2001))), "limit is 2,000"),
        (lambda: gym.make(SELECTION, features=np.eye(2), data=[[1], [2]]), "needs prior_var"),
        (lambda: Study(7, features=FEATURES), "needs features, noise_var"),
        (lambda: Study(3, features=FEATURES, noise_var=1, prior_var=1), "different lengths"),
        (lambda: baselines.Gittins(gym.make(BANDIT, **LINEAR)), "no Gittins index"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert task_of(gym.make(SELECTION, features=np.eye(2, dtype=bool))).m == 2


def test_aig_still_ranks_the_alternatives_once_the_best_is_all_but_sure():
    features, mean = np.array([[1, 0], [0.6, 0.8], [-0.2, 1]]), np.array([30, 0])
    linear = gym.make(SELECTION, features=features, prior_mean=mean)
    same = gym.make(SELECTION, prior_cov=features @ features.T, prior_mean=features @ mean)
    found, expected = (baselines.AIG(env).scores(env.reset(seed=0)[0]) for env in (linear, same))
    assert found == pytest.approx(expected)
    assert np.ptp(found) > 1
