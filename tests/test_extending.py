"""The belief and the tasks that CONTRIBUTING.md adds, from outside the package."""

import ast
import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import special, stats

import baselines
import rs_gym
from rs_gym.beliefs.normal import Normal
from rs_gym.envs.registry import TASKS, make_task, register_task
from rs_gym.envs.selection import RankingSelection
from rs_gym.envs.task import Task
from rs_gym.experiments import bench
from rs_gym.information.normal import NormalValues
from rs_gym.information.registry import BELIEFS, register_belief
from rs_gym.numerics.jit import kernel
from rs_gym.numerics.random import fork, standard_normal
from rs_gym.testing import check_belief, check_task, contracts
from tests.helpers import (
    BANDIT,
    ENTROPY,
    ROOT,
    SAMPLES,
    SELECTION,
    STOPPING,
    assert_mean,
    make,
    start,
)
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
    assert agents.keys() - {"olkg", "halving", "rejects", "plan", "ids"} == simple | {
        "kg",
        "ie",
        "ucb",
        "thompson",
        "ttts",
    }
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
    with pytest.raises(baselines.NotApplicable, match="no Gittins index"):
        env.unwrapped.task.values.gittins(obs[None], 0.9)
    with pytest.raises(baselines.NotApplicable, match="cannot look for the lowest mean"):
        rs_gym.Study(3, belief="rate", maximize=False)
    with pytest.raises(baselines.NotApplicable, match="persistence needs independent normal"):
        gym.make(BANDIT, belief="rate", persistence=0.9)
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
    assert (report.failures, "kg_star" in report.problems[0]["skipped"]) == ([], True)
    env = gym.make("PaidSelection-v0", n_alternatives=2, budget=3)
    assert len(rs_gym.learning.train(env, tmp_path / "policy", steps=1, method="evolution")) == 2


def test_a_users_name_wins(toys, monkeypatch):
    monkeypatch.setitem(BELIEFS.data, "beta", BELIEFS.data["beta"])  # to be put back
    monkeypatch.setitem(TASKS, SELECTION, TASKS[SELECTION])
    numbers = toys.Rate.numbers | {"delay": toys.Rate.numbers["prior_rate"]}
    own = type("Own", (toys.Rate,), {"name": "beta", "numbers": numbers})
    register_belief(type("OwnValues", (toys.RateValues,), {"belief_type": own}))
    gym.make(SELECTION)
    register_task(SELECTION, mine := type("Mine", (toys.PaidSelection,), {"id": SELECTION}))
    for env in (
        gym.make(SELECTION, belief="beta", delay=3),
        gym.make_vec(SELECTION, belief="beta"),
    ):
        task = env.unwrapped.task
        assert (type(task), type(task.belief), task.problem.arrival.is_late) == (mine, own, False)
    with pytest.raises(ValueError, match="prior_successes"):
        gym.make(SELECTION, belief="beta", prior_successes=2)
    with pytest.raises(ValueError, match="too like"):
        register_task("RankingSelection", mine)


def test_an_expected_reward_is_used_only_for_the_rules_that_it_was_written_for():
    def kind(*bases, **members):
        return type("Kind", bases, members)

    def own(self, *arguments):
        raise NotImplementedError

    paying, both = kind(object, pay=own), kind(object, pay=own, expected_reward=own)
    rewritten = kind(RankingSelection, expected_reward=own)
    holding = [
        kind(RankingSelection),
        kind(rewritten),
        kind(both, RankingSelection),
        kind(RankingSelection, pay=own, expected_reward=own),
        kind(RankingSelection, potential=own, knows_expected_reward=True),
    ]
    stale = [
        kind(RankingSelection, pay=own),
        kind(RankingSelection, potential=own),
        kind(paying, RankingSelection),
        kind(rewritten, pay=own),
        kind(kind(RankingSelection, pay=own), rewritten),
        kind(kind(RankingSelection), kind(RankingSelection, pay=own)),
    ]
    assert all(task(reward="expected").for_training() == {"reward": "expected"} for task in holding)
    for task in stale:
        assert task().for_training() == {"reward": "shaped"}
        with pytest.raises(baselines.NotApplicable, match="needs its `expected_reward`"):
            task(reward="expected")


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


def test_no_core_code_asks_which_belief_it_has():
    beliefs = "Normal Drifting NormalGamma Beta Correlated Linear Pooled Paired Smooth"
    asks = re.compile(rf"isinstance\(.*\b({beliefs.replace(' ', '|')})\b|belief\.name (==|in)")
    folders = ["baselines", *(f"rs_gym/{name}" for name in ("envs", "information", "optimum"))]
    sources = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    assert len(sources) > 50
    # `classics` is a table of which rule does best on which problem.
    assert {path.stem for path in sources if asks.search(path.read_text("utf-8"))} <= {"classics"}


def belief_like_normal(name, values=None, **members):
    kind = type(name, (Normal,), {"name": name} | members)
    register_belief(type(f"{name}Values", (NormalValues,), {"belief_type": kind} | (values or {})))
    return name


def task_like(base, name, **members):
    register_task(f"{name}-v0", type(name, (base,), {"id": f"{name}-v0"} | members))
    return f"{name}-v0"


@kernel
def wandering_sample(world, b, m, i, key):
    world[b, i] += 0.5 * standard_normal(fork(key, 9))
    return world[b, i] + standard_normal(key)


def test_a_subclass_inherits_no_shortcut_and_a_false_one_is_caught():
    sample = {"sample": staticmethod(wandering_sample)}
    modest = belief_like_normal("wanders", **sample)
    for env in (gym.make(BANDIT, belief=modest), gym.make(SELECTION, belief=modest, budget=9)):
        results = rs_gym.evaluate(env, baselines.KG(env), 1000, precision=0.2)
        assert results.metric == "loss"
        assert not results["agent"].keys() & {"expected_loss", "steadied_loss"}
        assert "No bound is known: the task or the belief does not declare" in str(results)
    with pytest.raises(AssertionError, match="whatever else is measured"):
        check_belief(modest)
    bold = belief_like_normal("wanders_boldly", shortcuts=Normal.shortcuts, **sample)
    for env in (gym.make(BANDIT, belief=bold), gym.make(SELECTION, belief=bold)):
        results = rs_gym.evaluate(env, baselines.KG(env), 1000, precision=0.2)
        assert (results.metric, "the plain loss is shown" in str(results)) == ("loss", True)
    env = gym.make(task_like(RankingSelection, "Heir"), n_alternatives=2, budget=3)
    assert rs_gym.evaluate(env, baselines.KG(env), 9).metric == "loss"
    with pytest.raises(baselines.NotApplicable, match="does not declare"):
        baselines.Optimal(env)


@pytest.mark.parametrize("metric", ["expected_loss", "steadied_loss"])
@pytest.mark.parametrize("factor", [0.4, 1, 2.5])
def test_the_guard_looks_both_ways_at_each_estimate(metric, factor):
    rng = np.random.default_rng(0)
    steadied = rng.uniform(12, 14, 500)
    expected = steadied + rng.normal(size=500)
    metrics = {"loss": expected + rng.normal(size=500), "expected_loss": expected}
    metrics["steadied_loss"] = steadied
    metrics[metric] = metrics[metric] * factor
    found = rs_gym.Results({"a": metrics}, {}).metric
    assert found == ("steadied_loss" if factor == 1 else "loss")


def test_a_bound_that_an_agent_is_below_is_not_shown():
    def loss(self, metrics, obs, paid):
        return 0.5 * metrics["opportunity_cost"]

    env_id = task_like(RankingSelection, "Halved", loss=loss, shortcuts=("bound",))
    env = gym.make(env_id, n_alternatives=2, budget=3)
    assert "No bound is shown: agent surely" in str(rs_gym.evaluate(env, baselines.KG(env), 5000))


def test_another_action_space_is_refused():
    several = task_like(
        RankingSelection, "Several", action_space=lambda _: gym.spaces.MultiDiscrete([10, 10])
    )
    with pytest.raises(ValueError, match=r"MultiDiscrete.*round_size"):
        rs_gym.evaluate(gym.make(several), lambda obs: np.zeros(len(obs), int), 5)


def test_the_examples_pass_their_checks():
    check_belief("rate", budget=4)
    check_task("PaidSelection-v0", n_alternatives=3, budget=6)
    check_task("Switching-v0", n_alternatives=3, budget=6)
    check_task("Scarce-v0", n_alternatives=3, budget=8)


def test_a_stop_before_any_result_may_be_paid_by_the_truth():
    task = make_task(STOPPING, belief="pooled", n_alternatives=2, budget=6, delay=4)
    assert task.problem.pays_by_truth
    for seed in range(4):
        contracts.nothing_given_away(task, 8, seed)


def too_wide(self, state, z):
    return self.mean(state) + 1.2 * z * self.sd(state)


def too_sure(self, state, drawn, order):
    Normal.start(self, state, drawn | {"noise_var": 0.8 * drawn["noise_var"]}, order)


def with_a_copy_of_the_means(self, keys, drawn, hidden):
    return np.tile(Normal.draw_world(self, keys, drawn, hidden)[:, : self.m], 2)


@kernel
def from_the_copy(world, b, m, i, key):
    return world[b, m + i] + standard_normal(key)


@pytest.mark.parametrize(
    ("members", "values", "words"),
    [
        (
            {"draw_world": with_a_copy_of_the_means, "sample": staticmethod(from_the_copy)},
            {},
            "a sample less the truth",  # once a truth is given
        ),
        ({"quantile": too_wide}, {}, "below the quantile"),
        ({"start": too_sure}, {}, "what the belief's noise says"),
        ({"mean_draws": lambda self, state, keys: self.draws(state, keys)}, {}, "`mean_draws`"),
        ({}, {"log_kg": lambda self, obs: NormalValues.log_kg(self, obs) - 0.2}, "KG factor"),
    ],
)
def test_a_faulty_belief_is_told_which_promise_it_breaks(members, values, words, request):
    name = f"faulty{request.node.callspec.indices['words']}"
    belief_like_normal(name, values, **members)
    with pytest.raises(AssertionError, match=re.escape(words)):
        check_belief(name)


def remembering_on_itself(self, episodes, actions):
    self.steps = getattr(self, "steps", 0) + 1
    return -0.001 * self.steps * (actions >= 0)


def taxing_the_first(self, episodes, actions):
    episodes.paid += 0.05 * (actions == 0)
    return -0.05 * (actions == 0)


def wild_in_one_episode(self, episodes, rows):
    return RankingSelection.expected_loss(self, episodes, rows) + 1e9 * (rows == 7)


def showing_the_sample(self, episodes, actions):
    episodes.obs[:, self.problem.task_columns] = episodes.samples[:, None]
    return np.zeros(len(actions))


@pytest.mark.parametrize(
    ("name", "members", "words"),
    [
        ("Forgetful", {"pay": remembering_on_itself}, "in any batch"),
        (
            "Leaky",
            {"pay": showing_the_sample, "extra_columns": lambda _, m: 1},
            "before that result",
        ),
        ("Endless", {"start": lambda *_: {}}, "writes the budget"),
        ("Unpaid", {"pay": lambda _, episodes, a: -0.1 * (a == 0)}, "it earns less"),
        ("Generous", {"pay": lambda _, episodes, a: 0.0 * a + (a < 0), "can_stop": True}, "ended"),
        ("Taxed", {"pay": taxing_the_first, "shortcuts": ("bound",)}, 'declares "bound"'),
        (
            "Hopeful",
            {"expected_loss": lambda _, e, rows: 0.0 * rows, "shortcuts": ("expected_loss",)},
            "Each shortcut",
        ),
        (
            "Wild",
            {"expected_loss": wild_in_one_episode, "shortcuts": ("expected_loss",)},
            "the expected loss less the loss",
        ),
    ],
)
def test_a_faulty_task_is_told_which_promise_it_breaks(name, members, words):
    with pytest.raises(AssertionError, match=words):
        check_task(task_like(RankingSelection, name, **members), n_alternatives=3, budget=6)


def test_a_task_keeps_its_state_through_resets_and_ended_rows():
    envs = gym.make_vec("Switching-v0", 3, prior_var=[0, 0], budget=3, autoreset_mode="same_step")
    envs.reset(seed=0)
    plan = np.array([[0, 0, 1], [0, 1, 1], [0, 0, 0], [1, 0, 0], [1, 1, 0]])
    rewards = [envs.step(actions)[1] for actions in plan]
    assert np.sum(rewards, axis=0) == pytest.approx([0, -0.06, -0.02])
    assert envs._engine.episodes.state["switches"].tolist() == [0, 1, 0]
    with pytest.raises(baselines.NotApplicable, match="its `expected_reward`"):
        gym.make("Switching-v0", reward="expected")
    with pytest.raises(baselines.NotApplicable, match="`state_of`"):
        rs_gym.imagine(*start("Switching-v0"), 5)


def test_a_setting_of_the_users_own_keeps_its_name():
    own = task_like(RankingSelection, "Slow", defaults=RankingSelection.defaults | {"delay": 3})
    env, _ = start(own, delay=2)
    assert rs_gym.view(env, env.step(0)[0]).count[0] == 1


def test_a_study_takes_a_belief_from_outside(tmp_path):
    study = rs_gym.Study(
        ["a", "b"], belief="rate", belief_options={"prior_rate": {"b": 2, "a": 1}}, budget=30
    )
    study.tell("a", [3, 5])
    study.tell("b", 4)
    a, b = stats.gamma(10, scale=1 / 3), stats.gamma(6, scale=1 / 3)
    study.save(tmp_path / "study.json")
    for path in (tmp_path / "study.json", SAMPLES / "study-3.json"):
        result = rs_gym.Study.load(path, autosave=False).result()
        first = result.rows[0]
        assert [first["low"], first["high"]] == pytest.approx(a.interval(0.95))
        assert result.prob_best == pytest.approx(a.expect(b.cdf), abs=0.01)
    assert len(set(study.ask(12))) == 2
    with pytest.raises(ValueError, match="samples are from 0 to inf"):
        study.tell("a", -1)
    with pytest.raises(rs_gym.SimulationError, match="samples are from 0 to inf"):
        study.run(lambda name, rng: -1.0)
    result = rs_gym.select_best(
        lambda x, rng: rng.poisson(x), [1, 2, 4], belief="rate", confidence=0.95
    )
    assert (result.best, result.stopped_by, result.belief) == (4, "confidence", "rate")


def test_a_real_process_imports_the_module_first(toys, tmp_path):
    def command(*words):
        program = [str(Path(sys.executable).with_name("rs-gym")), *map(str, words)]
        folder = Path(toys.__file__).parent
        return subprocess.run(program, cwd=folder, capture_output=True, text=True, check=False)

    flags = ["PaidSelection-v0", "--set", "belief=rate", "budget=12", "--episodes", 30]
    table = json.loads(
        command("compare", *flags, "--agents", "kg", "--json", "--import", "toys").stdout
    )
    env = gym.make("PaidSelection-v0", belief="rate", budget=12)
    assert (
        table["agents"][0]["loss"]
        == rs_gym.evaluate(env, baselines.KG(env), 30)["agent"]["loss"].mean()
    )
    (tmp_path / "counts.csv").write_text("a,b\n3,0\n5,1\n4,1\n")
    run = command("suggest", tmp_path / "counts.csv", "--belief", "rate", "--import", "toys")
    assert (run.returncode, "Belief: rate." in run.stdout, "far: 'a'" in run.stdout) == (
        0,
        True,
        True,
    )
    run = command("compare", "--import", "no_such")
    assert (run.returncode, run.stderr.count("\n"), "no_such" in run.stderr) == (2, 1, True)


def test_the_examples_expected_loss_has_the_losss_mean():
    env = gym.make(SELECTION, belief="rate", n_alternatives=3, budget=1)
    found = rs_gym.evaluate(env, baselines.Equal(env), 20_000)["agent"]["expected_loss"]
    rng = np.random.default_rng(0)
    rates = rng.gamma(2, size=(400_000, 3))
    chosen = np.where(rng.poisson(rates[:, 0]) >= 2, rates[:, 0], rates[:, 1])
    assert_mean(found, (rates.max(axis=1) - chosen).mean(), error=0.002)


def test_a_study_drops_only_with_a_belief_that_can_and_reverses_no_lopsided_prior(
    toys, monkeypatch
):
    def told(names):
        study = rs_gym.Study(list(names), belief="rate")
        for name in names:
            study.tell(name, {"a": [9, 9], "b": [3, 2], "c": [1, 2]}[name])
        return study

    (study := told("abc")).drop("a")
    assert study.result().prob_best == pytest.approx(told("bc").result().prob_best, abs=0.015)
    assert set(study.ask(10)) == {"b", "c"}
    monkeypatch.delattr(toys.Rate, "rule_out")
    with pytest.raises(baselines.NotApplicable, match="needs `rule_out`"):
        (study := told("abc")).drop("a")
    assert study.alternatives == list("abc")
    with pytest.raises(rs_gym.SimulationError, match="has no `rule_out`"):
        rs_gym.select_best(lambda x, rng: 1 // x, 2, belief="rate", on_error="skip")
    monkeypatch.setattr(toys.Rate, "reverse", classmethod(lambda cls, samples: -samples))
    with pytest.raises(baselines.NotApplicable, match="not the same for reversed results"):
        rs_gym.Study(2, belief="rate", maximize=False)
    with pytest.raises(AssertionError, match="leaves the `sample_range`"):
        check_belief("rate")


def test_a_folder_is_not_resumed_once_a_tasks_helper_has_changed(cli, tmp_path):
    helper = {"fee": 0.02}
    env_id = task_like(RankingSelection, "Helped", pay=lambda _, e, a: -helper["fee"] * (a == 0))
    flags = ["--set", "budget=3", "--agents", "equal", "--episodes", 5, "--out", tmp_path]
    assert cli("compare", env_id, *flags)[0] == 0
    helper["fee"] = 0.3
    status, _, error = cli("compare", env_id, *flags)
    assert (status, "the rules of Helped-v0" in error) == (2, True)
