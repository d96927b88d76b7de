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
    end: int  # of the last change


def _is_closed(data: bytes) -> bool:
    """Return whether `data` ends as a writer of changes leaves it."""
    return data == _CLOSING or data.endswith(b"\n" + _CLOSING)


def _as_whole_json(content: bytes) -> bytes:
    """Return a file's content, closed after its last whole change if a writer was cut off."""
    if _is_closed(content) or _OPENING.strip() not in content:
        return content
    text = content.rstrip()
    without_last_line = text.rpartition(b"\n")[0]
    for candidate in (content, text + _CLOSING, without_last_line + _CLOSING):
        try:
            json.loads(candidate)
        except ValueError:
            continue
        return candidate
    return content


class Journal:
    """This reads and writes one study's file, and remembers what that held at the time.

    It takes no lock: only one may write at a time, though any may read meanwhile.
    """

    def __init__(self, path: storage.PathLike) -> None:
        self.name, self.path = path, Path(path).resolve()
        self._seen: bytes | _Place = b""  # all of a file that cannot be added to
        self._mark: Mark | None = None  # the ledger at that time

    def _saw(self, content: bytes, ledger: Ledger) -> None:
        """Remember a whole file."""
        self._seen, self._mark = content, ledger.mark()
        opening = content.find(b"\n" + _OPENING)
        if opening >= 0 and _is_closed(content):
            end = len(content) - len(_CLOSING)
            tail = content[max(end - _ENDS, 0) : end]
            self._seen = _Place(content[:_ENDS], tail, opening + len(_OPENING), end)

    def _saw_more(self, lines: bytes, ledger: Ledger, place: _Place) -> None:
        self._seen = place._replace(tail=(place.tail + lines)[-_ENDS:], end=place.end + len(lines))
        self._mark = ledger.mark()

    def load(self) -> tuple[Ledger, StoredAgent]:
        """Return the stored ledger, and its agent's name and options."""
        content = storage.read_bytes(self.name, FORMAT)
        whole = _as_whole_json(content)
        ledger, agent = file_format.parse(whole, self.name)
        self._saw(content, ledger)
        # If its size has changed since, a writer was at work.
        if whole != content and self.path.stat().st_size == len(content):
            warnings.warn(
                f"{self.name} stops short, after {ledger.size:,} results. If a writer was cut off, "
                "nothing that it had saved is lost. If this is a copy, it is not complete",
                stacklevel=3,
            )
        return ledger, agent

    def _conflict(self) -> RuntimeError:
        return RuntimeError(
            f"{self.path} was changed elsewhere, and lacks results that this study has: keep "
            "them with study.save(another path)"
        )

    def _added(self, place: _Place) -> bytes | None:
        """Return the lines of changes after `place`; None if the file has changed otherwise."""
        with storage.reading(self.name, FORMAT), storage.opened(self.path) as file:
            head = file.read(len(place.head))
            file.seek(place.end - len(place.tail))
            if (head, file.read(len(place.tail))) != (place.head, place.tail):
                return None
            rest = file.read(os.fstat(file.fileno()).st_size - place.end)
        return rest.removesuffix(_CLOSING) if _is_closed(rest) else None

    def follow(self, ledger: Ledger, is_saved: bool) -> Ledger:
        """Return a ledger with what others have written; `ledger` itself, if that is nothing.

        Raises:
            RuntimeError: if results would be lost.
        """
        place = self._seen
        if isinstance(place, _Place) and (lines := self._added(place)) is not None:
            if not lines:
                return ledger
            if not is_saved:
                raise self._conflict()
            later = ledger.draft()
            with storage.reading(self.name, FORMAT):
                file_format.apply(later, json.loads(b"[{}" + lines + b"]"))
            self._saw_more(lines, later, place)
            return later
        content = storage.read_bytes(self.path, FORMAT)
        if content == place:
            return ledger
        later = file_format.parse(_as_whole_json(content), self.name)[0]
        if not (is_saved and later.continues(ledger)):
            raise self._conflict()
        self._saw(content, later)
        return later

    def write_anew_next(self) -> None:
        """Have the next write be a whole one, as it must if the agent is another."""
        self._mark = None

    def write(self, ledger: Ledger, agent: StoredAgent) -> None:
        """Bring the file up to date with the ledger, which must have followed it to its end.

        Raises:
            RuntimeError: if another has added to the file since then.
        """
        place, change = self._seen, self._change_to_add(ledger)
        if change is None or not isinstance(place, _Place):
            self._write_anew(ledger, agent)
        elif self._added(place) != b"":
            raise self._conflict()
        elif change:
            text = json.dumps(change, default=storage.plain, allow_nan=False)
            line = f",{text}\n".encode()
            storage.replace_end(self.path, place.end, _CLOSING, line + _CLOSING)
            self._saw_more(line, ledger, place)

    def _change_to_add(self, ledger: Ledger) -> dict[str, Any] | None:
        """Return what has changed since the file was seen; None if that must be written anew."""
        place, mark = self._seen, self._mark
        if not (isinstance(place, _Place) and mark and os.access(self.path, os.W_OK)):
            return None
        if place.end > 2 * place.changes_at or ledger.size > 2 * mark.ledger.size + _LARGE:
            return None
        return file_format.change_since(mark, ledger)

    def _write_anew(self, ledger: Ledger, agent: StoredAgent) -> None:
        is_large = ledger.size + len(ledger.names) + len(ledger.pending) >= _LARGE
        content = file_format.to_bytes(ledger, agent, uuid.uuid4().hex if is_large else "")
        if is_large:
            content = content.removesuffix(b"\n}\n") + b",\n" + _OPENING + _CLOSING
        if content != self._seen or not self.path.exists():
            with storage.replacing(self.path) as file:
                file.write(content)
        self._saw(content, ledger)
