"""A numeric setting: one number, one per alternative, or a distribution drawn each episode."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import (
    episode_keys,
    fork_each,
    generator,
    seed_apart,
    setting_stream,
    uniforms,
)

MAX_ALTERNATIVES = 1_000_000
_MOST_LISTED = 100_000  # entries of an array; every wrapper copies the settings
_PROBES = 8  # draws of a function
_DISTRIBUTIONS = ("uniform", "log_uniform", "choice")


class Setting:
    """Takes `1.0`, `[1.0, 2.0]` or `{"uniform": [0, 1], "shared": True}`, and checks it.

    Attributes:
        length: the number of alternatives that it has values for; None if it fits any number.
    """

    def __init__(self, name: str, given: Any, low: float, high: float) -> None:
        self.name = name
        self.distribution: str | None = None
        self.shared = False
        if isinstance(given, Mapping):
            names = [checks.one_of(f"key of {name}", k, (*_DISTRIBUTIONS, "shared")) for k in given]
            names = [key for key in names if key != "shared"]
            if len(names) != 1:
                raise ValueError(f"{name} must name one of {', '.join(_DISTRIBUTIONS)}")
            self.distribution = names[0]
            self.shared = checks.flag("shared", given.get("shared", False))
            given = given[self.distribution]
        if isinstance(given, list | tuple | range) or np.ndim(given):
            checks.whole_number(f"the length of {name}", len(given), 1, MAX_ALTERNATIVES)
        self.values = checks.array(name, given, low, high)
        if self.values.ndim > 1 or (self.distribution and self.values.ndim == 0):
            raise ValueError(f"{name} must be a flat list, but its shape is {self.values.shape}")
        if self.distribution in ("uniform", "log_uniform"):
            if len(self.values) != 2 or self.values[0] > self.values[1]:
                raise ValueError(f"the range of {name} must be [low, high], not {given!r}")
            if self.distribution == "log_uniform" and self.values[0] <= 0:
                raise ValueError(f"the log_uniform range of {name} must be above 0")
        self.length = len(self.values) if self.values.ndim and not self.distribution else None

    def draw(self, keys: Array, m: int, order: Array | None = None) -> Array:
        """Return values that broadcast to (episodes, m), with the alternatives in `order`."""
        if self.distribution is None:
            return self.values if order is None or not self.values.ndim else self.values[order]
        u = uniforms(keys, setting_stream(self.name), 1 if self.shared else m)
        if self.distribution == "choice":
            return self.values[(u * len(self.values)).astype(np.int64)]
        low, high = self.values
        if self.distribution == "uniform":
            return low + u * (high - low)
        return low ** (1 - u) * high**u


class FromFunction(Setting):
    """Takes a user's function of a NumPy Generator, which draws a value for each alternative.

    Its `values` are a few of its draws, by which one function is told from another.
    """

    def __init__(self, name: str, function: Callable[..., Any], low: float, high: float) -> None:
        self.name, self.distribution, self.shared = name, "function", False
        self._function, self._range = function, (low, high)
        keys = episode_keys(seed_apart("probe", 0), 0, _PROBES)
        self.length = len(self._one(0))
        self.values = self.draw(keys, self.length)
        if not np.array_equal(self.values, self.draw(keys, self.length)):
            raise ValueError(
                f"{name} gave other values from the same generator, so agents would not meet the "
                "same episodes: draw from the rng that it is given, and from nothing else"
            )

    def _one(self, key: int) -> Array:
        values = checks.array(self.name, self._function(generator(key)), *self._range)
        if values.ndim != 1:
            raise ValueError(
                f"{self.name} must return a number for each alternative, not shape {values.shape}"
            )
        return values

    def draw(self, keys: Array, m: int, order: Array | None = None) -> Array:
        rows = [self._one(key) for key in fork_each(keys, setting_stream(self.name)).tolist()]
        for length in {len(row) for row in rows} - {m}:
            raise ValueError(f"{self.name} returned {length} numbers, where it had returned {m}")
        values = np.array(rows)
        return values if order is None else np.take_along_axis(values, order, axis=1)


def setting_of(name: str, given: Any, low: float, high: float) -> Setting:
    """Return the checked setting. The truth alone may be a function."""
    kind = FromFunction if name == "truth" and callable(given) else Setting
    return kind(name, given, low, high)


def count_alternatives(given: Any, lengths: Mapping[str, int | None], usual: int | None) -> int:
    """Return the number of alternatives that all settings agree on; `usual` if none says."""
    known = {name: length for name, length in lengths.items() if length is not None}
    if given is not None:
        known["n_alternatives"] = checks.whole_number("n_alternatives", given, 0, MAX_ALTERNATIVES)
    if len(set(known.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in known.items())
        raise ValueError(f"the settings have different lengths: {listed}")
    name, m = next(iter(known.items()), ("", usual))
    if m is None:
        raise ValueError("a simulator needs n_alternatives")
    if m < 2:
        raise ValueError(f"at least 2 alternatives are needed, but {name} gives {m}")
    return m


def as_lists(value: Any) -> Any:
    """Return settings with lists in the place of NumPy's arrays, unless those are large."""
    if isinstance(value, dict):
        return {as_lists(key): as_lists(item) for key, item in value.items()}
    if isinstance(value, list) and len(value) <= _MOST_LISTED:
        return [as_lists(item) for item in value]
    is_small_array = isinstance(value, np.ndarray | np.generic) and value.size <= _MOST_LISTED
    return value.tolist() if is_small_array else value
