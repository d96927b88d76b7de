"""A study's change is whole or absent, wherever an interrupt lands, and no one else's is lost."""

import itertools
import json
import os
import shutil
import signal
import stat
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import rs_gym
from rs_gym import Study, progress
from rs_gym.numerics.compiling import compiling
from rs_gym.study import store
from tests.helpers import ROOT

PACKAGE = Path(rs_gym.__file__).parent
RECORDERS = "study/running.py", "study/ledger.py"
KEEPERS = (
    *(f"study/{name}.py" for name in ("study", "store", "journal", "names", "file_format")),
    *(*RECORDERS, "study/validation.py", "storage.py"),
)
SIZES = {"small": 4, "large": 600}  # a large study's file is added to
# An interrupt may land between a file's opening and its `with`, and leave it to be collected.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """A lock that is left held fails the test at once, and nothing waits for the disk."""
    monkeypatch.setattr(store, "_PATIENCE", 20.0)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    yield
    signal.signal(signal.SIGINT, signal.default_int_handler)  # an interrupt may have left ours
    progress._is_inside.set(False)


def noisy(x, rng):
    return rng.normal(x / 9)


def values(study):
    return study._store.read(lambda ledger: ledger.values.tolist())


def traced(call, on_line):
    """Call it, and `on_line` with each line of the package that it comes to."""

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(str(PACKAGE)):
            return None
        if event == "line":
            on_line((frame.f_code.co_filename, frame.f_lineno))
        return trace

    sys.settrace(trace)
    try:
        call()
    finally:
        sys.settrace(None)


def places_in(call, files=""):
    """The first, second and last time that it comes to each line of these files, or of all."""
    visits = Counter()
    traced(call, lambda line: visits.update([line]))
    lines = [line for line in visits if Path(line[0]).as_posix().endswith(files)]
    assert len(lines) > 40
    return [(line, n) for line in lines for n in sorted({1, min(2, visits[line]), visits[line]})]


def interrupted(call, place, just_before=lambda: None):
    """Raise KeyboardInterrupt there. Return whether the call came that way."""
    visits = itertools.count(1)

    def on_line(line):
        if line == place[0] and next(visits) == place[1]:
            just_before()
            raise KeyboardInterrupt

    try:
        traced(call, on_line)
    except KeyboardInterrupt:
        return True
    return False


class Shared:
    """Two studies on a fresh copy of one file, of which the second has just told a result."""

    def __init__(self, folder, size, **options):
        self.first = [-float(k) for k in range(1, size + 1)]
        self.original, self.path = folder / "original.json", folder / "study.json"
        study = Study(2, agent="equal", path=self.original, **options)
        for i in range(2):
            study.tell(i, self.first[i::2])
        self.first = values(study)

    def reset(self):
        shutil.copy(self.original, self.path)
        self.ours, self.theirs = Study.load(self.path), Study.load(self.path)
        self.theirs.tell(1, 100.0)
        return self.ours

    def interrupt(self, call, place):
        """The other tells two more, as soon as the interrupt or the lock lets it."""
        writer = threading.Thread(target=self.theirs.tell, args=(1, [101.0, 102.0]))

        def let_the_other_in():
            writer.start()
            writer.join(0.004)

        if came := interrupted(call, place, let_the_other_in):
            writer.join()
        return came

    def results(self):
        """Those that are not the other's or the first ones, once every reader agrees."""
        json.loads(self.path.read_bytes())
        found = values(Study.load(self.path))
        assert values(self.ours) == values(self.theirs) == found
        assert self.ours.pending == self.theirs.pending
        assert found[: len(self.first)] == self.first
        assert [y for y in found if y >= 100] == [100.0, 101.0, 102.0]
        return [y for y in found[len(self.first) :] if y < 100]


@pytest.mark.parametrize("size", [pytest.param("small", marks=pytest.mark.long), "large"])
def test_a_tell_that_is_cut_off_at_any_line(size, tmp_path):
    shared, outcomes = Shared(tmp_path, SIZES[size]), Counter()

    def tell():
        shared.ours.tell(0, [1.0, 2.0], block=["new", "newer"])

    shared.reset()
    for place in places_in(tell):
        study = shared.reset()
        assert shared.interrupt(tell, place), place
        study.tell(0, 3.0, block="newer")
        outcomes[tuple(shared.results())] += 1
        blocks = Study.load(shared.path)._store.ledger
        assert blocks.blocks[blocks.block_numbers[-1]] == "newer", place
    assert outcomes.keys() == {(3.0,), (1.0, 2.0, 3.0)}


@pytest.mark.long
@pytest.mark.parametrize("size", SIZES)
def test_an_ask_that_is_cut_off_at_any_line(size, tmp_path):
    shared, outcomes = Shared(tmp_path, SIZES[size]), Counter()
    shared.reset().ask(3)  # so that kernels are not compiled in the call that is traced
    shared.reset()
    for place in places_in(lambda: shared.ours.ask(3)):
        study = shared.reset()
        if shared.interrupt(lambda: shared.ours.ask(3), place):
            outcomes[study._store.read(lambda ledger: ledger.asked)] += 1
            study.tell(study.ask(), 3.0)
            assert shared.results() == [3.0], place
            assert sum(row["samples"] for row in study.result().rows) == len(shared.first) + 4
    assert outcomes.keys() == {0, 3}


@pytest.mark.long
@pytest.mark.parametrize(("size", "workers"), [("small", 1), ("large", 1), ("large", 2)])
def test_a_run_that_is_cut_off_at_any_line(size, workers, tmp_path):
    shared, cut = Shared(tmp_path, SIZES[size], budget=SIZES[size] + 10), 0

    def run():
        shared.ours.run(noisy, workers=workers)

    shared.reset().run(noisy)
    shared.reset()
    for place in places_in(run, KEEPERS):
        study = shared.reset()
        if shared.interrupt(run, place):
            cut += 1
            assert study.pending == [], place
            assert study.run(noisy).stopped_by == "budget"
            ours = shared.results()  # the other's may have come once the budget was spent
            assert 7 <= len(set(ours)) == len(ours) <= 9, place
    assert cut > 300


@pytest.mark.parametrize(
    ("options", "is_saved", "files"),
    [
        ({"budget": 9}, False, KEEPERS),
        pytest.param({"budget": 44}, False, "", marks=pytest.mark.long),
        pytest.param({"blocks": 5}, True, RECORDERS, marks=pytest.mark.long),
    ],
)
def test_a_run_that_is_cut_off_at_any_line_resumes_as_if_it_had_not_been(
    options, is_saved, files, tmp_path
):
    def new():
        (tmp_path / "study.json").unlink(missing_ok=True)
        return Study(3, path=tmp_path / "study.json" if is_saved else None, **options)

    unbroken, watched, cut = new().run(noisy), new(), 0
    for place in places_in(lambda: watched.run(noisy), files):
        study = new()
        cut += interrupted(lambda study=study: study.run(noisy), place)
        assert study.pending == [], place
        resumed = (Study.load(tmp_path / "study.json") if is_saved else study).run(noisy)
        assert (resumed.history, resumed.stopped_by) == (unbroken.history, unbroken.stopped_by)
    assert cut > 200


def test_in_memory_too_a_change_is_whole_or_absent():
    def new():
        study = Study(["a", "b"], paired=True)
        study.tell(study.ask(), 0.5)
        study.ask(2)
        return study

    def content(study):
        ledger = study._store.ledger
        return values(study), study.pending, study.alternatives, ledger.runs, list(ledger.blocks)

    for change in (lambda s: s.tell("b", [1.0, 2.0, 3.0]), lambda s: s.add("c")):
        before, study = content(new()), new()
        for place in places_in(lambda: change(study), KEEPERS):  # noqa: B023
            cut_off = new()
            assert interrupted(lambda: change(cut_off), place)  # noqa: B023
            assert content(cut_off) in (before, content(study)), place


WRITER = """
import sys, rs_gym
study, told = rs_gym.Study.load(sys.argv[1]), 0
print(flush=True)
while len(study.alternatives) == 4:
    study.tell(1, 1000.0 + (told := told + 1))
print(told)
"""


def signalled(seconds, work):
    """Have a real signal raise KeyboardInterrupt in `work()`, after so long at the latest."""
    usual = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        work()
        time.sleep(seconds)
    except KeyboardInterrupt:
        pass
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, usual)


# A signal may land in a finaliser, where Python only reports it.
real_signals = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


@real_signals
@pytest.mark.skipif(sys.platform == "win32", reason="it has no such timer")
def test_real_signals_lose_nothing_of_either_writer(tmp_path):
    study = Study(4, path=(path := tmp_path / "study.json"))
    command = [sys.executable, "-c", WRITER, path]
    numbers, answered = itertools.count(), []

    def tell_many():
        for k in itertools.islice(numbers, 50):
            study.tell(0, [-k - 0.25, -k - 0.75])
            answered.append(k)

    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as other:
        try:
            other.stdout.readline()
            for count, wait in enumerate(np.random.default_rng(0).uniform(1e-4, 5e-3, 20_000)):
                if count >= 600 and len(answered) > 250:  # which takes longer on a busy machine
                    break
                signalled(wait, tell_many)
            study.add("enough")
            told = int(other.stdout.readline())
        finally:
            other.kill()
    kept = Counter(values(Study.load(path)))
    assert max(kept.values()) == 1
    assert [y - 1000 for y in kept if y > 0] == list(range(1, told + 1))
    halves = Counter(int(-y) for y in kept if y < 0)
    assert set(halves.values()) == {2}
    assert set(answered) < halves.keys()
    assert len(kept) > 500


@real_signals
@pytest.mark.skipif(sys.platform == "win32", reason="it has no such timer")
@pytest.mark.parametrize("budget", [None, 400])
def test_a_run_that_real_signals_keep_stopping_ends_as_an_unbroken_one(budget, tmp_path):
    unbroken = Study(4, blocks=150, budget=budget).run(noisy)
    Study(4, blocks=150, budget=budget, path=(path := tmp_path / "study.json"))
    for stops, wait in enumerate(np.random.default_rng(0).uniform(1e-3, 2e-2, 9999)):
        if (study := Study.load(path)).done:
            break
        signalled(wait * (1 + stops / 50), lambda study=study: study.run(noisy))
    assert stops > 3
    result = study.result()
    assert (result.samples, result.stopped_by) == (
        budget or 600,
        "budget" if budget else "complete",
    )
    assert result.history == unbroken.history


def test_results_that_cannot_be_saved_are_kept_until_they_can(tmp_path, monkeypatch):
    study, calls = Study(3, budget=30, path=tmp_path / "study.json"), itertools.count(1)

    def fills_the_disk(x, rng):
        if next(calls) == 9:
            monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
        return noisy(x, rng)

    with pytest.raises(OSError, match="Bad file"):
        study.run(fills_the_disk)
    assert len(values(study)) == next(calls) - 1 >= 9
    monkeypatch.undo()
    study.run(noisy)
    assert values(Study.load(tmp_path / "study.json")) == values(study)
    assert study.result().history == Study(3, budget=30).run(noisy).history


def test_an_addition_that_did_not_take_the_lock_is_not_written_over(tmp_path):
    shared = Shared(tmp_path, SIZES["large"])

    def edit(ledger):
        shutil.rmtree(tmp_path / ".study.json.locks")
        shared.theirs.tell(1, [101.0, 102.0])
        ledger.asked += 1

    with pytest.raises(RuntimeError, match="changed elsewhere"):
        shared.reset()._store.change(edit)
    assert shared.results() == []


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such modes")
@pytest.mark.parametrize("size", SIZES)
def test_a_files_mode_and_a_link_to_it_stay(size, tmp_path):
    study = Shared(tmp_path, SIZES[size]).reset()
    for path in (own := tmp_path / "study.json"), (copy := tmp_path / "original.json"):
        path.chmod(0o600)
    (link := tmp_path / "link.json").symlink_to(copy)
    study.tell(0, 1.5)
    study.add(2)
    study.save(link)
    Study.load(link).tell(0, 2.5)
    assert (link.is_symlink(), values(Study.load(copy))[-2:]) == (True, [1.5, 2.5])
    assert {stat.S_IMODE(path.stat().st_mode) for path in (own, copy)} == {0o600}
    with pytest.raises(ValueError, match="a folder or a device"):
        study.save(tmp_path)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text + b"\n",
        lambda text: text + b" \r\n\t\n\n",
        lambda text: text.rstrip(),
        lambda text: b"\xef\xbb\xbf" + text,
        lambda text: text.replace(b"\n", b"\n\n"),
        lambda text: text.replace(b"}\n", b"} \n"),
        lambda text: text.replace(b"\n]}", b"]}"),
    ],
)
def test_white_space_that_an_editor_adds_or_drops_is_no_damage(size, edit, tmp_path):
    shared = Shared(tmp_path, SIZES[size])
    study = shared.reset()
    shared.path.write_bytes(edit(shared.path.read_bytes()))
    assert values(Study.load(shared.path)) == [*shared.first, 100.0]
    shared.theirs.tell(1, [101.0, 102.0])
    study.tell(0, 1.0)
    assert shared.results() == [1.0]


@pytest.mark.skipif(sys.platform == "win32", reason="a signal there ends the process")
def test_a_ctrl_c_that_is_delivered_twice_cuts_off_no_tidying(tmp_path, monkeypatch):
    study, calls = Study(3, budget=90, path=tmp_path / "study.json"), itertools.count(1)

    def stopped(x, rng):
        if next(calls) == 50:
            monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
            signal.raise_signal(signal.SIGINT)
        return noisy(x, rng)

    with pytest.raises(KeyboardInterrupt):
        study.run(stopped)
    assert (len(values(Study.load(tmp_path / "study.json"))), study.pending) == (49, [])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_waits_for_the_compiler():
    reached = []

    def compile_something():
        with compiling():
            signal.raise_signal(signal.SIGINT)
            reached.append(True)

    with pytest.raises(KeyboardInterrupt):
        compile_something()
    assert reached


def test_a_copy_is_not_saved_over_results_that_it_lacks(tmp_path):
    study, path = Study(2), tmp_path / "study.json"
    for y in (1.0, 2.0):
        study.tell(0, y)
        study.save(path)
    Study.load(path).tell(1, 3.0)
    study.tell(0, 4.0)
    with pytest.raises(FileExistsError, match="results of this study that this copy lacks"):
        study.save(path)
    assert values(Study.load(path)) == [1, 2, 3]
