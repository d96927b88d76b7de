"""The baselines' finished jobs, kept between runs, so that adding an agent costs only its own."""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import Any

import platformdirs

from rs_gym import storage
from rs_gym.envs.checksum import problem_checksum
from rs_gym.envs.task import Task
from rs_gym.evaluation.results import versions
from rs_gym.evaluation.users_code import is_ours
from rs_gym.experiments.agents import parse_spec
from rs_gym.experiments.provenance import code_checksum

MAX_BYTES = 2 * 2**30
_SUFFIX = ".rs-gym-chunk"  # of the only files that pruning removes


def key_for(task: Task, spec: str, *more: Any) -> str:
    """Return a checksum of all that a job's output depends on, as its key in the cache.

    The key is empty, and nothing is cached, if a user's code or weights take part.
    """
    shipped = parse_spec(spec).is_shipped and all(map(is_ours, (task, task.belief, task.values)))
    if not shipped or task.problem.source.runs_users_code:
        return ""
    described = [code_checksum(), versions(), problem_checksum(task), spec, more]
    return hashlib.sha256(storage.to_json(described).encode()).hexdigest()[:32]


class Cache:
    """A folder of finished jobs that is shared between runs.

    RS_GYM_CACHE names it, and an empty value turns it off. The default is in the user's cache
    folder. It only saves time, so a folder that cannot be read or written is no error.
    """

    def __init__(self) -> None:
        named = os.environ.get("RS_GYM_CACHE", platformdirs.user_cache_dir("rs-gym"))
        self.folder = Path(named).expanduser() if named else None

    def fetch(self, key: str, target: Path) -> None:
        """Copy the file stored under `key`, if any, to `target`, and mark it as recently used."""
        if self.folder and key:
            with contextlib.suppress(OSError):
                _copy(self.folder / (key + _SUFFIX), target)
                os.utime(self.folder / (key + _SUFFIX))

    def keep(self, key: str, source: Path) -> None:
        """Store a copy of the file `source` under `key`, unless the key is empty."""
        if self.folder and key:
            with contextlib.suppress(OSError):
                _copy(source, self.folder / (key + _SUFFIX))

    def prune(self) -> None:
        """Remove the least recently used files, until the rest fit in MAX_BYTES."""
        with contextlib.suppress(OSError):
            paths = self.folder.glob("*" + _SUFFIX) if self.folder else ()
            files, total = {path: path.stat() for path in paths}, 0
            for path in sorted(files, key=lambda path: -files[path].st_mtime):
                if (total := total + files[path].st_size) > MAX_BYTES:
                    storage.discard(path)


def _copy(source: Path, target: Path) -> None:
    content = source.read_bytes()
    with storage.replacing(target) as file:
        file.write(content)
