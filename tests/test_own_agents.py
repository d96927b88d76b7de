"""An agent gets in `evaluate` what it gets in a plain Gymnasium loop, whatever its shape."""

import json

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common import env_util
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

import baselines
import rs_gym
from rs_gym.learning import make_vec_env
from tests.helpers import BANDIT, IDS, SELECTION, STOPPING

SMALL = {"n_alternatives": 3, "budget": 9}
SEED = 77


def plain_loop(env, agent, episodes, seed=SEED):
    """Each episode's loss, with the agent given batches of one."""
    losses, state = [], None
    for episode in range(episodes):
        obs, done, first = env.reset(seed=seed, options={"episode": episode})[0], False, True
        getattr(agent, "reset", int)()
        while not done:
            if hasattr(agent, "predict"):
                actions, state = agent.predict(
                    obs[None], state=state, episode_start=np.array([first]), deterministic=True
                )
            else:
                actions = agent(obs[None])
            (obs, _, done, _, info), first = env.step(actions[0]), False
        losses.append(info["loss"])
    return losses


def vec_loop(envs, model, episodes):
    """The same through a Stable-Baselines3 vector of one."""
    losses = []
    for episode in range(episodes):
        envs.env_method("reset", seed=SEED)
        envs.set_options({"episode": episode})
        obs, done = envs.reset(), [False]
        while not done[0]:
            obs, _, done, (info,) = envs.step(model.predict(obs, deterministic=True)[0])
        losses.append(info["loss"])
    return losses


def loss(env, agent, episodes, **options):
    return rs_gym.evaluate(env, agent, episodes, SEED, **options)["agent"]["loss"].tolist()


def digest(obs):
    """A whole number that any change in a row changes."""
    return (np.abs(obs).sum(axis=1, dtype=float) * 1e4).astype(np.int64)


class Stateless:
    def __init__(self, n):
        self.n = n

    def __call__(self, obs):
        return digest(obs) % self.n


class ToldOfStarts(Stateless):
    total = None

    def predict(self, obs, state=None, episode_start=None, deterministic=False):
        self.total = np.zeros(len(obs), int) if self.total is None else self.total
        self.total[episode_start] = 0
        self.total += digest(obs)
        return self.total % self.n, None


class WithReset(Stateless):
    def reset(self):
        self.total = 0

    def __call__(self, obs):
        self.total = self.total + digest(obs)
        return self.total % self.n


class Recurrent(Stateless):
    def predict(self, obs, state=None, episode_start=None, deterministic=False):
        state = np.where(episode_start, 0, 0 if state is None else state) + digest(obs)
        return state % self.n, state


@settings(max_examples=12)
@given(
    st.sampled_from(["belief", "ranked", "history"]),
    st.integers(1, 12),
    st.integers(1, 5),
    st.booleans(),
)
@pytest.mark.parametrize("kind", [Stateless, ToldOfStarts, WithReset, Recurrent])
@pytest.mark.parametrize("env_id", IDS)
def test_evaluate_is_the_plain_loop(env_id, kind, observation, episodes, rows, uneven):
    budget = {"budget": {"uniform": [2, 9]}} if uneven else {}
    env = gym.make(env_id, observation=observation, **SMALL | budget)
    expected = plain_loop(env, kind(env.action_space.n), episodes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rs_gym.evaluation.episodes.batch_size", lambda task: rows)
        assert loss(env, kind(env.action_space.n), episodes) == expected
        assert loss(env, rs_gym.batched(kind(env.action_space.n)), episodes) == expected


def test_a_stateful_subclass_of_ours_is_played_so_too():
    class Tally(baselines.IndexAgent):
        def reset(self):
            self.total = 0

        def index(self, belief):
            self.total = self.total + belief.mean
            return np.sin(9 * self.total) + belief.sd

    env = gym.make(STOPPING, cost=0.01, **SMALL)
    assert loss(env, Tally(env), 40) == plain_loop(env, Tally(env), 40)


def test_an_agent_for_one_observation():
    class InTurn:
        def reset(self):
            self.step = -1

        def predict(self, obs):
            self.step += 1
            return int(obs[:3].argmax()) if self.step > 5 else self.step % 3, None

    env = gym.make(SELECTION, **SMALL)
    assert loss(env, rs_gym.one_at_a_time(InTurn()), 9) == loss(
        env, baselines.Greedy(env, warmup=2), 9
    )
    for agent in (InTurn(), lambda obs: int(np.argmax(obs[:3] + obs[3:6])), lambda obs: obs[20]):
        with pytest.raises((ValueError, IndexError), match=r"rs_gym\.one_at_a_time\(agent\)"):
            loss(env, agent, 5)


def test_torch_modules_and_functions_that_return_more():
    class Actor(torch.nn.Linear):
        def forward(self, obs):
            return torch.distributions.Categorical(logits=super().forward(obs))

    env, net, actor = gym.make(SELECTION, **SMALL), torch.nn.Linear(14, 3), Actor(14, 3)
    actor.load_state_dict(net.state_dict())

    def scores(obs):
        return net(torch.as_tensor(obs).float())

    expected = loss(env, lambda obs: scores(obs).argmax(-1), 30)
    for agent in (net, actor, lambda obs: (scores(obs).argmax(-1), scores(obs).amax(-1))):
        assert loss(env, agent, 30) == expected
    assert (
        expected
        != loss(env, actor, 30, deterministic=False)
        == loss(env, actor, 30, deterministic=False)
    )
    for agent, options, message in (
        (scores, {}, r"scores\.argmax"),
        (torch.nn.Module(), {}, "lambda obs"),
        (net, {"deterministic": False}, "lambda obs"),
    ):
        with pytest.raises(ValueError, match=message):
            loss(env, agent, 30, **options)


def test_a_cleanrl_style_loop_trains_an_agent_that_comes_back_through_its_wrappers():
    def thunk():
        env = gym.wrappers.NormalizeObservation(gym.make(SELECTION, reward="expected", **SMALL))
        return gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(env, 2))

    torch.manual_seed(0)
    envs, net = gym.vector.SyncVectorEnv([thunk] * 4), torch.nn.Linear(28, 3)
    optimiser, (obs, _) = torch.optim.Adam(net.parameters(), 0.01), envs.reset(seed=1)
    for _ in range(60):
        policy = torch.distributions.Categorical(logits=net(torch.as_tensor(obs)))
        actions = policy.sample()
        obs, reward, *_ = envs.step(actions.numpy())
        optimiser.zero_grad()
        (-policy.log_prob(actions) * torch.as_tensor(reward)).mean().backward()
        optimiser.step()
    first = envs.envs[0]
    count = first.get_wrapper_attr("obs_rms").count
    found = loss(gym.make(SELECTION, **SMALL), (net, envs), 30)
    assert first.get_wrapper_attr("obs_rms").count == count
    assert "was still learning" in str(rs_gym.evaluate(first.unwrapped, (net, envs), 1))
    first.env.env.update_running_mean = False
    assert found == plain_loop(first, lambda obs: net(torch.as_tensor(obs)).argmax(-1).numpy(), 30)
    assert found == loss(gym.make(SELECTION, **SMALL), (net, first), 30)


def test_wrappers_of_actions_and_of_vectors_and_a_simulator_that_runs_once():
    class Twice(gym.Wrapper):
        def step(self, action):
            step = self.env.step(2 - action)
            return step if step[2] else self.env.step(2 - action)

    env, agent = gym.make(BANDIT, **SMALL), Stateless(3)
    assert loss(env, (agent, Twice(env)), 20) == plain_loop(Twice(env), agent, 20)
    doubled = gym.wrappers.vector.TransformObservation(
        gym.make_vec(BANDIT, 3, **SMALL), lambda o: 2 * o
    )
    assert loss(env, (agent, doubled), 20) == plain_loop(env, lambda obs: agent(2 * obs), 20)
    calls = []
    real = gym.make(
        BANDIT,
        simulator=lambda i, rng: calls.append(i) or len(calls),
        prior_mean=0,
        truth=[0, 1, 2],
        budget=9,
    )
    loss(real, (agent, Twice(env)), 5)
    assert len(calls) == 45
    with pytest.raises(ValueError, match="ends episodes early"):
        loss(env, (agent, gym.wrappers.TimeLimit(env, 4)), 5)


def test_a_model_trained_under_vec_normalize(tmp_path, cli):
    problem = SMALL | {"prior_mean": 100}
    envs = VecNormalize(env_util.make_vec_env(SELECTION, 1, env_kwargs=problem))
    model, env = (
        sb3.PPO("MlpPolicy", envs, n_steps=90, batch_size=45, seed=0).learn(90),
        gym.make(SELECTION, **problem),
    )
    model.save(tmp_path / "m.zip")
    envs.save(tmp_path / "stats.pkl")
    found, envs.training = loss(env, model, 30), False
    assert found == vec_loop(envs, model, 30) != loss(env, model.policy, 30)
    loaded = sb3.PPO.load(tmp_path / "m.zip")
    assert loss(env, (loaded, envs), 30) == found
    with pytest.raises(ValueError, match="a wrapper had changed"):
        loss(env, loaded, 30)
    command = [
        "compare",
        "--set",
        "n_alternatives=3",
        "budget=9",
        "prior_mean=100",
        "--episodes",
        30,
    ]
    command += ["--seed", SEED, "--json", "--agents"]
    status, _, error = cli(*command, tmp_path / "m.zip")
    assert (status, "normalize=" in error) == (2, True)
    out = cli(*command, f"{tmp_path / 'm.zip'}:normalize={tmp_path / 'stats.pkl'}")[1]
    assert json.loads(out)["agents"][0]["loss"] == np.mean(found)


def test_a_model_trained_on_stacked_frames_of_the_history():
    problem = SMALL | {"observation": "history"}
    envs = VecFrameStack(VecNormalize(make_vec_env(STOPPING, 4, **problem)), 3)
    model = sb3.A2C("MlpPolicy", envs, seed=0).learn(100)
    one = VecNormalize(DummyVecEnv([lambda: gym.make(STOPPING, **problem)]), training=False)
    one.obs_rms = envs.venv.obs_rms
    expected = vec_loop(VecFrameStack(one, 3), model, 30)
    assert loss(gym.make(STOPPING, **SMALL), model, 30) == expected
    assert len(set(expected)) > 5


@pytest.mark.parametrize(
    ("algorithm", "policy", "options"),
    [
        (
            sb3_contrib.RecurrentPPO,
            "MlpLstmPolicy",
            {"n_steps": 16, "batch_size": 16, "n_epochs": 1},
        ),
        (sb3_contrib.QRDQN, "MlpPolicy", {"buffer_size": 99, "learning_starts": 9}),
        (sb3_contrib.TRPO, "MlpPolicy", {"n_steps": 16, "batch_size": 16}),
    ],
)
def test_sb3_contrib_trains_and_comes_back(algorithm, policy, options, tmp_path, cli):
    env = gym.make(STOPPING, observation="history", **SMALL)
    model = algorithm(policy, env, seed=0, **options).learn(32)
    model.save(tmp_path / "m")
    found = loss(env, model, 20)
    assert found == plain_loop(env, model, 20)
    command = [
        "compare",
        STOPPING,
        "--set",
        "n_alternatives=3",
        "budget=9",
        "--episodes",
        20,
        "--seed",
        SEED,
    ]
    rows = json.loads(
        cli(
            *command, "--json", "--agents", f"{tmp_path}/m.zip,{tmp_path}/m.zip:deterministic=False"
        )[1]
    )["agents"]
    assert np.mean(found) in {row["loss"] for row in rows if row["agent"].endswith("m.zip")}
    assert algorithm is sb3_contrib.QRDQN or rows[0]["loss"] != rows[1]["loss"]


def test_masks_are_kept_or_their_loss_is_noted(tmp_path, cli):
    env = gym.make(BANDIT, truth=[0, 0, 1], shuffle=False, budget=4)
    masked = ActionMasker(env, lambda env: np.array([False, False, True]))
    model = sb3_contrib.MaskablePPO("MlpPolicy", masked, n_steps=16, batch_size=16).learn(16)
    assert loss(env, model, 9, deterministic=False) == [0] * 9
    model.save(tmp_path / "m")
    status, out, _ = cli(
        "compare",
        BANDIT,
        "--set",
        "n_alternatives=3",
        "--agents",
        tmp_path / "m.zip",
        "--episodes",
        5,
    )
    assert (status, "own masks alone" in out) == (0, True)


def test_training_episodes_are_never_reported_on_in_silence():
    def first_truth(envs):
        envs.reset()
        return envs.step(np.zeros(envs.num_envs, int))[3][0]["truth"].tolist()

    reported = [first_truth(make_vec_env(SELECTION, 2, seed=seed, budget=1)) for seed in (0, 1)]
    envs, env = make_vec_env(SELECTION, 2, seed=1, budget=1), gym.make(SELECTION, budget=1)
    model = sb3.A2C("MlpPolicy", envs, seed=0)
    assert first_truth(envs) not in reported
    assert "notes" not in rs_gym.evaluate(env, model.learn(10), 5).about
    for envs, options in ((env, {"seed": 3}), (make_vec_env(SELECTION, 2, seed=3, budget=1), {})):
        model = sb3.A2C("MlpPolicy", envs, **options).learn(10)
        assert "may have trained on these episodes" in str(rs_gym.evaluate(env, model, 5, seed=3))
        assert "trained" not in str(rs_gym.evaluate(env, model, 5, seed=4))


def test_set_options_picks_the_episode():
    env, envs = gym.make(SELECTION, budget=1), make_vec_env(SELECTION, 2, seed=5, budget=1)
    for options, episodes in (({"episode": 7}, [7, 8]), ([{"episode": 4}, {"episode": 1}], [4, 1])):
        envs.set_options(options)
        envs.reset()
        for info, episode in zip(envs.step(np.zeros(2, int))[3], episodes, strict=True):
            env.reset(seed=5, options={"episode": episode})
            assert np.array_equal(info["truth"], env.step(0)[-1]["truth"])


@pytest.mark.parametrize(
    "vector",
    [
        gym.vector.SyncVectorEnv,
        lambda makers: gym.vector.AsyncVectorEnv(makers, context="fork"),
        DummyVecEnv,
        lambda makers: SubprocVecEnv(makers, "fork"),
    ],
)
def test_vectors_that_are_not_one_plain_problem_are_refused(vector):
    for second, message in (
        (lambda: gym.make(SELECTION, max_episode_steps=5), "TimeLimit"),
        (lambda: gym.make(SELECTION, noise_var=4), "different settings"),
        (lambda: gym.wrappers.ClipReward(gym.make(SELECTION), 0, 1), r"\(agent, wrapped\)"),
    ):
        envs = vector([lambda: gym.make(SELECTION), second])
        with pytest.raises(ValueError, match=message):
            rs_gym.evaluate(envs, baselines.KG(envs), 5)
        envs.close()
    envs = vector([lambda: gym.make(SELECTION)] * 2)
    assert loss(envs, baselines.KG(envs), 5) == loss(gym.make(SELECTION), baselines.KG(envs), 5)
    envs.close()


def test_a_study_takes_a_ranked_model_and_refuses_a_history_one():
    ranked, history = (
        sb3.A2C("MlpPolicy", gym.make(SELECTION, observation=o, **SMALL))
        for o in ("ranked", "history")
    )
    assert rs_gym.select_best(lambda x, rng: rng.normal(x), 3, 15, agent=ranked).samples == 15
    with pytest.raises(ValueError, match="takes a history"):
        rs_gym.Study(3, agent=history, noise_var=1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_torchrl_plays_single_and_vector_envs():
    from torchrl.envs import GymEnv, GymWrapper, check_env_specs

    env = GymEnv(SELECTION, observation="ranked", **SMALL)
    check_env_specs(env)
    assert env.rollout(20)["next", "terminated"].flatten().tolist() == [False] * 8 + [True]
    envs = GymWrapper(gym.make_vec(SELECTION, 4, autoreset_mode="same_step", **SMALL))
    assert envs.rollout(20, break_when_any_done=False)["next", "terminated"].sum() == 8


def test_the_observation_may_be_called_state():
    class Agent:
        def predict(self, state, **options):
            return digest(state) % 3

    env = gym.make(SELECTION, **SMALL)
    assert (
        loss(env, Agent(), 9)
        == loss(env, lambda state: digest(state) % 3, 9)
        == plain_loop(env, Stateless(3), 9)
    )


ALIKE = {
    "n_alternatives": 4,
    "budget": 10,
    "initial_samples": 1,
}  # two observations have 10 entries


@pytest.mark.parametrize("observation", ["ranked", "history"])
@pytest.mark.parametrize("shown", ["belief", "ranked", "history"])
def test_a_policy_sees_its_own_observation_where_another_has_the_same_shape(observation, shown):
    own = gym.make(BANDIT, observation=observation, **ALIKE)
    policy = sb3.PPO("MlpPolicy", gym.make(own.spec, budget=12), seed=0).policy
    assert policy.observation_space.shape == (10,)
    found = rs_gym.evaluate(gym.make(BANDIT, observation=shown, **ALIKE), policy, 40)
    plain = rs_gym.evaluate(own, lambda obs: policy.predict(obs, deterministic=True)[0], 40)
    np.testing.assert_array_equal(found["agent"]["loss"], plain["agent"]["loss"])


def test_an_agent_whose_space_fits_two_observations_is_refused():
    class Vague:
        observation_space = gym.spaces.Box(-np.inf, np.inf, (10,))

        def predict(self, obs):
            return np.zeros(len(obs), int)

    with pytest.raises(ValueError, match="ranked and history alike"):
        rs_gym.evaluate(gym.make(BANDIT, **ALIKE), Vague(), 10)


@pytest.mark.parametrize("observation", ["ranked", "belief"])
def test_a_models_predict_plays_as_the_model_does(observation):
    model = sb3.PPO("MlpPolicy", gym.make(SELECTION, observation="ranked", budget=5), seed=1)
    env = gym.make(SELECTION, observation=observation, budget=5)
    found, plain = (
        rs_gym.evaluate(env, agent, 20)["agent"]["loss"] for agent in (model.predict, model)
    )
    np.testing.assert_array_equal(found, plain)
