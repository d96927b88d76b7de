"""Samples from real measurements: a table to resample, or a user's simulator."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.envs.setting import MAX_ALTERNATIVES
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import uniforms

Simulate = Callable[[Any, np.random.Generator], float]


class SimulationError(RuntimeError):
    """The user's simulator raised, or returned something other than a finite number."""

    study: Any = None  # from `select_best`, the Study with every result so far


def run_simulator(simulate: Simulate, alternative: Any, key: int) -> float:
    """One checked sample, with a generator of its own."""
    try:
        value = simulate(alternative, np.random.Generator(np.random.Philox(key=key)))
    except Exception as error:
        raise SimulationError(
            f"the simulator failed on alternative {alternative!r}: {type(error).__name__}: {error}"
        ) from error
    try:
        sample = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, OverflowError):
        sample = math.nan
    if not abs(sample) <= checks.MAX_MEAN:
        raise SimulationError(
            f"the simulator returned {value!r:.60} for alternative {alternative!r}, "
            "which is not a finite number"
        )
    return sample


class Simulator:
    """Calls `simulate(index, rng)`. Its true means are unknown unless the user gives them."""

    def __init__(self, simulate: Simulate) -> None:
        if not callable(simulate):
            raise ValueError(f"simulator must be a function (index, rng), not {simulate!r:.60}")
        self.simulate = simulate

    def sample(self, alternatives: Array, keys: Array) -> Array:
        pairs = zip(alternatives.tolist(), keys.tolist(), strict=True)
        return np.array([run_simulator(self.simulate, i, key) for i, key in pairs])


class Table:
    """Draws each alternative's recorded results with replacement, so their mean is its truth."""

    def __init__(self, data: Any) -> None:
        if hasattr(data, "columns"):  # a DataFrame pads its short columns with NaN
            named = [(name, column.dropna()) for name, column in data.items()]
        elif isinstance(data, Mapping):
            named = list(data.items())
        elif isinstance(data, list | tuple):  # not an array, whose rows might be the samples
            named = list(enumerate(data))
        else:
            raise ValueError(
                "data must be a dict or list with the results of each alternative; "
                "rs_gym.read_table(path) reads a file into one"
            )
        checks.whole_number("the number of alternatives in data", len(named), 2, MAX_ALTERNATIVES)
        columns = [checks.array(f"data[{name!r}]", values) for name, values in named]
        for (name, _), column in zip(named, columns, strict=True):
            if column.ndim != 1 or column.size == 0:
                raise ValueError(f"data[{name!r}] must be a list of at least one result")
        self.sizes = np.array([column.size for column in columns])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.values = np.concatenate(columns)
        self.means = np.array([math.fsum(column) / column.size for column in columns])

    def sample(self, alternatives: Array, keys: Array) -> Array:
        place = (uniforms(keys, 0, 1)[:, 0] * self.sizes[alternatives]).astype(np.int64)
        return np.asarray(self.values[self.starts[alternatives] + place])
