"""The core stands alone, and a newcomer can read it."""

import graphlib
import json
import re
import subprocess
import sys

import grimp

from tests.helpers import ROOT

ABOVE = ("tables", "study", "fitted", "learning", "experiments", "old_pickles")
CORE = ("numerics", "beliefs", "information", "envs", "optimum", "fitted", "testing")
PLAYING = """
import json, sys
import gymnasium as gym
import baselines, rs_gym

env = gym.make("RankingSelection-v0")
print(rs_gym.evaluate(env, {"kg": baselines.make("kg", env)}, 20))
ours = ("rs_gym", "baselines")
lines = {
    name: open(module.__file__, "rb").read().count(b"\\n")
    for name, module in sys.modules.items()
    if name.startswith(ours)
}
for name in set(baselines.names()) - {"learned"}:
    baselines.registry.maker_of(name)
for settings in (
    {"belief": "beta", "learn_prior": False},
    {"features": [[1], [2]], "delay": 1},
    {"data": {"a": [1, 2], "b": [3, 5]}},
):
    gym.make("OnlineBandit-v0", **settings)
print(json.dumps([lines, [name for name in sys.modules if name.startswith(ours)]]))
"""


def test_playing_a_classic_loads_nothing_above_the_core_and_few_lines():
    printed = subprocess.check_output([sys.executable, "-c", PLAYING], cwd=ROOT, text=True)
    lines, loaded = json.loads(printed.splitlines()[-1])
    assert "lowest loss" in printed
    assert not [name for name in loaded if name.startswith(tuple(f"rs_gym.{x}" for x in ABOVE))]
    assert 5_000 < sum(lines.values()) <= 13_000


def test_the_core_has_no_circle_of_imports():
    graph = grimp.build_graph("rs_gym", "baselines", cache_dir=None)  # lazy and typing ones too
    prefixes = ("baselines.", *(f"rs_gym.{name}" for name in CORE))
    imports = {
        module: graph.find_modules_directly_imported_by(module)
        for module in graph.modules
        if module.startswith(prefixes)
    }
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


def test_the_reading_path_is_short():
    page = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    path = page.split("## Reading path")[1].split("\n## ")[0]
    files = re.findall(r"^\| \d+ \| `(\S+\.py)`", path, re.MULTILINE)
    assert 5 < len(files) <= 10
    assert sum((ROOT / name).read_bytes().count(b"\n") for name in files) < 1_650
