"""A user's agent gets the plain loop's loss, and batches only where they give it the same."""

import copy
import functools
import importlib
import logging
import multiprocessing
import queue
import threading
import time
import types

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecFrameStack

import baselines
import rs_gym
from benchmarks.sweep import agent_kinds, check_case
from benchmarks.sweep import agents as sweep
from rs_gym.evaluation.entrants import entrant
from rs_gym.evaluation.runner import Runner
from rs_gym.evaluation.trials import Trial
from rs_gym.evaluation.user_agents import calling, judging
from tests.helpers import BANDIT, SELECTION, STOPPING, assert_mean

SMALL = {"n_alternatives": 3, "budget": 6, "render_mode": "ansi"}
IN_BATCHES = {"stateless", "squeezing", "taking_info", "recurrent", "with_reset", "baseline"}
IN_BATCHES |= {"torch_module", "torch_inside_a_function", "index_agent"}


def play(env, agent, episodes=80):
    """The losses, and whether they came from batches."""
    trial = Trial("", env.unwrapped.task, entrant(agent, home=env), episodes, 5, more_to_come=True)
    runner = Runner(1)
    runner.play({trial: episodes})
    return runner.played[trial].metrics["loss"].tolist(), not runner.played[trial].in_loop


@pytest.mark.parametrize("kind", agent_kinds.KINDS, ids=lambda kind: kind.__name__)
def test_each_kind_of_agent_gets_the_plain_loops_loss_and_only_sound_ones_get_batches(kind):
    first, second = (gym.make(SELECTION, **SMALL) for _ in range(2))
    episodes = 9 if kind is agent_kinds.copying_its_env else 60
    expected = sweep.plain_loop(first, kind(first, 3), episodes, 5)
    assert play(second, kind(second, 3).agent, episodes) == (expected, kind.__name__ in IN_BATCHES)


@pytest.mark.parametrize("name", sweep.WRAPPERS)
def test_each_kind_of_wrapper_does_too(name):
    first, second = (sweep.WRAPPERS[name](gym.make(BANDIT, **SMALL)) for _ in range(2))
    made = agent_kinds.stateless(None, 3)
    remembers = name in ("a running mean", "a closure that counts", "a curriculum")
    found = play(gym.make(BANDIT, **SMALL), (made.agent, second))
    assert found == (sweep.plain_loop(first, made, 80, 5), not remembers)


def test_a_few_cases_of_the_sweep_hold_and_it_sees_unchecked_batches(monkeypatch):
    settings = {"n_alternatives": 3, "budget": 6, "observation": "belief"}
    monkeypatch.setattr(sweep, "draw_problem", lambda rng: (STOPPING, settings))
    assert all(check_case("agents", 0, number).holds for number in range(6))
    monkeypatch.setattr(judging, "repeats", lambda *_, **__: True)
    monkeypatch.setattr(agent_kinds, "KINDS", [agent_kinds.mixing_its_rows])
    assert not all(check_case("agents", 0, number).holds for number in range(6))


def test_the_sweeps_problems_cover_every_task_and_belief():
    rng = np.random.default_rng(0)
    tasks = [gym.make(id, **own).unwrapped.task for id, own in map(sweep.draw_problem, [rng] * 150)]
    assert len({task.id for task in tasks}) == 7
    assert len({task.belief.name for task in tasks}) == 9


def places_of_memory():
    """Each with a way to write to it."""
    net, table, many = torch.nn.Linear(1, 1), np.zeros((20_001, 4)), dict.fromkeys(range(50_000), 0)
    schedule = torch.optim.lr_scheduler.StepLR(torch.optim.SGD(net.parameters()), 9)
    model = PPO("MlpPolicy", gym.make(SELECTION), n_steps=64)
    local, shared = threading.local(), multiprocessing.RawValue("i")
    return [
        lambda: table[7].__setitem__(1, table[7, 1] + 1),
        lambda: many.update({49_999: many[49_999] + 1}),
        lambda: setattr(schedule, "last_epoch", schedule.last_epoch + 1),
        lambda: net.weight.data.add_(1) is None,
        lambda: setattr(local, "n", getattr(local, "n", 0) + 1),
        lambda: setattr(shared, "value", shared.value + 1),
        lambda: setattr(model, "num_timesteps", model.num_timesteps + 1),
        functools.partial(queue.SimpleQueue().put, 0),
        functools.partial(bytearray().append, 0),
    ]


@pytest.mark.parametrize("place", range(9))
def test_memory_is_found_wherever_it_is_kept(place):
    write = places_of_memory()[place]
    assert not play(gym.make(SELECTION, **SMALL), lambda obs: write() or obs[:, 3:6].argmax(1), 32)[
        1
    ]


HELPER = """
calls = 0
def act(obs):
    global calls
    calls += 1
    return obs[:, 3:6].argmax(1)
class Through:
    def predict(self, obs):
        return act(obs)
class OnTheClass:
    calls = 0
    def predict(self, obs):
        OnTheClass.calls += 1
        return obs[:, 3:6].argmax(1)
class Sound:
    def predict(self, obs):
        return obs[:, 3:6].argmax(1)
"""


def test_memory_is_found_in_the_modules_that_an_agent_calls(tmp_path, monkeypatch):
    (tmp_path / "counting_helper.py").write_text(HELPER)
    monkeypatch.syspath_prepend(tmp_path)
    helper, env = importlib.import_module("counting_helper"), gym.make(SELECTION, **SMALL)
    by_a_global = eval("lambda obs: helper.act(obs)", {"helper": helper})
    for agent in (by_a_global, lambda obs: helper.act(obs), helper.Through(), helper.OnTheClass()):
        assert not play(env, agent, 32)[1]
    assert play(env, helper.Sound(), 32)[1]


def test_a_tie_is_a_difference_where_the_truth_has_an_order():
    env = gym.make(SELECTION, budget=3, noise_var=0.1, truth=[0] * 9 + [1], shuffle=False)

    def agent(obs):
        ties = 1e-9 * np.minimum(np.arange(10), len(obs) - 1)
        return (obs[:, :10] + obs[:, 10:20] + ties).argmax(1)

    assert play(env, agent) == play(env, rs_gym.one_at_a_time(lambda obs: agent(obs[None])[0]))


def test_networks_and_tools_that_remember_nothing_get_batches():
    env, log = gym.make(SELECTION, **SMALL), logging.getLogger("mine")
    model, normal, kg = PPO("MlpPolicy", env, n_steps=64), stats.norm(), baselines.KG(env)
    for agent in (
        lambda obs: model.predict(obs, deterministic=True)[0],
        lambda obs: log.debug("") or normal.cdf(obs[:, :3]).argmax(axis=1),
        lambda obs: kg.predict(obs)[0],
    ):
        assert play(env, agent, 32)[1]


def test_a_model_with_a_users_own_layers_is_checked_too():
    class Scaled(FlattenExtractor):
        def forward(self, obs):
            return torch.sin(99 * obs / obs.std())

    env, options = gym.make(SELECTION, **SMALL), {"features_extractor_class": Scaled}
    assert not play(env, PPO("MlpPolicy", env, n_steps=64, policy_kwargs=options), 32)[1]


def test_an_agent_that_batches_have_taught_is_refused():
    env, rare = gym.make(SELECTION, **SMALL), []

    def agent(obs):
        rare.extend(obs[obs[:, 0] > 2.5, 0])
        return obs[:, :3].argmax(axis=1) if rare else obs[:, 3:6].argmax(axis=1)

    with pytest.raises(ValueError, match="has changed while it played batches"):
        rs_gym.evaluate(env, agent, 2000)


@pytest.mark.parametrize("resets", [[{}, {}], [{"seed": 3}], [{"options": {"episode": 1}}]])
def test_a_wrapper_that_picks_its_own_episodes_is_refused(resets):
    class Picky(gym.Wrapper):
        def reset(self, **given):
            return [self.env.reset(**own) for own in resets][-1]

    env = gym.make(SELECTION, **SMALL)
    with pytest.raises(ValueError, match="picks its own episodes"):
        play(env, (agent_kinds.stateless(env, 3).agent, Picky(env)))


def test_a_vectors_wrapper_that_remembers_is_refused():
    wrapped = sweep.VECTORS["a vector's running mean"](gym.make(BANDIT, **SMALL))
    with pytest.raises(ValueError, match="VecRunningMean carries something from one episode"):
        play(gym.make(BANDIT, **SMALL), (agent_kinds.stateless(None, 3).agent, wrapped))


class LateByEpisodes(gym.ActionWrapper):
    resets = 0

    def reset(self, **options):
        self.resets += 1
        return self.env.reset(**options)

    def action(self, action):
        return action if self.resets < 200 else 0


class LateVector(VecEnvWrapper):
    steps = 0

    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.steps += 1
        self.venv.step_async(actions * (self.steps < 1500))

    def step_wait(self):
        return self.venv.step_wait()


@pytest.mark.parametrize(
    "vector",
    [
        lambda env: DummyVecEnv([lambda: sweep.Curriculum(env)]),
        lambda env: DummyVecEnv([lambda: LateByEpisodes(env)]),
        lambda env: LateVector(DummyVecEnv([lambda: env])),
    ],
)
def test_a_late_change_inside_a_librarys_vector_wrapper_is_played_as_in_a_loop(vector):
    wrapped, twin = (VecFrameStack(vector(gym.make(SELECTION, **SMALL)), 2) for _ in range(2))
    made = agent_kinds.stateless(None, 3)
    found = rs_gym.evaluate(gym.make(SELECTION, **SMALL), (made.agent, wrapped), 400, 5)
    assert found["agent"]["loss"] == pytest.approx(sweep.plain_vector_loop(twin, made, 400, 5))


def test_a_random_agent_gets_batches_only_if_it_is_declared():
    env, rng = gym.make(SELECTION, **SMALL), np.random.default_rng(0)

    def thompson(normal):
        return lambda obs: (obs[:, :3] + obs[:, 3:6] * normal(size=(len(obs), 3))).argmax(axis=1)

    def one_coin(obs):
        explores = np.random.random() < 0.2
        return np.random.randint(3, size=len(obs)) if explores else obs[:, :3].argmax(axis=1)

    agents = thompson(np.random.normal), thompson(rng.normal), one_coin
    assert not any(play(env, agent, 160)[1] for agent in agents)
    ours = rs_gym.evaluate(env, baselines.Thompson(env), 4000, 5)["agent"]["loss"]
    assert_mean(play(env, rs_gym.batched(agents[0]), 4000)[0] - ours, 0)


def test_a_wrappers_own_draws_differ_from_episode_to_episode():
    class Dice(gym.ActionWrapper):
        def action(self, action):
            return int(self.np_random.integers(2))

    env = gym.make(BANDIT, truth=[0, 1], budget=1)
    for declare in (rs_gym.batched, lambda agent: agent):
        agent = declare(lambda obs: np.zeros(len(obs), int))
        assert_mean(play(env, (agent, Dice(env)), 400)[0], 0.5)


def test_the_table_says_why_an_agent_is_played_slowly_and_what_it_saw():
    env = gym.make(SELECTION, **SMALL)
    agents = {
        kind.__name__: kind(env, 3).agent
        for kind in (agent_kinds.learning_across_episodes, agent_kinds.mixing_its_rows)
    }
    learner, mixer = rs_gym.evaluate(env, agents, 320).about["notes"]
    assert ("changes as it plays" in learner, "lacks axis=1" in mixer) == (True, True)
    results = rs_gym.evaluate(env, agent_kinds.copying_its_env(env, 3).agent, 3)
    assert (results.metric, "rs_gym.imagine" in str(results)) == ("loss", True)


def test_an_environment_is_lent_to_a_made_agent_and_is_left_as_it_was():
    def maker(env, arm=0):
        return rs_gym.one_at_a_time(lambda obs: arm if copy.deepcopy(env).step(0)[1] > 0 else 2)

    maker.grid = {"arm": [0, 1]}
    env = gym.make(BANDIT, shuffle=False, truth=[5, 9, 0], budget=2, render_mode="ansi")
    assert rs_gym.tune(maker, env, episodes=20) == {"arm": 1}
    env.reset(seed=1)
    twin = copy.deepcopy(env)
    rs_gym.evaluate(env, maker(env), 2)
    assert env.step(1)[1] == twin.step(1)[1]


def test_uses_of_the_environment_that_cannot_be_kept_are_refused():
    env = gym.make(SELECTION, **SMALL)

    class Changed(type(env.unwrapped)):
        def step(self, action):
            return super().step(0)

    plain = agent_kinds.stateless(env, 3).agent
    for given, agent, message in (
        (env, rs_gym.one_at_a_time(lambda obs: env.step(0) and 0), "would take real samples"),
        (Changed(**SMALL), plain, "what Changed does"),
        (env, (plain, types.SimpleNamespace(unwrapped=env.unwrapped)), "would be lost"),
    ):
        with pytest.raises(ValueError, match=message):
            rs_gym.evaluate(given, agent, 320)


def test_text_passes_between_a_wrapper_and_an_agent():
    class Words(gym.Wrapper):
        def reset(self, **options):
            info = self.env.reset(**options)[1]
            return self.env.render(), info

        def step(self, action):
            _, *rest = self.env.step(int(action.removeprefix("arm ")))
            return self.env.render(), *rest

    env = gym.make(SELECTION, **SMALL)
    agent = rs_gym.one_at_a_time(lambda text: f"arm {int(text[0]) % 3}")
    assert play(env, (agent, Words(env)), 9)[0] == play(env, baselines.Equal(env), 9)[0]


def test_a_module_in_training_mode_is_left_as_it_was():
    env = gym.make(SELECTION, **SMALL)
    net = agent_kinds.torch_module(env, 3).agent
    net[3].eval()
    before = copy.deepcopy(net.state_dict())
    play(env, net)
    assert [layer.training for layer in net.modules()] == [True] * 4 + [False, True]
    assert all(torch.equal(value, before[name]) for name, value in net.state_dict().items())


@pytest.mark.parametrize("remembers", [False, True])
def test_an_rllib_module_is_asked_in_its_own_way(remembers):
    class Module(torch.nn.Module):
        def forward(self, batch):
            raise AssertionError

        def is_stateful(self):
            return remembers

        def get_initial_state(self):
            return {"h": np.zeros(1)}

        def forward_inference(self, batch):
            if not remembers:
                return {"action_dist_inputs": batch["obs"][:, 3:6]}
            steps = batch["state_in"]["h"]
            return {"actions": steps.long() % 3, "state_out": {"h": steps + 1}}

    env = gym.make(SELECTION, **SMALL)
    assert play(env, Module()) == play(env, baselines.Equal(env))


def test_an_agent_that_is_slow_for_each_row_stays_in_the_loop(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(calling, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(time, "sleep", lambda seconds: setattr(clock, "now", clock.now + seconds))
    env = gym.make(SELECTION, **SMALL)

    def waiting(seconds):
        return lambda obs: time.sleep(seconds(len(obs))) or obs[:, 3:6].argmax(axis=1)

    assert [play(env, waiting(s))[1] for s in (lambda n: n, lambda n: 1.0)] == [False, True]


@pytest.mark.parametrize("ending", [KeyboardInterrupt, ZeroDivisionError])
def test_evaluate_keeps_the_finished_episodes(ending):
    env, calls = gym.make(SELECTION, **SMALL), []

    def agent(obs):
        if len(calls) == 62:
            raise ending
        return calls.append(0) or int(obs[3:6].argmax())

    agents = {"a": rs_gym.one_at_a_time(agent), "b": rs_gym.one_at_a_time(agent)}
    with pytest.raises(ending) as stop:
        rs_gym.evaluate(env, agents | {"equal": baselines.Equal(env)}, 50)
    kept = stop.value.results
    assert [len(own["loss"]) for own in kept.values()] == [5] * 3
    assert [row["verdict"] for row in kept.summary()][1:] == ["identical"] * 2
    assert "ended early" in str(kept)


def test_a_bad_action_names_its_episode():
    env = gym.make(BANDIT, prior_mean={"uniform": [0, 1]}, n_alternatives=2, budget=1)
    marked = env.reset(seed=0, options={"episode": 500})[0][0]
    for agent in (
        lambda obs: 7 * (obs[:, 0] == marked),
        rs_gym.one_at_a_time(lambda obs: 7 * (obs[0] == marked)),
    ):
        with pytest.raises(ValueError, match=r"(?s)action 7 .* episode 500\b"):
            rs_gym.evaluate(env, agent, 999)


def test_a_slip_that_shows_only_in_a_large_batch_gets_the_plain_loops_loss():
    def slip(obs):
        m, s = obs[:, :10], obs[:, 10:20]
        return m.argmax(1) if m.max() > 3.6 else (m + 2 * s).argmax(1)

    env = gym.make(SELECTION)
    agents = {"judged": slip, "loop": rs_gym.one_at_a_time(lambda obs: slip(obs[None])[0])}
    results = rs_gym.evaluate(env, agents, 1200, seed=1)
    assert results["judged"]["loss"].tolist() == results["loop"]["loss"].tolist()
    assert "lacks axis=1" in results.about["notes"][0]


def test_an_agent_that_draws_from_its_environment_gets_the_plain_loops_loss():
    def made(env):
        return lambda obs: env.np_random.integers(3, size=len(obs))

    env, expected = gym.make(SELECTION, **SMALL), []
    for episode in range(400):
        obs, ended = env.reset(seed=None if episode else 5)[0], False
        while not ended:
            obs, _, ended, _, info = env.step(made(env)(obs[None])[0])
        expected.append(info["loss"])
    for _ in range(2):
        assert rs_gym.evaluate(env, made(env), 400, 5)["agent"]["loss"].tolist() == expected


@pytest.mark.parametrize("mixing", ["mean", "attention"])
def test_a_set_network_gets_batches_though_rounding_breaks_its_ties(mixing):
    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.last = torch.nn.Linear(2, 64), torch.nn.Linear(64, 1)
            self.attention = torch.nn.TransformerEncoderLayer(64, 4, 64, batch_first=True)

        def forward(self, obs):
            x = self.first(torch.stack([obs[:, :10], obs[:, 10:20]], dim=-1)).tanh()
            x = self.attention(x) if mixing == "attention" else x * x.mean(1, keepdim=True)
            return self.last(x.tanh())[..., 0] + obs[:, 10:20]

    torch.manual_seed(0)
    assert play(gym.make(SELECTION, budget=12), Network(), 200)[1]


def test_a_case_of_the_sweep_that_was_once_refused_holds():
    assert check_case("agents", 771931, 44).holds


def test_a_declared_agent_gets_batches_unchecked():
    sizes = []

    def agent(obs):
        sizes.append(len(obs))
        return np.random.randint(3, size=len(obs))

    results = rs_gym.evaluate(gym.make(SELECTION, **SMALL), rs_gym.batched(agent), 500)
    assert (sizes, "notes" in results.about) == ([500] * 6, False)
