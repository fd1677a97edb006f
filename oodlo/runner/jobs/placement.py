"""Run jobs safely: with their folders locked, their devices leased, and each failure on record."""

import logging
import os
import pickle
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from oodlo.errors import DamagedFileError, OodloError
from oodlo.runner.jobs.job import Job, TrainJob
from oodlo.runner.jobs.leases import LEASE_VARIABLE, claim_own_gpu, lease, lease_folder
from oodlo.runner.jobs.logs import FILE_LOG
from oodlo.runner.jobs.worker import Order, Worker, worker_for
from oodlo.runner.plans.loading import SetLoader
from oodlo.system.interruption import raise_if_interrupted
from oodlo.system.machine import core_count

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 10
_READ_ON_IMPORT = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")


@dataclass(frozen=True)
class Placement:
    """Where jobs run.

    Args:
        isolated: each job gets a process of its own, so that its crash or its environment touches no other.
        gpus: the GPUs to lease from, by UUID. With none, a job uses what it finds.
        neighbours: how many jobs share the machine's cores.
        scheduled: submitit owns the signals, and requeues the job.
    """

    isolated: bool = False
    gpus: Mapping[str, str] = field(default_factory=dict)
    neighbours: int = 1
    scheduled: bool = False


def start_jobs(
    jobs: Sequence[Job], placement: Placement, loader: SetLoader | None = None, log_file: Path | None = None
) -> None:
    """Do one group of `by_process`. After a failure the others go on, and the first error is raised at the end."""
    errors = []
    with ExitStack() as locks:
        for job in sorted(jobs, key=lambda job: job.folder.path):  # In one order, so that no two commands deadlock.
            locks.enter_context(job.folder.locked())
            job.folder.clear_last_attempt()
        pending = [job for job in jobs if not job.is_done()]  # Another command may have done some while we waited.
        while pending:
            try:
                _start(pending, placement, loader or SetLoader(), log_file)
                break
            except Exception as error:
                errors.append(error)
                failed = _record_failure(pending, error)
            pending = [job for job in pending if job is not failed and not job.is_done()]
    if errors:
        raise errors[0]


def _record_failure(jobs: Sequence[Job], error: Exception) -> Job:
    """A process that has crashed could not say why, and was at the first job that is not done. Returns that job."""
    suspects = [job for job in jobs if job.folder.failure()] or [job for job in jobs if not job.is_done()] or jobs
    folder = suspects[0].folder
    if folder.failure() is None:
        folder.record_failure(error)
    details = folder.failure_path.read_text(errors="replace") if folder.failure() else traceback.format_exc()
    FILE_LOG.error("%s", details)
    return suspects[0]


def _start(jobs: Sequence[Job], placement: Placement, loader: SetLoader, log_file: Path | None) -> None:
    settings = jobs[0].point.settings
    devices = settings.trainer.device_count
    for job in jobs:
        if isinstance(job, TrainJob):
            _set_aside_damage(job)
    if not placement.isolated and devices == 1:
        with claim_own_gpu(settings.trainer):
            _work_here(jobs, loader)
        return
    with ExitStack() as stack:
        if not placement.isolated:
            stack.enter_context(claim_own_gpu(settings.trainer))
        environment: dict[str, str] = {}
        where = ""
        if placement.gpus and settings.trainer.accelerator != "cpu":
            held = stack.enter_context(lease(list(placement.gpus), devices, settings.jobs_per_gpu, lease_folder()))
            gpus = ",".join(placement.gpus[uuid] for uuid in held)
            environment = dict.fromkeys(("CUDA_VISIBLE_DEVICES", LEASE_VARIABLE), gpus)
            where = f" on GPU {gpus}"
        processes = placement.neighbours * devices
        if processes > 1:
            threads = str(max(1, core_count() // processes))
            environment |= {"OMP_NUM_THREADS": threads, "MKL_NUM_THREADS": threads}
        label = jobs[0].label + (f" and {len(jobs) - 1} more" if jobs[1:] else "")
        log.info("%s %s%s", jobs[0].activity, label, where)
        supervise(jobs, loader, environment, log_file if placement.isolated else None, placement.scheduled, stack.close)
        log.info("Finished %s%s", label, where)


def _work_here(jobs: Sequence[Job], loader: SetLoader) -> None:
    from oodlo.runner.jobs.work import Work
    from oodlo.system.compute import free_memory  # These import torch.

    work = Work(jobs, loader)
    for job in jobs:
        log.info("%s %s", job.activity, job.label)
        work.do(job)
    del work
    free_memory()  # A Trainer and its module refer to each other, and would keep their weights through the next job.


def _set_aside_damage(job: TrainJob) -> None:
    try:
        job.folder.record()
        if job.folder.checkpoint_path.exists():
            from oodlo.runner.steps.checkpoints import check_checkpoint

            check_checkpoint(job.folder)
    except DamagedFileError as error:
        job.folder.start_over(error)


def supervise(
    jobs: Sequence[Job],
    loader: SetLoader,
    variables: Mapping[str, str],
    log_file: Path | None,
    scheduled: bool,
    release: Callable[[], None],
) -> None:
    """Run some jobs in processes of their own, one for each device. `release` is called once all are off their GPUs.

    Lightning's DDP launcher repeats the whole command line in every process, which under `-m` would be the whole sweep.
    """
    count = jobs[0].point.settings.trainer.device_count
    # A W&B service belongs to the process that started it.
    environment = {name: value for name, value in os.environ.items() if name not in (*_RANK_VARIABLES, "WANDB_SERVICE")}
    environment |= {name: value for name, value in variables.items() if name in _READ_ON_IMPORT}
    own = dict(variables)
    if count > 1:
        own |= {"WORLD_SIZE": str(count), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(_free_port())}
        if sys.platform == "linux":
            environment.setdefault("GLOO_SOCKET_IFNAME", "lo")
    workers = []
    try:
        for rank in range(count):
            ranks = {"RANK": str(rank), "LOCAL_RANK": str(rank)} if count > 1 else {}
            workers.append(worker_for(rank, environment | ranks, scheduled))
        for rank, worker in enumerate(workers):
            worker.start(Order(pickle.dumps((jobs, loader.unloaded(), rank)), own, sys.path, Path.cwd(), log_file))
        status = _wait(workers, release)
    except BaseException:
        _stop(workers, _GRACE_SECONDS)
        raise
    _stop(workers, 0)  # After a failure the others wait in a collective, where no signal but SIGKILL reaches them.
    if status or not all(job.is_done() for job in jobs):
        raise OodloError(next(filter(None, (job.folder.failure() for job in jobs)), _describe(status)))


def _wait(workers: list[Worker], release: Callable[[], None]) -> int:
    """0 once all have ended well, or else the first bad status."""
    while True:
        statuses = [worker.poll() for worker in workers]
        raise_if_interrupted()
        if any(statuses) or None not in statuses:
            return next((status for status in statuses if status), 0)
        if all(worker.is_off_the_gpu or worker.poll() == 0 for worker in workers):
            release()
        time.sleep(_POLL_SECONDS)


def _stop(workers: list[Worker], grace: float) -> None:
    def wait(seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while None in [worker.poll() for worker in workers] and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    try:
        asked_to_stop = workers if grace else ()
        for worker in asked_to_stop:
            worker.poll()
            worker.send_signal(signal.SIGINT)
        wait(grace)
    finally:
        for worker in workers:
            worker.send_signal(signal.SIGKILL)
        wait(_GRACE_SECONDS)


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
