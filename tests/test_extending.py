"""The belief and the tasks that CONTRIBUTING.md adds, from outside the package."""

import ast
import importlib
import re

import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import special, stats

import baselines
import rs_gym
from rs_gym.envs.registry import register_task
from rs_gym.envs.task import Task
from rs_gym.experiments import bench
from rs_gym.information.registry import register_belief
from tests.helpers import BANDIT, ENTROPY, ROOT, SELECTION, STOPPING, assert_mean, make, start
from tests.test_docs import blocks


@pytest.fixture(scope="module", autouse=True)
def toys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("toys")
    (folder / "toys.py").write_text("\n".join(blocks(ROOT / "CONTRIBUTING.md", "python")), "utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield importlib.import_module("toys")


def applicable(env):
    return {name: agent for name in baselines.names() if (agent := make(name, env))}


def test_the_belief_is_bayes_rule_and_its_kg_is_right():
    env, _ = start(BANDIT, belief="rate", prior_rate=[1, 2], discount=1)
    total = sum(env.step(0)[1] for _ in range(3))
    obs = env.step(1)[0]
    first = stats.gamma(2 + total, scale=1 / 4)
    assert obs[[0, 2]] == pytest.approx([first.mean(), first.std()])
    settings = {"belief": "rate", "budget": 1, "prior_rate": [1, 1.2]}
    found = {}
    for reward in ("shaped", "expected"):
        env = gym.make(SELECTION, reward=reward, **settings)
        found[reward] = rs_gym.evaluate(env, baselines.KG(env), 20_000)["agent"]["return"]
    assert_mean(found["shaped"], found["expected"][0])


@pytest.mark.parametrize("env_id", [SELECTION, BANDIT, "PaidSelection-v0"])
def test_agents_use_what_the_belief_has_and_refuse_the_rest(env_id):
    env = gym.make(env_id, belief="rate", n_alternatives=5, budget=25)
    agents = applicable(env)
    simple = {"equal", "random", "greedy", "epsilon_greedy", "boltzmann", "ocba", "ocba_random"}
    assert agents.keys() - {"olkg", "halving"} == simple | {"kg", "ie", "ucb", "thompson"}
    results = rs_gym.evaluate(env, agents, 2000)
    for name in ("kg", "thompson"):
        gap = results.difference(name, "random")
        assert gap.significant and gap.mean < 0  # noqa: PT018
    obs = env.reset(seed=0)[0]
    expected = stats.gamma.ppf(special.ndtr(1), 2)
    assert baselines.IE(env, z=1).scores(obs) == pytest.approx([expected] * 5)


def test_what_the_belief_lacks_is_named():
    with pytest.raises(baselines.NotApplicable, match="rate belief has no probability of being"):
        gym.make(ENTROPY, belief="rate")
    env, obs = start(STOPPING, belief="rate")
    with pytest.raises(baselines.NotApplicable, match=r"stopping rule kg_star .* no KG\* factor"):
        baselines.Equal(env)
    with pytest.raises(baselines.NotApplicable, match="no expected opportunity cost"):
        env.unwrapped.task.headroom(obs[None])
    assert rs_gym.evaluate(env, baselines.KG(env), 50)["agent"]["samples"].max() < 200


@pytest.mark.parametrize("belief", ["normal", "normal_gamma", "beta"])
def test_a_task_can_have_prices_and_no_stop(belief):
    env = gym.make("PaidSelection-v0", belief=belief, cost=[0.001, 0.001, 0.1], budget=9)
    check_env(env.unwrapped, skip_render_check=True)
    assert env.action_space.n == 3
    results = rs_gym.evaluate(env, applicable(env), 500)
    assert results["equal"]["loss"] - results["equal"]["opportunity_cost"] == pytest.approx(0.306)
    assert results["kg_star"]["loss"].mean() < results["equal"]["loss"].mean()
    batched = gym.make_vec("PaidSelection-v0", 2, cost=0.5)
    batched.reset(seed=0)
    assert batched.step([0, 1])[1].tolist() == [-0.5, -0.5]


def test_a_task_can_stop_and_have_no_prices():
    class Quit(Task):
        id, defaults, can_stop = "Quit-v0", {"budget": 30}, True

    register_task(Quit.id, Quit)
    env = gym.make(Quit.id, n_alternatives=3, noise_var=0)
    assert (env.observation_space.shape, env.action_space.n) == ((14,), 4)
    found = rs_gym.evaluate(env, baselines.KG(env), 50)["agent"]
    assert (set(found["samples"]), set(found["loss"])) == ({3}, {0})


def test_the_command_line_the_benchmark_and_training_take_them(cli, tmp_path):
    status, out, _ = cli("compare", "PaidSelection-v0", "--set", "belief=rate", "--episodes", 50)
    assert (status, "(tuned)" in out, "kg_star" in out) == (0, True, False)
    problem = {
        "name": "toy",
        "env": "PaidSelection-v0",
        "settings": {"belief": "rate", "budget": 12},
    }
    report = bench(tmp_path / "report", suite="none", problems=[problem | {"episodes": 20}])
    assert (report.failures, "ttts" in report.problems[0]["skipped"]) == ([], True)
    env = gym.make("PaidSelection-v0", n_alternatives=2, budget=3)
    assert len(rs_gym.learning.train(env, tmp_path / "policy", steps=1, method="evolution")) == 2


def test_a_name_is_taken_once(toys):
    with pytest.raises(ValueError, match="already a task"):
        register_task(SELECTION, toys.PaidSelection)
    with pytest.raises(ValueError, match="already a belief"):
        register_belief(type("Twin", (toys.RateValues,), {}))


def test_nothing_outside_a_task_asks_which_task_it_is():
    tasks = {"RankingSelection", "RankingSelectionEntropy", "OnlineBandit", "CostStopping"}
    sources = [
        path for package in ("rs_gym", "baselines") for path in (ROOT / package).rglob("*.py")
    ]
    assert len(sources) > 100
    for path in sources:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            asks = isinstance(node, ast.Compare) or "isinstance" in ast.unparse(
                getattr(node, "func", ast.Pass())
            )
            assert not (asks and tasks & set(re.findall(r"\w+", ast.unparse(node)))), path
