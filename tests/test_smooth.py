"""The smooth belief in studies, in `suggest` and in the environments."""

import json
from collections import Counter

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import baselines
import rs_gym
from benchmarks import settings
from rs_gym import Study, select_best
from rs_gym.beliefs.normal import Normal
from rs_gym.cli import main
from rs_gym.information.normal import NormalValues
from rs_gym.information.registry import BELIEFS, register_belief

LINE = [k / 40 for k in range(41)]


def hill(x, rng):
    return rng.normal(-10 * (x - 0.3) ** 2, 0.3)


def test_it_needs_far_fewer_samples_than_alternatives():
    result = select_best(hill, np.linspace(0, 1, 10_000), 25, belief="smooth")
    assert abs(result.best - 0.3) < 0.15
    assert np.diff(np.sort([0, 1, *(x for x, _ in result.history[:6])])).max() < 0.3


@pytest.mark.long
def test_it_beats_the_pooled_belief_on_a_hill_and_at_a_cliff():
    def loss(seed, belief):
        problem = settings.cliff(np.random.default_rng(seed))
        at_cliff = select_best(problem.simulate, problem.grid, 120, seed=seed, belief=belief).best
        return problem.loss(at_cliff), 10 * (
            select_best(hill, LINE, 82, seed=seed, belief=belief).best - 0.3
        ) ** 2

    gains = np.array(
        [np.subtract(loss(seed, "pooled"), loss(seed, "smooth")) for seed in range(16)]
    )
    assert (gains.mean(axis=0) > gains.std(axis=0) / 4).all()


def test_one_seeds_curve_is_not_taken_for_the_truth():
    study = Study(LINE, belief="smooth", paired=True)
    for x in LINE:
        study.tell(x, -((x - 0.8) ** 2))
    assert "only 1 block" in " ".join(study.result().warnings)

    def shifted(x, rng):
        return -((x - rng.normal(0.5, 0.2)) ** 2)

    result = select_best(shifted, LINE, 80, belief="smooth", paired=True)
    assert abs(result.best - 0.5) < 3 * 0.2 / 20**0.5
    assert result.prob_best < 0.6


def test_given_blocks_fill_up_with_no_cell_twice_even_if_it_is_reopened(tmp_path):
    table, path = np.random.default_rng(0).normal(size=(7, 5)), tmp_path / "s.json"
    Study(7, belief="smooth", blocks=5, path=path)
    asked = []
    while cells := Study.load(path).ask(4, with_block=True) + Study.load(path).ask(
        3, with_block=True
    ):
        asked += cells
        for cell in cells:
            Study.load(path).tell(cell[0], table[cell], block=cell[1])
    result = Study.load(path).result()
    assert (len(asked), len(set(asked)), result.stopped_by, result.prob_best) == (
        35,
        35,
        "complete",
        1,
    )
    assert result.table.sort_values("alternative")["mean"].tolist() == pytest.approx(
        table.mean(axis=1)
    )


def test_only_a_user_who_is_told_the_block_gets_another_than_the_next():
    told, plain = (Study(LINE, belief="smooth", paired=True) for _ in range(2))
    assert Counter(block for _, block in told.ask(12, with_block=True)) == {0: 4, 1: 4, 2: 4}
    assert len(set(plain.ask(12))) == 12
    assert {claim.run for claim in plain._store.ledger.pending} == {0}


@pytest.mark.parametrize("paired", [False, True])
def test_a_resumed_run_repeats_an_unbroken_one(paired, tmp_path):
    options = {"belief": "smooth", "budget": 40, "paired": paired}
    study = Study(LINE, path=tmp_path / "s.json", **options)

    def stops(x, rng):
        if study._store.ledger.size == 27:
            raise KeyboardInterrupt
        return hill(x, rng)

    with pytest.raises(KeyboardInterrupt):
        study.run(stops)
    assert Study.load(tmp_path / "s.json").run(hill) == Study(LINE, **options).run(hill)


def test_positions_follow_their_labels_and_new_alternatives(tmp_path):
    frame = pd.DataFrame({"dose": [30, 10, 20, 50]}, index=[*"cabe"])
    study = Study([*"abce"], positions=frame, path=tmp_path / "s.json")
    for name, dose in zip("abce", (10, 20, 30, 50), strict=True):
        study.tell(name, dose + np.array([-0.5, 0, 0.5]))
    with pytest.raises(ValueError, match="give the new one's"):
        study.add("d")
    study.add("d", position={"dose": 40})
    study.drop("a")
    result = Study.load(tmp_path / "s.json").result()
    assert [row["alternative"] for row in result.rows] == [*"edcb"]
    assert result == study.result()


@pytest.mark.parametrize("goal", [{"confidence": 0.9}, {"cost": 1e-3}, {"cost": 1e-3, "select": 2}])
def test_goals_end_it_without_measuring_all(goal):
    study = Study(LINE[::4], belief="smooth", maximize=False, **goal)
    for x in study.ask(8):
        study.tell(x, -hill(x, np.random.default_rng(int(x * 40))))
    assert study.samples_needed() > 0
    result = study.run(lambda x, rng: -hill(x, rng), workers=2)
    assert result.stopped_by in goal
    assert np.abs(np.array(result.best) - 0.3).max() < 0.25
    assert min(row["samples"] for row in result.rows) < 2


def test_a_diverged_run_does_not_swamp_the_rest():
    result = select_best(lambda x, rng: hill(x, rng) - 1e9 * (x > 0.7), LINE, 60, belief="smooth")
    assert abs(result.best - 0.3) < 0.15
    assert "too far behind" in " ".join(result.warnings)
    assert all(row["mean"] < -1e8 for row in result.rows if row["alternative"] > 0.9)


@pytest.mark.parametrize(("runs", "blocked"), [(3, True), (3, False), (1, False)])
def test_a_table_with_diverged_runs_keeps_its_winner(runs, blocked):
    study, rng = Study(LINE, belief="smooth"), np.random.default_rng(0)
    for x in LINE:
        fine = -10 * (x - 0.3) ** 2 + 0.03 * rng.normal(size=runs) + blocked * np.arange(runs)
        diverged = -1e9 * rng.lognormal(size=3) if runs > 1 else [-1e9]
        study.tell(x, fine if x < 0.6 else diverged, block=[0, 1, 2] if blocked else None)
    result = study.result()
    assert abs(result.best - 0.3) < 0.06
    assert result.expected_opportunity_cost < 0.2  # the others' means span 0.9


@pytest.mark.parametrize("worth", [1.0, 17.5])
def test_one_sale_among_none_is_no_certainty(worth):
    study = Study(range(40), belief="smooth")
    for k in range(0, 40, 3):
        study.tell(k, worth * (k == 0))
    result = study.result()
    assert result.prob_best < 0.6
    assert result.rows[0]["high"] - result.rows[0]["low"] > 0.3 * worth


def test_a_region_that_fails_is_neither_tried_all_over_nor_chosen():
    def rises_then_fails(x, rng):
        return rng.normal(x, 0.05) if x < 0.6 else np.nan

    result = select_best(
        rises_then_fails, np.linspace(0, 1, 500), 40, belief="smooth", on_error="skip"
    )
    assert 0.5 < result.best < 0.61
    assert len(result.failures) < 200
    assert "nearest neighbours fail" in result.warnings[-1]


def test_positions_with_a_column_of_names_go_by_it():
    frame, data = pd.DataFrame({"name": [*"cab"], "dose": [3, 1, 2]}), dict.fromkeys("abc", (0, 1))
    assert Study([*"abc"], positions=frame)._planner.options.located.places.tolist() == [
        [0, 0.5, 1]
    ]
    for given in (frame, frame.set_index("name"), {"c": 3, "a": 1, "b": 2}):
        task = gym.make("RankingSelection-v0", data=data, positions=given).unwrapped.task
        assert task.belief.positions.places.tolist() == [[0, 0.5, 1]]
    with pytest.raises(ValueError, match="not like the others"):
        Study([*"abc"], positions=frame).add("d", position={"doze": 4})


def test_results_that_never_vary_give_no_winner():
    result = select_best(lambda x, rng: 3.0, LINE, 20, confidence=0.5, belief="smooth")
    assert (result.stopped_by, result.prob_best) == ("budget", 1 / 41)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"guarantee": 0.9}, "cannot rest on smoothness"),
        ({"groups": [0] * 41}, "a column"),
        ({"noise_var": 1}, "not both"),
        ({"budget": 5}, "at least 6"),
        ({"positions": [1, 2]}, "one for each of the 41"),
        ({"positions": LINE, "belief": "pooled"}, "positions need"),
    ],
)
def test_what_a_smooth_study_refuses(options, cause):
    with pytest.raises(ValueError, match=cause):
        Study(LINE, **{"belief": "smooth"} | options)


def test_it_is_mentioned_once_where_the_alternatives_are_plainly_numbers():
    def mentions(alternatives, **options):
        return str(select_best(lambda x, rng: rng.normal(), alternatives, 90, **options)).count(
            "smooth"
        )

    assert mentions(LINE) == mentions([{"n": n, "way": "a"} for n in range(9)]) == 1
    assert mentions(9) == mentions([*"abcdef"]) == mentions(LINE, belief="pooled") == 0


def test_a_users_belief_keeps_the_name(tmp_path, monkeypatch):
    class Theirs(Normal):
        name = "smooth"

    ours = BELIEFS["smooth"]
    monkeypatch.setitem(BELIEFS, "smooth", ours)
    register_belief(type("TheirValues", (NormalValues,), {"belief_type": Theirs}))
    assert type(gym.make("RankingSelection-v0", belief="smooth").unwrapped.task.belief) is Theirs
    Study([1, 2], belief="smooth", noise_var=1, path=tmp_path / "s.json")
    BELIEFS["smooth"] = ours
    with pytest.raises(ValueError, match="import the module"):
        Study.load(tmp_path / "s.json")


@pytest.mark.parametrize("columns", [["rate"], ["rate", "way"]])
def test_suggest_reads_the_naming_columns_and_draws_the_fit(columns, tmp_path, capsys):
    rng, rows = np.random.default_rng(0), []
    for k, way in np.ndindex(13, 2):
        rows.append((2.0**-k, "$ab"[way:], "" if k % 2 else rng.normal(-((k - 5) ** 2), 0.5)))
    pd.DataFrame(rows, columns=["rate", "way", "score"])[[*columns, "score"]].to_csv(
        tmp_path / "t.csv", index=False
    )
    command = [
        "suggest",
        str(tmp_path / "t.csv"),
        "--value=score",
        *(f"--alternative={c}" for c in columns),
    ]
    assert main(command) == 0
    assert capsys.readouterr().out.count("--smooth") == 1
    assert main([*command, "--smooth", "--json", "--plot", str(tmp_path / "fit.svg")]) == 0
    found, picture = json.loads(capsys.readouterr().out), (tmp_path / "fit.svg").read_text()
    assert "0.03125" in found["best"]
    assert "rate from 0.000244140625 to 1 by ratio" in found["notes"][-1]
    assert "rests on its neighbours" in found["warnings"][0]
    assert "with its 95% interval" in picture
    assert ("circles are samples" in picture) == (len(columns) > 1)


def test_an_environment_believes_what_a_study_does():
    env = gym.make("RankingSelection-v0", positions=LINE, budget=40, noise_var=0.1)
    study, (obs, _) = Study(LINE, belief="smooth"), env.reset(seed=0)
    agent, engine = baselines.make("kg", env), env.unwrapped._engine
    for i, sample in zip(env.unwrapped.task.belief.opening, engine.first_samples[0], strict=True):
        study.tell(LINE[i], sample)
    for _ in range(21):
        obs, *_ = env.step(i := agent.predict(obs)[0])
        study.tell(LINE[i], engine.results[0])
    assert study._look(lambda planner: planner.state())[0, :-2] == pytest.approx(obs[:-2])


def test_drawn_truths_have_the_variance_that_was_asked_for():
    positions = [(0, "a"), (0.01, "a"), (1, "a"), (0, "b")]
    task = gym.make(
        "RankingSelection-v0", positions=positions, prior_var=4, prior_mean=7
    ).unwrapped.task
    keys = np.arange(2000, dtype=np.uint64)
    _, hidden, drawn = task.problem.start(keys, None)
    truth = task.problem.draw_world(keys, drawn, hidden)[:, :4]
    assert truth.mean(axis=0) == pytest.approx([7] * 4, abs=4 * 2 / 2000**0.5)
    assert truth.var(axis=0) == pytest.approx([4] * 4, rel=4 * (2 / 2000) ** 0.5)
    assert np.corrcoef(truth.T)[0].argsort().tolist() == [2, 3, 1, 0]


def test_a_paired_table_is_read_by_its_names_and_known_once_it_is_full():
    table = np.random.default_rng(0).normal(size=(3, 4)) + 50 * np.arange(4)
    data = dict(zip(("n=1", "n=10", "n=100"), table, strict=True))
    env = gym.make("RankingSelection-v0", data=data, belief="smooth", paired=True, budget=18)
    obs, _ = env.reset(seed=0)
    assert str(env.unwrapped.task.belief.positions) == "n from 1 to 100 by ratio"
    with pytest.raises(baselines.NotApplicable, match="unseen blocks"):
        rs_gym.imagine(env, obs, 2)
    for k in range(12):
        obs, *_ = env.step(k % 3)
    assert obs[:6] == pytest.approx([*table.mean(axis=1), 0, 0, 0])


@pytest.mark.parametrize("goal", [{"budget": 60}, {"confidence": 0.95}])
@pytest.mark.parametrize("peak", [58, 77, 91])
def test_a_second_peak_is_looked_for_once_the_first_is_settled(goal, peak):
    def two_peaks(x, rng):
        return rng.normal(
            np.exp(-(((x - 25) / 15) ** 2)) + 1.5 * np.exp(-(((x - peak) / 4) ** 2)), 0.02
        )

    assert abs(select_best(two_peaks, range(100), belief="smooth", **goal).best - peak) <= 1


def test_a_leader_with_no_results_is_measured_before_a_repeat_or_an_end():
    study = Study(LINE, belief="smooth")
    for x in LINE[::5]:
        study.tell(x, hill(x, np.random.default_rng(round(40 * x))) / 10 - 10 * (x - 0.3) ** 2)
    assert study.result().best not in LINE[::5]
    assert study.result().best in study.ask(30)

    def fails_past_60(x, rng):
        return rng.normal(x / 10, 0.05) if x <= 60 else 1 / 0

    options = {"belief": "smooth", "on_error": "skip", "cost": 0.001}
    assert select_best(fails_past_60, range(100), seed=5, **options).best == 60


def test_a_leader_among_settings_that_diverge_at_times_is_doubted():
    def score(x, rng):
        return rng.normal(-((x - 0.8) ** 2), 0.01) - 50 * (x > 0.65 and rng.random() < 0.3)

    results = [select_best(score, LINE, 60, seed=seed, belief="smooth") for seed in range(6)]
    lucky = [result for result in results if result.best > 0.65]
    assert max(result.prob_best for result in lucky) < 0.9
    assert min(result.expected_opportunity_cost for result in lucky) > 0.02
    assert [r.table.prob_best.sum() for r in results] == pytest.approx([1] * 6, abs=0.01)


def test_a_confidence_waits_for_sales_where_none_has_come_and_then_ends():
    def sale(x, rng):
        return 3.0 * (rng.random() < {2: 0.3, 1: 0.05, 3: 0.05}.get(x, 0.0))

    result = select_best(sale, range(12), belief="smooth", confidence=0.95, budget=1500)
    assert (result.best, result.stopped_by) == (2, "confidence")
    assert sum(value > 0 for _, value in result.history) >= 18  # for 1 / (n + 2) to be 0.05
