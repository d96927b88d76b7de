"""Numbers as people write them: with either decimal mark, a unit, and perhaps a ± sign."""

import functools
import re

import numpy as np

from rs_gym.checks import Array

_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|SEK"
_NUMBER = r"[-+−]?[.,]?\d(?:[\d.,]|[ '’](?=\d))*(?:[eE][-+−]?\d+)?"
_UNIT = rf"%|{_CURRENCY}|°?[^\W\d_]{{1,12}}[²³]?(?:/[^\W_]{{1,12}})?"
AMOUNT = re.compile(
    rf"(?P<sign>[-+−]?)(?:(?P<before>{_CURRENCY}) ?)?(?P<number>{_NUMBER}) ?(?P<unit>{_UNIT})?"
    rf"(?: ?(?:±|\+/?-) ?(?:{_CURRENCY})?(?P<spread>{_NUMBER}) ?(?P<its_unit>{_UNIT})?)?"
)
_SPACERS = " \xa0\u202f'’"
# By decimal mark: the pattern of a number, and the table that makes it one of Python's.
_PATTERNS = {
    mark: re.compile(
        rf"[-+−]?(?:(?:[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+|\d+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+−]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {mark: str.maketrans(mark + "−", ".-", other + _SPACERS) for mark, other in (".,", ",.")}
# For each kind of quantity, the size of each unit.
_SIZES = {
    "time": "ns=1e-9 us=1e-6 µs=1e-6 μs=1e-6 ms=1e-3 msec=1e-3 s=1 sec=1 secs=1 seconds=1 min=60 "
    "h=3600 hr=3600",
    "mass": "ng=1e-9 ug=1e-6 µg=1e-6 μg=1e-6 mg=1e-3 g=1 kg=1e3 t=1e6 lb=453.59237",
    "length": "nm=1e-9 um=1e-6 µm=1e-6 μm=1e-6 mm=1e-3 cm=1e-2 m=1 km=1e3",
    "volume": "ml=1e-3 mL=1e-3 l=1 L=1",
    "memory": "B=1 kB=1e3 KB=1e3 MB=1e6 GB=1e9 TB=1e12 KiB=1024 MiB=1048576 GiB=1073741824 "
    "TiB=1099511627776",
    "dollars": "$=1 USD=1 US$=1",
    "euros": "€=1 EUR=1",
    "pounds": "£=1 GBP=1",
}
_KNOWN = {
    unit: (kind, float(size))
    for kind, sizes in _SIZES.items()
    for unit, size in re.findall(r"(\S+)=(\S+)", sizes)
}


def to_number(text: str, mark: str) -> float:
    """Return a number that is written with this decimal mark, or raise ValueError.

    With any other `mark`, it must have neither a point nor a comma.
    """
    if mark not in _PATTERNS:
        return float(int(text))
    if not _PATTERNS[mark].fullmatch(text):
        raise ValueError(f"{text!r} is not a number")
    return float(text.translate(_PLAIN[mark]))


def measure_of(unit: str) -> tuple[str, float]:
    """Return a unit's kind and size. One that is not known is a kind of its own."""
    over, slash, under = unit.partition("/")
    if slash:
        (top, size), (bottom, per) = measure_of(over), measure_of(under)
        return f"{top}/{bottom}", size / per
    return _KNOWN.get(unit, (unit, 1.0))


def is_known(unit: str) -> bool:
    """Return whether this is a unit of ours, or a ratio with one, such as us/op."""
    return bool(re.fullmatch(_UNIT, unit)) and measure_of(unit)[0] != unit


@functools.lru_cache
def factor(unit: str, target: str) -> float:
    """Return what brings a number in one unit to another, or NaN if they are of two kinds."""
    (kind, size), (other, per) = measure_of(unit), measure_of(target)
    return size / per if kind == other else np.nan


def unit_in(heading: str) -> str:
    """Return the known unit that a heading ends with, as in "time (ms)" or "time_ms"; or ""."""
    found = re.search(r"(?<=[(\[])[^\s(]+(?=[)\]]$)|(?<=[_ ])(?!min$)([^\s_(\[]{2,}|s)$", heading)
    return found[0] if found and is_known(found[0]) else ""


def amount(text: str, mark: str) -> tuple[float, float, str]:
    """Return a cell's number, what follows its ± sign or else NaN, and its unit.

    >>> amount("1,5 s ± 20 ms", ","), amount("500 ± 3%", ".")
    ((1.5, 0.02, 's'), (500.0, 15.0, ''))
    """
    found = AMOUNT.fullmatch(text)
    if not found:
        raise ValueError(f"{text!r} is not a number")
    sign, before, number, unit, spread, its_unit = found.groups("")
    value, unit = to_number(sign + number, mark), before + unit
    if not spread:
        return value, np.nan, unit
    if its_unit == "%" and unit != "%" and (unit or abs(value) > 100):  # a share of the value
        return value, to_number(spread, mark) * abs(value) / 100, unit
    unit = unit or its_unit
    return value, to_number(spread, mark) * factor(its_unit or unit, unit), unit


def rounding(values: Array) -> float:
    """Return half a unit in the last decimal place that some values have."""
    values = values[~np.isnan(values)]
    fits = (k for k in range(12) if np.allclose(values, values.round(k), rtol=1e-13, atol=0))
    return 0.5 * 10.0 ** -next(fits, 12)
