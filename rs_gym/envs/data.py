"""Tables of real results as sources: resampled, or taken block by block."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.base import Belief
from rs_gym.envs.episodes import Episodes
from rs_gym.envs.setting import MAX_ALTERNATIVES, Setting
from rs_gym.envs.sources import Source, alternatives_at
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.random import BLOCKS, fork, shuffled, uniforms


def _in_pandas(frame: Any) -> Any:
    """Return a table of pyarrow's or polars's as one of pandas's."""
    import pandas as pd

    if isinstance(frame, pd.DataFrame):
        return frame
    by_name = frame.to_pydict() if hasattr(frame, "to_pydict") else frame.to_dict(as_series=False)
    return pd.DataFrame(by_name)


def _are_counted(results: Any) -> bool:
    """Return whether results are given as `values`, each with one of `counts`."""
    return hasattr(results, "counts")


def _by_alternative(data: Any, in_blocks: bool = False) -> Mapping[Any, Any]:
    """Return the setting `data` as a mapping from each alternative to its results."""
    if hasattr(data, "columns"):
        from rs_gym.tables.table import results_in_frame

        return results_in_frame(_in_pandas(data), in_blocks)
    if isinstance(data, list | tuple):  # not an array, whose rows might be the samples
        return dict(enumerate(data))
    if isinstance(data, Mapping):
        return data
    raise ValueError(
        "data must be a dict or list with the results of each alternative; "
        "rs_gym.read_table(path) reads a file into one"
    )


def _columns(data: Mapping[Any, Any]) -> list[Array]:
    """Return each alternative's results, checked."""
    checks.whole_number("the number of alternatives in data", len(data), 2, MAX_ALTERNATIVES)
    columns = [checks.results(f"data[{name!r}]", values) for name, values in data.items()]
    for name, column in zip(data, columns, strict=True):
        if column.ndim != 1 or column.size == 0:
            raise ValueError(f"data[{name!r}] must be a list of at least one result")
    return columns


class Table(Source):
    """Draws each alternative's recorded results with replacement, so their mean is its truth."""

    labels: list[Any]
    means: Array

    def __init__(self, data: Any) -> None:
        data = _by_alternative(data)
        columns = _columns({k: x.values if _are_counted(x) else x for k, x in data.items()})
        self.labels, self.values = list(data), np.concatenate(columns)
        self.listed = self.sizes = np.array([column.size for column in columns])
        self.ends = None  # of each value's run of results, if they are counted
        if any(map(_are_counted, data.values())):
            counts = [
                x.counts if _are_counted(x) else np.ones(len(x), np.int64) for x in data.values()
            ]
            self.ends = np.concatenate(counts).cumsum()
            self.sizes = np.array([own.sum() for own in counts])
            columns = [column * own for column, own in zip(columns, counts, strict=True)]
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.means = np.array([math.fsum(column) for column in columns]) / self.sizes

    def check(self, belief: Belief, truth: Setting | None) -> None:
        names = np.array([str(label) for label in self.labels], object)
        if reason := belief.unfit(self.values, np.repeat(names, self.listed)):
            raise ValueError(f"data has {reason}")

    def settings(self) -> dict[str, Any]:
        ends = {} if self.ends is None else {"ends": self.ends}
        return {"data": {"sizes": self.sizes, "values": self.values} | ends}

    def sample(
        self, belief: Belief, episodes: Episodes, rows: Array, places: Array, keys: Array
    ) -> Array:
        alternatives = alternatives_at(episodes, rows, places)
        place = (uniforms(keys, 0, 1)[:, 0] * self.sizes[alternatives]).astype(np.int64)
        place += self.starts[alternatives]
        if self.ends is not None:
            place = self.ends.searchsorted(place, "right")
        return self.values[place]


def _blocks_of(data: Any) -> list[list[Any]]:
    """Return the block of each alternative's results: as read, by an index, or else by place."""
    if getattr(data, "blocks", None):
        return [data.blocks[name] for name in data]
    if all(hasattr(own, "iloc") for own in data.values()):
        return [list(own.index) for own in data.values()]
    is_long = hasattr(data, "reading") and (data.skipped or data.reading["layout"] == "long")
    if is_long or len({len(own) for own in data.values()}) > 1:
        raise ValueError(
            "with paired=True, data must say which results share a block: give lists of one "
            "length, or a table from rs_gym.read_table(path, block=...)"
        )
    return [list(range(len(own))) for own in data.values()]


def _whole_blocks(data: Mapping[Any, Any]) -> dict[Any, Array]:
    """Return each alternative's results in the blocks that all have, in one order."""
    if any(map(_are_counted, data.values())):
        raise ValueError("with paired=True a block has one result of each alternative, not counts")
    columns, labels = _columns(data), _blocks_of(data)
    for name, own in zip(data, labels, strict=True):
        if len(set(own)) < len(own):
            raise ValueError(
                f"with paired=True a block has one result of each alternative, but {name!r} has "
                f"several in {Counter(own).most_common(1)[0][0]!r}: average them, or make the "
                "column that tells them apart a part of the block"
            )
    members = Counter(block for own in labels for block in own)
    whole = [block for block, count in members.items() if count == len(data)]
    if len(whole) < 2:
        raise ValueError(f"paired=True needs 2 blocks that all alternatives have, not {len(whole)}")
    if len(whole) < len(members):
        warnings.warn(
            f"{len(members) - len(whole):,} of the {len(members):,} blocks lack a result, and are "
            "left out: the true means are those over the rest",
            stacklevel=2,
        )
    places = [{block: k for k, block in enumerate(own)} for own in labels]
    named = zip(data, columns, places, strict=True)
    return {name: column[[place[block] for block in whole]] for name, column, place in named}


@kernel
def _fill_blocks(keys: Array, counts: Array, blocks: int, out: Array) -> None:
    for n in range(keys.size):
        out[n] = shuffled(fork(keys[n], BLOCKS), int(min(counts[n], blocks - 1)), blocks)


class PairedTable(Table):
    """Every alternative takes the table's blocks in the episode's own order, each of them once.

    After the last, a sample is the alternative's mean, which those before it have shown already.
    """

    usual_belief = "pooled"

    def __init__(self, data: Any) -> None:
        super().__init__(_whole_blocks(_by_alternative(data, in_blocks=True)))
        self.most_each = int(self.sizes[0])
        self.is_yes_no = bool(np.isin(self.values, (0, 1)).all())

    def sample(
        self, belief: Belief, episodes: Episodes, rows: Array, places: Array, keys: Array
    ) -> Array:
        alternatives = alternatives_at(episodes, rows, places)
        counts = belief.count(episodes.obs)[rows, places]
        blocks = np.empty(len(rows), np.int64)
        _fill_blocks(episodes.keys[rows], counts, int(self.most_each), blocks)
        found = self.values[self.starts[alternatives] + blocks]
        return np.where(counts < self.most_each, found, self.means[alternatives])
