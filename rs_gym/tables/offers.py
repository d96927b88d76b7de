"""Reading a sheet; or else a refusal, whose every offer has been tried."""

from collections.abc import Iterator

from rs_gym.tables.reading import Reading, read_once
from rs_gym.tables.request import Aim, Ambiguous, Doubt, Request
from rs_gym.tables.sheet import Sheet

_MOST_WAYS, _DEEPEST = 80, 5  # that a refusal offers; and questions that follow each other
_MOST_TRIED = 20_000_000  # cells that are read in trying those ways


class _Offers:
    """The requests that a refusal offers. Each is tried, as far as the table's size allows."""

    def __init__(self, sheet: Sheet, aim: Aim) -> None:
        self.sheet, self.aim, self.errors, self._seen = sheet, aim, list[str](), set[object]()
        self._tries = _MOST_TRIED // (
            len(sheet.rows) * len(sheet.columns) + 500 * len(sheet.columns) + 20_000
        )

    def of(self, doubt: Doubt, depth: int = 0) -> Iterator[Request]:
        """Yield those that work. One that is in doubt itself gives way to its own."""
        for request in doubt.requests:
            if request in self._seen or depth == _DEEPEST:
                continue
            self._seen.add(request)
            self._tries -= 1
            try:
                key = (
                    repr(read_once(self.sheet, request, self.aim).parts)
                    if self._tries >= 0
                    else None
                )
            except Doubt as further:
                yield from self.of(further, depth + 1)
            except ValueError as error:
                self.errors.append(str(error))
            else:
                if key is None or key not in self._seen:
                    yield request
                self._seen.add(key)


def read(sheet: Sheet, request: Request, aim: Aim) -> Reading:
    """Return the one reading of a sheet that the request leaves, and that the data bear out.

    Raises:
        Ambiguous: if there is no single one, with the flags for each that there is.
        ValueError: if the cells cannot be read.
    """
    try:
        return read_once(sheet, request, aim)
    except Doubt as doubt:
        offers, ways = _Offers(sheet, aim), list[str]()
        for offer in offers.of(doubt):
            if len(ways) == _MOST_WAYS:
                raise Ambiguous(f"{doubt} (there are more than these)", ways) from None
            ways.append(offer.flags(request))
        if not ways and offers.errors and "ambiguous" in str(doubt):
            raise ValueError(offers.errors[0]) from None
        bad = [
            f"One reading fails, at {own}. Otherwise, "
            for own in offers.errors
            if "is not a number" in own
        ]
        raise Ambiguous("".join(bad[:1]) + str(doubt), ways) from None
