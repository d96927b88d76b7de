"""Options with a value for each alternative, which may be labelled with them in any order.

Each function returns the values in the order of `names`, or raises a ValueError about `name`.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.fitted.smooth.columns import by_their_names
from rs_gym.study.names import Labels, records_of


def _order(name: str, labels: Any, names: Labels) -> list[int]:
    """Return where each alternative stands among the labels of a dict or of a pandas index."""
    places, plain = [names.find(label) for label in labels], list(range(len(names)))
    if type(labels).__name__ == "RangeIndex" and list(labels) == plain != places:
        if None in places:
            return plain  # pandas numbered the rows, which have no labels
        raise ValueError(f"{name}'s index could be places or alternatives: give a list or a dict")
    if None in places or sorted(p for p in places if p is not None) != plain:
        odd = [label for label, place in zip(labels, places, strict=True) if place is None]
        lacking = [names[i] for i in set(plain) - set(places)]
        cause = (
            f"has {odd[0]!r}" if odd else f"lacks {lacking[0]!r}" if lacking else "has one twice"
        )
        raise ValueError(f"{name} must be labelled with the alternatives, but it {cause}")
    return list(np.argsort(np.array(places)))


def rows(name: str, value: Any, names: Labels) -> Any:
    """Return a pandas object with its rows in order, and any other unchanged."""
    return value.iloc[_order(name, value.index, names)] if hasattr(value, "iloc") else value


def in_order(name: str, value: Any, names: Labels) -> Any:
    """Return a dict or a pandas object as a list, and any other unchanged."""
    if isinstance(value, Mapping):
        values = list(value.values())
        return [values[k] for k in _order(name, list(value), names)]
    return rows(name, value, names).to_numpy().tolist() if hasattr(value, "iloc") else value


def numbers(name: str, value: Any, names: Labels) -> Any:
    """Return a list of numbers, one number for all, or None if that was given."""
    if callable(value):
        raise ValueError(f"a study's {name} must be a number, or one per alternative")
    if value is None:
        return None
    return checks.array(name, in_order(name, value, names), -np.inf, np.inf).tolist()


def covariance(value: Any, names: Labels) -> Any:
    """Return `prior_cov` as `numbers` does, with its columns in order too."""
    if hasattr(value, "columns"):
        value = value.iloc[:, _order("prior_cov", value.columns, names)]
    return numbers("prior_cov", value, names)


def _one_each(name: str, value: Any, names: Labels, what: str) -> list[Any]:
    value = in_order(name, value, names)
    if isinstance(value, str | set) or not hasattr(value, "__len__") or len(value) != len(names):
        raise ValueError(f"{name} must have {what} for each of the {len(names)} alternatives")
    return list(value)


def positions(value: Any, names: Labels) -> list[Any]:
    """Return a copy of each one's position. A DataFrame's rows become dicts."""
    if hasattr(value, "columns"):
        value = records_of(rows("positions", value, names))
    return by_their_names(copy.deepcopy(_one_each("positions", value, names, "one")), names)


def groups(value: Any, names: Labels) -> list[tuple[Any, ...]]:
    """Return each one's nested labels, outermost first."""
    value = _one_each("groups", value, names, "a label")
    nested = [tuple(g) if isinstance(g, tuple | list | np.ndarray) else (g,) for g in value]
    if len({len(group) for group in nested}) > 1 or not nested[0]:
        raise ValueError("nested groups must all have the same number of labels")
    for name, group in zip(names, nested, strict=True):
        if any(map(checks.is_missing, group)):
            raise ValueError(f"the group of {name!r} is missing")
    return nested
