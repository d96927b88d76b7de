"""Checksums of the code and weights behind a result: ours, and the user's."""

import functools
import hashlib
import sys
import time
import uuid
from pathlib import Path
from typing import Any

import baselines
import rs_gym
from rs_gym.envs.checksum import behaviour_checksum, file_checksum, source_file
from rs_gym.envs.task import Task
from rs_gym.evaluation.users_code import is_from_library
from rs_gym.experiments.imports import IMPORTED, module_file
from rs_gym.experiments.specs import parse_spec

OUR_CODE = "rs-gym's code or weights"


@functools.cache
def code_checksum() -> str:
    """Return a checksum of our code and weights, as this process runs them."""
    digest = hashlib.sha256()
    for root in (Path(package.__path__[0]) for package in (rs_gym, baselines)):
        files = {path.relative_to(root).as_posix(): path for path in root.rglob("[!.]*")}
        for name, path in sorted(files.items()):
            if path.suffix in (".py", ".npz", ".json"):
                digest.update(f"{name} {file_checksum(path)}".encode())
                status = path.stat()
                # After an upgrade or an edit, the files no longer say what this process loaded.
                if rs_gym._IMPORTED_AT < max(status.st_mtime, status.st_ctime) <= time.time():
                    return f"changed since it was imported, {uuid.uuid4().hex}"
    return digest.hexdigest()[:32]


def _as_loaded(path: Path, module: str) -> str:
    """Return a file's checksum; of an imported module's, the one that it had when first seen here.

    A worker that lives on after an edit still runs the old code.
    """
    loaded = getattr(sys.modules.get(module), "__spec__", None)  # which a reload replaces
    remembered = vars(loaded) if loaded and loaded.origin == str(path) else {}
    return str(remembered.setdefault("rs_gym_checksum", file_checksum(path)[:16]))


def agent_checksum(spec: str) -> str:
    """Return a checksum of the user's files that `spec` names; it is empty if none is here."""
    parsed = parse_spec(spec)
    return " ".join(_as_loaded(path, parsed.head.split(":")[0]) for path in parsed.users_files())


def problem_files(task: Task) -> dict[str, str]:
    """Return a checksum for each of the user's files here that the problem may rest on.

    Those hold a simulator, a truth, a task, a belief or a base class of one, or were named with
    `--import`. A task or a belief of the user's also gets a checksum of what it does.
    """
    classes = [kind for part in (task, task.belief, task.values) for kind in type(part).__mro__]
    code: list[Any] = [kind for kind in classes if not is_from_library(kind.__module__)]
    code += filter(callable, map(task.given.get, ("simulator", "truth")))
    files = {getattr(own, "__module__", ""): source_file(own) for own in code}
    files |= {module: module_file(module) for module in IMPORTED}
    found = {f"the module {name}": _as_loaded(path, name) for name, path in files.items() if path}
    if code and not task.problem.source.runs_users_code:
        found[f"the rules of {task.id}, or of its belief"] = behaviour_checksum(task)
    return found


def checksums(task: Task, spec: str) -> dict[str, str]:
    """Return, by a description, a checksum of each user's file here that playing `spec` uses."""
    agent = agent_checksum(spec)
    return problem_files(task) | ({f"the file of {spec}": agent} if agent else {})
