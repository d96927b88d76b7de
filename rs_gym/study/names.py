"""The user's alternatives: looking one up, and writing it to JSON and back."""

import ast
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from rs_gym import checks

MAX_ALTERNATIVES = 10_000


class Names(list[Any]):
    """Distinct alternatives, which may be any objects; a number n stands for 0 to n - 1."""

    def __init__(self, given: int | Iterable[Any]) -> None:
        if isinstance(given, int | np.integer):
            given = range(checks.whole_number("alternatives", given, 2, MAX_ALTERNATIVES))
        if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
            raise ValueError(f"alternatives must be a list, or their number, not {given!r:.60}")
        for name in given:
            checks.whole_number("the number of alternatives", len(self) + 1, 0, MAX_ALTERNATIVES)
            self.append(name.item() if isinstance(name, np.generic) else name)
        checks.whole_number("the number of alternatives", len(self), 2)
        self._places: dict[Any, int] = {}
        for i, name in enumerate(self):
            if self._places.setdefault(_key(name), i) != i:
                raise ValueError(f"the alternative {name!r} is given twice")

    def place(self, name: Any) -> int:
        if _key(name) not in self._places:
            raise checks.unknown("alternative", name, map(str, self))
        return self._places[_key(name)]

    def to_json(self) -> list[Any]:
        return [_encode(name) for name in self]


def _key(name: Any) -> Any:
    if isinstance(name, Mapping):
        return frozenset((key, _key(value)) for key, value in name.items())
    if isinstance(name, list | tuple | np.ndarray):
        return tuple(map(_key, name))
    return name if isinstance(name, Hashable) else ("unhashable", repr(name))


def _encode(name: Any) -> Any:
    """Text and whole numbers as they are; other literals, such as tuples, as Python writes them."""
    if type(name) in (str, int):
        return name
    try:
        ast.literal_eval(repr(name))
    except (ValueError, SyntaxError):
        raise ValueError(
            f"the alternative {name!r:.60} cannot be saved: use text, numbers, or tuples, lists "
            "and dicts of them"
        ) from None
    return {"literal": repr(name)}


def from_json(stored: list[Any]) -> list[Any]:
    return [
        ast.literal_eval(name["literal"]) if isinstance(name, dict) else name for name in stored
    ]
