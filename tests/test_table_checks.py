"""A table's verdict is checked against what is left out of it, and counts stay as counts."""

import itertools
import tracemalloc

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rs_gym
from benchmarks.sweep import check_case, tables
from rs_gym.envs.task import task_of
from rs_gym.tables.strata import Strata
from rs_gym.tables.summaries import Sums
from tests.helpers import SELECTION, offered


def grid(seed=0, n=8):
    return (np.random.default_rng(seed).normal(10, 1, (n, 2)) + np.array([0, 2])).round(2)


@pytest.mark.parametrize("cases", [20, pytest.param(60, marks=pytest.mark.long)])
def test_the_sweep_holds_on_some_cases(cases):
    findings = [check_case("tables", 0, number) for number in range(cases)]
    assert [finding for finding in findings if not finding.holds] == []
    assert tables.overall(findings)[1]


def test_a_split_that_changes_over_time(suggest):
    days = [(9500, 380, 500, 23)] * 4 + [(5000, 100, 5000, 115)] * 4
    rows = [
        f"2026-03-0{k},old,{a},{b}|2026-03-0{k},new,{c},{d}"
        for k, (a, b, c, d) in enumerate(days, 1)
    ]
    ways = suggest("date,variant,visitors,conversions|" + "|".join(rows))
    assert (offered(ways, "--block date"), offered(ways, "--ignore date")) == ("new", "old")


@pytest.mark.parametrize("flags", [[], ["--block", "seed"], ["--alternative", "model"]])
@pytest.mark.parametrize("labels", [("metric", "accuracy", "loss"), ("zq", "u", "v")])
def test_levels_that_disagree_each_get_a_command(suggest, labels, flags):
    column, first, second = labels
    keys = itertools.product(["good", "bad"], range(5), [first, second])
    frame = pd.DataFrame(keys, columns=["model", "seed", column])
    means = np.where(
        frame[column] == first,
        0.8 + 0.1 * (frame.model == "good"),
        0.2 + 0.3 * (frame.model == "bad"),
    )
    frame["value"] = np.random.default_rng(0).normal(means, 0.01)
    ways = suggest(frame, *flags, "--maximize")
    assert [offered(ways, f"{column}={label}") for label in (first, second)] == ["good", "bad"]
    with pytest.raises(ValueError, match=f"--where {column}={first}"):
        rs_gym.read_table(frame)


def test_many_sites_that_disagree_are_a_sample_unless_most_are_against_the_winner(suggest):
    frame = pd.DataFrame(
        itertools.product("ab", range(12), range(4)), columns=["model", "site", "rep"]
    )
    noise, is_a = np.random.default_rng(0).normal(0, 0.1, 96), frame.model == "a"
    found = suggest(frame.assign(score=noise + is_a * np.where(frame.site < 3, -1, 1)))
    assert (found["best"], "where site=" in found["warnings"][0]) == ("a", True)
    leads = np.r_[[-1] * 3, [1] * 9]
    assert found["prob_best"] == pytest.approx(1 - stats.ttest_1samp(leads, 0).pvalue / 2, abs=0.02)
    ways = suggest(
        frame.assign(score=noise + is_a * np.where(frame.site == 0, 50, -1)),
        "--assume",
        "real-extremes",
    )
    assert offered(ways, "site=5") == "b"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as the reader does, for empty cells
def test_noise_alone_seldom_makes_levels_disagree():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(1000):
        n, m, b = rng.integers(20, 200), rng.integers(2, 5), rng.integers(2, 7)
        owners, levels = np.arange(n) % m, rng.integers(b, size=n)
        values = rng.normal(rng.normal(size=b)[levels], np.exp(rng.normal(size=b))[levels])
        strata = Strata(owners, levels, Sums(np.ones(n), values, np.zeros(n)), m)
        first = int(strata.plain.argmax())
        alarms += strata.dissent(first, np.arange(m) != first, True) is not None
    assert alarms <= 4 + 3 * 2  # two tests at 0.002 each, and three standard errors


def test_the_adjusted_means_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    owners, levels, values = rng.integers(4, size=50), rng.integers(6, size=50), rng.normal(size=50)
    fitted, squares = np.linalg.lstsq(np.c_[np.eye(4)[owners], np.eye(6)[levels][:, 1:]], values)[
        :2
    ]
    strata = Strata(owners, levels, Sums(np.ones(50), values, np.zeros(50)), 4)
    assert np.diff(strata.adjusted) == pytest.approx(np.diff(fitted[:4]), abs=1e-4)
    assert strata.noise == pytest.approx(squares[0] / (50 - 9))


@pytest.mark.parametrize("how", [["sum"], ["mean"], ["rank"], ["mean", "std", "min", "max"]])
@pytest.mark.parametrize("is_first", [False, True])
def test_summary_rows_with_no_label_are_asked_about(suggest, how, is_first):
    frame = pd.DataFrame(np.c_[grid(), grid(1)], columns=list("abcd"))
    ranks = frame.rank(axis=1).mean()
    rows = pd.DataFrame([ranks if own == "rank" else frame.agg(own) for own in how]).round(4)
    whole = pd.concat([rows, frame] if is_first else [frame, rows])
    first_way = next(iter(suggest(whole)))
    assert "--where @row!=" in first_way
    if len(how) == 1:
        assert suggest(whole, *first_way.split())["ranking"] == suggest(frame)["ranking"]
    as_it_is = "--assume no-summaries --assume real-extremes --assume independent"
    assert suggest(whole, *as_it_is.split())["ranking"][0]["samples"] == len(whole)


def test_a_benchmarks_aggregates_are_not_alternatives(suggest):
    lines = ["name,real_time"]
    for name, times in zip("ab", grid(n=5).T, strict=True):
        more = {"_mean": times.mean(), "_median": np.median(times), "_stddev": times.std(ddof=1)}
        lines += [f"{name},{x}" for x in times] + [f"{name}{k},{x:.5f}" for k, x in more.items()]
    found = suggest("|".join(lines), "--minimize")
    assert [(row["alternative"], row["samples"]) for row in found["ranking"]] == [
        ("a", 5),
        ("b", 5),
    ]


@pytest.mark.parametrize(
    ("text", "flags", "means"),
    [
        ("variant,visitors,conversions|A,1000,50|B,1000,70|Overall,2000,120", "", [0.07, 0.05]),
        (
            "variant,visitors,conversions|,220000,12200|A,100000,5000|B,120000,7200",
            "",
            [0.06, 0.05],
        ),
        ("variant,converted,count|A,0,950|A,1,50|B,0,880|B,1,120", "", [0.12, 0.05]),
        ("design,rating,count|x,1,3|x,2,1|y,1,1|y,2,9", "", [1.9, 1.25]),
        ("variant,visitors,rate (%)|A,2000,0.50|B,2000,0.55", "", [0.0055, 0.005]),
        (
            "v,rep1,rep2|a,4.8,4.5|b,5.8,5.3|c,5.5,4.8|Mean,5.37,4.87|CV,7.2,8.1",
            "",
            [5.55, 5.15, 4.65],
        ),
        ("Control,Free trial|213,246|207,241|219,243", "--wide", [730 / 3, 213]),
        (
            "m,loss|a,1e9|a,0.5|a,0.3|b,0.4|b,0.2|b,1e9",
            "--maximize",
            [(1e9 + 0.8) / 3, (1e9 + 0.6) / 3],
        ),
        ("x,y,z|0.81,0.72,0|0.82,0.71,0|0.83,0.73,0", "", [0.82, 0.72, 0]),
    ],
)
def test_what_the_numbers_bear_out(suggest, text, flags, means):
    found = suggest(text, *flags.split())
    assert [row["plain_mean"] for row in found["ranking"]] == pytest.approx(means)


@pytest.mark.parametrize(
    ("text", "ending", "best"),
    [
        (
            "v,impressions,clicks,conversions,rate|x,10000,200,20,0.10|y,10000,500,40,0.08",
            "--value conversions --trials clicks",
            "x",
        ),
        (
            "v,visitors,conversions,rate|A,1000,50,0.08|B,1000,70,0.07",
            "--value rate --trials visitors",
            "A",
        ),
        ("model,id,score|a,1,C|a,2,I|a,3,I|b,1,C|b,2,C|b,3,I", "score=C", "b"),
        (
            "Benchmark,Score,Param: n|q,11,10|q,110,100|b,95,10|b,950,100",
            "Benchmark --value Score",
            "b",
        ),
        ("a,b,delta|" + "|".join(f"{a},{b},{b - a:.2f}" for a, b in grid()), "--ignore delta", "b"),
        ("a,b|" + "|".join(f"{a:.2f},{b:.2f}" for a, b in grid().cumsum(axis=0)), "@row=9", "b"),
        ("variant,0,1|A,950,900|B,60,340", "--weight @cells", "B"),
        ("v,visitors,clicks|C,5000,250|A,2500,110|B,2500,140", "no-summaries", "B"),
        (
            "old,new,speedup|"
            + "|".join(f"{a / 99:.4f},{b / 99:.4f},{a / b:.2f}" for a, b in grid()),
            "--ignore speedup",
            "new",
        ),
        ("v,q,z,w|A,2000,100,0.05|B,1000,70,0.07", "--value z --trials q", "B"),
        ("arm,cum_n,cum_wins|A,10,1|B,10,2|A,20,4|B,20,2", "@row=5", "A"),
        ("Sorte,Note,Anzahl|x,1,40|x,2,30|x,3,15|y,1,2|y,2,9|y,3,50", "--weight Anzahl", "y"),
        (
            "m,dose,unit,y|a,1.5,g,4.5|b,900.5,mg,5.5|a,1.25,g,4.1|b,800.5,mg,5.1",
            "y --ignore unit",
            "b",
        ),
    ],
)
def test_what_they_leave_open_is_asked(suggest, text, ending, best):
    assert offered(suggest(text), ending) == best


def test_the_verdict_says_what_it_took_as_best(cli, tmp_path):
    (path := tmp_path / "t.csv").write_text(
        "system,latency\nfast,10 ms\nfast,11 ms\nslow,30 ms\nslow,31 ms"
    )
    for flag, verdict in (
        ("--maximize", "'slow', by the highest"),
        ("--minimize", "'fast', by the lowest"),
    ):
        assert f"Best so far: {verdict} mean 'latency' in ms," in cli("suggest", path, flag)[1]


def visits(size):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(itertools.product(range(1, 7), [5, 6, 7, 8]), columns=["day", "variant"])
    frame["visitors"] = np.rint(size * rng.uniform(0.8, 1.2, 24)).astype(int)
    frame["conversions"] = rng.binomial(
        frame.visitors, 0.1 + 0.1 * (frame.variant == 7) / size**0.5
    )
    return frame.assign(family=frame.variant // 7)


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--minimize",
        "--block day",
        "--group family",
        "--smooth",
        "--belief normal_gamma",
        "--belief pooled",
        "--guarantee 0.9 --margin 0.05 --block day",
    ],
)
@pytest.mark.parametrize("as_summaries", [False, True])
def test_counts_give_what_the_single_results_would(suggest, monkeypatch, flags, as_summaries):
    frame = visits(500)
    if as_summaries:
        frame = frame.assign(mean=frame.pop("conversions") / frame.visitors, sd=0.3)
    listed = suggest(frame, *flags.split())
    for module in ("options", "suggest"):
        monkeypatch.setattr(f"rs_gym.cli.{module}.MOST_LISTED", 100)
    counted = suggest(frame, *flags.split())
    assert (counted["best"], counted["stopped_by"]) == (listed["best"], listed["stopped_by"])
    chance = 0.03 if flags == "--smooth" else 0.01  # its 30 draws of the settings are noisy
    for key, slack in (
        ("samples", 0),
        ("plain_mean", 1e-12),
        ("high", 2e-4),
        ("prob_best", chance),
    ):
        ours, theirs = ([row[key] for row in own["ranking"]] for own in (counted, listed))
        assert ours == pytest.approx(theirs, abs=slack)


def test_a_billion_visitors_take_no_more_memory_than_ten(suggest):
    text = "variant,visitors,conversions|A,1000000000,50000000|B,1000000000,50010000"
    suggest(text)  # for the imports
    tracemalloc.start()
    found, peak = suggest(text), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found["prob_best"] == pytest.approx(
        stats.norm.cdf(1e-5 / (2 * 0.05 * 0.95 / 1e9) ** 0.5), abs=0.001
    )
    assert peak < 5e6


def test_an_environment_draws_from_counts():
    table = rs_gym.read_table(frame := visits(10**9))
    sums = frame.groupby("variant").sum()
    env = gym.make(SELECTION, data=table, belief="beta", budget=4000)
    assert task_of(env).problem.source.means == pytest.approx(sums.conversions / sums.visitors)
    env.reset(seed=0)
    for _ in range(3999):
        obs = env.step(0)[0]
    assert rs_gym.view(env, obs).mean[0] == pytest.approx(0.1, abs=4 * 0.3 / 4000**0.5)


@pytest.mark.long
def test_small_whole_numbers_are_seldom_taken_for_summaries():
    rng, troubled = np.random.default_rng(0), 0
    for _ in range(400):
        m, n, top = rng.integers(2, 5), rng.integers(3, 9), rng.choice([2, 6, 11])
        frame = pd.DataFrame(
            {"design": np.repeat(list("ABCD"[:m]), n), "score": rng.integers(top, size=m * n)}
        )
        try:
            assert sum(map(len, rs_gym.read_table(frame).values())) == m * n
        except ValueError:
            troubled += 1
    assert troubled <= 4


def test_rows_that_a_join_repeats_are_one_result(suggest):
    frame = pd.DataFrame(
        {"user": range(30), "variant": [*"AB"] * 15, "score": grid(n=15).ravel() - [0, 1.5] * 15}
    )
    once, often = suggest(frame), suggest(frame.loc[frame.index.repeat(20)])
    assert often["prob_best"] == pytest.approx(once["prob_best"], abs=0.005)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("mean (ms),sd (s)", "{},0.015"),
        ("mean,SD (%)", "{},3"),
        ("score", "{} ± 3%"),
        ("mean ± SE", "{} ± 4.743"),
        ("mean ± 95% CI", "{} ± 10.73"),
        ("mean,sd of mean", "{},4.743"),
    ],
)
def test_a_deviation_in_any_form(suggest, headings, cells):
    flags = ["--maximize", *["--assume", "sd"] * (headings == "score")]
    found = suggest(
        f"design,n,{headings}|A,10,{cells.format(500)}|B,10,{cells.format(505)}", *flags
    )
    expected = suggest("design,n,mean,sd|A,10,500,15|B,10,505,15")
    assert found["prob_best"] == pytest.approx(expected["prob_best"], abs=0.002)


def test_results_that_may_be_something_else_are_asked_about(suggest):
    draws = np.random.default_rng(0).random((60, 2))
    averages = pd.DataFrame(draws.cumsum(axis=0) / np.arange(1, 61)[:, None], columns=["a", "b"])
    assert offered(suggest(averages), "running-means") == "ab"[draws.mean(axis=0).argmax()]
    assert offered(suggest("a,b|2.5,-1|2.6,3.5|2.4,-1", "--minimize"), "@value!=-1") == "a"


def test_a_middling_block_is_not_taken_for_the_mean(suggest):
    effects = np.array([0.652, 0.781, 0.634, 0.606, 0.850, 0.7046, 0.9])
    frame = pd.DataFrame({name: effects - k / 100 for k, name in enumerate("abcd")}).round(4)
    assert suggest(frame, "--block")["ranking"][0]["samples"] == 7
