"""The processes that do isolated jobs. A worker imports torch and Lightning once, and forks a child for each job.

Each job so has a process of its own, with its own GPU and its own import of the user's code, and starts at once.
`multiprocessing`'s fork server would run the user's script again in every child.
"""

import atexit
import gc
import logging
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from oodlo.runner.jobs.logs import FILE_LOG, log_to_console
from oodlo.system.interruption import Interrupted, interruptible
from oodlo.system.machine import keep_freed_memory, search_old_objects_rarely

_PRELOADED = ("oodlo.runner.jobs.work", "oodlo.runner.steps.train")
_MESSAGE_BYTES = 16


@dataclass(frozen=True)
class Order:
    """`work` is a pickle of the jobs, the loader and the rank, which only the child opens."""

    work: bytes
    variables: Mapping[str, str]
    import_path: list[str]
    folder: Path
    log_file: Path | None


class Worker:
    """The parent's end. After `start`, `poll` gives the child's exit status, and sets `is_off_the_gpu`."""

    def __init__(self, environment: Mapping[str, str], scheduled: bool) -> None:
        self.environment = environment
        self._answers, their_end = os.pipe()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(their_end)],
            stdin=subprocess.PIPE,  # It stays open: its end tells the worker and its child that we have died.
            pass_fds=[their_end],
            env={"PYTORCH_NVML_BASED_CUDA_CHECK": "1", **environment},  # CUDA does not survive a fork.
            preexec_fn=_leave_signals_to_submitit if scheduled else None,  # noqa: PLW1509
        )
        os.close(their_end)
        self._child: int | None = None
        self._status: int | None = 0
        self.is_off_the_gpu = False

    @property
    def is_free(self) -> bool:
        return self._status is not None and self._process.poll() is None

    def start(self, order: Order) -> None:
        assert self._process.stdin is not None
        self._child = None
        self._status = None
        self.is_off_the_gpu = False
        with suppress(BrokenPipeError):
            pickle.dump(order, self._process.stdin)
            self._process.stdin.flush()

    def poll(self) -> int | None:
        while self._status is None and select.select([self._answers], [], [], 0)[0]:
            match os.read(self._answers, _MESSAGE_BYTES).split():
                case [b"child", number]:
                    self._child = int(number)
                case [b"idle", _]:
                    self.is_off_the_gpu = True
                case [b"status", number]:
                    self._status = int(number)
                case _:
                    self._status = self._process.wait() or 1
        if self._status is None and self._process.poll() is not None:  # It was killed, and its child must not go on.
            self.send_signal(signal.SIGKILL)
            self._status = self._process.returncode or 1
        return self._status

    def send_signal(self, number: int) -> None:
        """To the child, or to a worker that has not come so far."""
        if self._status is None and self._child is None:
            self._process.kill()
        elif self._status is None and self._child:
            with suppress(ProcessLookupError):
                os.kill(self._child, number)

    def close(self) -> None:
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):
            self._process.stdin.close()
        self._process.kill()
        self._process.wait()
        os.close(self._answers)


_workers: dict[int, Worker] = {}


def worker_for(rank: int, environment: Mapping[str, str], scheduled: bool) -> Worker:
    """The one that has served this rank before, if its imports saw the same environment."""
    if rank in _workers and not (_workers[rank].is_free and _workers[rank].environment == environment):
        _workers.pop(rank).close()
    if rank not in _workers:
        _workers[rank] = Worker(environment, scheduled)
    return _workers[rank]


@atexit.register
def close_workers() -> None:
    while _workers:
        _workers.popitem()[1].close()


def _leave_signals_to_submitit() -> None:
    """SLURM signals every process of a job. If the child died of it, the job would fail and not be requeued."""
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)


def serve(answers: int) -> None:
    def say(word: str, number: int = 0) -> None:
        os.write(answers, f"{word} {number}".encode().ljust(_MESSAGE_BYTES))

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the child.
    keep_freed_memory()
    search_old_objects_rarely()
    while True:
        try:
            order = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        sys.path[:] = order.import_path
        modules = _PRELOADED if sys.platform == "linux" else ()  # macOS's libraries do not survive a fork.
        for module in modules:
            import_module(module)
        gc.freeze()
        child = os.fork()
        if not child:
            say("child", os.getpid())
            _end(_do(order, lambda: say("idle")))
        say("status", os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


def _do(order: Order, leave_gpu: Callable[[], None]) -> int:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ.update(order.variables)
    os.chdir(order.folder)
    log_to_console()
    if order.log_file:
        with order.log_file.open("ab") as file:
            os.dup2(file.fileno(), sys.stdout.fileno())
            os.dup2(file.fileno(), sys.stderr.fileno())
        FILE_LOG.handlers = [logging.StreamHandler(sys.stderr)]
    jobs = []
    try:
        with interruptible():
            from oodlo.runner.jobs.work import Work

            jobs, loader, rank = pickle.loads(order.work)
            work = Work(jobs, loader, rank, leave_gpu)
            for job in jobs:
                work.do(job)
    except Interrupted as stop:
        return 128 + stop.signal_number
    except Exception:
        if not any(job.folder.failure() for job in jobs):
            traceback.print_exc()
        return 1
    return 0


def _end(status: int) -> None:
    """After a failure no exit handler runs. Lightning's would wait for the other ranks, and hold all their GPUs."""
    if not status:
        sys.exit(0)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def _end_with_parent() -> None:
    """The parent holds the lock and the lease, so we must not outlive it."""
    while os.read(0, 1):
        pass
    os._exit(1)


if __name__ == "__main__":
    serve(int(sys.argv[1]))
