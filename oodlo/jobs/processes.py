"""Run a job in processes of its own, one for each device, and watch over them.

Lightning's own DDP launcher repeats the whole command line in every process, which under `-m` would be
the whole sweep. These processes are handed exactly one job.
"""

import os
import pickle
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from oodlo.errors import OodloError
from oodlo.interruption import raise_if_interrupted
from oodlo.jobs.job import Job

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 10
_RANK_VARIABLES = (
    "RANK",
    "LOCAL_RANK",
    "NODE_RANK",
    "GROUP_RANK",
    "WORLD_SIZE",
    "MASTER_ADDR",
    "MASTER_PORT",
)


def supervise(job: Job, variables: Mapping[str, str], log_file: Path | None, scheduled: bool) -> None:
    count = job.point.settings.trainer.device_count
    # A W&B service belongs to the process that started it.
    environment = {name: value for name, value in os.environ.items() if name not in (*_RANK_VARIABLES, "WANDB_SERVICE")}
    environment |= variables
    if count > 1:
        environment |= {
            "WORLD_SIZE": str(count),
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(_free_port()),
        }
        if sys.platform == "linux":
            environment.setdefault("GLOO_SOCKET_IFNAME", "lo")
    children: list[subprocess.Popen[bytes]] = []
    with ExitStack() as stack:
        output = stack.enter_context(log_file.open("ab")) if log_file else None
        stack.callback(_stop, children)
        for rank in range(count):
            ranks = {"RANK": str(rank), "LOCAL_RANK": str(rank)} if count > 1 else {}
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", "oodlo.jobs.worker"],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=environment | ranks,
                preexec_fn=_leave_signals_to_submitit if scheduled else None,  # noqa: PLW1509
            )
            children.append(child)
        for rank, child in enumerate(children):
            assert child.stdin is not None
            # The pipe stays open: its end tells the child that we have died.
            with suppress(BrokenPipeError):
                pickle.dump(sys.path, child.stdin)
                pickle.dump((job, rank), child.stdin)
                child.stdin.flush()
        status = _wait(children)
    if status or not job.is_done():
        raise OodloError(job.folder.failure() or _describe(status))


def _wait(children: list[subprocess.Popen[bytes]]) -> int:
    """0 once all have ended well, or else the first bad status."""
    while True:
        statuses = [child.poll() for child in children]
        raise_if_interrupted()
        if any(statuses) or None not in statuses:
            return next((status for status in statuses if status), 0)
        time.sleep(_POLL_SECONDS)


def _stop(children: list[subprocess.Popen[bytes]]) -> None:
    try:
        for child in children:
            child.send_signal(signal.SIGINT)
        deadline = time.monotonic() + _GRACE_SECONDS
        for child in children:
            with suppress(subprocess.TimeoutExpired):
                child.wait(max(0, deadline - time.monotonic()))
    finally:
        for child in children:
            child.kill()
            child.wait()
            with suppress(BrokenPipeError):
                assert child.stdin is not None
                child.stdin.close()


def _leave_signals_to_submitit() -> None:
    """SLURM signals every process of a job. If the child died of it, the job would fail and not be requeued."""
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)


def _describe(status: int) -> str:
    number = -status if status < 0 else status - 128
    if number not in set(signal.Signals):
        # The child stamps its results with the code that it found, and the parent looks for the code that it loaded.
        remedy = "See its log." if status else "If you changed code meanwhile, run the command again."
        return f"The job's process ended with status {status} before its work was done. {remedy}"
    hint = " The system does that when memory runs out." if number == signal.SIGKILL else ""
    return f"The job's process was ended by {signal.Signals(number).name}.{hint} Run the command again to resume."


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
