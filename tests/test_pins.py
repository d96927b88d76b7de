"""A program written against a release must keep working. Never record a release's pins again."""

import gzip
import json

import pytest

from tests.helpers import ROOT
from tests.pins import record

PINS = json.loads(gzip.decompress((ROOT / "tests" / "pins" / "6da9e31.json.gz").read_bytes()))
CASES = record.cases()


def assert_same(found, pinned, where, tolerance):
    if isinstance(pinned, dict):
        assert pinned.keys() <= found.keys(), where
        for key, value in pinned.items():
            assert_same(found[key], value, f"{where}: {key}", tolerance)
    elif isinstance(pinned, list):
        assert len(found) == len(pinned), where
        for k, value in enumerate(pinned):
            assert_same(found[k], value, f"{where}[{k}]", tolerance)
    elif isinstance(pinned, float):
        assert found == pytest.approx(pinned, rel=tolerance, abs=tolerance), where
    else:
        assert found == pinned, where


@pytest.mark.parametrize("group", sorted({label.split(",")[0] for label in PINS["cases"]}))
def test_trajectories_and_decisions_are_the_releases(group):
    tolerance = 1e-4 if group == "learned" else 1e-9  # the network is in single precision
    # An agent may come to apply where it did not, so refusals are no pins.
    pinned = {k: v for k, v in PINS["cases"].items() if k.split(",")[0] == group and v is not None}
    assert pinned
    for label, expected in pinned.items():
        assert_same(CASES[label](), expected, label, tolerance)


def test_every_released_call_still_binds():
    today = record.public_names()
    # The default suite is the latest one, which has every problem of those before it.
    next(p for p in today["rs_gym.experiments.bench"] if p[0] == "suite")[2] = "'standard-v1'"
    for name, released in PINS["names"].items():
        parameters = today[name]
        by_place = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert parameters[: len(by_place)] == by_place, name
        as_required = [[p[0], p[1], None] for p in parameters]  # it may have gained a default
        assert all(p in parameters + as_required for p in released), name
        added = [p for p in parameters if p not in released]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


def test_every_released_flag_is_still_there():
    today = record.flags()
    for command, released in PINS["flags"].items():
        assert set(released) <= set(today[command]), command
