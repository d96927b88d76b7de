"""Rules that users write on our classes, and name, tune and run as ours are."""

import json
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import baselines
import rs_gym
from baselines.registry import USERS
from rs_gym.experiments import Report, bench, trials
from rs_gym.experiments.specs import parse_spec
from tests.helpers import BANDIT, IDS, SELECTION, STOPPING

MINE = """
import random
import numpy as np
import baselines

class Optimist(baselines.IndexAgent):
    grid = {"c": [0.5, 1, 2, 3]}

    def __init__(self, env, c=0.0, **common):
        super().__init__(env, **common)
        self.c = c

    def index(self, belief):
        return belief.mean + self.c * belief.sd

def loaded(env):
    weights = np.load("weights.npy")
    return lambda obs: (obs[:, :10] + weights * obs[:, 10:20]).argmax(axis=1)

def dice(env):
    roll = lambda n: np.random.randint(9, size=n) + random.randrange(9) + env.action_space.sample()
    return lambda obs: roll(len(obs)) % 10

def faulty(obs):
    return helper(obs)

def helper(obs):
    return obs[:, :10].reshape(7, -1)

def sim(i, rng):
    return rng.normal(np.load("weights.npy") * i)
"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    before = dict(USERS)
    yield __import__("mine")
    del sys.modules["mine"]
    USERS.clear()
    USERS.update(before)


def loss(env, agent, episodes=300):
    return rs_gym.evaluate(env, agent, episodes)["agent"]["loss"]


def losses(output):
    return {row["agent"]: row["loss"] for row in json.loads(output)["agents"]}


@pytest.mark.parametrize("env_id", IDS)
def test_an_index_agent_is_the_baseline_with_its_rule(mine, env_id):
    env = gym.make(env_id, budget=25, observation="ranked")
    common = {"warmup": 1} | ({"stop": "kg", "threshold": 1e-3} if env_id == STOPPING else {})
    ours, theirs = baselines.IE(env, z=1.5, **common), mine.Optimist(env, c=1.5, **common)
    assert np.array_equal(loss(env, theirs), loss(env, ours))


def test_tuning_takes_a_class_or_a_registered_name(mine):
    env = gym.make(STOPPING, cost=0.01, n_alternatives=4, budget=30)
    found = rs_gym.tune(mine.Optimist, env, episodes=400)
    assert found["c"] >= 1
    assert {"stop", "threshold"} <= rs_gym.tune(mine.Optimist, env, episodes=400, c=0).keys()
    baselines.register("optimist", mine.Optimist)
    assert rs_gym.tune("optimist", env, episodes=400) == found
    assert baselines.make("optimist", env, **found).c == found["c"]
    assert rs_gym.tune("optimist", gym.make(BANDIT), c=9) == {"c": 9}
    with pytest.raises(ValueError, match="did you mean 'c'"):
        baselines.make("optimist", env, cc=1)


def test_tuning_takes_any_class_with_a_grid():
    class Pick:
        grid = {"arm": np.array([9, 0, 5, 1, 8, 2, 7, 3, 6, 4, 10])}  # noqa: RUF012

        def __init__(self, env, arm):
            self.arm = arm

        def predict(self, obs):
            return np.full(len(obs), self.arm)

    for arm in (4, 5):
        env = gym.make(BANDIT, truth=np.eye(11)[arm] - np.arange(11) / 99, shuffle=False, budget=2)
        assert rs_gym.tune(Pick, env, episodes=30) == {"arm": arm}


class TwoBits:
    def __init__(self, env, a=0, b=0):
        self.arm = 2 * a + b

    def predict(self, obs):
        return np.full(len(obs), self.arm)


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_small_gain_does_not_bar_a_larger_one_whatever_the_order_of_the_grid(names):
    class Pick(TwoBits):
        grid = dict.fromkeys(names, (0, 1))

    env = gym.make(BANDIT, truth=[1.0, 3.0, 2.0, 0.0], shuffle=False, budget=2)
    found = rs_gym.tune(Pick, env, episodes=30)
    assert Pick(env, **found).arm == 1


def test_the_rest_of_a_tuple_is_tuned_where_a_part_is_fixed():
    class Pick(TwoBits):
        grid = {("a", "b"): [(0, 0), (1, 1)]}  # noqa: RUF012

    env = gym.make(BANDIT, truth=[0.0, 1.0, 2.0, 3.0], shuffle=False, budget=2)
    assert rs_gym.tune(Pick, env, episodes=30, a=1) == {"a": 1, "b": 1}


def test_a_fixed_threshold_keeps_its_stopping_rule():
    env = gym.make(STOPPING, cost=0.01, n_alternatives=4, budget=30)
    assert "stop" not in rs_gym.tune("kg_star", env, episodes=100, threshold=0.3)


def test_the_command_line_gives_parameters_and_tunes(mine, cli):
    agents = "mine:Optimist:c=1,mine:Optimist:tuned,ie:z=1"
    found = losses(cli("compare", "--agents", agents, "--episodes", 400, "--json")[1])
    assert found["mine:Optimist:c=1"] == found["ie:z=1"] > min(found.values())
    assert next(iter(found)).startswith("mine:Optimist:c=")
    stored = losses(
        cli("compare", "--agents", agents, "--episodes", 400, "--json", "--out", "o")[1]
    )
    assert sorted(stored.values()) == sorted(found.values())
    assert "(tuned)" in cli("compare", "--agents", "mine:Optimist", "--tune", "--episodes", 50)[1]


def test_a_registered_rule_joins_the_suite_and_studies(mine, tmp_path):
    baselines.register("optimist", mine.Optimist)
    problem = {"name": "p", "env": BANDIT, "settings": {"budget": 9}, "episodes": 100}
    report = bench("out", suite="none", problems=[problem], agents=["optimist:tuned"])
    assert "optimist:tuned" in {row["agent"] for row in report.rows} - set(
        report.about["baselines"]
    )
    prior = {"noise_var": 1, "budget": 20}
    expected = rs_gym.select_best(
        lambda x, rng: rng.normal(x), 3, agent="ie", agent_options={"z": 2}, **prior
    )
    for agent in (mine.Optimist, "optimist"):
        study = rs_gym.Study(3, agent=agent, agent_options={"c": 2}, **prior)
        assert study.run(lambda x, rng: rng.normal(x)).history == expected.history
    study.save("study.json")
    assert rs_gym.Study.load("study.json").result() == study.result()
    del USERS["optimist"]
    with pytest.raises(ValueError, match="'optimist': register it"):
        rs_gym.Study.load("study.json")


@pytest.mark.parametrize(
    ("name", "agent", "message"),
    [
        ("a:b", baselines.IE, "letters"),
        ("x", 3, "class"),
    ],
)
def test_bad_registrations_are_refused(name, agent, message):
    with pytest.raises(ValueError, match=message):
        baselines.register(name, agent)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (lambda belief: belief.mean.__iadd__(1), "read-only"),
        (lambda belief: belief.mean[0], r"of shape \(2, 10\), but gave shape \(10,\)"),
        (lambda belief: np.where(belief.count, 0, np.nan), "NaN for alternative 0"),
    ],
)
def test_a_faulty_index_is_named(index, message):
    env = gym.make(SELECTION)
    rule = type("Rule", (baselines.IndexAgent,), {"index": staticmethod(index), "__module__": "m"})
    with pytest.raises(ValueError, match=message):
        loss(env, rule(env))


@pytest.mark.parametrize("method", ["scores", "_scores"])
@pytest.mark.parametrize(("env_id", "m"), [(SELECTION, 3), (SELECTION, 40), (STOPPING, 3)])
def test_a_subclasss_scores_are_used_and_cannot_reach_the_state(method, env_id, m):
    def bonus(self, obs, *keys):
        means = self.task.belief.mean(obs)
        means += 2 * self.task.belief.sd(obs)
        return means

    env = gym.make(env_id, n_alternatives=m, budget=20)
    agent = type("Bonus", (baselines.KG,), {method: bonus, "__module__": "m"})(env)
    ie = baselines.IE(env, z=2, **({"stop": "kg"} if env_id == STOPPING else {}))
    found = rs_gym.evaluate(env, {"a": agent, "b": ie}, 200)
    assert np.array_equal(found["a"]["return"], found["b"]["return"])


def test_a_subclass_that_builds_on_our_scores_stays_repeatable():
    class Same(baselines.Thompson):
        def scores(self, observation):
            return super().scores(observation) + 1

    class Reversed(baselines.Learned):
        def scores(self, observation):
            return -super().scores(observation)

    env = gym.make(SELECTION)
    assert np.array_equal(loss(env, Same(env)), loss(env, baselines.Thompson(env)))
    assert loss(env, Reversed(env), 60).mean() > 3 * loss(env, baselines.Learned(env), 60).mean()


def test_a_subclasss_actions_are_checked():
    class Quitter(baselines.KG):
        def act(self, obs, keys):
            return np.full(len(obs), self.m)

    with pytest.raises(ValueError, match="action 10 is out of range"):
        loss(env := gym.make(SELECTION), Quitter(env))


@pytest.mark.parametrize(
    "flags",
    [
        ["--agents", "mine:loaded"],
        ["--agents", "equal", "--simulator", "mine:sim", "--set", "truth=[0,1]", "budget=7"],
    ],
)
def test_a_rerun_notices_what_the_users_code_loads(mine, cli, flags):
    found = []
    for weights in (0.1, 2.0, 2.0):
        np.save("weights.npy", weights)
        command = ["compare", *flags, "--episodes", 60, "--json"]
        found.append(losses(cli(*command, "--out", "out")[1]))
        assert found[-1] == losses(cli(*command)[1])
    assert found[0] != found[1] == found[2]
    assert Report.load("out").failures == []


def test_a_random_agent_repeats_with_the_seed_and_leaves_the_generators_alone(mine, cli):
    command = ["compare", "--agents", "mine:dice", "--episodes", 50, "--json"]
    before = np.random.get_state()[1].copy()
    first, second, other = (losses(cli(*command, "--seed", seed)[1]) for seed in (0, 0, 1))
    assert first == second != other
    assert np.array_equal(np.random.get_state()[1], before)


@pytest.mark.long
def test_a_torch_agent_repeats_though_it_is_made_on_import(tmp_path):
    (tmp_path / "net.py").write_text(
        "import torch\nlayer = torch.nn.Linear(42, 10).double()\n"
        "def agent(obs): return torch.multinomial((layer(torch.tensor(obs)) / 9).softmax(1), 1)\n"
    )
    command = [
        sys.executable,
        "-m",
        "rs_gym.cli",
        "compare",
        "--agents",
        "net:agent",
        "--episodes",
        "50",
    ]
    first, second = (subprocess.check_output(command, cwd=tmp_path) for _ in range(2))
    assert first == second


@pytest.mark.parametrize(("flags", "status"), [([], 2), (["--out", "out"], 1)])
def test_a_users_bug_shows_the_traceback_of_their_code(mine, cli, flags, status):
    found, _, error = cli("compare", "--agents", "mine:faulty", "--episodes", 9, *flags)
    assert found == status
    assert all(f"in {name}\n" in error for name in ("faulty", "helper"))
    assert "rs_gym/" not in error


def test_mistakes_in_making_a_rule_are_named(mine, cli):
    class Forgetful(mine.Optimist):
        def __init__(self, env):
            pass

    with pytest.raises(ValueError, match=r"must call super\(\)"):
        loss(env := gym.make(SELECTION), Forgetful(env))
    for spec, message in (("faulty:c=1", "does not take c"), ("faulty:tuned", "takes env")):
        status, _, error = cli("compare", "--agents", f"mine:{spec}")
        assert (status, message in error) == (2, True)


def test_a_users_name_wins_over_ours(mine, monkeypatch, cli):
    rs_gym.Study(3, agent="equal", noise_var=1, path="ours.json")
    baselines.register("equal", mine.Optimist)
    rs_gym.Study(3, agent="equal", noise_var=1, path="theirs.json")
    assert {"equal", "baselines.equal"} <= set(baselines.names())
    asked = [rs_gym.Study.load(f"{whose}.json")._agent[0] for whose in ("theirs", "ours")]
    assert asked == ["equal", "baselines.equal"]
    del USERS["equal"]
    with pytest.raises(ValueError, match="'equal': register it"):
        rs_gym.Study.load("theirs.json")
    Path("equal.py").touch()
    assert parse_spec("equal:Agent").head == "equal:Agent"  # a module of that name

    baselines.register("equal", mine.Optimist)
    monkeypatch.setattr(type(gym.make(BANDIT).unwrapped.task), "field", ("equal",))
    monkeypatch.setattr(Report, "_sections", lambda *_: [])
    problem = {"name": "p", "env": BANDIT, "settings": {"budget": 9}, "episodes": 60}
    report = bench("out", suite="none", problems=[problem], agents=["equal"])
    assert (report.about["baselines"], report.about["added"]) == (["baselines.equal"], ["equal"])
    results = report.results("p")
    assert results["equal"]["loss"].mean() < results["baselines.equal"]["loss"].mean()


def test_our_class_under_a_users_name_is_theirs_to_change_and_is_never_cached(mine):
    for agent in (baselines.KG, baselines.IE):
        baselines.register("favourite", agent)
        task = gym.make(SELECTION).unwrapped.task
        assert not trials.NamedTrial("", task, "favourite", 1, 0).is_shared
