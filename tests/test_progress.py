"""What a terminal is shown while it waits."""

import io
import sys
import time

import gymnasium as gym
import numpy as np
import pytest

import baselines
import rs_gym
from rs_gym import progress as display
from rs_gym.progress import progress
from tests.helpers import SELECTION


@pytest.fixture
def screen(monkeypatch):
    """A function that puts a terminal in the place of standard error, which pytest has taken."""
    monkeypatch.setattr(display, "_DELAY", 0.0)

    def install(terminal=True):
        kind = type("Screen", (io.StringIO,), {"isatty": lambda _: terminal})
        monkeypatch.setattr(sys, "stderr", found := kind())
        return found

    return install


def wait_for(text, screen):
    for _ in range(2000):
        if text in screen.getvalue():
            return
        time.sleep(0.01)
    raise AssertionError(screen.getvalue())


def test_parts_share_the_line_of_the_counted_work_which_is_wiped_at_its_end(screen):
    shown = screen()
    with progress("waiting"):
        wait_for("waiting [00:0", shown)
        with progress("counting", 8, "things") as work, progress("a part"):
            work.advance(3)
            wait_for("3/8", shown)
            wait_for("a part]", shown)
    assert "\n" not in shown.getvalue()
    assert not shown.getvalue().rstrip("\r").rpartition("\r")[2].strip()


@pytest.mark.parametrize(("terminal", "show"), [(False, None), (True, False)])
def test_nothing_is_shown_in_a_log_or_inside_work_that_is_turned_off(screen, terminal, show):
    shown = screen(terminal)
    with progress("outer", show=show), progress("inner"), progress("asked for", show=True):
        wait_for("asked for", shown)
    assert "outer" not in shown.getvalue() and "inner" not in shown.getvalue()  # noqa: PT018


def study_of_ten():
    study = rs_gym.Study(10, confidence=0.9)
    for i, own in enumerate(np.random.default_rng(0).normal(size=(10, 12))):
        study.tell(i, own + i)
    return study


@pytest.mark.parametrize(
    ("work", "label", "counts"),
    [
        (lambda: rs_gym.tune("ie", gym.make(SELECTION, budget=3), episodes=9), "tuning", True),
        (lambda: study_of_ten().samples_needed(), "foreseeing the goal", True),
        (lambda: study_of_ten().result(), "weighing the results", False),
        (lambda: rs_gym.Study(3).ask(4), "choosing", True),
        (lambda: rs_gym.read_table("examples/results.csv"), "reading the table", True),
        (lambda: baselines.loss_bound(gym.make("OnlineBandit-v0")), "finding the bound", False),
    ],
)
def test_long_work_declares_itself(work, label, counts, monkeypatch):
    begun, begin = [], display._display.begin
    monkeypatch.setattr(display._display, "begin", lambda own: (begun.append(own), begin(own)))
    work()
    declared = next(own for own in begun if own.label == label)
    assert (bool(declared.unit), declared.done > 0) == (counts, counts)
    assert not display._display.open
