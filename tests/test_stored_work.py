"""Stored work is used again only for the same problem, code and weights, and none is lost."""

import json
import shutil
import sys
import time
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import rs_gym
from rs_gym.envs.checksum import file_checksum, problem_checksum
from rs_gym.envs.registry import make_task
from rs_gym.evaluation import trials as chunks
from rs_gym.evaluation.report.comparison import Report
from rs_gym.experiments import jobs, provenance, runs, store, trials
from tests.helpers import PATH, SAMPLES, SELECTION, STOPPING

SLOW = """
import os, pathlib, numpy as np, rs_gym

def count():
    with open("calls", "a") as file:
        file.write("x")
    return os.path.getsize("calls")

def decide(obs):
    calls, (ending, when) = count(), os.environ.get("END", "none 0").split()
    if calls == int(when) and ending == "interrupt":
        raise KeyboardInterrupt
    if calls == int(when):
        return 99
    return int((obs[:10] + float(pathlib.Path("z").read_text()) * obs[10:20]).argmax())

single = rs_gym.one_at_a_time(decide)
rows = lambda batch: [decide(obs) for obs in batch]

@rs_gym.one_at_a_time
def random(obs):  # like a language model, whose prompt is a file
    return decide(obs) if os.urandom(1)[0] % 4 else os.urandom(1)[0] % 10

@rs_gym.batched
def declared(batch):
    return (batch[:, :10] + float(pathlib.Path("z").read_text()) * batch[:, 10:20]).argmax(1)

class Learner:
    def __init__(self, env):
        self.steps, self.pace = 0, int(os.environ.get("PACE", 70))

    def predict(self, obs):
        self.steps += 1
        return np.array([(decide(obs[0]) + self.steps // self.pace) % 10])
"""


class Column:
    """Numbers that only NumPy's protocol gives, as in polars and pyarrow."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return np.array(self.values, dtype)

    def __len__(self):
        return len(self.values)


@pytest.fixture(autouse=True)
def no_page(monkeypatch):
    monkeypatch.setattr(Report, "_sections", lambda *_: [])


@pytest.fixture
def slow(tmp_path, monkeypatch, cli):
    """Run 1,000 decisions into a folder; give the status, the calls made, and what was printed."""
    (tmp_path / "slow.py").write_text(SLOW)
    (tmp_path / "z").write_text("2")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(agent, end="none 0", out=("--out", "out")):
        monkeypatch.setenv("END", end)
        (tmp_path / "calls").write_text("")
        flags = ["--agents", f"slow:{agent}", "--episodes", 20, "--json", *out]
        status, printed, errors = cli("compare", *flags)
        return status, (tmp_path / "calls").stat().st_size, json.loads(printed or "{}") or errors

    yield run
    sys.modules.pop("slow", None)


def checksum(env_id=SELECTION, **settings):
    return problem_checksum(make_task(env_id, **settings))


@pytest.mark.filterwarnings("ignore:the DataFrame was read")
def test_tables_that_differ_in_their_index_alone_are_other_problems():
    frame = pd.DataFrame({"variety": list("aabb"), "site": list("xyxy"), "y": [1.0, 2, 4, 8]})
    tasks = [make_task(SELECTION, data=frame.set_index(by)[["y"]]) for by in ("variety", "site")]
    assert len({trials.NamedTrial("", task, "kg", 1, 0).key for task in tasks}) == 2
    assert problem_checksum(tasks[0]) == checksum(data=[[1, 2], [4, 8]])
    assert checksum(data=[[1, 2], [4, 8]]) != checksum(data=[[1], [2, 4, 8]])


@pytest.mark.parametrize(
    "write",
    [Column, pd.Series, lambda v: [Decimal(x) for x in v], lambda v: [Fraction(x) for x in v]],
)
def test_a_checksum_is_of_the_numbers_however_they_are_written(write):
    def every(write, x):
        numbers = write([0.5, x])
        return [
            checksum(data={"a": numbers, "b": write([1.0, 2.0])}),
            checksum(prior_mean=numbers),
            checksum(prior_var={"choice": numbers}),
            checksum(STOPPING, cost=numbers),
            checksum(features=[numbers, write([1.0, 0.0])]),
            checksum(features=np.eye(2), prior_var=numbers),
        ]

    assert every(write, 0.25) == every(list, 0.25)
    assert len({*every(write, 0.25), *every(write, 0.75)}) == 12


def test_graphs_and_cost_functions_are_told_apart_by_what_they_do():
    a, b, c = object(), object(), object()
    graphs = [[(a, b), (b, c), (a, c)], [(a, b), (b, c), (b, c)]]
    found = [checksum(PATH, edges=edges) for edges in graphs]
    found += [checksum(STOPPING, cost=lambda n, k=k: k * n * n) for k in (0.1, 0.2)]
    assert len(set(found)) == 4


def test_a_problems_checksum_stays_as_checkpoints_hold_it():
    assert (
        checksum(STOPPING, data=[[1, 2], [4, 8]], cost={"uniform": [0, 1]})
        == "cec5acefdb2bb5e0abefb6d5ed67be15"
    )


def test_the_codes_checksum_follows_code_and_weights_but_not_line_ends(tmp_path, monkeypatch):
    def find(imported_at=np.inf):
        monkeypatch.setattr(rs_gym, "_IMPORTED_AT", imported_at)
        return provenance.code_checksum.__wrapped__()

    monkeypatch.setattr(provenance.baselines, "__path__", [str(tmp_path)])
    found = []
    for name, content in (("a.py", b"z = 3\n"), ("a.py", b"z = 2\n"), ("weights.npz", b"1")):
        (tmp_path / name).write_bytes(content)
        found.append(find())
    (tmp_path / "a.py").write_bytes(b"z = 2\r\n")
    assert (len(set(found)), find()) == (3, found[-1])
    assert "changed since it was imported" in find(time.time() - 60)


def test_a_folder_from_other_code_is_refused_and_still_opens(tmp_path, monkeypatch, cli):
    flags = ["--set", "n_alternatives=3", "budget=8", "cost=0.01", "--agents", "kg,equal"]
    flags += ["--episodes", 6, "--out"]
    released = shutil.copytree(SAMPLES / "a489d3a" / "report", tmp_path / "released")
    assert cli("compare", STOPPING, *flags, tmp_path / "new")[0] == 0
    monkeypatch.setattr(runs.provenance, "code_checksum", lambda: "another")
    for folder in (released, tmp_path / "new"):
        status, _, error = cli("compare", STOPPING, *flags, folder)
        assert (status, "other code or weights" in error) == (2, True)
        assert "kg" in Report.load(folder).results(STOPPING)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda reply: reply._replace(checksums={provenance.OUR_CODE: "x"}), "rs-gym's code"),
        (lambda reply: reply.output, "rs-gym's code"),  # as the releases answer
        (lambda r: r._replace(checksums=r.checksums | {"the file of p": "x"}), "the file of p"),
    ],
)
def test_a_worker_with_other_code_is_refused_and_nothing_is_kept(
    change, message, tmp_path, monkeypatch
):
    def on_cluster(runner, missing):
        for job in missing:
            yield job, change(jobs._unpack_and_run(jobs._packed(job)))

    monkeypatch.chdir(shutil.copytree(SAMPLES / "policy-1", tmp_path / "p").parent)
    monkeypatch.setattr(jobs.StoredRunner, "_replies", on_cluster)
    runner = jobs.StoredRunner(store.Store(tmp_path / "out", {}, tmp_path / "cache"), object())
    task = make_task(STOPPING, n_alternatives=3, budget=8, cost=0.01)
    trial = trials.NamedTrial("t", task, "p" if "file" in message else "kg", 4, 0)
    with pytest.raises(ValueError, match=f"a worker has another version of {message}"):
        runner.play({trial: 4})
    assert not [*tmp_path.glob("out/chunks/*"), *tmp_path.glob("cache/*")]


def test_a_module_that_was_edited_after_its_import_keeps_its_checksum(slow, tmp_path):
    __import__("slow")
    before = provenance.agent_checksum("slow:single")
    (tmp_path / "slow.py").write_text(SLOW + "\nedited = True")
    assert provenance.agent_checksum("slow:single") == before
    del sys.modules["slow"]
    assert provenance.agent_checksum("slow:single") == file_checksum(tmp_path / "slow.py")[:16]


@pytest.mark.parametrize("agent", ["single", "rows"])
def test_a_slow_agent_is_called_once_for_each_decision(slow, agent, tmp_path):
    status, calls, first = slow(agent)
    assert (status, calls) == (0, 1000)
    assert slow(agent) == (0, 100, first)
    assert slow(agent, out=())[2]["agents"] == first["agents"]
    (tmp_path / "z").write_text("0")
    status, calls, changed = slow(agent)
    assert (status, calls, changed["agents"] != first["agents"]) == (0, 1200, True)


@pytest.mark.parametrize("seconds", [0.0, 60.0])
def test_an_interrupt_or_a_bad_action_loses_no_finished_episode(slow, monkeypatch, seconds):
    monkeypatch.setattr(chunks, "_SECONDS", seconds)
    assert slow("single", "interrupt 130")[:2] == (130, 130)
    status, calls, error = slow("single", "bad 900")
    assert (status, calls, "in episode 17, after 49 steps" in error) == (1, 900, True)
    status, calls, resumed = slow("single")
    assert (status, calls) == (0, 250)
    assert resumed == slow("single", out=())[2]
    status, _, error = slow("single", "interrupt 130", out=())
    assert (status, "2 episodes" in error) == (130, True)


def test_an_agent_that_does_not_repeat_itself_goes_on_only_if_its_user_vouches(slow, tmp_path):
    first = slow("random")[2]
    (tmp_path / "z").write_text("0")
    status, _, error = slow("random")
    assert (status, "does not repeat itself" in error, "--resume" in error) == (2, True, True)
    assert slow("random", out=("--out", "out", "--resume")) == (0, 0, first)


def test_a_batched_agent_with_other_weights_plays_again(slow, tmp_path):
    first = slow("declared")
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/chunks/*")}
    assert slow("declared") == first
    assert stored == {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/chunks/*")}
    (tmp_path / "z").write_text("0")
    assert slow("declared") == slow("declared", out=()) != first


def test_a_learner_lives_through_its_chunks_and_starts_over_unless_it_is_resumed(slow, monkeypatch):
    monkeypatch.setattr(chunks, "_SECONDS", 0.0)
    whole = slow("Learner", out=())[2]
    assert slow("Learner")[2] == whole
    for folder in ("again", "resumed"):
        slow("Learner", "interrupt 230", ("--out", folder))
    assert slow("Learner", out=("--out", "again"))[2] == whole
    (note,) = slow("Learner", out=("--out", "resumed", "--resume"))[2]["notes"]
    assert "made anew at episode 4" in note


def test_a_number_that_acts_only_late_is_no_reason_for_stale_results(slow, monkeypatch):
    monkeypatch.setenv("PACE", "5000")
    first = slow("Learner")[2]
    monkeypatch.setenv("PACE", "500")
    assert slow("Learner")[2] == slow("Learner", out=())[2] != first
    monkeypatch.setattr(jobs, "_DEAR", 0.0)
    status, calls, error = slow("Learner")
    assert (status, calls, "changes as it plays" in error) == (2, 0, True)


@pytest.mark.filterwarnings("ignore:the DataFrame was read")
def test_a_checkpoint_is_not_continued_on_another_table(tmp_path):
    table = pd.DataFrame({"variety": list("aabb") * 2, "site": list("abab") * 2, "y": range(8)})
    first, second = (
        make_task(SELECTION, data=table.set_index(name)[["y"]], budget=8)
        for name in ("variety", "site")
    )
    for _ in range(2):
        rs_gym.learning.train(first, tmp_path, steps=1, method="evolution")
    with pytest.raises(ValueError, match="holds a run with other settings"):
        rs_gym.learning.train(second, tmp_path, steps=1, method="evolution")
