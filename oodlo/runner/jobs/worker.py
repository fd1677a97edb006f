"""The process that `placement.supervise` starts. It reads its jobs from its parent's pipe."""

import os
import pickle
import sys
import threading

from oodlo.runner.jobs.logs import log_to_console
from oodlo.system.interruption import Interrupted, interruptible
from oodlo.system.machine import keep_freed_memory, search_old_objects_rarely


def main() -> int:
    sys.path[:] = pickle.load(sys.stdin.buffer)
    jobs, loader, rank = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    log_to_console()
    keep_freed_memory()
    search_old_objects_rarely()
    try:
        with interruptible():
            from oodlo.runner.jobs.work import Work

            work = Work(jobs, loader, rank)
            for job in jobs:
                work.do(job)
    except Interrupted as stop:
        return 128 + stop.signal_number
    except Exception:
        if not any(job.folder.failure() for job in jobs):
            raise
        return 1
    return 0


def _end_with_parent() -> None:
    """The parent holds the lock and the lease, so we must not outlive it."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


if __name__ == "__main__":
    sys.exit(main())
