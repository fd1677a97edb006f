"""What this process may use of the machine."""

import os


def core_count() -> int:
    """The cores that we may run on, which a cluster's scheduler may have narrowed."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
