"""Progress bars: where they show, and that long loops count their work."""

import io
import sys

import gymnasium as gym
import numpy as np
import pytest

import rs_gym
from rs_gym import progress as display
from rs_gym.progress import progress
from tests.helpers import SELECTION


@pytest.fixture
def screen(monkeypatch):
    """Make standard error a terminal or a log, on which every count is drawn at once."""
    for name in ("_DELAY", "_ON_A_TERMINAL", "_IN_A_LOG"):
        monkeypatch.setattr(display, name, 0)

    def screen(is_terminal=True):
        made = type("Screen", (io.StringIO,), {"isatty": lambda _: is_terminal})()
        monkeypatch.setattr(sys, "stderr", made)
        return made

    return screen


@pytest.mark.parametrize(
    ("is_terminal", "show", "is_shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_only_the_outermost_loop_shows_and_by_default_on_a_terminal(
    screen, is_terminal, show, is_shown
):
    shown = screen(is_terminal)
    with progress("outer", 5, "steps", show, 2) as outer, progress("inner", 9, "rows") as inner:
        outer.update()
        inner.update()
    assert ("3/5" in shown.getvalue(), "inner" in shown.getvalue()) == (is_shown, False)
    with progress("later", 1, "steps"):
        assert ("later" in shown.getvalue()) == is_terminal


def study_of_ten():
    study = rs_gym.Study(10, confidence=0.9)
    for i, own in enumerate(np.random.default_rng(0).normal(size=(10, 12))):
        study.tell(i, own + i)
    return study


@pytest.mark.parametrize(
    ("work", "text"),
    [
        (
            lambda: rs_gym.evaluate(gym.make(SELECTION), lambda obs: [0] * len(obs), 9),
            "9/9",
        ),
        (lambda: rs_gym.tune("ie", gym.make(SELECTION, budget=5), episodes=50), "tuning: 100 "),
        (lambda: study_of_ten().samples_needed(), "foreseeing the goal: 100%"),
        (lambda: rs_gym.Study(3).ask(4), "choosing: 100%"),
    ],
)
def test_long_loops_count_their_work(screen, work, text):
    shown = screen()
    work()
    assert text in shown.getvalue()
