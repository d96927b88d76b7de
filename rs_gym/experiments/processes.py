"""Worker processes for our own jobs, whose short batches keep threads waiting for each other."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from typing import Any

_MOST_ON_WINDOWS = 60  # which cannot wait for more processes at once


def _serve(lifeline: Any) -> None:
    """In a worker: leave interrupts to the parent, and end if that is killed."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()  # nothing is ever sent: this waits for the pipe to close
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def start_processes(workers: int) -> Any:
    """Return an executor; None if one worker is enough, or this process may not have children."""
    if workers == 1 or multiprocessing.current_process().daemon:
        return None
    import loky  # whose processes, unlike multiprocessing's, do not rerun the user's script

    workers = min(workers, _MOST_ON_WINDOWS) if sys.platform == "win32" else workers
    # Every system closes a dead process's pipes, but Windows goes on naming it as the parent.
    lifeline, our_end = multiprocessing.Pipe(duplex=False)
    alone = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    pool = loky.ProcessPoolExecutor(workers, initializer=_serve, initargs=(lifeline,), env=alone)
    pool.lifeline = our_end
    return pool
