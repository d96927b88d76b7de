"""A study's file, which is added to where rewriting it would take long.

A large study's JSON ends in a list of "changes", one to a line. A writer puts its line where the
closing brackets stood, and closes them again. So the file is whole JSON between writes, and a
writer that is cut off can spoil only its own line, which no `tell` has yet answered for. Once the
changes outweigh the rest, the file is written anew.
"""

import json
import os
import uuid
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from rs_gym import storage
from rs_gym.study import file_format
from rs_gym.study.file_format import FORMAT, StoredAgent
from rs_gym.study.ledger import Ledger, Mark

_LARGE = 500  # results, alternatives and pending suggestions; a smaller study is written whole
_OPENING, _CLOSING = b' "changes": [{}\n', b"]}\n"
_ENDS = 256  # bytes at each end of what has been read, by which a file is known to be the same


class _Place(NamedTuple):
    """How far a file with changes has been read."""

    head: bytes  # it has the `edition`, which is new each time that the file is written anew
    tail: bytes
    changes_at: int
    end: int  # of the last whole change
    is_closed: bool  # if not, a line was cut off


def _changes_in(data: bytes) -> tuple[list[Any], int]:
    """Return the whole changes that `data` begins with, and their length in bytes."""
    lines = data.split(b"\n")[:-1]
    if lines and not (lines[-1].startswith(b',{"') and lines[-1].endswith(b"}")):
        lines.pop()  # the closing brackets, or what is left of a line that began to replace them
    return json.loads(b"[{}" + b"".join(lines) + b"]")[1:], sum(map(len, lines)) + len(lines)


class Journal:
    """This reads and writes one study's file, and remembers what that held at the time.

    It takes no lock: only one may write at a time, though any may read meanwhile.
    """

    def __init__(self, path: storage.PathLike) -> None:
        self.name, self.path = path, Path(path).resolve()
        self._seen: bytes | _Place = b""  # all of a file with no changes
        self._mark: Mark | None = None  # the ledger at that time, if the file may be added to

    def _saw(self, content: bytes, start: int, end: int, ledger: Ledger) -> None:
        """Remember a whole file, whose changes lie from `start` to `end`; or none if that is 0."""
        ends = content[:_ENDS], content[max(end - _ENDS, 0) : end]
        self._seen = _Place(*ends, start, end, content[end:] == _CLOSING) if start else content
        self._mark = ledger.mark() if start else None

    def _saw_more(self, lines: bytes, is_closed: bool, ledger: Ledger, place: _Place) -> None:
        tail, end = (place.tail + lines)[-_ENDS:], place.end + len(lines)
        self._mark, self._seen = (
            ledger.mark(),
            place._replace(tail=tail, end=end, is_closed=is_closed),
        )

    def load(self) -> tuple[Ledger, StoredAgent]:
        """Return the stored ledger, and its agent's name and options."""
        ledger, agent = self._parse(content := storage.read_bytes(self.name, FORMAT))
        stops_short = isinstance(self._seen, _Place) and not self._seen.is_closed
        if stops_short and self.path.stat().st_size == len(content):  # or else a writer was at work
            warnings.warn(
                f"{self.name} stops short, after {ledger.size:,} results. If a writer was cut off, "
                "nothing that it had saved is lost. If this is a copy, it is not complete",
                stacklevel=3,
            )
        return ledger, agent

    def _parse(self, content: bytes, earlier: Ledger | None = None) -> tuple[Ledger, StoredAgent]:
        whole, end = content, 0
        if start := content.find(b"\n" + _OPENING) + 1:
            start += len(_OPENING)
            with storage.reading(self.name, FORMAT):
                changes, length = _changes_in(content[start:])
            whole, end = content[:start] + _CLOSING, start + length
        ledger, agent = file_format.parse(whole, self.name, changes if start else [])
        if earlier and not ledger.continues(earlier):
            raise self._conflict()
        self._saw(content, start, end, ledger)
        return ledger, agent

    def _conflict(self) -> RuntimeError:
        return RuntimeError(
            f"{self.path} was changed elsewhere, and lacks results that this study has: keep "
            "them with study.save(another path)"
        )

    def _added(self, place: _Place) -> bytes | None:
        """Return what follows `place` in the file, or None if that is not the same file."""
        with storage.reading(self.name, FORMAT), storage.opened(self.path) as file:
            head = file.read(len(place.head))
            file.seek(place.end - len(place.tail))
            is_same = (head, file.read(len(place.tail))) == (place.head, place.tail)
            return file.read() if is_same else None

    def follow(self, ledger: Ledger, is_unsaved: bool) -> Ledger:
        """Return the ledger with what others have written; `ledger` itself, if they only added.

        Raises:
            RuntimeError: if results would be lost.
        """
        place = self._seen
        if isinstance(place, _Place) and (added := self._added(place)) is not None:
            with storage.reading(self.name, FORMAT):
                changes, length = _changes_in(added)
            is_closed = added[length:] == _CLOSING
            if not changes:
                self._seen = place._replace(is_closed=is_closed)
                return ledger
            if is_unsaved:
                raise self._conflict()
            self._seen = b""  # so that after an interrupt all is read anew, and nothing twice
            with storage.reading(self.name, FORMAT):
                file_format.apply(ledger, changes)
            self._saw_more(added[:length], is_closed, ledger, place)
        elif (content := storage.read_bytes(self.path, FORMAT)) != place:
            if is_unsaved:
                raise self._conflict()
            return self._parse(content, ledger)[0]
        return ledger

    def write_anew_next(self) -> None:
        """Have the next write be a whole one, as it must if the agent is another."""
        self._mark = None

    def write(self, ledger: Ledger, agent: StoredAgent) -> None:
        """Bring the file up to date with the ledger, which must have followed it to its end."""
        place, mark = self._seen, self._mark
        is_open = isinstance(place, _Place) and place.is_closed and os.access(self.path, os.W_OK)
        is_few = mark and ledger.size <= 2 * mark.ledger.size + _LARGE
        change = file_format.change_since(mark, ledger) if mark and is_few and is_open else None
        if change is None or not isinstance(place, _Place) or place.end > 2 * place.changes_at:
            self._write_anew(ledger, agent)
        elif change:
            line = (
                b"," + json.dumps(change, default=storage.plain, allow_nan=False).encode() + b"\n"
            )
            storage.replace_end(self.path, place.end, _CLOSING, line + _CLOSING)
            self._saw_more(line, True, ledger, place)

    def _write_anew(self, ledger: Ledger, agent: StoredAgent) -> None:
        is_large = ledger.size + len(ledger.names) + len(ledger.pending) >= _LARGE
        content, start = file_format.to_bytes(ledger, agent, uuid.uuid4().hex * is_large), 0
        if is_large:
            start = len(content := content.removesuffix(b"\n}\n") + b",\n" + _OPENING)
            content += _CLOSING
        if content != self._seen or not self.path.exists():
            with storage.replacing(self.path) as file:
                file.write(content)
        self._saw(content, start, start, ledger)
