"""A checksum of a problem, by which stored work is known to be of that problem and no other.

Checkpoints hold it from one release to the next, so what goes into it may never change.
"""

import contextlib
import hashlib
import inspect
import pickle
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rs_gym.envs.engine import Engine, episode_bytes
from rs_gym.envs.episodes import SKIP
from rs_gym.envs.setting import Setting
from rs_gym.envs.task import Task
from rs_gym.numerics.random import episode_keys, seed_apart


def file_checksum(path: Path) -> str:
    """Return the SHA-256 of a file. Text has the same one with Windows's line ends."""
    if path.suffix in (".py", ".json"):
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def source_file(code: Any) -> Path | None:
    """Return the file that defines a function or class, if it has one on this computer."""
    with contextlib.suppress(OSError, TypeError):
        path = Path(getattr(code, "source_file", None) or inspect.getfile(code))
        return path if path.is_file() else None
    return None


def _parts(value: Any) -> Iterator[bytes]:
    """Yield bytes that tell `value` from any other, and are the same however it was written."""
    if isinstance(value, Setting):
        yield from _parts([value.distribution, value.shared, value.values])
    elif value is None or isinstance(value, str):
        yield ascii(value).encode()
    elif isinstance(value, Mapping):
        yield from _parts([[str(key), item] for key, item in value.items()])
    elif callable(value):  # runs tell one simulator from another by its file, and by what it does
        yield getattr(value, "__qualname__", type(value).__qualname__).encode()
    elif (numbers := _as_numbers(value)) is not None:
        yield str(numbers.shape).encode() + hashlib.sha256(numbers.data).digest()
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items".encode()
        for item in value:
            yield from _parts(item)
    else:  # only a setting of a user's own task or belief can be any other object
        try:
            yield pickle.dumps(value, 4)
        except Exception:
            yield object.__repr__(value).encode()


def _as_numbers(value: Any) -> Any:
    """Return the array that the checks of settings make of `value`; None if it is no numbers."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        given = np.asarray(value)
        plain = given.dtype.kind == "O" and not any(x is None or type(x) is str for x in given.flat)
        if plain or given.dtype.kind in "biuf":
            return given.astype("<f8", order="C", copy=False)
    return None


def problem_checksum(task: Task) -> str:
    """Return a checksum of the task's id and of its settings, as they are once checked."""
    settings = sorted(task.checked_settings().items())
    parts = _parts([task.id, task.m, {name: v for name, v in settings if v is not None}])
    return hashlib.sha256(b" ".join(parts)).hexdigest()[:32]


def behaviour_checksum(task: Task, rule: Any = None) -> str:
    """Return a checksum of random play. It changes with any module or file that the task reads.

    Given a `rule`, that plays every other episode, so the checksum changes with its actions too.
    """
    episodes = int(np.clip(2**21 // episode_bytes(task), 1, 100))
    keys = episode_keys(seed_apart("probe", 0), 0, episodes)
    engine, actions = Engine(task.shown_as("belief", "raw"), keys), task.problem.actions
    rng, returns = np.random.default_rng(0), np.zeros(episodes)
    for _ in range(min(task.budget, 200)):
        lots = rng.random((episodes, task.n_actions)) + (np.arange(task.n_actions) < actions.stop)
        chosen = (lots * task.allowed(engine.obs)).argmax(axis=1)  # a stop comes last
        rows = 2 * np.flatnonzero(~engine.done[::2])
        if rule and rows.size:
            chosen[rows] = rule.act(engine.obs[rows], keys[rows])
        returns += engine.step(np.where(engine.done, SKIP, chosen))
    sums = [x.sum() for x in (returns, engine.obs, *engine.metrics(slice(None)).values())]
    sums += actions.measures.tolist()
    # Few digits, since the last ones may differ between processors.
    return hashlib.sha256(" ".join(f"{x:.7g}" for x in sums).encode()).hexdigest()[:16]
