"""What a user says about a table, and the refusal that lists what they could say."""

import math
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from rs_gym.tables.columns import Column

LONG, WIDE, BY_ROW = "long", "wide", "by row"
CELLS = "@cells"  # as the weight, each cell counts how often its column's heading is the result
LAYOUT_FLAGS = ("alternative", "value", "trials", "sd", "weight")
Names = tuple[str, ...]
Columns = Sequence[Column]


@dataclass(frozen=True)
class Request:
    """The options of `read_table` that say what the columns are, and which rows to take.

    `block` is None for no blocks, and empty for the rows or columns that the layout has.
    """

    kind: str | None = None
    alternative: Names = ()
    value: Names = ()
    trials: Names = ()
    sd: Names = ()
    weight: Names = ()
    block: Names | None = None
    group: Names = ()
    ignore: Names = ()
    where: Names = ()

    def adding(self, **more: Sequence[str]) -> "Request":
        """Return one that has these names as well."""
        new: dict[str, Any] = {k: (*(getattr(self, k) or ()), *own) for k, own in more.items()}
        return replace(self, **new)

    def flags(self, given: "Request") -> str:
        """Return the flags of the whole layout, and of whatever else this adds to `given`."""
        parts = {WIDE: ["--wide"], BY_ROW: ["--by-row"]}.get(self.kind or "", [])
        for flag in (*LAYOUT_FLAGS, "where", "ignore", "block"):
            had = () if flag in LAYOUT_FLAGS else getattr(given, flag) or ()
            for name in (name for name in getattr(self, flag) or () if name not in had):
                parts.append(f"--{flag}{'=' if name.startswith('-') else ' '}{shlex.quote(name)}")
        return " ".join(parts)


@dataclass(frozen=True)
class Layout:
    """A reading of a table: its kind, and the columns that play each part.

    With parts left out, it is what the user has said about the table.

    Attributes:
        trials: with it, the values count successes; or with a deviation, they are means.
        weight: how often each row's result occurs.
        units: the unit of each row's result.
        without: what `--ignore` must name, for the reading to be this one.
        is_tally: whether the headings of the values are the results, and their cells count those.
    """

    kind: str | None = None
    names: Columns = ()
    values: Columns = ()
    trials: Column | None = None
    sd: Column | None = None
    weight: Column | None = None
    units: Column | None = None
    without: Columns = ()
    is_tally: bool = False

    @property
    def named(self) -> list[Column]:
        """The columns that have a part."""
        counting = (self.trials, self.sd, self.weight, self.units)
        return [*self.names, *self.values, *(column for column in counting if column is not None)]

    @property
    def used(self) -> list[Column]:
        """Those, and the columns that any of them are worked out from."""
        return [own for column in self.named for own in (column, *column.sources)]

    def request(self, given: Request) -> Request:
        """Return the request for this reading, with whatever else is in `given`."""
        values = self.values if self.kind == LONG or given.value or self.is_tally else ()
        parts = self.names, values, [self.trials], [self.sd], [self.weight]
        named: dict[str, Any] = {
            flag: tuple(column.handle for column in own if column is not None)
            for flag, own in zip(LAYOUT_FLAGS, parts, strict=True)
        }
        named["weight"] += (CELLS,) * self.is_tally
        found = replace(given, kind=None if self.kind == LONG else self.kind, **named)
        return found.adding(ignore=[column.handle for column in self.without])


class Aim(NamedTuple):
    """What the table is read for.

    Attributes:
        sign: 1 if the highest mean is best, and -1 if the lowest is.
        select: how many are to be picked.
        most: how many alternatives there may be.
        most_in_a_cell: how many results of one alternative a block may have; 0 for no blocks.
        trial: a function that is given each `Reading` on offer, and raises ValueError to refuse it.
    """

    sign: int = 1
    select: int = 1
    most: int = 1_000_000
    most_in_a_cell: float = math.inf
    trial: Callable[[Any], object] = bool


class Doubt(ValueError):
    """A request has no single answer. `requests` say more, and may be in doubt themselves."""

    def __init__(self, cause: str, requests: Sequence[Request]) -> None:
        super().__init__(cause)
        self.requests = requests


class Ambiguous(ValueError):
    """The table has no single reading. `ways` holds the flags of each reading that remains."""

    def __init__(self, cause: str, ways: Sequence[str] = ()) -> None:
        super().__init__("\n  ".join([cause, *ways]))
        self.cause, self.ways = cause, ways
