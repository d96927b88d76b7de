"""Running users' code: one thread at a time, repeatably, and with its own errors shown."""

import contextlib
import random
import sys
import threading
import traceback
from collections.abc import Iterator
from types import FrameType, ModuleType

import numpy as np

OUR_PREFIX = "baselines."  # before an agent's name, it means ours whatever the user has registered
_OURS = {"rs_gym", "baselines"}
_LIBRARIES = {
    *("numpy", "scipy", "numba", "pandas", "matplotlib", "gymnasium", "tqdm", "openpyxl", "jinja2"),
    *("torch", "stable_baselines3", "sb3_contrib", "distributed", "dask", "cloudpickle"),
    *sys.stdlib_module_names,
}
_KNOWN = _OURS | _LIBRARIES
_DEVICES = ("cuda", "mps", "xpu")  # whose generators `torch.manual_seed` seeds
_generators_lock = threading.RLock()


def reseed(*entropy: int) -> None:
    """Seed the global generators of Python, NumPy and any loaded torch. Call it within `seeded`."""
    number = int(np.random.default_rng(entropy).integers(2**32))
    random.seed(number)
    np.random.seed(number)
    if torch := sys.modules.get("torch"):
        # Seeding every kind of device takes a millisecond, even where there is none.
        (torch if _devices(torch) else torch.default_generator).manual_seed(number)


@contextlib.contextmanager
def seeded(*entropy: int) -> Iterator[None]:
    """Seed the global generators for a block, and restore them after it."""
    with _generators_lock, contextlib.ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        if torch := sys.modules.get("torch"):
            restore.enter_context(torch.random.fork_rng(devices=[]))
            for name in _devices(torch):
                every = range(getattr(torch, name).device_count())
                restore.enter_context(torch.random.fork_rng(every, device_type=name))
        reseed(*entropy)
        yield


def _devices(torch: ModuleType) -> list[str]:
    return [name for name in _DEVICES if getattr(torch, name).is_available()]


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def is_ours(thing: object) -> bool:
    """Return whether a class, or an object's class, is defined in `rs_gym` or `baselines`."""
    return (thing if isinstance(thing, type) else type(thing)).__module__.partition(".")[0] in _OURS


def is_from_library(module: str) -> bool:
    """Return whether the module of that name is ours, Python's, or a library's that we know."""
    return module != "__main__" and module.partition(".")[0] in _KNOWN


def users_traceback(error: BaseException | None) -> str:
    """Return the traceback from the point where we called a user's code.

    If the error did not pass through such code, its cause is tried. The text is empty if no cause
    did either.
    """
    if error is None:
        return ""
    entry, called = error.__traceback__, False
    while entry:
        package = _package(entry.tb_frame)
        if called and package not in _KNOWN:
            return "".join(traceback.format_exception(type(error), error, entry, chain=False))
        # A context manager that the error is thrown into stands first, though it called nothing.
        called |= package in _OURS and entry is not error.__traceback__
        entry = entry.tb_next
    return users_traceback(error.__cause__)
