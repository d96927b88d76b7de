"""Consoles, Windows's paths and files as far as mocks go, and other libraries' ways."""

import io
import json
import os
import signal
import subprocess
import sys
import types
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import baselines
import rs_gym
from rs_gym import storage
from rs_gym.experiments import Report
from rs_gym.experiments.agents import parse_spec, split_specs
from tests.helpers import SAMPLES, SELECTION


def test_no_standard_error_and_an_ascii_console(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    env = gym.make(SELECTION, budget=3)
    agents = {"é": baselines.KG(env), "one": rs_gym.one_at_a_time(lambda obs: 0)}
    for progress in (None, True):
        print(results := rs_gym.evaluate(env, agents, 9, progress=progress))
    print(results.difference("é", "one"), Report.load(SAMPLES / "a489d3a" / "report"))
    print(rs_gym.select_best(lambda x, rng: rng.normal(), ["é", "ü"], 9), flush=True)
    _, header, _, first, *_ = console.buffer.getvalue().decode().splitlines()
    assert ("+/-" in first, "\\xe9" in console.buffer.getvalue().decode()) == (True, True)
    assert first.index("lowest loss") == header.index("verdict")


@pytest.mark.parametrize(
    ("text", "head", "parameters"),
    [
        (r"learned:path=C:\runs\ppo", "learned", {"path": r"C:\runs\ppo"}),
        ("learned:path=d:/runs/ppo:warn=False", "learned", {"path": "d:/runs/ppo", "warn": False}),
        (r"learned:path='C:\new\table'", "learned", {"path": r"C:\new\table"}),
        (r"C:\lr=0.1\model.zip:deterministic=False", r"C:\lr=0.1\model.zip", {"deterministic": 0}),
        (r"\\?\C:\m.zip:normalize=D:\s.pkl", r"\\?\C:\m.zip", {"normalize": r"D:\s.pkl"}),
        ("m:Agent:c=1", "m:Agent", {"c": 1}),
    ],
)
def test_windows_paths_are_paths(text, head, parameters):
    assert split_specs(f"kg,{text},ie") == ["kg", text, "ie"]
    assert (parse_spec(text).head, parse_spec(text).parameters) == (head, parameters)


def test_a_file_that_another_process_has_open_is_waited_for(tmp_path, monkeypatch):
    def denied_at_first(name, times):
        plain, tries = getattr(Path, name), iter(range(99))

        def method(*arguments):
            if next(tries) < times:
                raise PermissionError("in use by another process")
            return plain(*arguments)

        monkeypatch.setattr(Path, name, method)

    monkeypatch.setattr(storage.time, "sleep", int)
    study = rs_gym.Study(["a", "b"], path=tmp_path / "study.json")
    denied_at_first("replace", 5)
    denied_at_first("read_bytes", 5)
    study.tell("a", 1.5)
    denied_at_first("replace", 99)
    with pytest.raises(PermissionError):
        study.tell("a", 2.5)
    assert rs_gym.Study.load(tmp_path / "study.json").result().history == [("a", 1.5)]


def test_workers_end_with_a_killed_parent_whose_id_they_are_still_told(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os\nos.getppid = lambda p=os.getppid(): p")
    code = """
import os, sys, time
from rs_gym.parallel import start_processes
pool = start_processes(2)
print(pool.submit(os.getpid).result(), flush=True)
time.sleep(99)
"""
    options = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "stderr": subprocess.DEVNULL}
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as parent:
        assert int(parent.stdout.readline()) != parent.pid
        parent.send_signal(signal.SIGKILL)
        assert parent.communicate(timeout=30)[0] == b""  # workers hold the pipe until they end


def test_skrl_sees_gymnasium_among_the_direct_bases():
    for env in (gym.make_vec(SELECTION, 2), gym.make(SELECTION).unwrapped):
        assert any(base.__module__.startswith("gymnasium.") for base in type(env).__bases__)


def test_minari_can_store_the_spec_and_gets_the_same_keys_in_each_info(monkeypatch):
    class DataCollector(gym.Wrapper):
        def __init__(self, env):
            super().__init__(env)
            self._record_infos = True

    monkeypatch.setitem(sys.modules, "minari", types.ModuleType("minari"))
    env = gym.make(SELECTION, prior_mean=np.arange(3.0), prior_var=np.float32(2), budget=2)
    assert json.loads(env.spec.to_json())["kwargs"]["prior_mean"] == [0, 1, 2]
    assert env.reset(seed=0)[1] == {}
    first, second, last = DataCollector(env).reset(seed=0)[1], env.step(0)[-1], env.step(0)[-1]
    for info in (first, second):
        assert {k: type(v) for k, v in info.items()} == {k: type(v) for k, v in last.items()}
        assert np.isnan([*info["truth"], info["loss"]]).all()


@pytest.mark.parametrize("method", ["to_pydict", "to_dict"])
def test_a_table_of_pyarrow_or_polars_reads_as_one_of_pandas(method):
    columns = {"name": list("aabb"), "y": [1.0, 2, 4, 8]}
    table = types.SimpleNamespace(columns=list(columns), **{method: lambda **_: columns})
    own, usual = (gym.make(SELECTION, data=data) for data in (table, pd.DataFrame(columns)))
    assert np.array_equal(own.reset(seed=0)[0], usual.reset(seed=0)[0])
