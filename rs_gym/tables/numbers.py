"""From cells to numbers, with one decimal mark and one unit for all the results."""

import contextlib
import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rs_gym.checks import MAX_MEAN, Array
from rs_gym.tables import units
from rs_gym.tables.cells import TEXT, Cell

_NUMBER = r"[-+−]?[.,]?\d(?:[\d.,]|[ \xa0\u202f'’](?=\d))*(?:[eE][-+−]?\d+)?"
_UNIT = rf"%|{units.CURRENCY}|°?[^\W\d_]{{1,12}}[²³]?(?:/[^\W_]{{1,12}})?"
_AMOUNT = re.compile(
    rf"(?P<sign>[-+−]?)(?:(?P<before>{units.CURRENCY})\s?)?(?P<number>{_NUMBER})\s*(?P<unit>{_UNIT})?"
    rf"(?:\s*(?:±|\+/?-)\s*(?:{units.CURRENCY})?(?P<spread>{_NUMBER})\s*(?P<its_unit>{_UNIT})?)?"
)
_TELLING = 2000  # cells of a column with a point or a comma, that may show the decimal mark

Place = Callable[[int, int], str]  # says where cell k of column j is, for messages


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and `groups` between thousands."""
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups} \xa0\u202f'’]\d{{3}})+|\d+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+−]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + " \xa0\u202f'’"))
    for mark, other in (".,", ",.")
}


class Amounts(NamedTuple):
    """Some columns' numbers, and any deviations after their ± signs, which are NaN if absent.

    `units` has those that they were written in, and first the one that they are now in.
    """

    values: list[Array]
    spreads: list[Array | None]
    units: list[str]


def parts_of_amount(cell: Cell) -> re.Match[str] | None:
    """Return the parts of a cell such as "$12.50" or "3.1 ± 0.2 ms"; None if it is no such cell."""
    return _AMOUNT.fullmatch(cell) if isinstance(cell, str) else None


def to_number(text: str, mark: str) -> float:
    """Return a number that is written with this decimal mark, or raise ValueError."""
    if not _PATTERNS[mark].fullmatch(text):
        other = any(known.fullmatch(text) for known in _PATTERNS.values())
        cause = f" with the file's decimal mark {mark!r}" if other else "; correct or empty it"
        raise ValueError(f"is not a number{cause}")
    return float(text.translate(_PLAIN[mark]))


def _decimal_mark(columns: Sequence[Array], delimiter: str, place: Place) -> str:
    """Return the decimal mark of the first cell that shows one, as 1,234 and 1.234 do not.

    If none does, the delimiter may settle it. A mark that stays in doubt is a ValueError.
    """
    unsure, all_have_points = None, True
    for j, cells in enumerate(columns):
        if cells.dtype == float:
            continue
        is_text = cells.dtype == TEXT or np.array([isinstance(c, str) for c in cells], bool)
        texts = cells.astype(TEXT, copy=False)
        points, commas = ((np.strings.find(texts, mark) >= 0) & is_text for mark in ".,")
        all_have_points &= bool((points == is_text).all())
        for k in np.flatnonzero(points | commas)[:_TELLING].tolist():
            text = found["number"] if (found := parts_of_amount(cells[k])) else cells[k]
            fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                return fits[0]
            if fits and not unsure and re.search("[.,]", text):
                unsure = place(j, k), text
    if unsure is None:
        return "."
    mark = "." if "." in unsure[1] else ","
    # Semicolons go with decimal commas, so there a point among whole numbers may group thousands.
    if mark == ("," if delimiter == ";" else ".") or (mark == "." and all_have_points):
        return mark
    raise ValueError(
        f"{unsure[0]}: in {unsure[1]!r}, {mark!r} could mark decimals or thousands; "
        "give the decimal mark with --decimal"
    )


def _plain_numbers(cells: Array, mark: str) -> Array | None:
    """Return the cells as floats if each is a bare number, which is quick; otherwise None."""
    if cells.dtype == float:
        return cells
    if cells.dtype != TEXT or any(
        (np.strings.find(cells, sign) >= 0).any() for sign in "_" + "." * (mark == ",")
    ):
        return None
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        found = (np.strings.replace(cells, ",", ".") if mark == "," else cells).astype(float)
        return found if np.isfinite(found).all() else None
    return None


def _amount(cell: Cell, mark: str) -> tuple[float, float, str]:
    """Return a cell's number, its deviation or NaN, and its unit."""
    if isinstance(cell, float):
        return cell, np.nan, ""
    if not (found := _AMOUNT.fullmatch(cell)):
        return to_number(cell, mark), np.nan, ""
    sign, before, number, unit, spread, its_unit = found.groups("")
    value = to_number(sign + number, mark)
    if not spread:
        return value, np.nan, before + unit
    is_relative = its_unit == "%" and abs(value) > 100  # since it cannot be a percentage itself
    unit = before + unit or its_unit * (not is_relative)
    sizes = units.factors([unit, its_unit or unit]) or {"%": abs(value) / 100}
    if (its_unit or unit) not in sizes:
        raise ValueError("has a deviation in another unit")
    return value, to_number(spread, mark) * sizes[its_unit or unit], unit


def _written(
    cells: Array, mark: str, place: Callable[[int], str]
) -> tuple[Array, Array, list[str]]:
    """Return the cells' numbers and deviations (2, n), each one's place in the units, and those."""
    found, seen, k = np.empty((len(cells), 3)), dict[str, int](), 0
    try:
        for k, cell in enumerate(cells):
            value, spread, unit = _amount(cell, mark)
            found[k] = value, spread, seen.setdefault(unit, len(seen))
    except ValueError as error:
        raise ValueError(f"{place(k)}: {cells[k]!r:.60} {error}") from None
    return found[:, :2].T, found[:, 2].astype(np.int32), list(seen)


def amounts(
    columns: Sequence[Array],
    usual: Sequence[str],
    delimiter: str,
    decimal: str | None,
    place: Place,
) -> Amounts:
    """Return columns of filled cells as floats in one unit, with percentages as shares of 1.

    `usual` is each column's unit where a cell has none. The decimal mark is guessed if it is None.

    Raises:
        ValueError: if a cell is not a number or is too large, the units cannot be converted, or
            the decimal mark is in doubt.
    """
    mark, found = decimal or _decimal_mark(columns, delimiter, place), Amounts([], [], [])
    for j, cells in enumerate(columns):
        spreads, unit_of, own = None, np.zeros(1, np.int32), [""] * bool(len(cells))
        if (values := _plain_numbers(cells, mark)) is None:
            (values, spreads), unit_of, own = _written(cells, mark, functools.partial(place, j))
        own = [unit or usual[j] for unit in own]
        for k, unit in enumerate(own):
            found.units.extend([unit] * (unit not in found.units))
            if units.factors([first := found.units[0], unit]) is None:
                k = int((unit_of == k).argmax())
                cause = f"is in {unit}" if unit else "has no unit"
                others = f"are in {first}" if first else "have none"
                raise ValueError(
                    f"{place(j, k)}: {cells[k]!r:.60} {cause}, and other results {others}"
                )
        if own and found.units != [""]:
            sizes = units.factors(found.units) or {}
            scale = np.array([sizes[unit] for unit in own])[unit_of]
            per = 100.0 if found.units == ["%"] else 1.0
            values, spreads = (
                values * scale / per,
                None if spreads is None else spreads * scale / per,
            )
        for k in np.flatnonzero(~(np.abs(values) <= MAX_MEAN)).tolist():
            raise ValueError(f"{place(j, k)}: {cells.item(k)!r:.60} is beyond {MAX_MEAN:g}")
        found.values.append(values)
        found.spreads.append(None if spreads is None or np.isnan(spreads).all() else spreads)
    return found


def rounding(values: Array) -> Array:
    """Return half a unit in the last decimal place of each value, as far as that can be seen."""
    found, slack = np.abs(values) * 1e-12, np.abs(values) * 1e-14
    for places in range(10, -1, -1):
        is_round = np.abs(values - np.round(values, places)) <= slack
        if not is_round.any():
            break
        found[is_round] = 0.5 * 10.0**-places
    return found
