"""Where samples come from: the prior's own model, a table to resample, or a user's simulator."""

import contextlib
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.base import Belief
from rs_gym.envs.episodes import Episodes
from rs_gym.envs.setting import MAX_ALTERNATIVES, Setting
from rs_gym.numerics.jit import Array, Key, inline, kernel
from rs_gym.numerics.random import NOISE, fork, uniforms

Simulate = Callable[[Any, np.random.Generator], float]


class SimulationError(RuntimeError):
    """The user's simulator raised, or returned something other than a finite number."""

    study: Any = None  # from `select_best`, the Study with every result so far


class _Key(np.random.bit_generator.ISeedSequence):
    """Philox(key=key) gives the same stream, but first spends longer on entropy that it drops."""

    def __init__(self, key: int) -> None:
        self.key = key

    def generate_state(self, n_words: int, dtype: Any = np.uint64) -> Array:
        return np.array([self.key, 0], np.uint64)


def _one_number(value: Any) -> float:
    if isinstance(value, str | bytes) or (np.ma.isMaskedArray(value) and value.mask.any()):
        return math.nan
    value = np.asarray(value) if isinstance(value, list) else value
    return float(value.item() if hasattr(value, "item") else value)  # an array may hold just one


def run_simulator(simulate: Simulate, alternative: Any, key: int) -> float:
    """Return one checked sample, which is drawn with a generator of its own."""
    try:
        value = simulate(alternative, np.random.Generator(np.random.Philox(cast(Any, _Key(key)))))
    except Exception as error:
        raise SimulationError(
            f"the simulator failed on alternative {alternative!r}: {type(error).__name__}: {error}"
        ) from error
    try:
        sample = value if type(value) is float else _one_number(value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        sample = math.nan
    if not abs(sample) <= checks.MAX_MEAN:
        raise SimulationError(
            f"the simulator returned {value!r:.60} for alternative {alternative!r}, "
            "which is not a finite number"
        )
    return sample


@inline
def sample_key(episode: Key, alternative: int, count: float) -> Key:
    """Return the key of the sample of an alternative that follows `count` others of it."""
    return fork(fork(fork(episode, NOISE), alternative), math.floor(count))


@kernel
def _fill_sample_keys(keys: Array, alternatives: Array, counts: Array, out: Array) -> None:
    for b in range(keys.size):
        out[b] = sample_key(keys[b], alternatives[b], counts[b])


def sample_keys(keys: Array, alternatives: Array, counts: Array) -> Array:
    """Return `sample_key` for each episode's key, alternative and count."""
    _fill_sample_keys(keys, alternatives, counts, out := np.empty_like(keys))
    return out


class Source(ABC):
    """Where samples come from. `source_for` picks one by the settings."""

    is_real = True  # whether samples owe nothing to the belief's model
    runs_users_code = False  # which may be slow, and unsafe on threads
    means: Array | None = None  # the true ones, if the source knows them

    def check(self, belief: Belief, truth: Setting | None) -> None:
        """Refuse a belief, or a given truth, that cannot go with this source."""
        return

    def settings(self) -> dict[str, Any]:
        """Return what it read from its setting, if that is not the setting as it was given."""
        return {}

    @contextlib.contextmanager
    def remembering(self) -> Iterator[None]:
        """Within this, a sample that is asked for again is the same sample."""
        yield

    @abstractmethod
    def sample(
        self, belief: Belief, episodes: Episodes, rows: Array, places: Array, keys: Array
    ) -> Array:
        """Return a sample for each of `rows`, of the alternative at its place, by its own key."""


class Prior(Source):
    """Samples follow the belief's own model, around each episode's truth."""

    is_real = False

    def sample(
        self, belief: Belief, episodes: Episodes, rows: Array, places: Array, keys: Array
    ) -> Array:
        return belief.samples(episodes.world, rows, places, keys)


def _alternatives_at(episodes: Episodes, rows: Array, places: Array) -> Array:
    """Return the user's own numbers for the alternatives at these places."""
    return episodes.order[rows, places] if episodes.order.size else places


class Simulator(Source):
    """Calls `simulate(index, rng)`. Its true means are unknown unless the user gives them."""

    runs_users_code = True

    def __init__(self, simulate: Simulate) -> None:
        if not callable(simulate):
            raise ValueError(f"simulator must be a function (index, rng), not {simulate!r:.60}")
        self.simulate = simulate
        self._run: Callable[[int, int], float] = functools.partial(run_simulator, simulate)

    @contextlib.contextmanager
    def remembering(self) -> Iterator[None]:
        plain, self._run = self._run, functools.cache(self._run)
        try:
            yield
        finally:
            self._run = plain

    def check(self, belief: Belief, truth: Setting | None) -> None:
        if truth and truth.distribution:
            raise ValueError("the truth of a simulator must be fixed numbers")

    def sample(
        self, belief: Belief, episodes: Episodes, rows: Array, places: Array, keys: Array
    ) -> Array:
        alternatives = _alternatives_at(episodes, rows, places)
        pairs = zip(alternatives.tolist(), keys.tolist(), strict=True)
        samples = np.array([self._run(i, key) for i, key in pairs])
        if reason := belief.unfit(samples, alternatives):
            raise SimulationError(f"the simulator returned {reason}")
        return samples


def _in_pandas(frame: Any) -> Any:
    """Return a table of pyarrow's or polars's as one of pandas's."""
    import pandas as pd

    if isinstance(frame, pd.DataFrame):
        return frame
    by_name = frame.to_pydict() if hasattr(frame, "to_pydict") else frame.to_dict(as_series=False)
    return pd.DataFrame(by_name)


class Table(Source):
    """Draws each alternative's recorded results with replacement, so their mean is its truth."""

    def __init__(self, data: Any) -> None:
        if hasattr(data, "columns"):
            from rs_gym.tables.table import results_in_frame

            named = list(results_in_frame(_in_pandas(data)).items())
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
        columns = [checks.results(f"data[{name!r}]", values) for name, values in named]
        for (name, _), column in zip(named, columns, strict=True):
            if column.ndim != 1 or column.size == 0:
                raise ValueError(f"data[{name!r}] must be a list of at least one result")
        self.names = np.array([str(name) for name, _ in named], object)
        self.sizes = np.array([column.size for column in columns])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.values = np.concatenate(columns)
        self.means = np.array([math.fsum(column) / column.size for column in columns])

    def check(self, belief: Belief, truth: Setting | None) -> None:
        if reason := belief.unfit(self.values, np.repeat(self.names, self.sizes)):
            raise ValueError(f"data has {reason}")

    def settings(self) -> dict[str, Any]:
        return {"data": {"sizes": self.sizes, "values": self.values}}

    def sample(
        self, belief: Belief, episodes: Episodes, rows: Array, places: Array, keys: Array
    ) -> Array:
        alternatives = _alternatives_at(episodes, rows, places)
        place = (uniforms(keys, 0, 1)[:, 0] * self.sizes[alternatives]).astype(np.int64)
        return np.asarray(self.values[self.starts[alternatives] + place])


SOURCES: dict[str, Callable[[Any], Source]] = {"data": Table, "simulator": Simulator}  # by setting


def source_for(given: dict[str, Any]) -> Source:
    """Return the source that the settings name, or else the belief's own model."""
    named = [source(given[name]) for name, source in SOURCES.items() if name in given]
    return named[0] if named else Prior()
