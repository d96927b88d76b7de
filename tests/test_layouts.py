"""Which columns are the alternatives and which the results, however a table is laid out."""

import itertools
import json
import shlex

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import rs_gym
from rs_gym.envs.task import task_of
from tests.helpers import SELECTION

TREES = {"Alder": [4.1, 4.3, 4.0], "Birch": [5.0, 5.2, 5.4]}
AB = {"a": [0.8, 0.82], "b": [0.9, 0.91]}


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "my results.csv").write_text(text.replace("|", "\n") + "\n")
        return path

    return write


def as_lists(table):
    return {name: pytest.approx(list(values)) for name, values in table.items()}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("price,revenue|5,50|6,54|5,55|6,54", {"5": [50, 55], "6": [54, 54]}),
        ("site,gen,yield|S1,1,2|S1,2,3|S2,1,1|S2,2,2.5", {"1": [2, 1], "2": [3, 2.5]}),
        ("model,seed,accuracy|a,0,80%|a,1,82 %|b,0,90%|b,1,91%", AB),
        ("model,seed,acc|a,0,0.8|a,1,0.82|b,0,0.9|b,1,0.91", AB),
        ("Sorte,Wdh,Ertrag|a,1,0.8|a,2,0.82|b,1,0.9|b,2,0.91", AB),
        ("run id,model,family,score|x1,a,f,0.8|x2,a,f,0.82|x3,b,g,0.9|x4,b,g,0.91", AB),
        ("variant_id,user_id,score|1,17,2|2,99,3|1,54,4", {"1": [2, 4], "2": [3]}),
        ("prompt,passed|p,True|p,FALSE|q,false|q,NA", {"p": [1, 0], "q": [0]}),
        ("old,new|yes,No|no,YES", {"old": [1, 0], "new": [0, 1]}),
        ("sprayed,yield|yes,4|no,3|yes,5", {"yes": [4, 5], "no": [3]}),
        ("gen,yield|NA,4|NA,NA|b,NaN|b,#N/A|b,2", {"NA": [4], "b": [2]}),
        ("variant,visitors,conversions|A,3,1|B,2,2|A,1,0", {"A": [1, 0, 0, 0], "B": [1, 1]}),
        ("arm,successes,failures|A,1,2|B,2,0", {"A": [1, 0, 0], "B": [1, 1]}),
        ("page,visits,click rate|A,4,25%|B,2,50%", {"A": [1, 0, 0, 0], "B": [1, 0]}),
        ("name,run1,run2,mean|a,0.8,0.82,0.81|b,0.9,0.91,0.905", AB),
        ("model,0,1|a,0.8,0.82|b,0.9,0.91", AB),
        ("a,b,remarks|0.8,0.9,|0.82,0.91,windy", AB),
        ("a,b,Bemerkung|0.8,0.9,|0.82,0.91,windy day", AB),
        ("when,a,b|2024-01-01,0.8,0.9|2024-01-02,0.82,0.91", AB),
        ("a,b|kg,kg|0.8,0.9|0.82,0.91", AB),
        ("a,b,Total|0.8,0.9,1.7|0.82,0.91,1.73", AB),
        ("score_a,score_b|1.5,2|2,1", {"score_a": [1.5, 2], "score_b": [2, 1]}),
        ("year,month,a,b|2020,12,0.8,0.9|2021,1,0.82,0.91", AB),
        ("control,treatment|5,7|6,7|4,9", {"control": [5, 6, 4], "treatment": [7, 7, 9]}),
        ("variety,bugs per plot|a,7|b,2|a,4", {"a": [7, 4], "b": [2]}),
        (
            "C,kernel,score|1,rbf,0.8|10,rbf,0.9|1,linear,0.7",
            {"C=1, kernel=rbf": [0.8], "C=10, kernel=rbf": [0.9], "C=1, kernel=linear": [0.7]},
        ),
        ("site,yield|S1,2|S2,3|S1,4", {"S1": [2, 4], "S2": [3]}),
        (
            "lr,batch_size,seed,accuracy|0.1,8,0,0.5|0.1,16,0,0.6|0.2,8,0,0.7|0.1,8,1,0.55",
            {
                "lr=0.1, batch_size=8": [0.5, 0.55],
                "lr=0.1, batch_size=16": [0.6],
                "lr=0.2, batch_size=8": [0.7],
            },
        ),
        (
            "number,value,duration,params_x,params_kind,state|0,1.5,0 days 00:00:01,1,u,COMPLETE"
            "|1,,0 days 00:00:02,2,v,FAIL|2,2.5,0 days 00:00:03,1,u,COMPLETE",
            {"params_x=1, params_kind=u": [1.5, 2.5], "params_x=2, params_kind=v": []},
        ),
        (
            "mean_fit_time,param_C,split0_test_score,split1_test_score,mean_test_score,"
            "std_test_score,split0_train_score,split1_train_score"
            "|0.1,a,0.8,0.82,0.81,0.01,1,1|0.2,b,0.9,0.91,0.905,0.005,1,1",
            AB,
        ),
    ],
)
def test_a_layout_is_found_from_headings_and_cells(file, text, expected):
    assert as_lists(rs_gym.read_table(file(text))) == expected


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("year", [2021, 2022, 2023]),
        ("Jahr", [2021, 2022, 2023]),
        ("rep", [1, 2, 3]),
        ("Trial No.", [3, 1, 2]),
        ("random_seed", [42, 1337, 7]),
        ("globalStep", [100, 200, 400]),
        ("user ID", [10432, 99, 5121]),
        ("timestamp", [1700000000, 1700000050, 1700000321]),
        ("question", ["q1", "q2", "q3"]),
    ],
)
def test_bookkeeping_is_never_a_result_or_an_alternative(file, heading, cells):
    wide = pd.DataFrame(TREES | {heading: cells})
    long = wide.melt(heading, var_name="Baum", value_name="Höhe")
    for frame in (wide, long):
        for order in itertools.permutations(frame.columns):
            if not (heading == "Jahr" and frame is long):  # it might be the result, so it is asked
                for source in (frame[list(order)], file(frame[list(order)].to_csv(index=False))):
                    table = rs_gym.read_table(source)
                    assert (as_lists(table), table.reading["left_out"]) == (TREES, [heading])


@pytest.mark.parametrize(
    ("text", "bests"),
    [
        ("dose,growth|1,0.3|2,0.5|1,0.2|2,0.9", {"2", "dose"}),
        ("x,y|5,50|6,54|7,49|5,55|6,54|7,49", {"6", "y"}),
        ("Alder,Birch,Wdh|0.4,0.5,1|0.43,0.52,2|0.4,0.54,3", {"Birch", "Wdh"}),
        ("Ort,Sorte,Ertrag|N,a,1|N,b,2|S,a,3|S,b,5", {"S", "b", "Ort=S, Sorte=b"}),
        ("model,accuracy,loss|a,0.9,0.1|a,0.8,0.2|b,0.7,0.5|b,0.6,0.4", {"a", "b"}),
        ("model,lr,score|a,0.1,1|a,0.2,4|b,0.1,3|b,0.2,3", {"b", "model=a, lr=0.2"}),
        ("Seite,Besucher,Käufe|A,5000,500|B,2000,300", {"A", "B", "Besucher"}),
    ],
)
def test_where_readings_remain_each_has_its_command(cli, file, text, bests):
    status, out, error = cli("suggest", file(text), "--json", "--maximize")
    assert (status, out, "ambiguous" in error) == (2, "", True)
    commands = [shlex.split(line)[1:] for line in error.splitlines()[1:]]
    found = [json.loads(cli(*command)[1]) for command in commands]
    assert {one["best"] for one in found} == bests
    assert len({json.dumps(one["reading"]) for one in found}) == len(commands)


def test_flags_overrule_the_headings(file):
    path = file("day,night|7,3|2,9|4,4")
    with pytest.raises(ValueError, match="--wide"):
        rs_gym.read_table(path)
    assert list(rs_gym.read_table(path, wide=True)) == ["day", "night"]
    assert list(rs_gym.read_table(path, "night", "day")) == ["3", "9", "4"]


def test_a_refusal_lists_every_column(file):
    names = [f"{letter}{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
    rows = [f"{label}," + ",".join([f"{k}.5"] * 26) for k, label in enumerate("uvw")]
    with pytest.raises(ValueError, match=r"(?s)'aa'.*'zz'.*--value COLUMN"):
        rs_gym.read_table(file("|".join(["Tag," + ",".join(names), *rows])))


def test_counts_are_not_taken_for_results(cli, file):
    path = file("variant,visitors,conversions|A,5000,500|B,2000,300")
    for flags in ([], ["--value", "conversions"], ["--trials", "visitors"]):
        found = json.loads(cli("suggest", path, *flags, "--json")[1])
        assert (found["best"], found["reading"]["trials"]) == ("B", ["visitors"])
        assert found["ranking"][0]["mean"] == pytest.approx(301 / 2002)
    assert "trials from 'visitors'" in cli("suggest", path)[1]


@pytest.mark.parametrize("spread", ["std", "sem", "var"])
def test_summaries_give_the_posterior_of_the_raw_results(cli, tmp_path, spread):
    rng = np.random.default_rng(0)
    raw = pd.DataFrame({"design": list("aaaaabbbccccdddddde" + "e"), "y": rng.normal(size=20)})
    raw.to_csv(tmp_path / "raw.csv", index=False)
    summary = raw.groupby("design").agg(["count", "mean", spread])
    summary.to_csv(tmp_path / "summary.csv")
    summary.to_excel(tmp_path / "summary.xlsx")
    expected, *found = (
        pd.DataFrame(json.loads(cli("suggest", tmp_path / name, "--json")[1])["ranking"])
        for name in ("raw.csv", "summary.csv", "summary.xlsx")
    )
    for ranking in found:
        pd.testing.assert_frame_equal(ranking, expected)


def test_headers_and_labels_that_pandas_merges(tmp_path):
    rng = np.random.default_rng(0)
    keys = list(itertools.product(["sgd", "adam"], [0.1, 0.2], [0, 1, 2]))
    long = pd.DataFrame(keys, columns=["optimizer", "lr", "seed"]).assign(score=rng.random(12))
    expected = np.sort(long.score.to_numpy().reshape(4, 3), axis=0)
    for frame in (
        long.set_index(["optimizer", "lr", "seed"]),
        long.pivot(index="seed", columns=["optimizer", "lr"], values="score"),
        long.pivot(index=["optimizer", "lr"], columns="seed", values=["score"]),
    ):
        frame.to_excel(tmp_path / "t.xlsx")
        frame.to_csv(tmp_path / "t.csv")
        for source in (frame, tmp_path / "t.xlsx", tmp_path / "t.csv"):
            table = rs_gym.read_table(source)
            assert np.sort(list(table.values()), axis=0) == pytest.approx(expected), source
            assert all(("sgd" in name or "adam" in name) and "0." in name for name in table)


def test_an_environment_takes_a_dataframe_as_a_file_is_read():
    def means(frame):
        return task_of(gym.make(SELECTION, data=frame)).problem.source.means.tolist()

    wide, expected = pd.DataFrame(TREES), pytest.approx([12.4 / 3, 5.2])
    assert means(wide) == means(wide.melt(var_name="variety", value_name="yield")) == expected
    with pytest.warns(UserWarning, match="left out: 'year'"):
        assert means(wide.assign(year=[2021, 2022, 2023])) == expected
    with pytest.warns(UserWarning, match="other layouts fit"):
        assert means(pd.DataFrame({"a": [1, 2, 3, 4], "b": [2, 0.5, 0, 0]})) == [2.5, 0.625]


def test_blocks_and_groups(cli, file):
    rng = np.random.default_rng(0)
    keys = itertools.product("abcdef", ["north", "south", "west"], [1, 2])
    long = pd.DataFrame(keys, columns=["gen", "Ort", "rep"])
    long["family"] = np.where(long.gen < "d", "F", "G")
    long["yield"] = 10 * long.Ort.map(len) + (long.gen == "b") + 0.1 * rng.normal(size=36)
    path = file(long[1:].to_csv(index=False))
    assert "--block Ort" in cli("suggest", path)[2]
    for flags in (["Ort", "rep"], ["Ort,rep"], ["Ort", "--block", "rep"]):
        found = json.loads(cli("suggest", path, "--block", *flags, "--json")[1])
        assert (found["best"], found["prob_best"] > 0.99) == ("b", True)
    table = rs_gym.read_table(path, block="Ort", group="family")
    assert (table.blocks["a"][:2], table.groups["f"]) == (["north", "south"], ("G",))
    assert (
        "with blocks and groups" in cli("suggest", path, "--block", "Ort", "--group", "family")[1]
    )
    assert "use --block" in cli("suggest", path, "--group", "Ort")[2]
    assert "--block Ort" in cli("suggest", path, "--block")[2]

    path = file("site,a,b,c|x,1,1.2,0|y,11,11.1,10.1|z,21,,20|w,35,35.3,33.9")
    assert "add --block" in cli("suggest", path)[2]
    assert "Measure next: 'b' in 'z'" in cli("suggest", path, "--block", "--agent", "equal")[1]
    unblocked = file(pd.DataFrame(rng.normal(size=(30, 4)), columns=list("abcd")).to_csv())
    assert "--block" not in cli("suggest", unblocked)[2]


def test_compare_names_the_better_belief(cli, file):
    for text, setting in (("a,b|0,1|1,1", "belief=beta"), ("a,b,c,d|1,2,5,4|2,2,1,0", "pooled")):
        arguments = [
            "compare",
            "--data",
            file(text),
            "--agents",
            "equal",
            "--episodes",
            2,
            "--json",
        ]
        _, out, error = cli(*arguments)
        assert (setting in error, json.loads(out)["reading"]["layout"]) == (True, "wide")
        assert "--set" not in cli(*arguments, "--set", "belief=normal_gamma")[2]
