"""Where finished chunks are kept, each under a checksum of all that it depends on."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

import platformdirs

from rs_gym import storage
from rs_gym.evaluation.trials import Chunk
from rs_gym.experiments.provenance import OUR_CODE

FORMAT, VERSION = "rs-gym run", 1
MAX_BYTES = 2 * 2**30  # of the cache
_CACHED = ".rs-gym-chunk"  # the suffix of the only files that pruning removes
_REPORT = (
    *("index.html", "report.json", "results.csv", "leaderboard.csv", "claims.csv"),
    *("figures", "results", "chunks"),
)


def cache_folder() -> Path | None:
    """Return the folder that RS_GYM_CACHE names, or the usual one; None if it is empty."""
    named = os.environ.get("RS_GYM_CACHE", platformdirs.user_cache_dir("rs-gym"))
    return Path(named).expanduser() if named else None


class Store:
    """The chunks of a run. Those that are `shared` go to any `cache`, and the rest to its folder.

    The folder belongs to one `run`, a dict of settings: one that holds another raises ValueError.
    """

    def __init__(self, folder: storage.PathLike, run: dict[str, Any], cache: Path | None) -> None:
        self.folder, self.cache = Path(folder), cache
        self._claim(json.loads(storage.to_json(run)))

    def _claim(self, run: dict[str, Any]) -> None:
        path = self.folder / "run.json"
        if self.folder.is_file():
            raise ValueError(f"{self.folder} is a file, and the report needs a folder")
        if not path.exists():
            found = [name for name in _REPORT if (self.folder / name).exists()]
            if found:
                raise ValueError(f"{self.folder} already holds {found[0]}; choose another folder")
            storage.write_json(path, FORMAT, VERSION, run)
        earlier = storage.read_json(path, FORMAT, VERSION)
        changed = [key for key in run | earlier if run.get(key) != earlier.get(key)]
        if changed:
            cause = f"with other settings ({', '.join(changed)})"
            if OUR_CODE in changed:
                cause = "that rs-gym made with other code or weights, so it cannot be resumed"
            raise ValueError(f"{self.folder} holds a run {cause}; choose another folder")

    def _places(self, key: str, shared: bool) -> list[Path]:
        cached = [self.cache / (key + _CACHED)] if shared and self.cache else []
        return [*cached, self.folder / "chunks" / f"{key}.npz"]

    def read(self, key: str, shared: bool = False) -> Chunk | None:
        """Return the chunk that is stored under `key`; None if it is missing or damaged."""
        for path in self._places(key, shared):
            with contextlib.suppress(OSError, ValueError):
                chunk = Chunk(*storage.read_arrays(path, FORMAT, VERSION))
                if path.suffix == _CACHED:
                    os.utime(path)  # so that pruning knows it is in use
                return chunk
        return None

    def write(self, key: str, chunk: Chunk, shared: bool = False) -> None:
        """Store a chunk atomically. If the cache cannot be written, it goes to the run's folder."""
        *cached, own = self._places(key, shared)
        for path in cached:
            with contextlib.suppress(OSError):
                return storage.write_arrays(path, FORMAT, VERSION, *chunk)
        return storage.write_arrays(own, FORMAT, VERSION, *chunk)

    def remove(self, prefix: str) -> None:
        """Remove the run's own chunks whose keys begin so."""
        for path in self.folder.glob(f"chunks/{prefix}*.npz"):
            path.unlink()

    def prune(self) -> None:
        """Remove the cache's least recently used files, until the rest fit in MAX_BYTES."""
        with contextlib.suppress(OSError):
            paths = self.cache.glob("*" + _CACHED) if self.cache else ()
            files, total = {path: path.stat() for path in paths}, 0
            for path in sorted(files, key=lambda path: -files[path].st_mtime):
                total += files[path].st_size
                if total > MAX_BYTES:
                    storage.discard(path)
