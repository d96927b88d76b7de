import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

import baselines
import rs_gym
from tests.helpers import BANDIT, BELIEFS, IDS, SELECTION, STOPPING, start, visited

OTHERS = ["ranked", "history"]


@pytest.mark.parametrize("belief", BELIEFS)
@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("observation", OTHERS)
def test_the_checker_has_no_complaint(observation, env_id, belief):
    env = gym.make(env_id, observation=observation, **BELIEFS[belief]).unwrapped
    check_env(env, skip_render_check=True)
    assert env.observation_space.dtype == np.float32


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("belief", ["normal", "noninformative"])
@pytest.mark.parametrize("observation", OTHERS)
def test_the_batched_env_agrees_with_single_ones(observation, belief, mode):
    settings = BELIEFS[belief] | {"observation": observation, "budget": 13}
    ours = gym.make_vec(STOPPING, 3, autoreset_mode=mode, **settings)
    theirs = gym.make_vec(STOPPING, 3, "sync", {"autoreset_mode": mode}, **settings)
    assert ours.autoreset_mode == mode
    assert data_equivalence(ours.reset(seed=[5, 6, 7]), theirs.reset(seed=[5, 6, 7]))
    for actions in np.random.default_rng(0).integers(4, size=(30, 3)):
        step = ours.step(actions)
        assert data_equivalence(step, theirs.step(actions))
        actions[:] = 0  # the caller's array is not kept
        if mode == AutoresetMode.DISABLED and step[2].any():
            first, second = (env.reset(options={"reset_mask": step[2]}) for env in (ours, theirs))
            assert data_equivalence(first, second)


def test_ranked_action_k_measures_the_kth_highest_mean():
    (ranked, shown), (plain, obs) = start(STOPPING, observation="ranked"), start(STOPPING)
    for rank in [*np.random.default_rng(0).integers(10, size=30), 10]:
        order = [*np.argsort(-obs[:10], kind="stable"), 10]
        sd = obs[10:20][order[:10]]
        move = sd**2 / np.sqrt(sd**2 + 1)
        assert shown[10:20] == pytest.approx(2 * move / move.max(), abs=1e-6)
        (shown, *rest), (obs, *expected) = ranked.step(rank), plain.step(order[rank])
        assert data_equivalence(rest, expected)
    assert rest[1]


@pytest.mark.parametrize(("shift", "scale"), [(-1000, 1), (0, 1e-100), (3e100, 1e100)])
def test_ranked_is_free_of_units(shift, scale):
    def seen(a, b):
        prior = {
            "prior_mean": a + b * np.array([0.1, 0, 0.4]),
            "prior_var": b * b,
            "noise_var": 2 * b * b,
        }
        return visited(STOPPING, observation="ranked", cost=0.01 * b, **prior)[1]

    assert seen(shift, scale) == pytest.approx(seen(0, 1), abs=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"prior_var": 0},
        {"noise_var": 0, "cost": 0},
        {"prior_mean": [0, -1e100, 1e100], "cost": 1e100, "budget": 10**9},
        {"prior_var": [1e-200, 1, 1e200], "noise_var": [1e200, 1, 1e-200]},
    ],
)
def test_ranked_keeps_to_its_bounds(settings):
    env, obs = visited(STOPPING, observation="ranked", **settings)
    assert env.observation_space.contains(obs)
    rescaled = gym.wrappers.RescaleObservation(
        gym.make(STOPPING, observation="ranked"), np.float32(0), np.float32(1)
    )
    assert np.ptp(rescaled.reset()[0]) > 0.5


def test_history_is_the_last_action_its_sample_and_the_budget_left():
    env, obs = start(BANDIT, observation="history", n_alternatives=3, discount=1, budget=5)
    assert obs.tolist() == [0, 0, 0, 0, 5]
    obs, sample, *_ = env.step(1)
    assert obs == pytest.approx([0, 1, 0, sample, 4])
    assert env.reset()[0].tolist() == [0, 0, 0, 0, 5]
    env, obs = start(
        observation="history", shuffle=False, truth=[3, 7], noise_var=0, initial_samples=2, budget=9
    )
    assert (obs.tolist(), env.step(1)[0].tolist()) == (
        [0, 0, 0, 3, 7, 3, 7, 5],
        [0, 1, 7, 3, 7, 3, 7, 4],
    )
    with pytest.raises(ValueError, match="holds samples up to"):
        start(observation="history", prior_mean=1e40)[0].step(0)


@pytest.mark.parametrize("observation", OTHERS)
def test_baselines_always_get_the_belief(observation):
    env, obs = start(STOPPING, observation=observation)
    plain = gym.make(STOPPING)
    expected = rs_gym.evaluate(plain, baselines.KG(plain), 50)["agent"]["loss"]
    for agent in (baselines.KG(env), baselines.KG(plain)):
        assert np.array_equal(rs_gym.evaluate(env, agent, 50)["agent"]["loss"], expected)
    for call in (baselines.KG(env).predict, lambda obs: rs_gym.view(env, obs)):
        with pytest.raises(ValueError, match="needs the belief"):
            call(obs)


def test_view_names_the_parts_of_one_observation_or_many():
    settings = {"prior_mean": [1, 2], "prior_cov": [[4, 1], [1, 9]], "noise_var": [16, 0]}
    env, obs = start(STOPPING, cost=[0.1, 0.2], budget=7, **settings)
    one, many = rs_gym.view(env, obs), rs_gym.view(env, np.tile(obs, (5, 3, 1)))
    expected = {"mean": [1, 2], "sd": [2, 3], "noise": [4, 0], "count": [0, 0], "cost": [0.1, 0.2]}
    for name, values in (expected | {"taken": 0, "left": 7}).items():
        assert getattr(one, name) == pytest.approx(values)
        assert getattr(many, name).shape == (5, 3, *np.shape(values))
    with pytest.raises(ValueError, match="read-only"):
        one.mean[0] = 5
    assert obs.flags.writeable


def test_a_vector_env_jumps_to_an_episode():
    def truths(seed, episodes):
        env = gym.make(SELECTION, budget=1)
        return [
            env.reset(seed=seed, options={"episode": e}) and env.step(0)[-1]["truth"]
            for e in episodes
        ]

    envs, zeros = gym.make_vec(SELECTION, 2, budget=1, autoreset_mode="same_step"), [0, 0]
    for seed, episode, expected in (
        (3, 7, truths(3, [7, 8])),
        (3, [9, 2], truths(3, [9, 2])),
        ([3, 4], 7, truths(3, [7]) + truths(4, [7])),
    ):
        envs.reset(seed=seed, options={"episode": episode})
        assert np.array_equal(envs.step(zeros)[-1]["final_info"]["truth"], expected)
    assert np.array_equal(envs.step(zeros)[-1]["final_info"]["truth"][0], truths(3, [8])[0])
    with pytest.raises(ValueError, match="episode must be at least 0"):
        envs.reset(options={"episode": -1})
