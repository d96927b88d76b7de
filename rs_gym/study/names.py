"""The user's alternatives and blocks: looking one up, and writing it to JSON and back."""

import ast
import dataclasses
import datetime
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rs_gym import checks

MAX_ALTERNATIVES, MAX_LINEAR, MAX_BLOCKS = 10_000, 200_000, 1_000_000


class Labels(list[Any]):
    """This list holds distinct objects of any kind, even unhashable ones, and finds their places.

    1 and 1.0 may both be in it. If only one of them is, either finds it.

    Attributes:
        are_counted: whether the user gave only their number, so that they mean nothing as numbers.
    """

    are_counted = False

    def __init__(self, given: Iterable[Any] = ()) -> None:
        self._exact: dict[Any, int] = {}
        self._loose: dict[Any, int] = {}
        for label in given:
            self.add(label)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (list(self),), {"are_counted": self.are_counted}

    def __copy__(self) -> "Labels":
        other = Labels()
        other.extend(self)
        other.are_counted = self.are_counted
        other._exact, other._loose = self._exact.copy(), self._loose.copy()
        return other

    def add(self, label: Any) -> int:
        """Append a label and return its place. Raises ValueError if it is there already."""
        label = label.item() if isinstance(label, np.generic) else label
        place, key = len(self), _key(label, True)
        if key in self._exact:
            raise ValueError(f"the alternative {label!r} is given twice")
        self.append(label)  # first, since the length is what shows that an `add` was begun
        self._exact[key] = place
        self._loose.setdefault(_key(label, False), place)
        return place

    def find(self, label: Any, exactly: bool = False) -> int | None:
        """Return the label's place, or None. With `exactly`, a number's type must match too."""
        place = self._exact.get(_key(label, True))
        return self._loose.get(_key(label, False)) if place is None and not exactly else place

    def number(self, label: Any, exactly: bool = False) -> int:
        """Return the label's place, adding the label first if `find` does not know it."""
        return self.add(label) if (place := self.find(label, exactly)) is None else place

    def place(self, label: Any) -> int:
        """Return the label's place. If it is unknown, raise ValueError with any that is like it."""
        if (place := self.find(label)) is not None:
            return place
        hint = ""
        if alike := [known for known in self if str(known) == str(label)]:
            kinds = type(alike[0]).__name__, type(label).__name__
            hint = f"{alike[0]!r}, of type {kinds[0]} and not {kinds[1]}"
        elif isinstance(label, numbers.Real):
            others: list[Any] = [known for known in self if isinstance(known, numbers.Real)]
            hint = repr(min(others, key=lambda known: abs(known - label))) if others else ""
        if hint:
            raise ValueError(f"unknown alternative {label!r}; did you mean {hint}?")
        raise checks.unknown("alternative", label, map(str, self))


def limit_for(features: Any) -> int:
    """Return the most alternatives that a study may have, which is more if it has `features`."""
    return MAX_ALTERNATIVES if features is None else MAX_LINEAR


def records_of(frame: Any) -> list[dict[Any, Any]]:
    """Return a DataFrame's rows as dicts, with None for what is missing."""
    return list(frame.astype(object).where(frame.notna(), None).to_dict("records"))


def alternatives_from(given: int | Iterable[Any], limit: int) -> Labels:
    """Return the user's alternatives as labels. There must be from 2 to `limit`, all distinct.

    A number n stands for 0 to n - 1, and a DataFrame for its rows, each as a dict.
    """
    if isinstance(given, Labels):
        return given
    names = Labels()
    if isinstance(given, int | np.integer):
        given, names.are_counted = range(checks.whole_number("alternatives", given, 2, limit)), True
    if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
        raise ValueError(f"alternatives must be a list, or their number, not {given!r:.60}")
    if hasattr(given, "columns"):
        given = records_of(given)
    for name in given:
        checks.whole_number("the number of alternatives", names.add(name) + 1, 0, limit)
    checks.whole_number("the number of alternatives", len(names), 2)
    return names


def blocks_from(given: int | Iterable[Any]) -> Labels:
    """Return all of a study's blocks as labels. They are given as alternatives are."""
    try:
        labels = alternatives_from(given, MAX_BLOCKS)
    except ValueError as error:
        raise ValueError(str(error).replace("alternative", "block", 1)) from None
    if any(map(checks.is_missing, labels)):
        raise ValueError("one of the blocks is missing")
    return labels


def _key(label: Any, exact: bool) -> Any:
    """Return a hashable stand-in for a label. With `exact`, it tells 1 from 1.0."""
    if type(label) is str:
        return label
    if isinstance(label, np.generic | np.ndarray):
        label = label.tolist()
    if hasattr(label, "to_dict") and hasattr(label, "isna"):  # a row of a DataFrame
        label = label.astype(object).where(~label.isna(), None).to_dict()
    if isinstance(label, Mapping):
        return frozenset((key, _key(value, exact)) for key, value in label.items())
    if isinstance(label, list | tuple):
        return tuple(_key(part, exact) for part in label)
    if isinstance(label, numbers.Number):
        return ("nan",) if label != label else (type(label), label) if exact else label
    try:
        hash(label)
    except TypeError:
        parts = dataclasses.fields(label) if dataclasses.is_dataclass(label) else None
        if parts is None:
            return type(label), repr(label)
        return type(label), _key([getattr(label, part.name) for part in parts], exact)
    return label


def _literal(label: Any) -> Any:
    """Return the label with Python's numbers and lists in place of NumPy's."""
    if isinstance(label, np.generic | np.ndarray):
        return label.tolist()
    if type(label) is dict:
        return {_literal(key): _literal(value) for key, value in label.items()}
    return type(label)(map(_literal, label)) if type(label) in (list, tuple) else label


def _encode(label: Any) -> Any:
    """Return a label in a form that JSON can hold, or raise ValueError if it has none.

    Text and whole numbers stay as they are, and dates go in ISO format. Other literals, such as
    tuples, are stored as Python writes them.
    """
    if type(label := _literal(label)) in (str, int):
        return label
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    try:
        ast.literal_eval(repr(label))
    except (ValueError, SyntaxError):
        raise ValueError(
            f"{label!r:.60} cannot be saved: use text, numbers, dates, or lists and dicts"
        ) from None
    return {"literal": repr(label)}


def _decode(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "date" not in stored:
        return ast.literal_eval(stored["literal"])
    kind = datetime.datetime if "T" in stored["date"] else datetime.date
    return kind.fromisoformat(stored["date"])


def to_json(labels: Iterable[Any]) -> list[Any]:
    """Return labels in a form that JSON can hold, or raise ValueError if one has none."""
    return list(map(_encode, labels))


def from_json(stored: list[Any]) -> list[Any]:
    """Return the labels that `to_json` stored."""
    return list(map(_decode, stored))
