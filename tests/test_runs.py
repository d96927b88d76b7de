"""Training seeds as a unit; labels; sweeps; and the tables and files for a paper."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import baselines
import rs_gym
from baselines import registry
from rs_gym.envs import tree
from rs_gym.evaluation.markup import Table
from rs_gym.evaluation.report.comparison import Report
from rs_gym.evaluation.report.leaderboard import compare_on, leaderboard
from rs_gym.evaluation.statistics import difference, estimate, relative
from rs_gym.experiments import bench
from rs_gym.experiments.specs import methods_of, split_specs
from tests.helpers import BANDIT, SAMPLES, SELECTION, TREES

TRIES, EPISODES = 1500, 200
LEAST = 0.95 - 3 * np.sqrt(0.95 * 0.05 / TRIES)
SMALL = {"n_alternatives": 4, "budget": 8}
PROBLEMS = [
    {"name": "few", "env": SELECTION, "settings": SMALL, "episodes": 300},
    {"name": "more", "env": SELECTION, "settings": SMALL | {"budget": 12}, "episodes": 300},
    {"name": "arms", "env": BANDIT, "settings": SMALL, "episodes": 300},
]


def losses(rng, luck, *levels):
    """Skewed losses on shared episodes, for runs whose true means are each of `levels`."""
    shared = rng.exponential(1, EPISODES)
    return [
        np.multiply.outer(level, shared * rng.gamma(luck, 1 / luck, EPISODES))
        * rng.gamma(20, 1 / 20, (*np.shape(level), EPISODES))
        for level in levels
    ]


@pytest.mark.parametrize("runs", [3, 5, 10])
@pytest.mark.parametrize("spread", [0, 0.03, 0.3])
def test_intervals_cover_the_methods_true_loss_whether_runs_or_episodes_are_noisier(runs, spread):
    rng, covered = np.random.default_rng(runs), []
    for _ in range(TRIES):
        levels = rng.normal(1.2, spread, runs), rng.normal(1.1, spread, runs + 1), 1.0
        mine, other, rival = losses(rng, 10, *levels)
        found = (
            (estimate(mine), 1.2),
            (difference(mine, rival), 0.2),
            (relative(mine, rival), 0.2),
            (relative(mine, other), 1.2 / 1.1 - 1),
        )
        covered.append([own.low <= truth <= own.high for own, truth in found])
    assert np.mean(covered, axis=0).min() >= LEAST


def test_with_no_noise_from_the_episodes_it_is_the_t_interval_of_the_runs():
    means = np.array([1.0, 1.3, 1.1])
    found = estimate(means[:, None] + np.zeros(50))
    assert (found.low, found.high) == pytest.approx(
        stats.t.interval(0.95, 2, means.mean(), stats.sem(means))
    )


def test_a_leaderboard_covers_runs_that_are_lucky_on_every_problem_at_once():
    rng, covered = np.random.default_rng(0), []
    for _ in range(TRIES // 3):
        levels, rows = rng.normal(1.0, 0.1, 3), []
        for problem in range(6):
            played = dict(zip(("mine", "kg"), losses(rng, 10, levels, 1.0), strict=True))
            found = compare_on(dict.fromkeys(played, {}), played, "loss", ["kg"], 1)  # noqa: RUF024
            rows += [row | {"env": "task", "problem": problem} for row in found]
        (mine,) = [row for row in leaderboard(rows) if row["agent"] == "mine"]
        covered.append(mine["low"] <= 0 <= mine["high"])
    assert np.mean(covered) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(covered))


def test_a_list_of_agents_is_one_row_with_each_runs_own_losses(tmp_path):
    env = gym.make(SELECTION, **SMALL)
    runs = [baselines.IE(env, z=z) for z in (0.5, 1, 3)]
    results = rs_gym.evaluate(env, {"mine": runs, "kg": baselines.KG(env)}, 2000)
    alone = rs_gym.evaluate(env, dict(enumerate(runs)), 2000)
    np.testing.assert_array_equal(results["mine"]["loss"], [own["loss"] for own in alone.values()])
    assert {row["agent"]: row["runs"] for row in results.summary()} == {"mine": 3, "kg": 1}
    gap = results.difference("mine", "kg", results.metric)
    naive = estimate(results["mine"][results.metric].mean(axis=0) - results["kg"][results.metric])
    assert naive.significant
    assert not gap.significant
    assert gap.mean == pytest.approx(naive.mean)
    frame = results.to_dataframe().query("agent == 'mine' and run == 2")
    np.testing.assert_array_equal(frame["loss"], alone["2"]["loss"])
    results.save(tmp_path / "results.npz")
    assert str(rs_gym.Results.load(tmp_path / "results.npz")) == str(results)
    with pytest.raises(ValueError, match="empty list"):
        rs_gym.evaluate(env, {"mine": []})
    with pytest.raises(ValueError, match="in a list"):
        rs_gym.evaluate(env, {"mine": tuple(runs[:2])})
    assert "identical" in str(rs_gym.evaluate(env, {"one": runs[0], "same": runs[:1] * 3}, 200))


def test_a_precision_is_for_the_episodes_and_says_so():
    env = gym.make(SELECTION, **SMALL)
    agents = {"mine": [baselines.IE(env, z=z) for z in (0, 3)], "kg": baselines.KG(env)}
    results = rs_gym.evaluate(env, agents, 1000, precision=0.05)
    assert results.about["episodes"] < 20_000
    assert "only more runs" in str(results)


def test_stored_results_with_runs_open():
    results = rs_gym.Results.load(SAMPLES / "results-2.npz")
    assert results["mine"]["loss"].shape == (3, 20)
    assert results["kg"]["loss"].shape == (20,)
    assert "runs" in str(results)


@pytest.mark.parametrize(
    ("text", "methods"),
    [
        ("kg,mine=runs/seed*", {"kg": ["kg"], "mine": ["runs/seed1", "runs/seed2"]}),
        ("ie:z=2,warmup=1,Best one=kg", {"ie:z=2:warmup=1": None, "Best one": ["kg"]}),
        ("ie:z=2,stop=kg,a=kg,a=ie", {"ie:z=2:stop=kg": None, "a": ["kg", "ie"]}),
        ("learned,path=runs/seed1", {"learned:path=runs/seed1": None}),
        ("a=learned:path=runs/s*", {"a": ["learned:path=runs/seed1", "learned:path=runs/seed2"]}),
        ("runs/seed*", {"runs/seed*": ["runs/seed1", "runs/seed2"]}),
        ("kg,lr=1,m:f:text=a*b", {"kg": None, "lr=1": None, "m:f:text=a*b": None}),
    ],
)
def test_labels_parameters_and_patterns_are_told_apart(text, methods, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("runs/seed1", "runs/seed2", "lr=1"):
        (tmp_path / folder).mkdir(parents=True)
    assert methods_of(split_specs(text)) == {k: runs or [k] for k, runs in methods.items()}


def test_compare_gives_a_method_the_same_figures_with_and_without_a_report(cli, tmp_path):
    command = ["compare", "--set", "budget=12", "--episodes", 400, "--json"]
    command += ["--agents", "KG=kg,mine=ie:z=1,mine=ie:z=2,mine=ie:z=3"]
    plain, stored = (json.loads(cli(*command, *out)[1]) for out in ([], ["--out", tmp_path]))
    assert [(row["agent"], row["runs"]) for row in plain["agents"]] == [("KG", 1), ("mine", 3)]
    assert plain["agents"] == stored["agents"]
    assert "another label" in cli("compare", "--agents", "kg,kg=greedy")[2]
    status, _, error = cli("compare", "--agents", f"mine={tmp_path}/none*")
    assert status == 2
    assert "matches" in error


def test_a_benchmark_has_a_methods_runs_in_its_tables_files_and_matrix(tmp_path):
    runs = [f"examples.optimist:Optimist:c={c}" for c in (0.5, 1, 3)]
    options = {"suite": "none", "problems": PROBLEMS, "only": [SELECTION]}
    report = bench(tmp_path, agents={"my_rule": runs}, **options)
    assert [problem["name"] for problem in report.problems] == ["few", "more"]
    scores = report.scores("my_rule", "kg")
    assert scores["my_rule"].shape == (3, 2)
    assert scores["kg"].shape == (1, 2)
    for k, name in enumerate(("few", "more")):
        results, (row,) = (
            report.results(name),
            report.to_dataframe().query(f"agent == 'my_rule' and problem == '{name}'").itertuples(),
        )
        mine, best = (results[own][row.metric].mean(axis=-1) for own in ("my_rule", row.reference))
        np.testing.assert_allclose(scores["my_rule"][:, k], best / mine)
    assert pd.read_csv(tmp_path / "runs.csv")["spec"].tolist() == 2 * runs
    curves = pd.read_csv(tmp_path / "curves.csv").query("problem == 'few' and agent == 'my_rule'")
    last = curves.query("curve == 'opportunity_cost' and samples == 8")["value"]
    assert last.item() == pytest.approx(report.results("few")["my_rule"]["loss"].mean())
    results, correct = report.results("few"), curves.query("curve == 'correct' and samples == 8")
    mine, best = (results[own]["correct"] for own in ("my_rule", report.rows[0]["reference"]))
    assert correct["difference"].item() == pytest.approx(mine.mean() - best.mean())
    assert correct["relative"].isna().all()
    assert "| my_rule | 3 |" in report.to_markdown()
    assert r"my\_rule & 3 &" in report.to_latex()
    assert "| the best known | my_rule |" in report.to_markdown()
    assert (tmp_path / "tables.tex").read_text(encoding="utf-8") == report.to_latex()
    with pytest.raises(ValueError, match="name of a baseline"):
        bench(tmp_path / "other", agents=["kg=ie"], **options)


def test_each_point_of_a_sweep_is_that_settings_own_comparison(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    common = ["compare", "--set", "n_alternatives=4", "--agents", "kg,equal", "--episodes", 300]
    status, out, _ = cli(*common, "--vary", "budget=8,30")
    report = Report.load("sweeps/budget-1")
    assert status == 0
    assert "budget=30" in out
    assert (report.folder / "figures/sweep.png").exists()
    alone = json.loads(cli(*common, "--set", "budget=30", "--json")[1])
    assert report.results("budget=30").summary() == alone["agents"]
    assert cli(*common, "--vary", "belief=normal,beta")[0] == 0
    for wrong in ("budget", "budget=5", "n_alternatives=3,5", "budgit=1,2"):
        assert cli(*common, "--vary", wrong)[0] == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("compare --agents kg --agents equal", "--agents is given twice"),
        ("compare --vary budget=5,8 --vary noise_var=1,2", "--vary is given twice"),
        ("bench --suite standard-v3 --suite frontier-v1", "--suite is given twice"),
        ("train --across a.json --across b.json", "--across is given twice"),
        ("suggest any.csv --sheet a --sheet b", "--sheet is given twice"),
        ("compare --agents ie:z=1,z=2", "z twice"),
        ("compare --agents a/b=kg", "a label holds none of"),
    ],
)
def test_nothing_on_the_command_line_is_silently_dropped(cli, words, cause):
    status, _, error = cli(*words.split())
    assert status == 2
    assert cause in error


def test_runs_are_in_the_order_of_their_numbers(tmp_path):
    paths = [tmp_path / f"seed{k}" for k in (1, 2, 10)]
    for path in paths:
        path.mkdir()
    assert methods_of([f"mine={tmp_path}/seed*"]) == {"mine": list(map(str, paths))}


def leader(env):
    ranked = gym.make(env.spec.id, **env.spec.kwargs | {"observation": "ranked"})
    return lambda obs: [0] * len(obs), ranked


def test_a_benchmark_plays_a_ranked_agent_on_both_ids_of_a_task(tmp_path):
    ids = (BANDIT, "OnlineBanditRanked-v0")
    problems = [{"name": own, "env": own, "settings": SMALL, "episodes": 50} for own in ids]
    agents = [f"leader={__name__}:leader", "greedy"]
    report = bench(tmp_path, suite="none", problems=problems, only=[BANDIT], agents=agents)
    for name in ids:
        results = report.results(name)
        greedy = baselines.make("greedy", env := gym.make(BANDIT, **SMALL))
        plain = rs_gym.evaluate(env, greedy, 50, results.about["seed"])
        np.testing.assert_allclose(results["leader"]["loss"], plain["agent"]["loss"])


def test_text_stays_text_in_markdown_and_latex():
    table = Table(["a|b", "_x_ kg_star"], [["[1] <i>\n*", r"\input{x} 5% -2 ± 1"]], "$5 & #1")
    assert table.markdown().splitlines() == [
        r"\$5 \& \#1",
        "",
        r"| a\|b | \_x\_ kg_star |",
        "| --- | --- |",
        r"| \[1\] \<i\> \* | \\input{x} 5% -2 ± 1 |",
    ]
    row = r"{[}1] \textless{}i\textgreater{} {*} & \textbackslash{}input\{x\} 5\% $-$2 $\pm$ 1 \\"
    assert {row, r"\caption{\$5 \& \#1}"} <= set(table.latex().splitlines())


def test_results_as_markdown_and_latex_hold_the_printed_figures():
    env = gym.make(SELECTION, **SMALL)
    results = rs_gym.evaluate(
        env, {name: baselines.make(name, env) for name in ("kg_star", "ie")}, 500
    )
    loss = estimate(results["kg_star"][results.metric]).text()
    assert loss in str(results)
    assert f"| kg_star | {loss} |" in results.to_markdown()
    assert rf"kg\_star & {loss} &".replace("±", r"$\pm$") in results.to_latex()


def test_the_column_of_kg_is_ours_where_a_user_has_taken_its_name(tmp_path, monkeypatch):
    monkeypatch.setitem(registry.USERS, "kg", lambda env: lambda obs: [0] * len(obs))
    problem = {"name": "s", "env": SELECTION, "settings": {"budget": 8}, "episodes": 50}
    report = bench(tmp_path, suite="none", problems=[problem], agents=["kg"])
    header, _, line = report.to_markdown().splitlines()[-3:]
    cells, results = (
        dict(zip(header.split(" | "), line.split(" | "), strict=True)),
        report.results("s"),
    )
    assert cells["KG"] == estimate(results["baselines.kg"][results.metric]).text()


def test_the_frontiers_report_has_kg_the_best_rival_the_best_known_and_the_optimum(tmp_path):
    problem = {"name": "t", "env": TREES, "settings": tree(2), "episodes": 400}
    report = bench(tmp_path, suite="none", problems=[problem])
    header, _, line = report.to_markdown().splitlines()[-3:]
    cells = dict(zip(header.split(" | "), line.split(" | "), strict=True))
    results, best = report.results("t"), baselines.Optimal(gym.make(TREES, **tree(2))).loss
    losses = {name: estimate(own[results.metric]) for name, own in results.items()}
    assert cells["KG"] == losses["kg"].text()
    assert cells["the best known"].startswith(losses[results.best].text())
    assert "learned" not in cells["the best rival"]
    assert float(cells["the optimum |"].strip(" |")) == pytest.approx(best, rel=1e-3)
