"""Support for compiling: a hash that tells when stored code is stale, and a notice of the wait."""

import contextlib
import gc
import hashlib
import inspect
import itertools
import os
import sys
import threading
import time
from collections.abc import Iterator
from enum import Enum
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from llvmlite import binding
from numba.core import event
from tqdm import tqdm

from rs_gym import interrupts

PATIENCE = 2.0  # seconds of compiling, in all, before a terminal is told
_NOTICE = "rs-gym: compiling for this computer. That is done once, so later runs start sooner."


def fingerprint(*things: Any) -> str:
    """Return a hash of this processor, and of the source files and constants that kernels use."""
    digest, seen = hashlib.sha256(binding.get_host_cpu_name().encode()), dict[int, Any]()
    for thing in things:
        for part in _parts(thing, seen):
            digest.update(part)
    return digest.hexdigest()[:16]


def _parts(thing: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    """Yield the bytes that decide what `thing` compiles to. `seen` holds the objects visited."""
    if isinstance(thing, np.ndarray):
        yield f"{thing.dtype} {thing.shape}".encode() + thing.tobytes()
    elif isinstance(thing, Number | str | bytes | slice | Enum | np.generic | np.dtype):
        yield repr(thing).encode()
    elif isinstance(thing, tuple | list):
        for item in thing:
            yield from _parts(item, seen)
    elif id(thing) not in seen:
        seen[id(thing)] = thing
        yield from _parts(_ingredients(thing), seen)


def _ingredients(thing: Any) -> list[Any]:
    """Return the objects that a code object, class, kernel or function directly depends on."""
    if isinstance(thing, CodeType):  # a notebook's has no file, and a file may be edited meanwhile
        return [_source(thing.co_filename), thing.co_code, thing.co_names, thing.co_consts]
    if isinstance(thing, type):  # its kernels, inherited ones too
        members = inspect.getmembers(thing, lambda member: hasattr(member, "options"))
        return [thing.__qualname__, *members]
    if hasattr(thing, "__wrapped__"):  # a kernel or an intrinsic
        options = vars(thing).get("options", {}).items()
        flags = [(name, sorted(v) if isinstance(v, set) else v) for name, v in options]
        return [thing.__wrapped__, flags]
    if not isinstance(thing, FunctionType):
        return []
    names = names_in(thing.__code__)
    used = [thing.__globals__.get(name) for name in names]
    # A constant may also be read through its module, as in `checks.MAX_MEAN`.
    modules = [vars(module) for module in used if isinstance(module, ModuleType)]
    used += [module.get(name) for module in modules for name in names]
    cells = [cell.cell_contents for cell in thing.__closure__ or ()]
    return [thing.__code__, thing.__defaults__, used, cells]


def names_in(code: CodeType) -> list[str]:
    """Return the global names and the attributes that a function and those inside it use."""
    inner = [names_in(own) for own in code.co_consts if isinstance(own, CodeType)]
    return [*code.co_names, *itertools.chain(*inner)]


def _source(file: str) -> bytes:
    return Path(file).read_bytes() if os.path.isfile(file) else b""


class _Stopwatch(event.Listener):
    """A listener that adds up compiling time, and tells a terminal once when it passes PATIENCE."""

    spent = 0.0
    depth = 0  # a kernel's helpers compile within its own time

    def on_start(self, event: Any) -> None:
        self.depth += 1
        if self.depth == 1:
            self.began = time.monotonic()
            self.timer = threading.Timer(PATIENCE - self.spent, tqdm.write, [_NOTICE, sys.stderr])
            if self.spent < PATIENCE and sys.stderr and sys.stderr.isatty():
                self.timer.start()

    def on_end(self, event: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.timer.cancel()
            self.spent += time.monotonic() - self.began


_stopwatch = _Stopwatch()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Time what Numba compiles here, and hold off the garbage collector, which slows it down.

    Ctrl-C waits too, since it can leave the compiler broken for the rest of the process.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        with interrupts.put_off(), event.install_listener("numba:compile", _stopwatch):
            yield
    finally:
        if collecting:
            gc.enable()
