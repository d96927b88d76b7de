import dataclasses
import importlib
import os
import pkgutil
import re
import runpy
import shlex
import subprocess
import sys

import pytest

from baselines import registry
from rs_gym.cli import main
from rs_gym.cli.parser import make_parser
from rs_gym.experiments import benchmark, suite
from tests.helpers import ROOT, SAMPLES
from tests.pins.record import PACKAGES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_a_pages_python_runs_from_top_to_bottom(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "USERS", {})  # a page may register its own
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "docs"})
    assert capsys.readouterr().out


@pytest.mark.long
@pytest.mark.parametrize("program", sorted(SAMPLES.glob("*/docs/*.py")), ids=lambda p: p.name)
def test_the_examples_of_the_last_release_still_run(program, tmp_path):
    # In a process of their own, since they register tasks, beliefs and agents.
    here = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, program], cwd=tmp_path, env=here, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_every_command_in_the_docs_parses():
    text = "".join(block for page in PAGES for block in blocks(page, "sh"))
    text = text.replace("python train.py", "rs-gym train").replace("./run train", "rs-gym train")
    commands = [shlex.split(line, comments=True) for line in re.findall(r"rs-gym (.*)", text)]
    parsed = {make_parser().parse_args(command).command for command in commands}
    assert parsed == {"compare", "train", "bench", "reproduce", "suggest"}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_api_reference_lists_every_exported_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = [pkgutil.resolve_name(name) for name in re.findall(r"^::: (\S+)", page, re.MULTILINE)]
    packages = [
        "rs_gym",
        "baselines",
        *(f"rs_gym.{name}" for name in [*PACKAGES.split(), "testing"]),
    ]
    for module in map(importlib.import_module, packages):
        for name in module.__all__:
            assert getattr(module, name) in listed, name
    assert all(thing.__doc__ for thing in listed)


def test_the_recurrent_example_runs(capsys):
    from examples import recurrent

    recurrent.main(steps=1, episodes=20)
    assert "recurrent" in capsys.readouterr().out


@pytest.mark.long
def test_the_paper_example_writes_tables_and_figures_for_both_suites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "USERS", {})
    monkeypatch.setattr(benchmark, "check_precision", lambda precision: 0.5)
    for name in ("standard-v3", "frontier-v1"):  # with one small problem of each task
        first = {own.env: dataclasses.replace(own, episodes=20) for own in suite.SUITES[name]()}
        monkeypatch.setitem(suite.SUITES, name, lambda first=first: list(first.values()))
    runpy.run_path(str(ROOT / "examples" / "paper.py"), run_name="__main__")
    for name in ("standard-v3", "frontier-v1"):
        assert "imitator & 3 &" in (tmp_path / "paper" / name / "tables.tex").read_text("utf-8")
        assert (tmp_path / "paper" / name / "figures" / "leaderboard.png").exists()


def test_the_readmes_first_commands_and_picture(tmp_path, monkeypatch, capsys):
    from examples import overview

    monkeypatch.chdir(ROOT)
    compare, suggest = re.findall(r"\| `rs-gym (.*?)` \|", PAGES[0].read_text(encoding="utf-8"))
    assert main([*compare.split(), "--episodes", "200"]) == main(suggest.split()) == 0
    assert {"ttts", "compact"} <= set(capsys.readouterr().out.split())
    overview.main(tmp_path / "overview.png")
    assert (tmp_path / "overview.png").read_bytes().startswith(b"\x89PNG")
