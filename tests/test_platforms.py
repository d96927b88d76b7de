"""Consoles, Windows's paths and files as far as mocks go, and other libraries' ways."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import gymnasium as gym
import matplotlib
import numpy as np
import pandas as pd
import pytest
from packaging.requirements import Requirement

import baselines
import rs_gym
from rs_gym import storage
from rs_gym.evaluation.report.style import picture
from rs_gym.experiments import Report
from rs_gym.experiments.specs import parse_spec, split_specs
from rs_gym.parallel import count_workers
from tests.helpers import PATH, ROOT, SAMPLES, SELECTION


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


def test_minari_can_store_the_spec_and_gets_the_same_keys_in_each_info():
    settings = {"prior_mean": np.arange(3.0), "prior_var": np.float32(2), "budget": 2}
    assert gym.make(SELECTION, **settings).reset(seed=0)[1] == {}
    env = gym.make(SELECTION, blank_info=True, **settings)
    assert json.loads(env.spec.to_json())["kwargs"]["prior_mean"] == [0, 1, 2]
    first, second, last = env.reset(seed=0)[1], env.step(0)[-1], env.step(0)[-1]
    for info in (first, second):
        assert {k: type(v) for k, v in info.items()} == {k: type(v) for k, v in last.items()}
        assert np.isnan([*info["truth"], info["loss"]]).all()


@pytest.mark.parametrize("method", ["to_pydict", "to_dict"])
def test_a_table_of_pyarrow_or_polars_reads_as_one_of_pandas(method):
    columns = {"name": list("aabb"), "y": [1.0, 2, 4, 8]}
    table = types.SimpleNamespace(columns=list(columns), **{method: lambda **_: columns})
    own, usual = (gym.make(SELECTION, data=data) for data in (table, pd.DataFrame(columns)))
    assert np.array_equal(own.reset(seed=0)[0], usual.reset(seed=0)[0])


def test_a_gpus_generator_is_left_as_it_was(monkeypatch):
    import torch

    states = {0: "first", 1: "second"}
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(states))
    monkeypatch.setattr(torch.cuda, "get_rng_state", states.get)
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda new, k: states.update({k: new}))
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda n: states.update({0: n, 1: n}))
    seen, before = set(), torch.get_rng_state()

    def agent(obs):
        seen.add(states[1])
        return torch.randint(10, (len(obs),))

    rs_gym.evaluate(gym.make(SELECTION, budget=2), agent, 3)
    assert ({type(state) for state in seen}, states) == ({int}, {0: "first", 1: "second"})
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    "settings", [{"axes.formatter.use_mathtext": True}, {"text.usetex": True, "savefig.dpi": 9}]
)
def test_figures_ignore_the_users_matplotlib_settings(settings):
    def pictures():
        with picture() as drawn:
            drawn.axes[0].plot([0, 1e9])
        envs = [gym.make(env_id, render_mode="rgb_array") for env_id in (SELECTION, PATH)]
        return [drawn.png, *(env.reset(seed=0) and env.render().tobytes() for env in envs)]

    usual = pictures()
    with matplotlib.rc_context(settings):
        assert pictures() == usual
        assert all(matplotlib.rcParams[name] == value for name, value in settings.items())


def test_workers_keep_to_a_containers_quota(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr("loky.backend.context._cpu_count_cgroup", lambda *_: 3)
    assert count_workers(None) == 3


@pytest.mark.parametrize(("machine", "newest"), [("x86_64", False), ("arm64", True)])
def test_a_mac_gets_a_numba_that_is_built_for_it(machine, newest):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    mac = {"sys_platform": "darwin", "platform_machine": machine}
    wanted = [own for own in map(Requirement, project["dependencies"]) if own.name == "numba"]
    ranges = [own.specifier for own in wanted if not own.marker or own.marker.evaluate(mac)]
    assert [all(v in own for own in ranges) for v in ("0.62.1", "0.63")] == [True, newest]


@pytest.mark.parametrize(
    ("pretence", "message"),
    [
        ("sys.version_info = 3, 15, 0", "Python 3.11 to 3.14, not 3.15"),
        ("sys.version_info = 3, 10, 0", "Python 3.11 to 3.14, not 3.10"),
        ("sys.platform, platform.machine = 'darwin', lambda: 'x86_64'", "an Intel Mac"),
    ],
)
def test_run_refuses_where_the_tested_versions_have_no_builds(pretence, message, tmp_path):
    for name in ("run", "constraints.txt", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "sitecustomize.py").write_text(f"import platform, sys\n{pretence}")
    env = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(tmp_path)}
    done = subprocess.run([tmp_path / "run", "test"], env=env, capture_output=True, text=True)
    assert (done.returncode, message in done.stderr) == (1, True)
    assert not (tmp_path / ".venv").exists()
