"""The units that can be converted into each other."""

import re
from collections.abc import Iterable

_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3}
_LARGE = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
# For each kind of quantity, the size of each unit.
_SIZES: dict[str, dict[str, float]] = {
    "time": {prefix + "s": size for prefix, size in _PREFIXES.items() if size <= 1}
    | {"sec": 1, "secs": 1, "seconds": 1, "msec": 1e-3, "min": 60, "h": 3600, "hr": 3600},
    "mass": {prefix + "g": size for prefix, size in _PREFIXES.items()}
    | {"t": 1e6, "lb": 453.59237},
    "length": {prefix + "m": size for prefix, size in _PREFIXES.items()} | {"cm": 0.01},
    "volume": {"ml": 1e-3, "mL": 1e-3, "l": 1, "L": 1},
    "memory": {"B": 1.0}
    | {prefix + "B": size for prefix, size in _LARGE.items()}
    | {prefix + "iB": 1024.0 ** (k + 1) for k, prefix in enumerate("KMGT")},
    "dollars": {"$": 1, "USD": 1, "US$": 1},
    "euros": {"€": 1, "EUR": 1},
    "pounds": {"£": 1, "GBP": 1},
    **{code: {code: 1} for code in ("CHF", "JPY", "CNY", "INR", "CAD", "AUD", "BRL", "SEK")},
}
_KNOWN = {unit: (kind, size) for kind, own in _SIZES.items() for unit, size in own.items()}
CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|SEK"


def _measure(unit: str) -> tuple[str, float]:
    """Return a unit's kind and size. One that is not known is a kind of its own."""
    over, slash, under = unit.partition("/")
    if slash:
        (top, size), (bottom, per) = _measure(over), _measure(under)
        return f"{top}/{bottom}", size / per
    return _KNOWN.get(unit, (unit, 1.0))


def is_known(unit: str) -> bool:
    """Return whether this is a unit of ours, or a ratio with one, such as us/op."""
    return any(part in _KNOWN for part in unit.split("/"))


def in_heading(heading: str) -> str:
    """Return the known unit that a heading ends with, as in "time (ms)" or "time_ms"; or ""."""
    found = re.search(r"[(\[_ ]([^(\[_ )\]]+)[)\]]?$", heading)
    return found[1] if found and is_known(found[1]) else ""


def factors(units: Iterable[str]) -> dict[str, float] | None:
    """Return what to multiply each unit by to get the first; None if they are of several kinds."""
    measures = {unit: _measure(unit) for unit in units}
    if len({kind for kind, _ in measures.values()}) > 1:
        return None
    return {unit: size / next(iter(measures.values()))[1] for unit, (_, size) in measures.items()}
