"""What a release stored must open in every later one. Never regenerate tests/samples."""

import json
import shutil

import gymnasium as gym
import pytest

import baselines
import rs_gym
from rs_gym.experiments import Report
from rs_gym.experiments.jobs import Runner
from rs_gym.experiments.papers import compounds
from rs_gym.learning import train
from rs_gym.learning.models import load_model
from tests.helpers import SAMPLES, STOPPING, visited

EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
SETTINGS = {"n_alternatives": 3, "budget": 8, "cost": 0.01}


def test_policy_1():
    env, obs = visited(STOPPING, episodes=4, steps=2, **SETTINGS)
    logits = baselines.make("learned", env, path=SAMPLES / "policy-1").logits(obs)
    assert logits.ravel() == pytest.approx(EXPECTED["logits"], abs=1e-4)


@pytest.mark.parametrize("method", ["ppo", "evolution"])
def test_checkpoint_1(method, tmp_path):
    shutil.copy(SAMPLES / f"checkpoint-1-{method}.npz", tmp_path / "checkpoint.npz")
    train(gym.make(STOPPING, **SETTINGS), tmp_path, steps=1, method=method)
    assert json.loads((tmp_path / "policy.json").read_text())["weights_sha256"] == EXPECTED[method]


def test_policy_2_and_its_checkpoint(tmp_path):
    env, obs = visited(STOPPING, episodes=4, steps=2, **SETTINGS)
    shutil.copy(SAMPLES / "checkpoint-2.npz", tmp_path / "checkpoint.npz")
    train(gym.make(STOPPING, **SETTINGS), tmp_path, steps=1, method="evolution")
    expected = json.loads((SAMPLES / "expected-2.json").read_text())["logits"]
    for path in (SAMPLES / "policy-2", tmp_path):
        logits = baselines.make("learned", env, path=path).logits(obs)
        assert logits.ravel() == pytest.approx(expected, abs=1e-4)


def test_report_1_with_its_results_and_run(tmp_path):
    report = Report.load(shutil.copytree(SAMPLES / "report-1", tmp_path / "report"))
    results = report.results(STOPPING)
    assert results["kg"]["loss"].tolist() == EXPECTED["loss"]
    assert report.to_dataframe().set_index("agent").loss["kg"] == results["kg"]["loss"].mean()
    assert "kg" in str(report)
    run = json.loads((report.folder / "run.json").read_text())
    del run["format"], run["format_version"]
    chunk = Runner(report.folder, run).read(f"('{STOPPING}', 'kg') kg 0")[1]
    assert chunk["loss"].tolist() == EXPECTED["loss"]


def test_reproduction_1_has_the_keys_that_are_written_today(tmp_path, monkeypatch):
    monkeypatch.setattr(compounds, "SITES", (4, 3, 2))
    rs_gym.experiments.reproduce("survey-2010", tmp_path, episodes=20)
    paths = SAMPLES / "reproduction-1.json", tmp_path / "survey-2010" / "report.json"
    old, new = (json.loads(path.read_text()) for path in paths)
    assert old.keys() <= new.keys()
    assert old["claims"][0] == new["claims"][0]


def test_study_1():
    study = rs_gym.Study.load(SAMPLES / "study-1.json", autosave=False)
    assert (study.alternatives, study.pending) == (["é", (1, 2)], [(1, 2)])
    result = study.result()
    assert (result.best, result.history[-1], result.samples) == ("é", ((1, 2), 9.0), 6)
    assert len(study.ask(10)) == 3


@pytest.mark.parametrize("face", ["single", "batched"])
def test_a_set_policy_that_the_first_release_pickled(face):
    model = load_model(SAMPLES / f"set-policy-{face}.zip")
    loss = rs_gym.evaluate(gym.make(STOPPING, **SETTINGS), model, 8)["agent"]["loss"]
    assert loss == pytest.approx(EXPECTED[face])


def test_study_1_keeps_its_belief_once_it_is_saved_anew(tmp_path):
    (path := tmp_path / "study.json").write_bytes((SAMPLES / "study-1.json").read_bytes())
    first, second = rs_gym.Study.load(path), rs_gym.Study.load(path)
    first.tell("é", 4)
    second.tell((1, 2), 5)
    result = rs_gym.Study.load(path).result()
    assert (result.belief, result.samples, first.pending) == ("normal_gamma", 8, [])


def test_study_2():
    study = rs_gym.Study.load(SAMPLES / "study-2.json", autosave=False)
    result = study.result()
    assert (study.alternatives, study.pending) == (["a", "b", "c", (1, 2)], [(1, 2)])
    assert (result.samples, result.belief) == (13, "pooled, with blocks and groups")
    assert (result.best, len(result.failures), len(study.ask(99))) == ((1, 2), 10, 6)
