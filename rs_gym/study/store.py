"""Where a study's ledger lives: in memory, and perhaps in a file that other processes share.

Every change takes the file's lock, reads what others have written, and then writes. So there is
nothing to merge. The operating system frees a dead process's locks.
"""

import contextlib
import os
import threading
import time
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from rs_gym import storage
from rs_gym.study.file_format import StoredAgent, to_bytes
from rs_gym.study.journal import Journal
from rs_gym.study.ledger import Ledger

if TYPE_CHECKING:
    from filelock import BaseFileLock

T = TypeVar("T")
_PATIENCE = 600.0  # seconds to wait for the file's lock
_POLL = 0.002
_LONGEST_HOLD = 0.5  # seconds that quick simulations may keep the lock, unsaved


def _lock(path: Path, timeout: float) -> "BaseFileLock":
    from filelock import FileLock

    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(path, timeout=timeout, thread_local=False)


def _leave(presence: "BaseFileLock", pid: int) -> None:
    """Release and delete the lock that shows a Study to exist, unless this is a forked child."""
    if os.getpid() == pid:
        presence.release()
        storage.discard(Path(presence.lock_file))


class Store:
    """A store guards a study's ledger against other threads, and keeps it in step with any file.

    `agent` is what the file says of this process's agent. `owner` identifies this object in the
    claims that it hands out.
    """

    def __init__(self, ledger: Ledger, agent: StoredAgent) -> None:
        self.ledger, self.agent = ledger, agent
        self._file: Journal | None = None
        self._unsaved = False
        self._start()

    @property
    def path(self) -> Path | None:
        """The file that the ledger is kept in step with, if any."""
        return self._file.path if self._file else None

    def _start(self) -> None:
        """Set up what belongs to one object in one process: copies and forks get their own."""
        self.owner, self._pid, self._mutex = uuid.uuid4().hex, os.getpid(), threading.RLock()
        self._held: BaseFileLock | None = None
        self._held_since, self._present, self._tidied = 0.0, False, False

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("ledger", "agent", "_file", "_unsaved")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start()

    def attach(self, file: Journal, is_new: bool) -> None:
        """Keep the ledger in step with a file that it was just loaded from, or with a new one.

        Raises:
            FileExistsError: if a new one is there already.
        """
        self._file = file
        if is_new:
            self._acquire()
            try:
                if file.path.exists():
                    raise FileExistsError(
                        f"{file.name} exists; reopen it with Study.load, or choose another"
                    )
                self._write()
            finally:
                self._release()

    def _beside(self, name: str) -> Path:
        """Return the path of the lock called `name`, in a hidden folder beside the file."""
        assert self.path
        return self.path.with_name(f".{self.path.name}.locks") / name

    def _acquire(self) -> None:
        assert self.path
        (lock := _lock(self._beside("file"), _PATIENCE)).acquire(poll_interval=_POLL)
        self._held, self._held_since = lock, time.monotonic()
        if not self._tidied:
            storage.remove_partial_files(self.path)
            self._tidied = True

    def _release(self) -> None:
        if self._held:
            self._held.release()
            self._held = None

    def _take_in(self) -> None:
        """Read what others have written, unless this store holds the lock or has no file."""
        if not self._held:
            self._read()

    def _read(self) -> None:
        if self._file and self._file.path.exists():
            self.ledger = self._file.follow(self.ledger, self._unsaved)

    def _write(self) -> None:
        assert self._file
        self.ledger.id = self.ledger.id or uuid.uuid4().hex
        if any(claim.owner == self.owner for claim in self.ledger.pending) and not self._present:
            (presence := _lock(self._beside(self.owner), 0)).acquire()
            weakref.finalize(self, _leave, presence, self._pid)
            self._present = True
        self._file.write(self.ledger, self.agent)
        self._unsaved = False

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
        try:
            with _lock(self._beside(owner), 0):
                pass
        except TimeoutError:
            return False
        storage.discard(self._beside(owner))
        return True

    def read(self, look: Callable[[Ledger], T]) -> T:
        """Return `look(ledger)` for the latest ledger, while other threads are kept out."""
        if os.getpid() != self._pid:  # forked
            self._start()
        with self._mutex:
            self._take_in()
            return look(self.ledger)

    def change(self, edit: Callable[[Ledger], T], *, hold: bool = False, undo: bool = True) -> T:
        """Apply `edit` to the latest ledger, save that to any file, and return what `edit` does.

        With a file and `undo`, a failure leaves the ledger as it was.

        With `hold`, the lock is kept and saving is put off, for a change that will follow at once.
        """
        if os.getpid() != self._pid:
            self._start()
        with self._mutex:
            if self.path is None:
                return edit(self.ledger)
            before, keep = None, False
            try:
                if not self._held:
                    self._acquire()
                    self._read()
                before = (self.ledger.mark(), self._unsaved) if undo else None
                self._unsaved = True
                found = edit(self.ledger)
                keep = hold and not self.is_overdue
                if not keep:
                    self._write()
                return found
            except BaseException:
                if before:
                    self.ledger, self._unsaved = before[0].restored(), before[1]
                raise
            finally:
                if not keep:
                    self._release()
                    time.sleep(2 * _POLL if hold else 0)  # or those who wait would never get in

    def save_copy(self, path: storage.PathLike) -> None:
        """Write the study to `path`. The store goes on following its own file, if it has one."""
        if self.path == Path(path).resolve():
            self.change(lambda ledger: None)
        else:
            with self._mutex:
                # If the file has gone wrong, this is the way to keep what is in memory.
                with contextlib.suppress(RuntimeError, ValueError, OSError):
                    self._take_in()
                content = to_bytes(self.ledger, self.agent)
            with storage.replacing(path) as file:
                file.write(content)
