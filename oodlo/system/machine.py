"""What this process may use of the machine: its cores, its threads and its memory."""

import atexit
import ctypes
import gc
import logging
import os
import platform
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from oodlo.system.files import write_text

log = logging.getLogger(__name__)

_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
_TIMES = Path("/proc/stat")
_SHORTEST_WATCH = 1.0  # Seconds. The system counts in hundredths.


def core_count() -> int:
    """The cores that we may run on, which a cluster's scheduler may have narrowed."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def reader_count() -> int:
    """How many threads or processes read image files at once."""
    return min(core_count(), 16)


def keep_socket_paths_short(_worker: int) -> None:
    """For a DataLoader's workers, whose batches come back over a socket in TMPDIR.

    Past 107 bytes of path they are lost, and the loader waits for ever.
    """
    if len(os.fsencode(tempfile.gettempdir())) > 70:
        tempfile.tempdir = "/tmp"


def keep_freed_memory() -> None:
    """Have glibc reuse the memory of large tensors, which it would hand back and fault in again at every step.

    This holds for the rest of the process, so only oodlo's own commands ask for it.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, -1)


def search_old_objects_rarely() -> None:
    """Importing torch and Lightning makes a million lasting objects. Python's searches of them for garbage, as they
    pile up and again at the exit, take a third of a short command's time. Young objects are searched as often as ever.
    """
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)


@dataclass
class _Watch:
    since: float
    others: float
    most_threads: int | None = None


_watch: _Watch | None = None


def watch_the_cores() -> None:
    """Threads belong to the whole process, so only oodlo's own commands ask for this. A user's number stands."""
    global _watch  # noqa: PLW0603
    chosen = os.environ.get("OMP_NUM_THREADS") or os.environ.get("MKL_NUM_THREADS")
    _watch = None if chosen or not _TIMES.exists() else _Watch(time.monotonic(), _seconds_of_others())


def use_the_free_cores() -> None:
    """Those that other programs have left free since the last call.

    Torch's threads wait for each other after every operation. If another program holds one's core, each of a step's
    hundreds of operations waits for the system to bring that thread back.
    """
    import torch

    now = time.monotonic()
    if _watch is None or now - _watch.since < _SHORTEST_WATCH:
        return
    others = _seconds_of_others()
    taken = round((others - _watch.others) / (now - _watch.since))
    _watch.since = now
    _watch.others = others
    _watch.most_threads = _watch.most_threads or torch.get_num_threads()
    threads = max(1, min(_watch.most_threads, core_count() - taken))
    if threads != torch.get_num_threads():
        message = "Other programs use %d of %d cores, so this uses %d threads. Set OMP_NUM_THREADS to choose yourself."
        log.info(message, taken, core_count(), threads)
        torch.set_num_threads(threads)


@contextmanager
def same_threads(folder: Path) -> Iterator[None]:
    """The number of threads decides the rounding. So `folder` keeps the first attempt's, for any later attempt."""
    import torch

    path = folder / "threads"
    before = torch.get_num_threads()
    try:
        first = int(path.read_text())
    except (FileNotFoundError, ValueError):
        first = before
        write_text(path, str(first))
    if first > max(core_count(), before):
        log.warning("This began with %d threads, and there are fewer cores now. Its rounding will differ.", first)
        first = before
    try:
        torch.set_num_threads(first)
        yield
    finally:
        torch.set_num_threads(before)


def _seconds_of_others() -> float:
    """The time that our cores have worked, less our own."""
    ours = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    rows = (line.split() for line in _TIMES.read_text().splitlines())
    # The user's and the system's time. Work of low priority gives way to us, and is left out.
    ticks = sum(int(row[1]) + int(row[3]) for row in rows if row and row[0] in ours)
    return ticks / os.sysconf("SC_CLK_TCK") - sum(os.times()[:4])
