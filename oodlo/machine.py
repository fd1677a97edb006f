"""What this process may use of the machine."""

import atexit
import ctypes
import gc
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def core_count() -> int:
    """The cores that we may run on, which a cluster's scheduler may have narrowed."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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
