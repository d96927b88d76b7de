"""Worker processes for our own jobs, whose short batches keep threads waiting for each other."""

import multiprocessing
import os
import signal
import threading
import time
from typing import Any


def _serve(parent: int) -> None:
    """In a worker: leave interrupts to the parent, and end if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def start_processes(workers: int) -> Any:
    """An executor; None if one worker is enough, or this process may not have children."""
    if workers == 1 or multiprocessing.current_process().daemon:
        return None
    import loky  # whose processes, unlike multiprocessing's, do not rerun the user's script

    alone = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    return loky.ProcessPoolExecutor(workers, initializer=_serve, initargs=(os.getpid(),), env=alone)
