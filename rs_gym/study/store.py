"""Where a study's ledger lives: in memory, and perhaps in a file that other processes share.

Every change takes the file's lock, reads what others have written, and then writes. So there is
nothing to merge. The operating system frees a dead process's locks.

An interrupt can land on any line. So a change is made to a draft, and a single assignment puts the
draft in the ledger's place, together with how far the file has been read. If a change reaches the
file but not that assignment, it is read back later as if another writer had made it.
"""

import contextlib
import copy
import os
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from rs_gym import interrupts, storage
from rs_gym.study.file_format import StoredAgent, to_bytes
from rs_gym.study.journal import Journal
from rs_gym.study.ledger import Ledger, Mark

T = TypeVar("T")
_PATIENCE = 600.0  # seconds to wait for the file's lock
_POLL = 0.002
_LONGEST_HOLD = 0.5  # seconds that quick simulations may keep the lock, unsaved


class _Lock:
    """A lock on an open file, which `release` frees however far `acquire` has got.

    A `filelock.FileLock` that is interrupted may keep a lock that it has no record of.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._pid = path, os.getpid()
        self._file: IO[bytes] | None = None

    def acquire(self, patience: float) -> None:
        """Take the lock, or raise TimeoutError after so many seconds."""
        from filelock import lock_descriptor

        self.release()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._file = self.path.open("ab")
        deadline = time.monotonic() + patience
        while not lock_descriptor(self._file.fileno(), blocking=False):
            if time.monotonic() >= deadline:
                raise TimeoutError(f"another process has held {self.path} for {patience:g} seconds")
            time.sleep(_POLL)

    def release(self) -> None:
        """Let go of the lock, if it is held."""
        if self._file and not self._file.closed:
            from filelock import unlock_descriptor

            with contextlib.suppress(OSError):  # on Windows, if it was not held
                unlock_descriptor(self._file.fileno())
            self._file.close()

    def remove(self) -> None:
        """Release the lock and delete its file, unless this is a forked child."""
        if os.getpid() == self._pid:
            self.release()
            storage.discard(self.path)


class _State(NamedTuple):
    """All that must change together."""

    mark: Mark
    file: Journal | None  # as it was when the ledger had followed it
    is_saved: bool = True
    turn: int = 0  # the latest read or change that was finished


class Store:
    """A store guards a study's ledger against other threads, and keeps it in step with any file.

    Attributes:
        agent: what the file says of this process's agent.
        owner: identifies this object in the claims that it hands out.
        turn: the number of the read or change that is under way.
    """

    def __init__(self, ledger: Ledger, agent: StoredAgent) -> None:
        self.agent, self._state = agent, _State(ledger.mark(), None)
        self.turn, self._unfinished = 0, set[int]()
        self._start()

    @property
    def ledger(self) -> Ledger:
        """The ledger as the last whole change left it. It must not be edited."""
        return self._state.mark.restored()

    @property
    def path(self) -> Path | None:
        """The file that the ledger is kept in step with, if any."""
        return self._state.file.path if self._state.file else None

    def _start(self) -> None:
        """Set up what belongs to one object in one process: copies and forks get their own."""
        self.owner, self._mutex = uuid.uuid4().hex, threading.RLock()
        self._locks: dict[str, _Lock] = {}
        self._is_holding = False  # the file's lock, and has read the file since it took that
        self._held_since, self._is_present, self._has_tidied = 0.0, False, False
        self._pid = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("agent", "_state", "turn", "_unfinished")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start()

    def attach(self, file: Journal, is_new: bool) -> None:
        """Keep the ledger in step with a file that it was just loaded from, or with a new one.

        Raises:
            FileExistsError: if a new one is there already.
        """
        self._state = self._state._replace(file=file)
        if not is_new:
            return
        try:
            self._lock("file").acquire(_PATIENCE)
            if file.path.exists():
                raise FileExistsError(
                    f"{file.name} exists; reopen it with Study.load, or choose another"
                )
            self._write(self.ledger)
        finally:
            self._let_go()

    def _beside(self, name: str) -> Path:
        """Return the path of the lock called `name`, in a hidden folder beside the file."""
        assert self.path
        return self.path.with_name(f".{self.path.name}.locks") / name

    def _lock(self, name: str) -> _Lock:
        if name not in self._locks:
            self._locks[name] = _Lock(self._beside(name))
        return self._locks[name]

    def _hold(self) -> None:
        """Take the file's lock, and read what others have written."""
        assert self.path
        self._lock("file").acquire(_PATIENCE)
        self._follow()
        self._held_since = time.monotonic()
        self._is_holding = True
        if not self._has_tidied:
            storage.remove_partial_files(self.path)
            self._has_tidied = True

    def _let_go(self) -> None:
        self._is_holding = False
        self._lock("file").release()

    def _follow(self) -> None:
        """Read what others have written, if there is a file and they can have."""
        state = self._state
        if state.file and not self._is_holding and state.file.path.exists():
            file = copy.copy(state.file)
            ledger = file.follow(self.ledger, state.is_saved)
            self._state = state._replace(mark=ledger.mark(), file=file)

    def _write(self, ledger: Ledger, anew: bool = False) -> None:
        """Write `ledger` to the file, and only then take it as the study's."""
        file = copy.copy(self._state.file)
        assert file
        if not self._is_present and any(claim.owner == self.owner for claim in ledger.pending):
            weakref.finalize(self, self._lock(self.owner).remove)
            self._lock(self.owner).acquire(_PATIENCE)
            self._is_present = True
        if anew:
            file.write_anew_next()
        file.write(ledger, self.agent)
        self._state = self._state._replace(mark=ledger.mark(), file=file, is_saved=True)

    @property
    def is_overdue(self) -> bool:
        """Return whether it is time for a run to save, and to let others have the lock."""
        return self.path is not None and time.monotonic() - self._held_since >= _LONGEST_HOLD

    def is_gone(self, owner: str) -> bool:
        """Return whether the Study that handed out a suggestion no longer exists.

        Each one that has written a suggestion to the file holds a lock for as long as it lives.
        """
        if owner == self.owner:
            return False
        if not (self.path and owner.isalnum() and self._beside(owner).exists()):
            return True
        presence = self._lock(owner)
        try:
            presence.acquire(0.0)
        except TimeoutError:
            presence.release()
            return False
        presence.remove()
        return True

    def _begin_turn(self) -> None:
        self._unfinished.discard(self._state.turn)
        self.turn += 1
        self._unfinished.add(self.turn)

    def was_cut_off(self, turn: int) -> bool:
        """Return whether an earlier read or change was left unfinished. Ask within a later one."""
        return turn != self.turn and turn in self._unfinished

    def read(self, look: Callable[[Ledger], T]) -> T:
        """Return `look(ledger)` for the latest ledger, while other threads are kept out."""
        if os.getpid() != self._pid:  # forked
            self._start()
        with self._mutex:
            self._begin_turn()
            self._follow()
            found = look(self.ledger)
            self._state = self._state._replace(turn=self.turn)
            return found

    def change(self, edit: Callable[[Ledger], T], *, keep: bool = False, hold: bool = False) -> T:
        """Apply `edit` to the latest ledger, save that to any file, and return what `edit` does.

        The change is whole or absent, whatever is raised.

        Args:
            keep: whether it stays in memory if it cannot be saved, as a simulation's result must.
            hold: with `keep`, put off saving and keep the lock, for a change that follows at once.
        """
        if os.getpid() != self._pid:
            self._start()
        with self._mutex:
            self._begin_turn()
            if self.path is None:
                draft = self.ledger.draft()
                found = edit(draft)
                self._state = _State(draft.mark(), None, True, self.turn)
                return found
            with interrupts.without_echoes():
                try:
                    return self._change_the_file(edit, keep, hold)
                except BaseException:
                    self._recover()
                    raise

    def _change_the_file(self, edit: Callable[[Ledger], T], keep: bool, hold: bool) -> T:
        if not self._is_holding:
            self._hold()
        if not (keep or self._state.is_saved):  # so that `_recover` never writes over this change
            self._write(self.ledger)
        draft = self.ledger.draft()
        draft.id = draft.id or uuid.uuid4().hex  # format 1 has none
        found = edit(draft)
        if keep:
            self._state = _State(draft.mark(), self._state.file, False, self.turn)
            if hold and not self.is_overdue:
                return found
        self._write(draft)
        self._state = self._state._replace(turn=self.turn)
        self._let_go()
        time.sleep(2 * _POLL if hold else 0)  # or those who wait would never get in
        return found

    def _recover(self) -> None:
        """After a failure, save what is kept only in memory, and free every lock that was tried."""
        try:
            if self._is_holding and not self._state.is_saved:
                with contextlib.suppress(Exception):  # the first failure is the one to report
                    self._write(self.ledger, anew=True)
        finally:
            self._let_go()
            for name in self._locks.keys() - {self.owner}:
                self._locks[name].release()

    def save_copy(self, path: storage.PathLike) -> None:
        """Write the study to `path`. The store goes on following its own file, if it has one.

        Raises:
            FileExistsError: if this same study is there already, with results that would be lost.
        """
        if self.path == Path(path).resolve():
            self.change(lambda ledger: None)
            return
        with self._mutex:
            # If the file has gone wrong, this is the way to keep what is in memory.
            with contextlib.suppress(RuntimeError, ValueError, OSError):
                self._follow()
            ledger = self.ledger
            content = to_bytes(ledger, self.agent)
        there = _ledger_at(path)
        if there and there.id == ledger.id and not ledger.continues(there):
            raise FileExistsError(
                f"{path} has results of this study that this copy lacks: save to another path. "
                "To share a file, open it with Study.load"
            )
        with storage.replacing(path) as file:
            file.write(content)


def _ledger_at(path: storage.PathLike) -> Ledger | None:
    with contextlib.suppress(ValueError, OSError), warnings.catch_warnings(action="ignore"):
        return Journal(path).load()[0] if os.path.isfile(path) else None
    return None
