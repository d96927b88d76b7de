"""Checks of users' input. Each raises a ValueError that names the argument and the cause."""

import contextlib
import difflib
import math
import numbers
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MAX_MEAN = 1e120
MAX_VARIANCE = 1e240
MAX_RESULTS = 20_000_000  # of a study, and so of what a table's counts may stand for
_LARGEST = sys.float_info.max


class NotApplicable(ValueError):
    """The agent or quantity is not defined for this task, belief or size."""


def unknown(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """Return the error for a name that is not among `known`, which suggests the nearest one."""
    by_lower = {option.lower(): option for option in known}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f"did you mean {by_lower[near[0]]!r}? " if near else ""
    listed = ", ".join(list(by_lower.values())[:40]) or "none"
    return ValueError(f"unknown {kind} {name!r}; {hint}Known: {listed}")


def one_of(kind: str, name: Any, known: Iterable[str]) -> str:
    """Return `name` if it is among `known`. `kind` is what the error calls such a name."""
    known = list(known)
    if not isinstance(name, str) or name not in known:
        raise unknown(kind, name, known)
    return name


def reset_options(options: Any, *known: str) -> Mapping[str, Any]:
    """Return the `options` of a reset, which may be None. Each must be among `known`."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise ValueError(f"options must be a dict, not {options!r:.60}")
    for name in options:
        if name not in known:
            raise ValueError(
                f"unknown option of reset {name!r}. Known: {', '.join(known)}. "
                "Settings, such as truth, go to gym.make"
            )
    return options


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool. It must be True or False, Python's or NumPy's."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def is_off(value: Any) -> bool:
    """Return whether a setting is None or False, and so as good as left out."""
    return value is None or value is False or value is np.False_


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float. It must be a finite number in [low, high], and not a bool."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a number, not {value!r}")
    return float(array(name, value, low, high))


def positive(name: str, value: Any, high: float = math.inf) -> float:
    """Return `value` as a float. It must be a finite number above 0, and at most `high`."""
    result = number(name, value, 0.0, high)
    if result == 0.0:
        raise ValueError(f"{name} must be above 0")
    return result


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` as an int. It must be in [low, high]; 3.0 is accepted, and a bool is not."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if value < low:
        raise ValueError(f"{name} must be at least {low}, not {value}")
    if value > high:
        raise ValueError(f"{name} is {int(value):,}; the limit is {int(high):,}")
    return int(value)


def array(name: str, value: Any, low: float = -MAX_MEAN, high: float = MAX_MEAN) -> Array:
    """Return a float64 copy of `value`, whose entries must all be finite and in [low, high]."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "iufO":
            raise TypeError
        result = given.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be numbers in a regular array, not {value!r:.60}") from None
    if not result.size:
        return result
    if max(low, -_LARGEST) <= result.min() and result.max() <= min(high, _LARGEST):
        return result
    for bad, problem in (
        (~np.isfinite(result), "must be finite (no NaN or infinity)"),
        (result < low, "must not be negative" if low == 0 else f"must be at least {low:g}"),
        (result > high, f"must be at most {high:g}"),
    ):
        if bad.any():
            place = np.argwhere(bad)[0].tolist() if result.ndim else ""
            raise ValueError(f"{name} {problem}, but {name}{place} is {result[bad].flat[0]:g}")
    return result


def variances(name: str, value: Any) -> Array:
    """Return a float64 copy of `value`, whose entries must all be in [0, MAX_VARIANCE]."""
    return array(name, value, 0.0, MAX_VARIANCE)


def results(name: str, value: Any) -> Array:
    """Return measurements as `array` does, but accept True and False as 1 and 0."""
    with contextlib.suppress(ValueError):  # `array` reports what is irregular
        if np.asarray(value).dtype == bool:
            return np.asarray(value, np.float64)
    return array(name, value)


def is_missing(value: Any) -> bool:
    """Return whether `value` is None, NaN, or pandas's NA or NaT."""
    nan = isinstance(value, numbers.Real) and value != value
    return value is None or nan or type(value).__name__ in ("NAType", "NaTType")
