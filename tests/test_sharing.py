"""Studies under threads, processes, executors, failures and changes of plan."""

import dataclasses
import datetime
import io
import itertools
import json
import pickle
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import rs_gym
from rs_gym import Study, select_best
from tests.helpers import ROOT

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
TELLER = """
import sys, rs_gym
path, me = sys.argv[1], int(sys.argv[2])
for k in range(int(sys.argv[3])):
    study = rs_gym.Study.load(path)
    study.tell(study.ask() if k % 2 else me % 3, 1000.0 * me + k)
    print(1000.0 * me + k, flush=True)
"""
RUNNER = """
import sys, time, rs_gym
def simulate(x, rng):
    print(flush=True)
    time.sleep(float(sys.argv[2]))
    return rng.normal(x)
rs_gym.Study.load(sys.argv[1]).run(simulate)
"""


def noisy(x, rng):
    return rng.normal(x)


def start(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT)


def values(study):
    return [value for _, value in study.result().history]


def test_processes_lose_nothing_though_some_are_killed(tmp_path):
    study = Study(3, path=(path := tmp_path / "study.json"))
    steady, doomed = (
        [start(TELLER, path, me, n) for me in ids] for ids, n in (((1, 2), 40), ((3, 4, 5), 900))
    )
    returned = []
    for k, process in enumerate(doomed):
        returned += [process.stdout.readline() for _ in range(10)]
        time.sleep(0.003 * k)
        process.kill()
    for process in steady + doomed:
        with process:
            returned += process.stdout.readlines()
    assert [process.returncode for process in steady] == [0, 0]
    kept = Counter(values(study))
    assert max(kept.values()) == 1
    assert {float(line) for line in returned} <= kept.keys()
    assert sum(value < 3000 for value in kept) == 80
    Study.load(path).tell(0, 1)
    assert not list(tmp_path.glob("*.partial"))


def test_runs_in_several_processes_share_the_budget_and_never_a_stream(tmp_path):
    study = Study(3, budget=150, path=(path := tmp_path / "study.json"))
    with start(RUNNER, path, 60) as stuck:
        stuck.stdout.readline()
        with start(RUNNER, path, 0.03) as slow, start(RUNNER, path, 0) as quick:
            assert (slow.wait(), quick.wait()) == (0, 0)
        assert (study.result().samples, study.pending) == (149, [0])
        stuck.kill()
    result = study.run(noisy)  # it takes over what the dead one had
    assert (len(set(values(study))), result.stopped_by, study.pending) == (150, "budget", [])


@pytest.mark.parametrize("how", ["memory", "one object", "an object each"])
def test_threads_share_a_study(tmp_path, how):
    path = tmp_path / "study.json"
    shared, serial = Study(3, budget=80, path=None if how == "memory" else path), itertools.count()

    def work(_):
        study = Study.load(path) if how == "an object each" else shared
        while (x := study.ask()) is not None:
            study.tell(x, next(serial))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert (sorted(values(shared)), shared.pending) == (list(range(80)), [])


def test_a_file_that_lost_results_is_not_taken_in_and_a_failed_save_changes_nothing(
    tmp_path, monkeypatch
):
    study = Study(2, path=(path := tmp_path / "study.json"))
    old = path.read_bytes()
    study.tell(0, 5)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", lambda _: open(tmp_path))  # noqa: SIM115
        with pytest.raises(OSError, match=r"directory|denied"):
            study.tell(1, 6)
    assert values(study) == [5]
    path.write_bytes(old)
    with pytest.raises(RuntimeError, match="changed elsewhere"):
        study.tell(1, 7)
    study.save(tmp_path / "rescued.json")
    assert values(Study.load(tmp_path / "rescued.json")) == [5]


def test_workers_keep_going_while_one_is_slow():
    others_done, lock, calls, going = threading.Event(), threading.Lock(), itertools.count(), [0, 0]

    def simulate(x, rng):
        with lock:
            call, going[0] = next(calls), going[0] + 1
            going[1] = max(going)
        if call == 0:
            assert others_done.wait(60)
        time.sleep(0.005)
        with lock:
            going[0] -= 1
        if call == 39:
            others_done.set()
        return rng.normal(x)

    result = select_best(simulate, 4, budget=40, workers=3)
    assert (len({y for _, y in result.history}), going[1], result.best) == (40, 3, 3)


def test_any_executor_gives_each_run_its_usual_stream():
    from distributed import Client, LocalCluster

    usual = set(select_best(noisy, 3, 36, agent="equal").history)
    with (
        ProcessPoolExecutor(2, get_context("spawn")) as processes,
        ThreadPoolExecutor(3) as threads,
        LocalCluster(n_workers=1, processes=False, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        for how in (
            {"workers": processes},
            {"executor": threads, "workers": 2},
            {"workers": client},
            {"executor": client.get_executor()},
        ):
            assert len(set(select_best(noisy, 3, 12, **how).history) & usual) == 12
        with pytest.raises(Exception, match=r"pickle|lambda") as caught:
            select_best(lambda x, rng: x, 3, workers=processes, on_error="skip")
        assert caught.value.study.pending == []


def flaky(x, rng):
    if x == "broken" or rng.random() < 0.1:
        raise OSError("no licence")
    return rng.normal(len(x))


@pytest.mark.parametrize("options", [{}, {"workers": 3}, {"paired": True}])
def test_failures_can_be_skipped(options):
    result = select_best(flaky, ["a", "broken", "ccc"], 60, on_error="skip", **options)
    assert (result.best, result.samples, len(result.rows)) == ("ccc", 60, 2)
    assert 10 <= Counter(name for name, _ in result.failures)["broken"] <= 12
    assert "no licence" in result.warnings[-2]
    assert "'broken'" in result.warnings[-1]
    with pytest.raises(rs_gym.SimulationError, match="No alternative is left"):
        select_best(lambda x, rng: np.nan, 2, on_error="skip", **options)


@pytest.mark.parametrize("workers", [1, 3])
def test_running_again_gets_past_a_failure_that_repeats(workers):
    study, errors = Study(["a", "bb"], budget=60), 0
    while not study.done:
        try:
            study.run(flaky, workers=workers)
        except rs_gym.SimulationError:
            errors += 1
        assert (errors < 60, study.pending) == (True, [])
    assert errors > 0


@pytest.mark.parametrize("stop_at", [5, 83, 333])
def test_an_interrupted_run_resumes_as_if_it_had_not_been(tmp_path, stop_at):
    calls, path = itertools.count(), tmp_path / "study.json"

    def simulate(x, rng):
        if next(calls) == stop_at:
            raise KeyboardInterrupt
        return rng.normal(x / 9)

    with pytest.raises(KeyboardInterrupt):
        select_best(simulate, 5, 400, path=path)
    assert Study.load(path).result().samples == stop_at
    assert Study.load(path).run(simulate).history == select_best(simulate, 5, 400).history


def test_progress_is_shown_on_a_terminal_alone(monkeypatch):
    for terminal in (True, False):
        screen = type("Screen", (io.StringIO,), {"isatty": lambda _, t=terminal: t})()
        monkeypatch.setattr(sys, "stderr", screen)
        select_best(lambda x, rng: time.sleep(0.1) or rng.normal(), 2, budget=8)
        assert ("/8" in screen.getvalue()) == terminal


def test_an_alternative_that_is_always_cancelled_lets_the_others_go_on():
    study, asked, rng = Study(["stuck", "a", "b"]), Counter(), np.random.default_rng(0)
    for _ in range(40):
        asked[name := study.ask()] += 1
        study.cancel(name) if name == "stuck" else study.tell(name, rng.normal())
    assert 3 <= asked["stuck"] <= 8


def test_adding_dropping_and_extending(tmp_path):
    study = Study([0, 1, 9], budget=20, cost={9: 1e-9, 0: 1e-9, 1: 1e-9}, path=tmp_path / "s.json")
    other = Study.load(tmp_path / "s.json")
    study.extend(cost=[0, 0, 0])
    assert study.run(noisy).best == 9
    study.drop(9)
    for call, message in (
        (lambda: study.add(5), "give the new one's"),
        (lambda: study.add(1, cost=0), "given twice"),
        (lambda: study.add(5, cost=-1), "must not be negative"),
        (lambda: study.extend(budget=10), "budget=30"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    study.add(5, cost=0)
    study.extend(budget=40)
    assert (other.alternatives, other.done, other.ask(2)) == ([0, 1, 5], False, [5, 5])
    result = other.run(noisy)
    assert (result.best, result.samples, 9 in dict(result.history[20:])) == (5, 40, False)
    study.add(9)
    assert other.result().best == 9
    for x in (0, 1, 9):
        study.drop(x)
    assert (study.result().best, study.result().prob_best) == (5, pytest.approx(1))
    with pytest.raises(ValueError, match="last alternative"):
        study.drop(5)


def test_a_new_alternative_takes_its_row_of_a_prior():
    study = Study(2, noise_var=1, prior_mean=0, prior_cov=np.eye(2))
    study.tell(0, 4)
    study.add(2, prior_cov=[0.5, 0, 1])
    assert [row["mean"] for row in study.result().rows] == pytest.approx([2, 1, 0])


def test_what_is_labelled_is_taken_by_label():
    prior = {"noise_var": 1, "prior_mean": pd.Series({"new": 10, "old": 0})}
    cov = pd.DataFrame([[4, 0], [0, 1]], ["new", "old"], ["new", "old"])
    for spread in ({"prior_var": {"new": 4, "old": 1}}, {"prior_cov": cov}):
        top = Study(["old", "new"], **prior, **spread).result().rows[0]
        assert (top["alternative"], top["high"]) == ("new", pytest.approx(10 + 2 * 1.959964))
    unlabelled = Study(["old", "new"], noise_var=1, prior_var=1, prior_mean=pd.Series([3, 0]))
    assert unlabelled.result().best == "old"
    with pytest.raises(ValueError, match="it has 'new'"):
        Study(["old", "newer"], **prior, prior_var=1)


def test_what_may_be_told():
    study = Study([0, 1])
    study.tell(0, True)
    study.tell(1, np.ma.masked_less([3, -999, 4], 0))
    study.tell(1.0, pd.DataFrame({"score": [5]}))
    for call, message in (
        (lambda: study.tell(0, pd.DataFrame({"seed": [1], "score": [2]})), "not a table"),
        (lambda: study.tell(0, pd.Series({"seed": 1, "score": 2})), "a table's row"),
        (lambda: study.tell(0, np.ma.masked), "is masked"),
        (lambda: study.tell("0", 1), "did you mean 0, of type int and not str"),
        (lambda: Study(np.arange(0, 0.5, 0.1)).tell(0.3, 1), r"did you mean 0\.30000000000000004"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert values(pickle.loads(pickle.dumps(study))) == [1, 3, 4, 5]
    assert select_best(lambda x, rng: rng.normal([9 * x]), 2, 6).best == 1


@dataclasses.dataclass(frozen=True)
class Config:
    layers: list


def test_alternatives_of_any_kind(tmp_path):
    frame = pd.DataFrame({"lr": [0.1, 0.2, np.nan], "depth": [1, 2, 3]})
    assert select_best(lambda row, rng: row["depth"], frame, 6).best == {"lr": None, "depth": 3}
    Study(frame).tell(frame.iloc[2], 1.0)
    configs = [Config([1]), Config([1, 2])]
    assert select_best(lambda config, rng: len(config.layers), configs, 4).best is configs[1]
    names = [{"lr": np.float64(0.01)}, {"k": 1}, {"k": 1.0}, (np.int64(1), np.array([2]))]
    study = Study(names, path=tmp_path / "s.json")
    for k, name in enumerate(names):
        study.tell(name, [k, k + 0.1])
    loaded = Study.load(tmp_path / "s.json")
    assert [row["plain_mean"] for row in loaded.result().rows] == pytest.approx(
        [3.05, 2.05, 1.05, 0.05]
    )
    assert json.loads((tmp_path / "s.json").read_text())["format_version"] == 3


def test_dates_are_blocks_that_can_be_saved(tmp_path):
    days = [datetime.date(2024, 1, 1), pd.Timestamp("2024-01-02")]
    Study(2, path=tmp_path / "s.json").tell(0, [1, 11.5], block=days)
    (study := Study.load(tmp_path / "s.json")).tell(1, [2, 12], block=days)
    assert not any("No shared blocks" in text for text in study.result().warnings)
    study.drop(1)
    assert study.result().rows[0]["mean"] == 6.25
