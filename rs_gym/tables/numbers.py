"""From cells to numbers, with one decimal mark for the whole file."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from rs_gym.checks import MAX_MEAN, Array
from rs_gym.tables.cells import Cell


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and `groups` between thousands."""
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups} \xa0\u202f'’]\d{{3}})+|\d+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+−]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + " \xa0\u202f'’"))
    for mark, other in (".,", ",.")
}


def _decimal_mark(texts: dict[int, str], delimiter: str, place: Callable[[int], str]) -> str:
    """Return the decimal mark of the first cell that shows one, as 1,234 and 1.234 do not.

    If none does, the delimiter may settle it. A mark that stays in doubt is a ValueError.
    """
    unsure = None
    for k, text in texts.items():
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        if len(fits) == 1:
            return fits[0]
        unsure = k if unsure is None and fits and re.search("[.,]", text) else unsure
    if unsure is None:
        return "."
    mark = "." if "." in texts[unsure] else ","
    # Semicolons go with decimal commas, so there a point among whole numbers may group thousands.
    usual = "," if delimiter == ";" else "."
    if mark == usual or (mark == "." and all("." in text for text in texts.values())):
        return mark
    raise ValueError(
        f"{place(unsure)}: in {texts[unsure]!r}, {mark!r} could mark decimals or thousands; "
        "give the decimal mark with --decimal"
    )


def to_numbers(
    cells: Sequence[Cell], delimiter: str, decimal: str | None, place: Callable[[int], str]
) -> Array:
    """Return filled cells as floats, with percentages as shares of 1.

    The decimal mark is guessed if `decimal` is None. `place(k)` says where cell k is, for messages.

    Raises:
        ValueError: if a cell is not a number or is too large, only some are percentages, or the
            decimal mark is in doubt.
    """
    texts = {k: cell for k, cell in enumerate(cells) if isinstance(cell, str)}
    shares = [k for k, text in texts.items() if text.endswith("%")]
    if 0 < len(shares) < len(cells):
        raise ValueError(
            f"{place(shares[0])}: {texts[shares[0]]!r:.60} is a percentage, and others are not"
        )
    texts |= {k: texts[k][:-1].rstrip() for k in shares}
    mark = decimal or _decimal_mark(texts, delimiter, place)
    values, pattern, plain = list(cells), _PATTERNS[mark], _PLAIN[mark]
    for k, text in texts.items():
        if not pattern.fullmatch(text):
            other = any(known.fullmatch(text) for known in _PATTERNS.values())
            cause = f" with the file's decimal mark {mark!r}" if other else "; correct or empty it"
            raise ValueError(f"{place(k)}: {text!r:.60} is not a number{cause}")
        values[k] = float(text.translate(plain))
    numbers = np.array(values, float) / (100.0 if shares else 1.0)
    if (huge := np.flatnonzero(~(np.abs(numbers) <= MAX_MEAN))).size:
        raise ValueError(f"{place(int(huge[0]))}: {cells[huge[0]]!r:.60} is beyond {MAX_MEAN:g}")
    return numbers
