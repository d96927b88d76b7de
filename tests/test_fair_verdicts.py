"""Defaults under which no agent wins by memory, by order, by its reward or by a weak rival."""

import itertools
import json

import gymnasium as gym
import numpy as np
import pytest

import baselines
import rs_gym
from rs_gym.beliefs import covariance_from_positions
from rs_gym.envs import registry
from rs_gym.envs.selection import RankingSelection
from rs_gym.envs.task import Task
from rs_gym.experiments import bench
from rs_gym.experiments.suite import suite_problems
from rs_gym.learning import make_vec_env, train
from tests.helpers import BANDIT, ENTROPY, PATH, ROOT, SAMPLES, SELECTION, STOPPING, assert_mean

MODES = ("raw", "shaped", "expected")
BAD_PRIOR = {"truth": [0, 0.25, 0.5, 0.75, 1], "prior_mean": [2, 1.5, 1, 0.5, 0], "shuffle": True}


def by_heart(env):
    """On bad-prior, it keeps the lowest prior mean ahead of all the others."""

    def act(obs):
        belief = rs_gym.view(env, obs)
        return (belief.mean + 9 * (belief.count == 0) * (belief.mean > 0)).argmax(axis=1)

    return act


def test_a_problem_with_one_truth_is_reported_apart(tmp_path):
    fresh = {"name": "fresh", "env": SELECTION, "settings": {"budget": 5}, "episodes": 200}
    fixed = fresh | {"name": "fixed", "settings": BAD_PRIOR | {"budget": 8}}
    mine = f"{__name__}:by_heart"
    report = bench(tmp_path, suite="none", problems=[fresh, fixed], agents=[mine])
    own = {row["problem"]: row for row in report.rows if row["agent"] == mine}
    (standing,) = (row for row in report.leaderboard if row["agent"] == mine)
    assert standing["relative"] == pytest.approx(own["fresh"]["relative"])
    assert {row["of_problems"] for row in report.leaderboard} == {1}
    assert (own["fresh"]["fixed_truth"], own["fixed"]["fixed_truth"]) == (False, True)
    for text in (str(report), (tmp_path / "index.html").read_text("utf-8")):
        assert "count in no leaderboard" in text
        assert f"{own['fixed']['relative']:+.1%}" in text
    assert not any("fixed" in sentence for sentence, _ in report._headline())


def seen_before(env):
    """It has played the benchmark's episodes, and knows each by its first sample."""
    rehearsal = gym.make_vec(BANDIT, 400, **env.unwrapped.task.given)
    rehearsal.reset(seed=0)
    firsts = rehearsal.step(np.zeros(400, int))[0][:, 0]
    while "truth" not in (info := rehearsal.step(np.zeros(400, int))[-1]):
        pass
    best = dict(zip(firsts, info["truth"].argmax(axis=1), strict=True))

    def act(obs):
        belief = rs_gym.view(env, obs)
        known = [best.get(mean, 0) for mean in belief.mean[:, 0]]
        return np.where(
            belief.count[:, 1:].any(axis=1), belief.count[:, 1:].argmax(axis=1) + 1, known
        )

    return act


def test_an_agent_that_has_met_the_episodes_is_not_ranked(tmp_path):
    problem = {"name": "arms", "env": BANDIT, "settings": {"budget": 4}, "episodes": 400}
    report = bench(tmp_path, suite="none", problems=[problem], agents=[f"{__name__}:seen_before"])
    assert report.rows[0]["relative"] < -0.3
    assert [row["verdict"].startswith("not ranked") for row in report.rows].count(True) == 1
    assert not any("seen_before" in row["agent"] for row in report.leaderboard)
    assert "seen_before knows more than its samples tell" in str(report)


def test_which_problems_have_one_truth():
    problems = suite_problems("standard-v3")
    fixed = [problem.name for problem in problems if problem.task().problem.has_fixed_truth]
    assert fixed == ["bad-prior", "slippage", "skewed-noise", "paired-matrix"]
    for settings, is_fixed in (
        ({"truth": {"choice": [0, 1]}}, False),
        ({"truth": [0, 1], "persistence": 0.9}, True),
        ({"truth": [0, 1], "simulator": lambda i, rng: 1 / 0}, True),
        ({"prior_mean": [0, 1], "prior_var": 0, "true_noise_var": 2}, True),
        ({"prior_mean": [0, 1], "prior_var": 0.01, "belief": "pooled"}, True),
        ({"prior_mean": [0, 1], "prior_var": 0.01}, False),
        (rs_gym.envs.random_instances(), False),
        (rs_gym.envs.random_instances(seed=1), True),
    ):
        assert RankingSelection(**settings).problem.has_fixed_truth == is_fixed, settings


@pytest.mark.parametrize("reward", MODES)
def test_measuring_the_lowest_mean_no_longer_earns_most(reward):
    env = gym.make(SELECTION, reward=reward, **BAD_PRIOR)
    agents = {"kg": baselines.KG(env), "lowest": lambda obs: obs[:, :5].argmin(axis=1)}
    results = rs_gym.evaluate(env, agents, 400)
    for own in results.values():
        assert own["return"] == pytest.approx(1 - own["loss"])
    assert results.difference("kg", "lowest", "return").low > 0.7


def misleading_problem(rng):
    """A task, and settings under which its truth is known but is not from the belief's prior."""

    def pick(*options):
        return options[rng.integers(len(options))]

    truth, uneven = rng.uniform(size=3).tolist(), {"prior_mean": rng.normal(size=3).tolist()}
    table = list(rng.normal(np.c_[truth], 1, (3, 12)))
    belief = pick(
        uneven | {"truth": truth},
        uneven | {"truth": {"uniform": [-1, 1]}},
        uneven | {"truth": truth, "persistence": 0.9},
        uneven | {"true_noise_var": [0.1, 3, 20]},
        {"truth": truth, "belief": "beta", "prior_successes": [1, 5, 9]},
        {"truth": truth, "prior_cov": covariance_from_positions(range(3), 2)},
        {"n_alternatives": 3, "belief": "normal_gamma", "noninformative": True},
        {"n_alternatives": 3, "belief": "pooled"},
        {"data": table},
        {"data": table, "paired": True},
        {"simulator": lambda i, rng: rng.normal(truth[i]), "truth": truth},
    )
    env_id, own = pick(
        (SELECTION, {}),
        (SELECTION, {"objective": "correct"}),
        (SELECTION, {"select": 2}),
        (ENTROPY, {}),
        (STOPPING, {"cost": 0.02}),
        (BANDIT, {"discount": 0.9}),
        (PATH, {"edges": [(0, 1), (1, 2), (0, 2)]}),
    )
    timing = pick({}, {}, {"delay": 2}, {"round_size": 3})
    return env_id, belief | own | timing | {"budget": 14}


def random_agent(rng, n_actions):
    """It measures by a random mix of the means, the deviations and the counts, and may stop."""
    weights, stops_at = rng.normal(size=(4, 1)), rng.integers(20)

    def act(obs):
        actions = (obs[:, :12].reshape(-1, 4, 3) * weights).sum(axis=1).argmax(axis=1)
        return np.where((obs[:, -2] >= stops_at) & (n_actions > 3), 3, actions)

    return act


@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 60), marks=pytest.mark.long)])
def test_return_and_loss_rank_agents_alike(seeds):
    played = 0
    for seed in seeds:
        env_id, settings = misleading_problem(rng := np.random.default_rng(seed))
        agents = {name: random_agent(rng, 3 + (env_id == STOPPING)) for name in "abc"}
        episodes, returns = 500 if env_id == BANDIT and "paired" not in settings else 12, []
        for reward in MODES:
            try:
                env = gym.make(env_id, reward=reward, **settings)
            except ValueError:  # such as a path of yes/no samples
                continue
            results = rs_gym.evaluate(env, agents, episodes)
            # What is left of the return, once the loss is added back, is no agent's doing.
            rest = [own["return"] + own["loss"] for own in results.values()]
            for a, b in itertools.combinations(rest, 2):
                if env_id == BANDIT and "paired" not in settings:  # apart from its samples' noise
                    assert_mean(a - b, 0.0, error=1e-9)
                else:
                    assert a == pytest.approx(b, abs=1e-9), (seed, reward)
            returns.append(results["a"]["return"])
            played += 1
        assert all(own == pytest.approx(returns[0], abs=1e-9) for own in returns), seed
    assert played > 2.5 * len(seeds)


@pytest.mark.parametrize("reward", MODES)
def test_no_reward_before_the_last_tells_of_the_truth(reward):
    def rewards(unseen):
        env = gym.make(SELECTION, truth=[-1, unseen], shuffle=False, budget=4, reward=reward)
        env.reset(seed=0)
        return [env.step(0)[1] for _ in range(4)]

    low, high = rewards(0.0), rewards(5.0)
    assert (low[:3], high[3] - low[3]) == (high[:3], pytest.approx(5))


def test_a_task_with_a_loss_of_its_own_is_paid_by_that():
    class Squared(Task):
        id, defaults = "Squared-v0", {"budget": 3}

        def loss(self, metrics, obs, paid):
            return metrics["opportunity_cost"] ** 2

    task = Squared(**BAD_PRIOR)
    found = rs_gym.evaluate(task, baselines.Random(task), 50)["agent"]
    assert (found["return"], found["loss"].std() > 0) == (pytest.approx(1 - found["loss"]), True)


def test_an_imagined_future_pays_the_posterior_mean():
    env = gym.make(SELECTION, budget=1, **BAD_PRIOR)
    futures = rs_gym.imagine(env, env.reset(seed=0)[0], 9)
    futures.reset()
    obs, reward, *_ = futures.step(np.zeros(9, int))
    assert reward.tolist() == obs[:, :5].max(axis=1).tolist()


@pytest.mark.parametrize("name", ["ie", "greedy"])
def test_the_order_of_a_truth_favours_no_agent(name):
    rates, losses = [0.7, 0.5, 0.4, 0.3, 0.2], []
    for seed, truth in enumerate((rates, rates[::-1])):
        env = gym.make(BANDIT, belief="beta", truth=truth, budget=30)
        losses.append(rs_gym.evaluate(env, baselines.make(name, env), 2000, seed)["agent"]["loss"])
    assert_mean(losses[0] - losses[1], 0.0)


@pytest.mark.parametrize(
    ("env_id", "settings", "is_shuffled"),
    [
        (SELECTION, {}, True),
        (SELECTION, {"prior_mean": [1, 1, 1], "noise_var": [1, 2, 3]}, True),
        (SELECTION, {"prior_mean": {"uniform": [0, 1]}, "select": 2}, True),
        (SELECTION, {"belief": "normal_gamma", "prior_var": [2, 2, 2]}, True),
        (SELECTION, {"belief": "pooled"}, True),
        (SELECTION, {"prior_cov": 0.3 + np.eye(3)}, True),
        (STOPPING, {"cost": [0.1, 0.2, 0.3], "persistence": 1}, True),
        (SELECTION, {"shuffle": False}, False),
        (SELECTION, {"prior_mean": [1e9, 1e9, 1e9 + 0.1]}, False),
        (SELECTION, {"prior_var": [1e-200, 1e-200, 2e-200]}, False),
        (SELECTION, {"belief": "beta", "prior_failures": [1, 2, 1]}, False),
        (SELECTION, {"prior_cov": covariance_from_positions(range(3))}, False),
        (SELECTION, {"features": np.eye(3)}, False),
        (PATH, {"edges": [(0, 1), (1, 2), (0, 2)]}, False),
    ],
)
def test_a_truth_is_shuffled_where_the_priors_are_alike(env_id, settings, is_shuffled):
    envs = gym.make_vec(env_id, 100, truth=[0.1, 0.2, 0.3], budget=7, **settings)
    envs.reset(seed=0)
    while "truth" not in (info := envs.step(np.zeros(100, int))[-1]):
        pass
    assert len(np.unique(info["truth"], axis=0)) == (6 if is_shuffled else 1)


def expected_losses(env, name, episodes, **rules):
    agents = {label: baselines.make(name, env, **rule) for label, rule in rules.items()}
    results = rs_gym.evaluate(env, agents, episodes, seed=36)
    return {label: own[results.metric] for label, own in results.items()}


@pytest.mark.parametrize(("name", "loss"), [("kg_star", 0.087), ("ie", 0.084), ("ttts", 0.091)])
def test_untuned_baselines_stop_by_the_strongest_rule(name, loss):
    assert_mean(expected_losses(gym.make(STOPPING), name, 4000, usual={})["usual"], loss, 0.0005)


@pytest.mark.long
@pytest.mark.parametrize("name", ["kg_star", "ie", "ttts", "equal"])
@pytest.mark.parametrize(
    "settings",
    [
        {"n_alternatives": 4, "cost": 0.005},
        {"belief": "beta"},
        {"delay": 3},
        {"budget": 600, "cost": 1e-4, "n_alternatives": 4},
        {"persistence": 0.98},
        {"cost": np.geomspace(2e-4, 1e-2, 10)},
        {"select": 2},
        {"belief": "normal_gamma"},
        {"prior_cov": covariance_from_positions(range(5), 1)},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_no_other_untuned_rule_does_much_better(name, settings):
    env = gym.make(STOPPING, **settings)
    allowed = {rule for rule, _ in baselines.grids.stopping_rules(env.unwrapped.task)}
    losses = expected_losses(env, name, 600, usual={}, **{r: {"stop": r} for r in allowed})
    # With moving means or costs far apart, no rule is the best for all: `kg` may be.
    rivals = (
        allowed - {"kg"} if "persistence" in settings or np.ndim(settings.get("cost")) else allowed
    )
    assert losses["usual"].mean() <= 1.1 * min(losses[rule].mean() for rule in rivals)


def test_kg_keeps_its_papers_rule_and_a_threshold_alone_is_kg_stars():
    env = gym.make(STOPPING, belief="normal_gamma", n_alternatives=3)
    for name in ("kg", "ll1"):
        assert np.array_equal(*expected_losses(env, name, 50, a={}, b={"stop": "kg"}).values())
    rule, env = {"threshold": 1e-4}, gym.make(STOPPING)
    losses = expected_losses(env, "ie", 50, a=rule, b=rule | {"stop": "kg_star"})
    assert np.array_equal(*losses.values())


@pytest.mark.parametrize("base", [Task, RankingSelection])
def test_learned_knows_no_task_of_the_users(base):
    own = {"id": "Own-v0", "defaults": RankingSelection.defaults, "__module__": "mine"}
    task = type("Own", (base,), own)(n_alternatives=3, budget=8)
    with pytest.raises(baselines.NotApplicable, match="rules of Own-v0"):
        baselines.make("learned", task)
    with pytest.warns(UserWarning, match="the task is Own-v0, not RankingSelection-v0"):
        baselines.make("learned", task, path=SAMPLES / "b5fbb81" / "policies" / "kg_star")
    assert "Own-v0" not in registry.TASKS


@pytest.mark.parametrize("noise_var", [1, 0])
def test_a_copy_of_the_best_is_correct(noise_var):
    cov, copies = 3 * covariance_from_positions([0, 0.7, 1.5, 4], 2), [0, 1, 1, 2, 3, 3, 2, 0]
    for prior in ({"prior_cov": cov[copies][:, copies]}, {"features": cov[copies]}):
        envs = gym.make_vec(SELECTION, 4000, budget=2, noise_var=noise_var, **prior)
        envs.reset(seed=0)
        envs.step(np.full(4000, 2))
        obs, *_, info = envs.step(np.full(4000, 4))
        chosen, best = (np.take(copies, x[:, :8].argmax(axis=1)) for x in (obs, info["truth"]))
        assert info["is_success"].tolist() == (chosen == best).tolist()
        assert not info["loss"][chosen == best].any()


@pytest.mark.parametrize(
    ("env_id", "settings", "is_correct"),
    [
        (PATH, {"edges": [(0, 1), (1, 2), (0, 2)], "truth": [0.1, 0.2, 0.3]}, True),
        (SELECTION, {"truth": [0.3, 0.1 + 0.2, 0]}, True),
        (SELECTION, {"truth": [0, 1e-30, -1e120]}, False),
        (SELECTION, {"truth": [1e9, 1e9 + 1e-4, 0]}, False),
    ],
)
def test_only_rounding_makes_a_tie(env_id, settings, is_correct):
    known = [0, 0, 1] if env_id == PATH else [1, 0, 0]
    env = gym.make(env_id, prior_mean=known, prior_var=0, budget=1, **settings)
    env.reset(seed=0)
    assert env.step(0)[-1]["is_success"] == is_correct


def test_imagine_never_follows_another_slot():
    envs = gym.make_vec(SELECTION, 3, n_alternatives=2, delay=2)
    envs.reset(seed=0)
    envs.step([0, 1, 1])
    obs = envs.step([1, 0, 1])[0]
    with pytest.raises(baselines.NotApplicable, match="2 slots have this one and differ"):
        rs_gym.imagine(envs, obs[1], 1)
    envs.reset(seed=0)
    envs.step([1, 1, 0])
    futures = rs_gym.imagine(envs, envs.step([0, 0, 0])[0][1], 1)  # these two agree
    futures.reset()
    assert rs_gym.view(envs, futures.step([0])[0]).count.tolist() == [[0, 1]]


@pytest.mark.parametrize("options", [{"truth": [0, 1]}, {"episode": 1, "Episode": 2}, ["episode"]])
def test_an_unknown_option_of_reset_is_refused(options):
    single, envs = gym.make(SELECTION), gym.make_vec(SELECTION, 2)
    futures = rs_gym.imagine(single, single.reset(seed=0)[0], 2)
    for env in (single, envs, futures):
        with pytest.raises(ValueError, match="option"):
            env.reset(options=options)
    with pytest.raises(ValueError, match="option"):
        make_vec_env(SELECTION, 2).set_options(options)


def test_a_baselines_name_never_opens_a_file(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    for name in ("plan.zip", "kg.zip", "model.zip", "rejects/policy.json"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("no model")
    flags = "--set", "budget=4", "--episodes", 5, "--json"
    status, out, _ = cli("compare", "--agents", "plan,kg,rejects", *flags)
    assert (status, len(json.loads(out)["agents"])) == (0, 3)
    assert "name a model in full, as model.zip" in cli("compare", "--agents", "model", *flags)[2]
    assert "damaged" in cli("compare", "--agents", "plan.zip", *flags)[2]


@pytest.mark.long
def test_training_on_a_table_is_not_drowned_by_the_last_reward(tmp_path):
    env = gym.make(SELECTION, data=rs_gym.read_table(ROOT / "examples" / "results.csv"), budget=40)
    train(env, tmp_path, steps=200_000)
    agents = {"ppo": baselines.make("learned", env, path=tmp_path), "equal": baselines.Equal(env)}
    assert rs_gym.evaluate(env, agents, 10_000).difference("ppo", "equal").high < 0
