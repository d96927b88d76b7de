"""What Minari needs of an environment, beyond what Gymnasium asks."""

import dataclasses
import inspect
import sys
import traceback
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

_LARGEST = 100_000  # entries of an array to write out; every wrapper copies the spec


def _as_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {_as_lists(key): _as_lists(item) for key, item in value.items()}
    if isinstance(value, list) and len(value) <= _LARGEST:
        return [_as_lists(item) for item in value]
    is_small_array = isinstance(value, np.ndarray | np.generic) and value.size <= _LARGEST
    return value.tolist() if is_small_array else value


def storable(spec: EnvSpec | None) -> EnvSpec | None:
    """Return the spec with lists for NumPy's arrays, so that a dataset can store it as JSON."""
    return spec and dataclasses.replace(spec, kwargs=_as_lists(spec.kwargs))


def infos_are_recorded() -> bool:
    """Return whether the caller is a Minari collector that needs the same keys in every `info`."""
    if "minari" not in sys.modules:
        return False
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    callers = (frame.f_locals.get("self") for frame in frames if frame.f_code.co_name == "reset")
    return any(getattr(caller, "__dict__", {}).get("_record_infos") for caller in callers)


def blank_like(info: dict[str, Any]) -> dict[str, Any]:
    """Return an `info` with these keys that tells nothing: NaN, or 0 for counts and flags."""
    return {
        name: type(value)() if isinstance(value, int) else value * np.nan
        for name, value in info.items()
    }
