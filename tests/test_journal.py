"""A large study's file, which changes are added to."""

import json
import os
import pickle
import warnings
from collections import Counter

import numpy as np
import pytest

from rs_gym import Study
from tests.helpers import SAMPLES
from tests.test_sharing import TELLER, start, values

FIRST = [-float(k) for k in range(1, 601)]


@pytest.fixture
def path(tmp_path):
    Study(3, path=tmp_path / "study.json").tell(0, FIRST)
    return tmp_path / "study.json"


def test_a_tell_adds_a_line_and_leaves_the_rest(path):
    study, before = Study.load(path), path.read_bytes()
    study.tell(1, 2.5, block="b")
    assert path.read_bytes().startswith(before[:-3])
    stored = json.loads(path.read_bytes())
    assert (stored["format_version"], stored["changes"][1]["results"]) == (3, [[1, 2.5, 0]])


def test_the_file_is_written_anew_before_its_changes_outweigh_the_rest(path):
    study, other = Study.load(path), Study.load(path)
    for k in range(400):
        study.tell(1, k)
    stored = json.loads(path.read_bytes())
    assert len(stored["results"]) > 600 and len(stored["changes"]) < 400  # noqa: PT018
    assert values(other) == [*FIRST, *range(400)]


def test_a_writer_cut_off_at_any_byte_spoils_only_its_own_change(path):
    Study.load(path).tell(1, 1.0)
    before = path.read_bytes()
    Study.load(path).tell(2, 2.0)
    after = path.read_bytes()
    for end in range(len(before) - 2, len(after) - 1):
        path.write_bytes(before)
        waiting = Study.load(path)
        path.write_bytes(after[:end] + before[end:])
        with pytest.warns(UserWarning, match="stops short"):
            kept = values(Study.load(path))
        assert kept == [*FIRST, 1.0, *[2.0] * (end >= len(after) - 4)]
        waiting.tell(0, 3.0)
        json.loads(path.read_bytes())
        assert values(Study.load(path)) == [*kept, 3.0]


def test_damage_before_the_last_line_is_refused(path):
    for k in range(3):
        Study.load(path).tell(1, 0.5 + k)
    path.write_bytes(path.read_bytes().replace(b"[[1, 1.5]]", b"[[1, 1.5"))
    with pytest.raises(ValueError, match="damaged"):
        Study.load(path)


def test_a_failed_addition_changes_nothing(path, monkeypatch):
    study, before = Study.load(path), path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: os.close(-1))
        with pytest.raises(OSError, match="Bad file"):
            study.tell(1, 6, block="new")
    assert (path.read_bytes(), values(study)) == (before, FIRST)
    study.tell(1, 7, block="other")
    assert Study.load(path)._store.ledger.blocks == ["other"]


@pytest.mark.parametrize("added_to", [False, True])
def test_an_old_copy_is_refused(path, added_to):
    study, old = Study.load(path), path.read_bytes()
    study.tell(1, 5.0)
    path.write_bytes(old)
    if added_to:
        Study.load(path).tell(1, [6.0, 7.0])
    with pytest.raises(RuntimeError, match="changed elsewhere"):
        study.tell(1, 8.0)


@pytest.mark.parametrize(
    "resave",
    [lambda text: text.replace("\n", "\r\n"), lambda text: json.dumps(json.loads(text), indent=2)],
)
def test_a_file_that_another_program_has_saved_again_keeps_its_changes(path, resave):
    (study := Study.load(path)).tell(1, 5.0)
    path.write_bytes(resave(path.read_text()).encode())
    study.tell(2, 6.0)
    assert values(Study.load(path)) == [*FIRST, 5.0, 6.0]


def test_another_agent_and_new_goals_reach_the_file(path):
    Study.load(path, agent="kg").tell(1, 5.0)
    pickle.loads(pickle.dumps(Study.load(path))).extend(700)
    settings = json.loads(path.read_bytes())["settings"]
    assert (settings["agent"], settings["budget"]) == ("kg", 700)


def test_a_change_that_is_added_during_a_load_is_no_damage(path, monkeypatch):
    writer, fstat = Study.load(path), os.fstat

    def size_before_a_tell(descriptor):
        monkeypatch.undo()
        found = fstat(descriptor)
        writer.tell(1, 5.0)
        return found

    monkeypatch.setattr(os, "fstat", size_before_a_tell)
    Study.load(path).tell(2, 6.0)  # with no warning, which would fail the test
    assert values(Study.load(path)) == [*FIRST, 5.0, 6.0]


def test_killed_processes_lose_nothing_that_was_told(path):
    writers, returned = [start(TELLER, path, me, 900) for me in (1, 2, 3)], []
    for process in writers:
        returned += [process.stdout.readline() for _ in range(15)]
    for process in writers:
        with process:
            process.kill()
            returned += process.stdout.readlines()
    with warnings.catch_warnings(action="ignore"):
        kept = Counter(values(Study.load(path)))
    assert max(kept.values()) == 1
    assert {*FIRST, *map(float, returned)} <= kept.keys()


def test_the_stored_sample_with_changes():
    study = Study.load(SAMPLES / "study-3-changes.json", autosave=False)
    assert values(study) == [*np.tile([0.0, 1.0], 250), 0.5, 0.25]
    assert (study.pending, study.result().failures) == (["b"], [])
