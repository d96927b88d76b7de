"""Reading a sheet; or else a refusal, whose every offer has been tried."""

import itertools
from collections.abc import Iterator

from rs_gym.tables.reading import Reading, read_once
from rs_gym.tables.request import Aim, Ambiguous, Doubt, Request
from rs_gym.tables.sheet import Sheet

_MOST_WAYS, _DEEPEST = 80, 5  # that a refusal offers; and questions that follow each other
_MOST_TRIED = 20_000_000  # cells that are read in trying those ways


class _Offers:
    """The requests that a refusal offers. Each is tried, as far as the table's size allows.

    Attributes:
        errors: those of the requests that failed.
        tries: how many more may be tried; below 0 if some were not.
    """

    def __init__(self, sheet: Sheet, aim: Aim) -> None:
        self.sheet, self.aim, self.errors, self._seen = sheet, aim, list[str](), set[object]()
        self.tries = _MOST_TRIED // ((len(sheet.rows) + 500) * len(sheet.columns) + 20_000)

    def _is_new(self, key: object) -> bool:
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _tried(self, request: Request, depth: int) -> Iterator[Request]:
        try:
            self.aim.trial(reading := read_once(self.sheet, request, self.aim))
        except Doubt as further:
            yield from self.of(further, depth + 1) if depth < _DEEPEST else ()
        except ValueError as error:
            self.errors.append(str(error))
        else:
            yield from [request] if self._is_new(repr(reading.parts)) else ()

    def of(self, doubt: Doubt, depth: int = 0) -> Iterator[Request]:
        """Yield those that work. One that is in doubt itself gives way to its own."""
        for request in filter(self._is_new, doubt.requests):
            self.tries -= 1
            yield from self._tried(request, depth) if self.tries >= 0 else [request]


def read(sheet: Sheet, request: Request, aim: Aim) -> Reading:
    """Return the one reading of a sheet that the request leaves, and that the data bear out.

    Raises:
        Ambiguous: if there is no single one, with the flags for each that there is.
        ValueError: if the cells cannot be read.
    """
    try:
        return read_once(sheet, request, aim)
    except Doubt as doubt:
        offers, cause = _Offers(sheet, aim), str(doubt)
        found = list(itertools.islice(offers.of(doubt), _MOST_WAYS + 1))
    if offers.errors and not found and "ambiguous" in cause:
        raise ValueError(offers.errors[0])
    for error in [error for error in offers.errors if "is not a number" in error][:1]:
        cause = f"one reading fails, at {error}. Otherwise, {cause}"
    cause += " (there are more than these)" * (len(found) > _MOST_WAYS)
    cause += " (in so large a table, some may be asked about further)" * (offers.tries < 0)
    raise Ambiguous(cause, [offer.flags(request) for offer in found[:_MOST_WAYS]])
