import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest

from rs_gym.numerics.compiling import fingerprint
from rs_gym.numerics.jit import kernel
from tests.helpers import ROOT

HEAD = "import numpy as np\nfrom rs_gym.numerics.jit import Formulas, inline, kernel\n"
INNER = """
from rs_gym.numerics.simd import polynomial
from constants import IMPORTED
import constants
line = polynomial([{coefficient}, 0])
@inline
def helper(x: float): return {literal} + IMPORTED + constants.DOTTED + constants.TABLE[0] + line(x)
class Rules(Formulas):
    @staticmethod
    @inline
    def rule(x: float): return {formula}
"""
OUTER = """
from inner import Rules, helper
@kernel
def total(rules, x: float): return helper(x) + rules.rule(x)
from numba.core import event
with event.install_recorder("numba:compile") as compiles:
    print(total(Rules(), 0), bool(compiles.buffer))
"""
PARTS = ("literal", "imported", "dotted", "table", "coefficient", "formula")


@pytest.fixture
def run(tmp_path):
    """Run a kernel whose parts lie in other files; give its result, and whether it compiled."""
    (tmp_path / "outer.py").write_text(HEAD + OUTER)
    (tmp_path / "__pycache__").write_text("a file in the folder's place, which stops even root")
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def run(home=tmp_path / "home", **changes):
        parts = dict.fromkeys(PARTS, 1.0) | changes
        constants = "IMPORTED, DOTTED, TABLE = {imported}, {dotted}, np.array([{table}])"
        (tmp_path / "constants.py").write_text(HEAD + constants.format(**parts))
        (tmp_path / "inner.py").write_text(HEAD + INNER.format(**parts))
        homes = {"XDG_CACHE_HOME": str(home), "HOME": str(home)}
        command = [sys.executable, "outer.py"]
        return subprocess.check_output(command, cwd=tmp_path, env=env | homes, text=True).split()

    return run


@pytest.mark.long
def test_no_edit_leaves_a_cached_kernel_stale(run):
    assert [run(), run()] == [["6.0", "True"], ["6.0", "False"]]
    for part in PARTS:
        assert run(**{part: 2.0}) == ["7.0", "True"], part


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_emptied_cache_files_are_written_again(run, tmp_path, files):
    run()
    for path in (emptied := list(tmp_path.rglob(files))):
        path.write_bytes(b"")
    assert (bool(emptied), run()) == (True, ["6.0", "True"])
    assert all(path.stat().st_size for path in emptied)


def test_kernels_run_with_no_writable_cache(run, tmp_path):
    assert [run(tmp_path / "__pycache__") for _ in range(2)] == [["6.0", "True"]] * 2


def test_each_set_of_argument_types_has_a_cache_file_of_its_own(tmp_path):
    # Numba numbers a function's files as they come, so processes could swap two within one index.
    code = "@kernel\ndef first(x): return x[0]\nprint(first(np.ones(1)), first(np.ones(1, int)))"
    (tmp_path / "two.py").write_text(HEAD + code)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, tmp_path / "two.py"], env=env) == b"1.0 1\n"
    assert len(list(tmp_path.rglob("*.nbi"))) == len(list(tmp_path.rglob("*.1.nbc"))) == 2


def test_an_argument_is_never_cut_to_fit_an_earlier_call():
    @kernel
    def scaled(x, factor: float):
        return x[0] * factor

    assert [scaled(np.array([x]), f) for x, f in ((3, 2), (3, 0.5), (0.5, 3))] == [6, 1.5, 1.5]

    @kernel
    def bare(x, k):
        return x[0] * k

    @kernel
    def postponed(x, k: "float"):
        return x[0] * k

    @kernel
    def in_a_tuple(x, pair):
        return x[0] * pair[0]

    @kernel
    def whole(x, k: int = 2):
        return x[0] * k

    ones = np.ones(1)
    for scale in (bare, postponed):
        assert [scale(ones, k) for k in (True, 2, 0.5, np.float32(3), 0.1)] == [1, 2, 0.5, 3, 0.1]
    assert [in_a_tuple(ones, (k, k)) for k in (2, 0.5)] == [2, 0.5]
    assert whole(ones) == whole(ones, 2) == whole(ones, 2.0) == 2
    with pytest.raises(TypeError, match=r"takes int64 where it got 0\.5"):
        whole(ones, 0.5)


def test_a_kernels_key_changes_with_its_helpers_source_whatever_the_bytecode(tmp_path):
    def key(edited, code="def helper(x): return x[:2]", constants=None):
        (path := tmp_path / "helper.py").write_text(edited)
        exec(compile(f"{code}\ndef total(x): return helper(x)", path, "exec"), names := {})
        if constants:  # Python 3.14 keeps a slice as one constant
            names["helper"].__code__ = names["helper"].__code__.replace(co_consts=constants)
        return fingerprint(kernel(names["total"]))

    assert key("x[:2]") == key("x[:2]") != key("x[:4]")
    assert key("", constants=(None, slice(2))) != key("", constants=(None, slice(4)))
    assert key("", "def helper(x, k=2): return k") != key("", "def helper(x, k=4): return k")


@pytest.mark.parametrize(
    ("terminal", "patience", "runs", "notices"),
    [(True, 0.01, 1, 1), (False, 0.01, 1, 0), (True, 600, 1, 0), (True, 0.01, 2, 1)],
)
def test_a_terminal_is_told_once_of_a_long_compile(terminal, patience, runs, notices, tmp_path):
    code = f"""
import gymnasium as gym, rs_gym.numerics.compiling
rs_gym.numerics.compiling.PATIENCE = {patience}
env = gym.make("RankingSelection-v0"); env.reset(); env.step(0)
"""
    reader, writer = pty.openpty() if terminal else os.pipe()
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for _ in range(runs):
        subprocess.run([sys.executable, "-c", code], stderr=writer, env=env, check=True)
    os.write(writer, b"end")
    seen = b""
    while not seen.endswith(b"end"):
        seen += os.read(reader, 1000)
    os.close(reader), os.close(writer)
    assert seen.count(b"compiling") == notices


def test_a_first_step_compiles_nothing_of_other_beliefs(tmp_path):
    code = """
import gymnasium as gym, rs_gym
from numba.core import event
with event.install_recorder("numba:compile") as compiles:
    env = gym.make("RankingSelection-v0"); env.reset(); env.step(0)
print(*{e.data["dispatcher"].py_func.__module__ for _, e in compiles.buffer})
"""
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    modules = subprocess.check_output([sys.executable, "-c", code], env=env, text=True)
    assert "rs_gym.beliefs.normal" in modules.split()
    assert not any(word in modules for word in ("gamma", "correlated", "beta", "information"))


def returns_of_every_agent(compiler_off):
    code = """
import json, gymnasium as gym, baselines, rs_gym
from rs_gym.evaluation.episodes import Player, play
from tests.helpers import BELIEFS, IDS, make, shipped
found = []
for env_id in IDS:
    for belief, settings in BELIEFS.items():
        uneven = {"prior_successes" if belief == "beta" else "prior_mean": [1, 1.3, 1.7]}
        budget = 10 if belief == "noninformative" else 2
        env = gym.make(env_id, budget=budget, reward="expected", **settings | uneven)
        slow = {"gittins", "optimal", "whittle"} | ({"ig"} if belief == "correlated" else set())
        names = ["kg"] if env_id != "CostStopping-v0" else sorted(set(baselines.names()) - slow)
        if (belief, env_id) != ("correlated", "RankingSelectionEntropy-v0"):
            own = {"learned": {"path": shipped("stopping")}}  # today's builds on whittle
            stop = {"stop": "kg_star"} if env_id == "CostStopping-v0" else {}  # and so does esp
            for agent in filter(None, (make(name, env, **own.get(name, stop)) for name in names)):
                found.append(play(Player(agent, agent.task, 1), 0, 0, 1)["return"][0])
        if env_id == "RankingSelection-v0":
            results = rs_gym.evaluate(env, make("kg", env), 1)
            found.append(results["agent"][results.metric][0])
print(json.dumps(found))
"""
    env = os.environ | {"NUMBA_DISABLE_JIT": str(int(compiler_off))}
    command = [sys.executable, "-W", "error", "-c", code]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=env))


def test_every_agent_and_belief_works_with_the_compiler_off():
    assert returns_of_every_agent(True) == pytest.approx(returns_of_every_agent(False), abs=1e-9)
