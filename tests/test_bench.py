import csv
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
import pytest

import baselines
import rs_gym
from examples.optimist import Optimist
from rs_gym.evaluation.report.leaderboard import leaderboard
from rs_gym.experiments import Report, bench
from rs_gym.experiments.suite import suite_problems
from tests.helpers import BANDIT, SAMPLES, SELECTION, STOPPING

SMALL = {"n_alternatives": 3, "budget": 6}
PROBLEMS = [
    {"name": "<b>bold</b>", "env": SELECTION, "settings": SMALL, "episodes": 200},
    {"name": "=1+1", "env": BANDIT, "settings": SMALL, "episodes": 200},
    {"name": "_$x^$ 値", "env": STOPPING, "settings": SMALL | {"cost": 0.02}, "episodes": 200},
]
AGENTS = """
import os, time
import numpy as np, rs_gym

def dice(obs):
    return np.random.randint(3, size=len(obs))

def simulate(i, rng):
    return rng.normal(i)

def broken(obs):
    raise ZeroDivisionError("<i>oops</i>")

class Slow:
    def __init__(self, env):
        with open("started", "a") as file:
            print(os.getpid(), file=file)
        time.sleep(float(os.environ.get("PAUSE", 0)))

    def predict(self, obs):
        return dice(obs)

def slow(env):
    return rs_gym.batched(Slow(env))
"""
CHUNKED = ["compare", "--set", "n_alternatives=3", "budget=2", "--episodes", "300000"]
CHUNKED += ["--agents", "my_agents:slow,ttts,ie:tuned", "--tune-episodes", "500"]
RS_GYM = [sys.executable, "-m", "rs_gym.cli"]
DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    (folder / "my_agents.py").write_text(AGENTS)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        yield folder


@pytest.fixture(scope="module")
def report(home):
    return bench(
        "report", suite="none", problems=PROBLEMS, agents=["my_agents:dice", "my_agents:broken"]
    )


@pytest.fixture(scope="module")
def local(home):
    subprocess.run([*RS_GYM, *CHUNKED, "--out", "local"], check=True, capture_output=True)
    return losses("local")


def losses(folder, env_id=SELECTION):
    return np.array([metrics["loss"] for metrics in Report.load(folder).results(env_id).values()])


def wait_for(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    raise TimeoutError


def test_the_leaders_and_a_users_rule_are_tuned_on_as_many_episodes_as_they_play(tmp_path):
    settings = {"n_alternatives": 15, "budget": 15, "discount": 1}
    problems = [{"name": "arms", "env": BANDIT, "settings": settings, "episodes": 800}]
    mine = "examples.optimist:Optimist"
    report = bench(tmp_path, suite="none", problems=problems, agents={"mine": f"{mine}:tuned"})
    tuned = {row["agent"]: row["tuned"] for row in report.rows}
    env = gym.make(BANDIT, **settings)

    def found(name, episodes):
        return ", ".join(f"{k}={v}" for k, v in rs_gym.tune(name, env, episodes=episodes).items())

    assert tuned["ie"] == found("ie", 800) != found("ie", 100)
    assert tuned["mine"] == found(Optimist, 800) != found(Optimist, 100)
    assert tuned["boltzmann"] == found("boltzmann", 100) != found("boltzmann", 800)


def test_the_report_holds_what_evaluate_gives(report):
    row = next(r for r in report.rows if (r["problem"], r["agent"]) == ("=1+1", "ie"))
    env = gym.make(BANDIT, **SMALL)
    tuned = rs_gym.tune("ie", env, episodes=100, seed=1)
    expected = rs_gym.evaluate(env, baselines.IE(env, **tuned), 200, seed=1)["agent"]["loss"]
    assert np.array_equal(report.results("=1+1")["ie"]["loss"], expected)
    assert row["loss"] == expected.mean()
    assert report.problems[1]["traces"]["ie"]["curves"]["regret"][1][-1] == pytest.approx(
        row["loss"]
    )
    frame = report.to_dataframe()
    ours = frame[frame.agent.isin(report.about["baselines"])]
    assert (ours.groupby("problem").relative.min() == 0).all()
    assert "learned" not in set(frame.reference)
    equal = report.problems[0]["traces"]["equal"]
    assert equal["share_by_rank"] == pytest.approx([1 / 3] * 3 + [0, 0])
    assert equal["curves"]["entropy"][1][0] == pytest.approx(np.log(3))


def test_the_page_is_self_contained_and_names_stay_text(report):
    page = (report.folder / "index.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;bold" in page
    assert "<b>" not in page
    assert "<i>" not in page
    assert "http" not in page.split("<body>")[0]
    figures = list((report.folder / "figures").glob("*.png"))
    assert page.count('src="data:image/png') == page.count("src=") == len(figures) == 8
    with (report.folder / "results.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {row["problem"] for row in rows} == {"<b>bold</b>", "'=1+1", "_$x^$ 値"}
    assert json.loads(rows[0]["settings"])["budget"] == 6
    assert json.loads(rows[0]["versions"])["rs-gym"] == rs_gym.__version__


def test_one_agents_failure_loses_no_others(report, cli):
    assert {(f["agent"], f["error"]) for f in report.failures} == {
        ("my_agents:broken", "ZeroDivisionError: <i>oops</i> in episode 0, after 0 steps")
    }
    assert "my_agents:broken failed on <b>bold</b>, =1+1 and" in str(report)
    assert sum(row["agent"] == "my_agents:dice" for row in report.rows) == 3
    status, out, error = cli(
        "compare", "--agents", "kg,my_agents:broken", "--episodes", 9, "--out", "c"
    )
    assert (status, "kg" in out, "broken failed" in error) == (1, True, True)


def test_a_folder_from_other_settings_is_refused_untouched(report, home):
    before = (report.folder / "report.json").read_bytes()
    with pytest.raises(ValueError, match=r"other settings \(agents\)"):
        bench("report", suite="none", problems=PROBLEMS)
    assert (report.folder / "report.json").read_bytes() == before
    (home / "site").mkdir()
    (home / "site" / "index.html").write_text("mine")
    with pytest.raises(ValueError, match=r"already holds index\.html"):
        bench("site")


def test_the_leaderboard_is_a_geometric_mean_with_errors_added_in_squares():
    def row(problem, agent, relative, half):
        found = {"relative": relative, "relative_half_width": half, "verdict": ""}
        return {"env": "e", "problem": problem, "agent": agent} | found

    both, one = leaderboard(
        [row("p", "a", 1, 0.6), row("q", "a", -0.5, 0.2), row("p", "b", -0.9, 0)]
    )
    assert (both["relative"], both["high"]) == pytest.approx((0, np.exp(0.25) - 1))
    assert (both["verdict"], one["agent"], one["problems"]) == ("not significant", "b", 1)


def test_the_suites_problems_are_valid_and_one_runs_from_the_command_line(cli, tmp_path):
    assert len({problem.task().id for problem in suite_problems("standard-v1")}) == 4
    own = tmp_path / "own.json"
    own.write_text(json.dumps(PROBLEMS[1]), encoding="utf-16")
    status, out, _ = cli(
        "bench", "--only", "short-bandit,=1+1", "--problems", own, "--out", tmp_path, "--json"
    )
    board = json.loads(out)["leaderboard"]
    assert (status, board[0]["of_problems"], board[-1]["verdict"]) == (0, 2, "significantly worse")


def test_a_killed_run_resumes_to_the_same_numbers(home, local):
    command = [*RS_GYM, *CHUNKED, "--out", "killed"]
    with subprocess.Popen(
        command, env=os.environ | {"PAUSE": "0.3"}, stderr=subprocess.DEVNULL
    ) as run:
        wait_for(lambda: len(list(home.glob("killed/chunks/*.npz"))) > 3)
        run.kill()
    kept = {path: path.stat().st_mtime_ns for path in home.glob("killed/chunks/*.npz")}
    assert not (home / "killed" / "report.json").exists()
    damaged = next(path for path in kept if "play_batches" in path.name)
    damaged.write_bytes(b"damaged")
    subprocess.run(command, check=True, capture_output=True)
    assert np.array_equal(losses("killed"), local)
    again = [path for path, when in kept.items() if path.stat().st_mtime_ns != when]
    assert again == [damaged]


@pytest.fixture
def cluster(home, tmp_path):
    """A scheduler's address, and a function that starts a process which ends with the test."""
    processes, file = [], tmp_path / "scheduler.json"

    def start(*command, **options):
        quiet = {"stderr": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
        processes.append(subprocess.Popen(command, **quiet | options))
        return processes[-1]

    # In a folder of its own, from which it cannot import the user's modules.
    start(*DASK, "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", file, cwd=tmp_path)
    try:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        yield json.loads(file.read_text())["address"], start
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.long
def test_a_cluster_gives_the_local_results_though_its_workers_are_killed(home, local, cluster):
    (address, start), started, log = cluster, home / "started", home / "log"
    worker = [*DASK, "worker", address, *LOOPBACK, "--nthreads", "1", "--no-nanny"]
    started.write_text("")
    victim = start(*worker, env=os.environ | {"PAUSE": "0.7"})
    with log.open("w") as errors:
        run = start(*RS_GYM, *CHUNKED, "--out", "cluster", "--scheduler", address, stderr=errors)
    wait_for(lambda: started.read_text().split().count(str(victim.pid)) > 2)
    said = log.read_text().count("has no workers")
    victim.send_signal(signal.SIGKILL)
    wait_for(lambda: log.read_text().count("has no workers") > said)
    survivor = start(*worker)
    assert run.wait(120) == 0
    assert str(survivor.pid) in started.read_text().split()
    assert np.array_equal(losses("cluster"), local)


def test_a_cluster_runs_what_only_its_workers_can_import_and_what_is_registered(
    home, cluster, tmp_path, monkeypatch
):
    from distributed import Client

    class Leader(baselines.IndexAgent):
        def index(self, belief):
            return belief.mean

    address, start = cluster
    start(*DASK, "worker", address, *LOOPBACK, "--nthreads", "1", "--no-nanny")
    flags = ["--simulator", "my_agents:simulate", "--set", "truth=[0,1,2]", "budget=12"]
    flags += ["--agents", "kg,my_agents:dice", "--episodes", "20", "--scheduler", address]
    assert start(*RS_GYM, "compare", *flags, "--out", "far", cwd=tmp_path).wait(120) == 0
    assert losses(tmp_path / "far").shape == (2, 20)
    shutil.copy(SAMPLES / "b5fbb81" / "docs" / "CONTRIBUTING.py", home / "mine.py")
    flags = ["--import", "mine", "PaidSelection-v0", "--set", "belief=rate", "budget=12"]
    flags += ["--agents", "kg,equal", "--episodes", "20", "--out"]
    assert start(*RS_GYM, "compare", *flags, tmp_path / "here").wait(120) == 0
    assert (
        start(*RS_GYM, "compare", *flags, tmp_path / "there", "--scheduler", address).wait(120) == 0
    )
    here, there = (losses(tmp_path / name, "PaidSelection-v0") for name in ("here", "there"))
    assert np.array_equal(here, there)
    monkeypatch.setitem(baselines.registry.USERS, "leader", Leader)
    with Client(address, set_as_default=False) as client:
        report = bench(
            tmp_path / "own",
            suite="none",
            problems=PROBLEMS[1:2],
            agents=["leader", "greedy:warmup=0"],
            client=client,
        )
    results = report.results("=1+1")
    assert np.array_equal(results["leader"]["loss"], results["greedy:warmup=0"]["loss"])


def test_an_unreachable_scheduler_is_one_line(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        command = [*RS_GYM, "bench", "--scheduler", address, "--out", tmp_path / "out"]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)
    assert f"cannot reach a Dask scheduler at {address}" in run.stderr
    assert not (tmp_path / "out").exists()
