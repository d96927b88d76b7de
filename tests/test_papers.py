import json

import numpy as np
import pytest

from rs_gym.evaluation.statistics import Estimate
from rs_gym.experiments import reproduce
from rs_gym.experiments.papers import compounds, knowledge_gradient, lab, stopping, survey
from rs_gym.experiments.papers.lab import FAILS, HOLDS, UNCLEAR


def verdicts(claims, words):
    return {claim["verdict"] for claim in claims if words in claim["claim"]}


def test_verdicts_follow_the_interval():
    found = [Estimate(mean, 1) for mean in (2, 0.5, -2)]
    assert [lab.above(one) for one in found] == [HOLDS, UNCLEAR, FAILS]
    assert [lab.below(one, 0.4) for one in found] == [FAILS, UNCLEAR, HOLDS]
    assert [lab.all_of(HOLDS, v) for v in (HOLDS, UNCLEAR, FAILS)] == [HOLDS, UNCLEAR, FAILS]


def test_paradoxes(tmp_path, cli):
    status, out, _ = cli("reproduce", "paradoxes-2010", "--out", tmp_path, "--json")
    claims = json.loads(out)["claims"]
    assert (status, verdicts(claims, "at every one of 1,000 steps")) == (0, {FAILS})
    exact = [claim for claim in claims if claim["where"] != "Figure 9b"]
    assert {claim["verdict"] for claim in exact} == {HOLDS}
    assert len(list(tmp_path.glob("paradoxes-2010/figures/*.png"))) == 6


def test_the_survey_and_a_claim_that_is_made_false(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "_PRINTED", (3.878, 2.373, 8.102, 3.853, 5.432))
    monkeypatch.setattr(compounds, "SITES", (10, 9, 8))
    claims = reproduce("survey-2010", tmp_path, episodes=3000)
    assert verdicts(claims, "best of 720 compounds") in ({HOLDS}, {UNCLEAR})  # on three episodes
    assert verdicts(claims, "OLKG beats") == {HOLDS}
    assert verdicts(claims, "KG factors") == {FAILS}


def test_the_kg_paper(tmp_path, monkeypatch):
    monkeypatch.setattr(knowledge_gradient, "PROBLEMS", 4)
    claims = reproduce("kg-2008", tmp_path, episodes=60)
    assert verdicts(claims, "KG beats exploitation on average") == {HOLDS}
    assert len(json.loads((tmp_path / "kg-2008" / "report.json").read_text())["problems"]) == 4


def test_the_information_gradient_paper(tmp_path):
    claims = reproduce("information-gradient-2020", tmp_path, episodes=6)
    assert {f"Figure {n}" for n in range(1, 10)} < {claim["where"] for claim in claims}
    assert verdicts(claims, "KG fails to find") == {FAILS}
    assert verdicts(claims, "AIG finds") == {HOLDS}


def test_the_stopping_paper(tmp_path):
    claims = reproduce("stopping-2008", tmp_path, episodes=40)
    assert {claim["where"] for claim in claims} == {"Figure 2", "Figure 3", "Figure 4"}
    line = np.array([[10, 20, 40], [-1, -2, -4], [0.01] * 3])
    double = np.array([[15, 60], np.log(2) - np.array([1.5, 6]), [0.01] * 2])
    assert stopping._gap(double, line).mean == pytest.approx(1)
