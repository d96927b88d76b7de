"""Numba decorators with the project's settings: cached, GIL released, IEEE semantics."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

_stamps: dict[str, str] = {}


def _stamp(function: Callable[..., Any]) -> str:
    """Hash a kernel's file together with the files of the kernels that it imports."""
    name = function.__module__
    if name not in _stamps:
        imported = {
            getattr(value, "__module__", None) for value in list(function.__globals__.values())
        }
        digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        for module in sorted(imported & _stamps.keys(), key=str):
            digest.update(_stamps[str(module)].encode())
        _stamps[name] = digest.hexdigest()
    return _stamps[name]


def _harden(index: Any, stamp: str) -> None:
    """Close two gaps through which Numba's cache can load the wrong code."""
    # It watches only a kernel's own file, so an edited callee would leave the kernel stale.
    index._source_stamp = stamp
    save = index.save

    # It numbers files as they come, so two processes can give one name to different signatures.
    def save_by_signature(key: Any, data: Any) -> None:
        base = int(hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:10], 16)
        index._data_name = lambda n: index._data_name_pattern.format(number=base + n)
        save(key, data)

    index.save = save_by_signature


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder anywhere
        return cast(F, numba.njit(**options)(function))
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if hasattr(index, "_data_name_pattern"):
        _harden(index, _stamp(function))
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile a loop. No fast-math, so a result does not depend on its place in a batch."""
    return _compile(function)


def inline(function: F) -> F:
    """Compile a scalar helper into its callers, so that their loops can vectorise."""
    return _compile(function, forceinline=True)


def reduction(function: F) -> F:
    """Compile a sum whose terms may be reordered; NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})
