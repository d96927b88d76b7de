import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from scipy import special

import baselines
import rs_gym
from rs_gym.information import log_kg, prob_best
from tests.helpers import (
    BANDIT,
    BELIEFS,
    ENTROPY,
    IDS,
    SELECTION,
    STOPPING,
    assert_mean,
    start,
    visited,
)


@pytest.mark.parametrize("belief", BELIEFS)
@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker_has_no_complaint(env_id, belief):
    env = gym.make(env_id, **BELIEFS[belief]).unwrapped
    check_env(env, skip_render_check=belief != "normal")
    assert env.observation_space.dtype == np.float64
    for section in ("Actions", "Observation", "Reward", "Start", "Ending", "Arguments"):
        assert f"{section}:" in type(env).__doc__


def test_importing_is_light_and_a_prefixed_id_needs_no_import():
    code = """
import sys, gymnasium as gym
assert "RankingSelection-v0" not in gym.registry
env = gym.make("rs_gym:RankingSelection-v0")
import baselines
env.step(baselines.make("learned", env).predict(env.reset()[0])[0])
print(sorted({"torch", "matplotlib", "pandas"} & set(sys.modules)))
envs = gym.make_vec("rs_gym:OnlineBandit-v0", 2, "async", {"context": "spawn"})
print(envs.reset(seed=0)[0].shape, baselines.make("olkg", envs).name)
envs.close()
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.splitlines() == ["[]", "(2, 42) olkg"]


def test_the_observation_layout():
    settings = {"prior_mean": [1, 2], "prior_var": [4, 9], "noise_var": [16, 0], "budget": 7}
    assert start(**settings)[1].tolist() == [1, 2, 2, 3, 4, 0, 0, 0, 0, 7]
    env, _ = start(STOPPING, cost=[0.1, 0.2], truth=[5, 6], **settings)
    assert env.step(1)[0].tolist() == [1, 6, 2, 0, 4, 0, 0, 1, 0.1, 0.2, 1, 6]


def test_episodes_of_a_published_id_never_change():
    env, _ = start(BANDIT, n_alternatives=2, budget=2)
    rewards = [env.step(0)[1], (last := env.step(1))[1]]
    pinned = [0.988822059852611, 0.42083918189283376, 0.46422899455937644, -0.9348515010295239]
    assert [*rewards, *last[-1]["truth"]] == pytest.approx(pinned, rel=1e-12)


@pytest.mark.parametrize("objective", ["value", "entropy", "correct"])
def test_selection_pays_its_objective_on_the_last_step(objective):
    env, _ = start(n_alternatives=3, budget=3, objective=objective)
    *early, (obs, reward, terminated, truncated, info) = [env.step(a) for a in (0, 1, 1)]
    assert [step[1:] for step in early] == [(0.0, False, False, {})] * 2
    p, chosen = prob_best(obs[:3], obs[3:6] ** 2), obs[:3].argmax()
    paid = {"value": obs[chosen], "entropy": -special.entr(p).sum(), "correct": p[chosen]}
    assert (reward, terminated, truncated) == (pytest.approx(paid[objective]), True, False)
    assert (type(reward), type(terminated), type(info["is_success"])) == (float, bool, bool)
    assert info["opportunity_cost"] == info["truth"].max() - info["truth"][chosen]
    assert (info["is_success"], info["samples"]) == (chosen == info["truth"].argmax(), 3)
    assert info["loss"] == {"value": info["opportunity_cost"], "entropy": -reward}.get(
        objective, 1 - info["is_success"]
    )


def test_the_bandit_discounts_rewards_and_regret():
    env, _ = start(BANDIT, shuffle=False, truth=[1, 3], noise_var=0, discount=0.5, budget=3)
    steps = [env.step(action) for action in (0, 1, 0)]
    assert [step[1] for step in steps] == [1, 1.5, 0.25]
    assert steps[-1][-1]["loss"] == 2 + 0.5


def test_ending_at_random_is_discounting():
    found = []
    for random_end in (False, True):
        env = gym.make(BANDIT, discount=0.8, budget=30, random_end=random_end)
        found.append(rs_gym.evaluate(env, baselines.OLKG(env), 30_000)["agent"])
    assert_mean(found[1]["samples"], (1 - 0.8**30) / 0.2)
    for metric in ("return", "loss"):
        assert_mean(found[1][metric] - found[0][metric], 0)


@pytest.mark.parametrize(
    ("cost", "paid"), [(0.5, [0.5] * 3), ([1, 2], [1, 2, 2]), (lambda n: 7 + n * n, [1, 3, 5])]
)
def test_stopping_charges_each_kind_of_cost(cost, paid):
    env, _ = start(STOPPING, shuffle=False, truth=[1, 3], noise_var=0, cost=cost)
    steps = [env.step(action) for action in (0, 1, 1, 2)]
    assert [step[1] for step in steps] == [*(-c for c in paid), 3]
    assert [step[2] for step in steps] == [False, False, False, True]
    assert (steps[-1][-1]["loss"], steps[-1][-1]["samples"]) == (sum(paid), 3)


def test_initial_samples_count_and_are_paid_for():
    env, obs = start(
        STOPPING, cost=1, truth=[0, 0, 0], **BELIEFS["noninformative"] | {"noise_var": 0}
    )
    assert obs[-2:].tolist() == [9, 191]
    _, reward, _, _, info = env.step(3)
    assert (reward, info["loss"], info["samples"]) == (-9, 9, 9)


@pytest.mark.parametrize(
    "belief", ["normal", "correlated", pytest.param("normal_gamma", marks=pytest.mark.long), "beta"]
)
@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        *((env_id, {}) for env_id in IDS),
        (SELECTION, {"objective": "correct"}),
        (BANDIT, {"random_end": True, "discount": 0.7}),
    ],
)
def test_reward_modes_agree(env_id, settings, belief):
    slow = belief not in ("normal", "beta") and (env_id == ENTROPY or "objective" in settings)
    uneven = (
        {"prior_successes": [1.3, 1, 1.1]} if belief == "beta" else {"prior_mean": [0.3, 0, 0.1]}
    )
    settings = settings | BELIEFS[belief] | {"budget": 3} | uneven
    returns = {}
    for mode in ("raw", "shaped", "expected"):
        env, obs = start(env_id, reward=mode, **settings)
        agent = baselines.KG(env)
        returns[mode] = rs_gym.evaluate(env, agent, 250 if slow else 6000)["agent"]["return"]
    constant = env.unwrapped.task.potential(obs[None])[0]
    assert returns["shaped"] == pytest.approx(returns["raw"] - constant, abs=1e-9)
    assert_mean(returns["expected"] - returns["shaped"], 0)
    assert returns["expected"].std() < returns["shaped"].std()


def test_the_expected_reward_is_the_kg_factor():
    env, obs = visited(reward="expected")
    expected = np.exp(log_kg(obs[:, :10], obs[:, 10:20] ** 2, 1))[:, 4]
    assert env.step(np.full(50, 4))[1] == pytest.approx(expected)


def test_noise_depends_on_the_alternative_and_its_count_not_on_the_order():
    def samples(actions):
        env, _ = start(BANDIT, discount=1)
        pulls = [(action, env.step(action)[1]) for action in actions]
        return sorted(pulls, key=lambda pull: pull[0])

    assert samples([0, 0, 1, 2, 1]) == samples([2, 1, 1, 0, 0])
    assert len({value for _, value in samples([0, 0, 1, 2, 1])}) == 5


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        *((env_id, BELIEFS["normal"] | {"budget": 4}) for env_id in IDS),
        (STOPPING, BELIEFS["correlated"] | {"reward": "expected", "shuffle": True}),
        (STOPPING, BELIEFS["noninformative"] | {"reward": "shaped", "cost": lambda n: n**1.5}),
        (STOPPING, BELIEFS["beta"] | {"reward": "expected", "prior_failures": {"uniform": [1, 3]}}),
        (BANDIT, {"random_end": True, "discount": 0.6, "reward": "expected"}),
        (ENTROPY, {"budget": {"uniform": [1, 5]}, "reward": "expected"}),
    ],
)
def test_the_batched_env_agrees_with_single_ones(env_id, settings, mode):
    ours = gym.make_vec(env_id, 3, autoreset_mode=mode, **settings)
    theirs = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **settings)
    assert ours.metadata["autoreset_mode"] == mode
    assert data_equivalence(ours.reset(seed=[5, 6, 7]), theirs.reset(seed=[5, 6, 7]))
    ours.action_space.seed(0)
    for _ in range(25):
        actions = ours.action_space.sample()
        step = ours.step(actions)
        assert data_equivalence(step, theirs.step(actions))
        if mode == AutoresetMode.DISABLED and step[2].any():
            with pytest.raises(gym.error.ResetNeeded):
                ours.step(actions)
            first, second = (env.reset(options={"reset_mask": step[2]}) for env in (ours, theirs))
            assert data_equivalence(first, second)


def test_every_face_numbers_episodes_alike():
    single, batched = gym.make(SELECTION, budget=1), gym.make_vec(SELECTION, 35, budget=1)
    batched.reset(seed=9)
    first, _, second = (batched.step(np.zeros(35, int)) for _ in range(3))
    returns = []
    for episode in range(70):
        single.reset(seed=None if episode else 9)
        returns.append(single.step(0)[1])
    assert returns == [*first[1], *second[1]]
    evaluated = rs_gym.evaluate(single, lambda obs: np.zeros(len(obs), int), 70, seed=9)
    assert returns == evaluated["agent"]["return"].tolist()
    single.reset(seed=9, options={"episode": 41})
    assert single.step(0)[1] == returns[41]


def test_copies_keep_their_state_and_returned_arrays_are_the_callers():
    env, obs = start()
    env.reset()
    env.step(0)[0][:] = obs[:] = np.nan
    steps = [e.step(1) for e in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env)]
    assert np.isfinite(steps[0][0]).all()
    assert data_equivalence(steps[0], steps[1])
    assert data_equivalence(steps[0], steps[2])


def test_problems_can_be_drawn_anew_each_episode():
    env, obs = visited(
        STOPPING,
        episodes=4000,
        steps=0,
        n_alternatives=2,
        prior_mean={"uniform": [1, 3]},
        prior_var={"choice": [1, 1, 4]},
        noise_var={"log_uniform": [0.1, 10], "shared": True},
        cost={"uniform": [0, 1]},
        budget={"choice": [5, 9]},
    )
    drawn = [obs[:, 0], obs[:, 2] ** 2, np.log(obs[:, 4]), obs[:, 8], obs[:, -1]]
    assert_mean(np.transpose(drawn), [2, 2, 0, 0.5, 7])
    assert (obs[:, 4] == obs[:, 5]).all()
    assert (obs[:, 0] != obs[:, 1]).all()
    z = (env.step(np.full(4000, 2))[-1]["truth"] - obs[:, :2]) / obs[:, 2:4]
    assert_mean(np.hstack([z, z**2]), [0, 0, 1, 1])


def test_shuffling_keeps_each_alternatives_settings_together():
    settings = {"truth": [1, 2, 3], "prior_mean": [1, 2, 3], "cost": [1, 2, 3], "shuffle": True}
    env, obs = visited(STOPPING, steps=0, prior_cov=np.diag([1, 4, 9]), **settings)
    truth = env.step(np.full(50, 3))[-1]["truth"]
    assert len(np.unique(truth, axis=0)) == 6
    for block in (obs[:, :3], obs[:, 3:6], obs[:, -5:-2]):
        assert (block == truth).all()


def test_a_table_is_resampled_and_its_means_are_the_truth():
    data = {"a": [1.0, 2.0, 6.0], "b": [10.0]}
    env, _ = visited(BANDIT, 5000, 1, data=data, discount=1, budget=8, shuffle=False)
    _, samples, *_, info = env.step(np.zeros(5000, int))
    assert_mean(samples[:, None] == [1, 2, 6], 1 / 3)
    assert (info["truth"] == [3, 10]).all()


@pytest.mark.parametrize("env_id", IDS)
def test_a_simulators_unknown_truth_is_left_out(env_id):
    settings = {"simulator": lambda i, rng: rng.normal(i), "n_alternatives": 2, "budget": 7}
    env, _ = start(env_id, **settings)
    assert set(env.step(0)[-1]) == {"samples"} | ({"loss"} if env_id == ENTROPY else set())
    results = rs_gym.evaluate(env, baselines.Equal(env), 3)
    assert ("truth is unknown" in str(results)) == (env_id != ENTROPY)
    assert "opportunity_cost" in start(env_id, truth=[0, 1], **settings)[0].step(0)[-1]


def test_a_failing_simulator_leaves_the_state_as_it_was():
    values = iter([1, 2, 3, 4, 5, 6, np.nan, 7])
    env, _ = start(simulator=lambda i, rng: next(values), n_alternatives=2, shuffle=False)
    with pytest.raises(rs_gym.SimulationError, match="nan for alternative 1"):
        env.step(1)
    assert env.step(1)[0][[1, -2]].tolist() == [4.75, 7]


def test_rendering_shows_means_intervals_and_counts():
    env, _ = start(shuffle=False, truth=[2, 0], prior_var=4, noise_var=0, render_mode="ansi")
    env.step(0)
    rows = [line.split() for line in env.render().splitlines()[2:]]
    assert rows == [["0", "2", "[2,", "2]", "1", "*"], ["1", "0", "[-3.92,", "3.92]", "0"]]
    env, _ = start(render_mode="rgb_array")
    before, _, after = env.render(), env.step(0), env.render()
    assert (before.shape, before.dtype) == ((480, 640, 3), np.uint8)
    assert (before != after).any()


@pytest.mark.parametrize(
    ("env_id", "settings", "message"),
    [
        (SELECTION, {"prior_var": -1}, "prior_var must not be negative"),
        (SELECTION, {"noise_var": [1, np.nan]}, r"noise_var must be finite.*\[1\]"),
        (SELECTION, {"prior_mean": [0, 1], "truth": [0, 1, 2]}, "prior_mean has 2, truth has 3"),
        (SELECTION, {"n_alternatives": 1}, "at least 2 alternatives"),
        (SELECTION, {"n_alternatives": 10**12}, "limit is 1,000,000"),
        (SELECTION, {"budjet": 5}, "did you mean 'budget'"),
        (SELECTION, {"budget": 2.5}, "budget must be a whole number"),
        (SELECTION, {"objective": "entrpy"}, "did you mean 'entropy'"),
        (SELECTION, {"reward": "shape"}, "did you mean 'shaped'"),
        (SELECTION, {"cost": 1}, "unknown setting 'cost'"),
        (SELECTION, {"noise_dof": 5}, "needs belief"),
        (SELECTION, {"prior_mean": {"uniform": [1, 0]}}, "low, high"),
        (SELECTION, {"prior_mean": [[0, 1], [2]]}, "prior_mean must be numbers"),
        (SELECTION, {"prior_cov": np.eye(2), "prior_var": 1}, "not both"),
        (SELECTION, BELIEFS["noninformative"] | {"budget": 9}, "budget must be above 9"),
        (SELECTION, {"data": {"a": [1], "b": []}}, "at least one result"),
        (BANDIT, {"discount": 1.1}, "discount must be at most 1"),
        (STOPPING, {"cost": -1}, "cost must not be negative"),
        (STOPPING, {"cost": np.sqrt}, "cost must be convex"),
    ],
)
def test_bad_settings_are_named(env_id, settings, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id, **settings)


def test_bad_steps_leave_the_state_as_it_was():
    (env, _), (twin, _) = start(budget=1), start(budget=1)
    for action in (-1, 10, 1.5, True, "1", None, [0, 1], 2**70):
        with pytest.raises(ValueError, match="action"):
            env.unwrapped.step(action)
    assert data_equivalence(env.step(np.array([3])), twin.step(3))
    with pytest.raises(gym.error.ResetNeeded, match="episode has ended"):
        env.step(0)
    (env, _), (twin, _) = visited(episodes=2), visited(episodes=2)
    with pytest.raises(ValueError, match="action 10 is out of range"):
        env.step([0, 10])
    assert data_equivalence(env.step([0, 1]), twin.step([0, 1]))
    with pytest.raises(ValueError, match="limit of 4 GiB"):
        gym.make_vec(SELECTION, 10**9)
