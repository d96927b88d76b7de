"""Networks that start from any rule, and their training by evolution."""

import json
import sys

import gymnasium as gym
import numpy as np
import pytest

import baselines
import rs_gym
from baselines.learned import guide_from
from rs_gym.envs import pools, screening, tree
from rs_gym.envs.registry import RANKED, TASKS, register_task
from rs_gym.envs.task import Task, task_of
from rs_gym.experiments.specs import parse_spec
from rs_gym.learning import evolution, train, training
from rs_gym.learning.network import Network, initial_weights
from rs_gym.learning.rules import Named
from tests.helpers import (
    BANDIT,
    ENTROPY,
    PATH,
    PROBES,
    SELECTION,
    STOPPING,
    SURE,
    TREES,
    assert_mean,
    visited,
)

FEW = {"n_alternatives": 4, "budget": 8}
PAIRED = {"data": list(np.random.default_rng(2).normal(size=(4, 6))), "paired": True, "budget": 16}
CASES = [
    (SELECTION, FEW, "kg_star", {}),
    (SELECTION, FEW | {"belief": "beta"}, "kg", {}),
    (SELECTION, FEW | {"round_size": 3, "select": 2}, "ie", {"warmup": 1}),
    (SELECTION, PAIRED, "rejects", {}),
    (ENTROPY, FEW, "ocba", {}),
    (BANDIT, FEW | {"prior_var": [0, 1, 2, 3]}, "gittins", {}),
    (STOPPING, FEW | {"cost": [0.01, 0.02, 0.05, 0.1]}, "whittle", {}),
    (STOPPING, FEW | {"cost": 0.02}, "ie", {"stop": "fixed", "threshold": 3}),
    (STOPPING, FEW | {"cost": 0.02}, "kg", {}),
    (PATH, {"budget": 6}, "hopeful", {}),
    (TREES, tree(2), "hopeful", {}),
    (PROBES, screening(4, 14), "spread", {}),
    (PROBES, pools(4, 5), "ie", {}),
    (SURE, {"n_alternatives": 3, "budget": 30}, "track_and_stop", {}),
]


class Timid(baselines.IndexAgent):
    grid = {"c": [0, 2]}  # noqa: RUF012

    def __init__(self, env, c=0.0, **common):
        super().__init__(env, **common)
        self.c = c

    def index(self, belief):
        return belief.mean + self.c * belief.sd


class Counting(baselines.IndexAgent):
    calls = 0

    def index(self, belief):
        self.calls += 1
        return belief.mean + self.calls % 3 * belief.sd


@pytest.fixture
def short(monkeypatch):
    monkeypatch.setattr(evolution, "_WORK", 2000)
    monkeypatch.setattr(evolution, "_UPDATES", 10)
    monkeypatch.setattr(training, "INTERVALS", 2)
    monkeypatch.setattr(training, "_VALIDATION_EPISODES", 50)


def network(env, name, parameters, spread=0.0):
    task, rng = task_of(env), np.random.default_rng(0)
    guide = guide_from([Named(name, parameters), Named("greedy", {})], task)
    weights = initial_weights(task, 8, rng, 1.0, guide)
    for own in ("out", "linear", "stop"):
        weights[own] += spread * rng.normal(size=weights[own].shape)
    return Network(task, weights, guide=guide)


def description(folder):
    return json.loads((folder / "policy.json").read_text())


@pytest.mark.parametrize(("env_id", "settings", "name", "parameters"), CASES)
def test_an_untrained_network_is_its_start_and_any_weights_play(env_id, settings, name, parameters):
    env = gym.make(env_id, **settings)
    agents = {str(spread): network(env, name, parameters, spread) for spread in (0, 2, -2)}
    results = rs_gym.evaluate(env, agents | {"start": baselines.make(name, env, **parameters)}, 60)
    assert np.array_equal(results["0"]["loss"], results["start"]["loss"])
    assert not np.array_equal(results["2"]["return"], results["-2"]["return"])


@pytest.mark.parametrize(
    ("env_id", "name"), [(SELECTION, "spread"), (SELECTION, "ie"), (STOPPING, "kg_star")]
)
def test_units_and_the_place_in_a_batch_do_not_matter(env_id, name):
    found = []
    for unit in (1, 1e-60, 1e60):
        own = {"prior_mean": 7 * unit, "prior_var": unit**2, "noise_var": 2 * unit**2}
        own |= {"cost": 0.01 * unit} if env_id == STOPPING else {}
        env, obs = visited(env_id, episodes=37, steps=8, **own)
        found.append((agent := network(env, name, {}, 0.3)).logits(obs))
        assert np.array_equal(agent.logits(obs[5:8]), found[-1][5:8])
    assert found[1] == pytest.approx(found[0], abs=1e-2) == found[2]


def test_each_episodes_own_weights_act_as_shared_ones_do():
    env, obs = visited(STOPPING, episodes=4, steps=3)
    agent, rng = network(env, "kg_star", {}), np.random.default_rng(1)
    own = {k: rng.standard_normal((*agent._weights[k].shape, 4), "f") for k in evolution._TRIAL}
    for row, found in enumerate(agent.logits_with(obs, own)):
        other = network(env, "kg_star", {})
        other._weights |= {name: w[..., row].copy() for name, w in own.items()}
        assert found == pytest.approx(other.logits(obs)[row], abs=1e-3)


def test_a_pair_meets_the_same_episodes_and_one_that_never_stops_is_stopped():
    agent = network(gym.make(STOPPING, cost=0.02), "ie", {"stop": "fixed", "threshold": 150})
    alike = {"out": np.repeat(agent._weights["out"][..., None], 10, axis=2)}
    up, down = np.split(evolution.sharpest_losses(agent, alike, 1, 5, longest=20), 2)
    whole = evolution.sharpest_losses(agent, {}, 1, 5)
    assert up == pytest.approx(down)
    assert len(set(up)) == 5
    assert up.min() > 20 * 0.02
    assert up.max() < 150 * 0.02 < whole.min()


@pytest.mark.long
def test_the_loss_that_it_follows_is_unbiased():
    agent = network(gym.make(SELECTION, n_alternatives=4, budget=12), "kg", {}, 1.0)
    true = rs_gym.evaluate(agent.task, agent, 200_000)["agent"]["loss"]
    found = evolution.sharpest_losses(agent, {}, 1, 20_000)
    assert_mean(found, true.mean(), true.std() / np.sqrt(len(true)))


def test_it_improves_on_a_users_rule_and_plays_only_where_that_is_imported(
    tmp_path, short, monkeypatch
):
    env = gym.make(SELECTION, **FEW)
    train(env, tmp_path, method="evolution", start=Timid(env, 0.1))
    assert description(tmp_path)["rules"][0] == [f"{__name__}:Timid", {"c": 0.1}]
    agents = {"trained": baselines.Learned(env, path=tmp_path), "start": Timid(env, 0.1)}
    assert rs_gym.evaluate(env, agents, 2000).difference("trained", "start", "loss").high < 0
    assert parse_spec(str(tmp_path)).runs_users_code
    with pytest.warns(UserWarning, match="prior deviation is 10"):
        baselines.Learned(gym.make(SELECTION, **FEW, prior_var=100, noise_var=100), path=tmp_path)
    monkeypatch.delitem(sys.modules, __name__)
    with pytest.raises(ValueError, match="use --import"):
        baselines.Learned(env, path=tmp_path)


def test_the_start_comes_back_if_training_spoils_it(tmp_path, short, monkeypatch):
    monkeypatch.setattr(evolution, "_RATE", -30.0)  # uphill
    env = gym.make(STOPPING, **FEW, cost=0.02)
    curve = train(env, tmp_path, method="evolution", start="kg_star:tuned")
    assert curve[-1]["loss"] > 1.2 * curve[0]["loss"]
    trained = baselines.Learned(env, path=tmp_path)
    start = baselines.KGStar(env, **trained.description["rules"][0].parameters)
    results = rs_gym.evaluate(env, {"trained": trained, "start": start}, 200)
    assert np.array_equal(results["trained"]["loss"], results["start"]["loss"])


def test_the_command_trains_across_a_file_of_problems(tmp_path, short, cli):
    problems = [{"name": "more", "env": PROBES, "settings": {"cost": [1, 2, 3, 4, 5], "money": 9}}]
    (tmp_path / "problems.json").write_text(json.dumps(problems))
    command = ["train", "--env", PROBES, "--set", "cost=[1,2]", "money=4", "--episodes", 50]
    command += ["--method", "evolution", "--out", tmp_path / "run"]
    status, out, error = cli(*command, "--across", tmp_path / "problems.json")
    assert (status, "evolution" in out, "started from" in error) == (0, True, True)
    assert description(tmp_path / "run")["trained_on"]["n_alternatives"] == [2, 5]
    status, _, error = cli(*command)
    assert (status, "across other problems" in error) == (2, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": f"{__name__}:Counting"}, "no memory or randomness"),
        ({"start": "learned"}, "must be a rule that scores"),
        ({"start": lambda obs: 0}, "must be a rule that scores"),
        ({"start": "none"}, "needs a rule"),
        ({"start": "gittins"}, "does not apply"),
        ({"across": True}, "takes a list"),
        ({"across": [gym.make(BANDIT)]}, "not of OnlineBandit"),
    ],
)
def test_what_cannot_be_trained_is_refused(options, message, tmp_path, short):
    with pytest.raises(ValueError, match=message):
        train(gym.make(SELECTION, **FEW), tmp_path, method="evolution", **options)
    assert not list(tmp_path.iterdir())


def test_a_start_that_was_changed_after_it_was_made_is_refused(tmp_path):
    start = Timid(env := gym.make(SELECTION, **FEW))
    start.c = 2.0
    with pytest.raises(ValueError, match="the parameters that it was made with"):
        train(env, tmp_path, method="evolution", start=start)


@pytest.mark.long
def test_it_beats_the_best_tuned_rival_where_there_is_room(tmp_path, monkeypatch):
    monkeypatch.setattr(evolution, "_UPDATES", 15)
    env = rs_gym.suite("frontier-v1")["dear-links"]
    train(env, tmp_path, method="evolution")
    trained = baselines.Learned(env, path=tmp_path)
    name, parameters = trained.description["rules"][0]
    agents = {"trained": trained, "start": baselines.make(name, env, **parameters)}
    results = rs_gym.evaluate(env, agents, 20_000, seed=1)
    assert results.difference("trained", "start", results.metric).high < 0


@pytest.mark.long
def test_a_slow_start_is_tuned_on_enough_episodes_to_gain_two_percent(tmp_path):
    env = rs_gym.suite("standard-v3")["large-rounds"]
    train(env, tmp_path, method="evolution", start="plan:tuned", steps=1, seed=203)
    assert description(tmp_path)["rules"][0] == ["baselines.plan", {"ahead": 2}]


@pytest.fixture
def fee():
    class Fee(Task):
        id, defaults, share = "Fee-v0", {"budget": 6, "fee": 1}, 1

        def configure(self, settings):
            self.fee = settings["fee"]

        def pay(self, episodes, actions):
            episodes.paid += self.share * self.fee * (actions == 0)
            return -self.share * self.fee * (actions == 0)

    register_task(Fee.id, Fee)
    yield Fee
    for name in ("Fee-v0", "FeeRanked-v0"):
        del gym.registry[name]
    del TASKS["Fee-v0"], RANKED["FeeRanked-v0"]


def test_a_task_or_a_start_that_was_edited_is_noticed(fee, short, tmp_path, monkeypatch):
    env, options = gym.make("Fee-v0", n_alternatives=3), {"method": "evolution"}
    options["start"] = Timid(env)
    train(env, tmp_path, **options)
    edits = (fee, "share", 2), (Timid, "index", lambda self, belief: -belief.count)
    for edit in edits:
        with monkeypatch.context() as patch:
            patch.setattr(*edit)
            with pytest.raises(ValueError, match="acted otherwise"):
                train(env, tmp_path, **options)
            with pytest.warns(UserWarning, match="its start has changed"):
                baselines.Learned(env, path=tmp_path)
    train(env, tmp_path, **options)
    assert baselines.Learned(env, path=tmp_path).outside == []


def test_a_policy_says_where_a_users_setting_is_outside_its_training(fee, short, tmp_path):
    low, middle, high, more = (gym.make("Fee-v0", n_alternatives=3, fee=x) for x in range(4))
    train(low, tmp_path, method="evolution", start="kg", across=[high])
    assert baselines.Learned(middle, path=tmp_path).outside == []
    assert baselines.Learned(more, path=tmp_path, warn=False).outside == ["fee is 3, not 0"]


@pytest.mark.parametrize("fixed", [{"truth": [0, 0, 1]}, {"data": [[0, 1, 3], [1, 2, 5], [0, 4]]}])
def test_a_truth_that_can_be_learned_by_heart_is_no_general_win(fixed, short, tmp_path):
    usual = {"n_alternatives": 3, "budget": 12, "belief": "normal"}
    env, drawn = gym.make(SELECTION, **usual | fixed), gym.make(SELECTION, **usual)
    train(env, tmp_path, method="evolution", start="kg")
    assert "by heart" in str(rs_gym.evaluate(env, baselines.Learned(env, path=tmp_path), 50))
    with pytest.warns(UserWarning, match=f"{next(iter(fixed))} is None"):
        elsewhere = baselines.Learned(drawn, path=tmp_path)
    assert "by heart" not in str(rs_gym.evaluate(drawn, elsewhere, 50))


def test_a_baseline_that_was_changed_after_it_was_made_is_refused_too(short, tmp_path):
    env = gym.make(SELECTION, **FEW)
    start = baselines.IE(env)
    start.z = 0.0
    with pytest.raises(ValueError, match="cannot be the start"):
        train(env, tmp_path, method="evolution", start=start)
    train(env, tmp_path, method="evolution", start=baselines.TTTS(env))
