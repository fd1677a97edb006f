"""Run one job safely: with its folder locked, its devices leased, and its failure on record."""

import logging
import traceback
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from oodlo.data.loading import SetLoader
from oodlo.errors import DamagedFileError
from oodlo.jobs.job import Job, TrainJob
from oodlo.jobs.leases import LEASE_VARIABLE, lease, lease_folder
from oodlo.jobs.processes import supervise
from oodlo.jobs.work import do_work
from oodlo.machine import core_count

log = logging.getLogger(__name__)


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


def start_job(job: Job, placement: Placement, loader: SetLoader | None = None, log_file: Path | None = None) -> None:
    with job.folder.locked():
        job.folder.clear_last_attempt()
        if job.is_done():  # Another job may have done it while we waited.
            return
        try:
            if isinstance(job, TrainJob):
                _set_aside_damage(job)
            _start(job, placement, loader or SetLoader(), log_file)
        except Exception as error:
            if job.folder.failure() is None:
                job.folder.record_failure(error)
                details = traceback.format_exc()
            else:  # The job's own process has said why.
                details = job.folder.failure_path.read_text(errors="replace")
            logging.getLogger("oodlo.traceback").error("%s", details)
            raise


def _start(job: Job, placement: Placement, loader: SetLoader, log_file: Path | None) -> None:
    settings = job.point.settings
    devices = settings.trainer.device_count
    with ExitStack() as stack:
        environment: dict[str, str] = {}
        where = ""
        if placement.gpus and settings.trainer.accelerator != "cpu":
            held = stack.enter_context(lease(list(placement.gpus), devices, settings.jobs_per_gpu, lease_folder()))
            gpus = ",".join(placement.gpus[uuid] for uuid in held)
            environment, where = dict.fromkeys(("CUDA_VISIBLE_DEVICES", LEASE_VARIABLE), gpus), f" on GPU {gpus}"
        log.info("%s %s%s", job.activity, job.label, where)
        if not placement.isolated and devices == 1:
            do_work(job, loader)
            return
        if (processes := placement.neighbours * devices) > 1:
            threads = str(max(1, core_count() // processes))
            environment |= {"OMP_NUM_THREADS": threads, "MKL_NUM_THREADS": threads}
        supervise(
            job,
            environment,
            log_file if placement.isolated else None,
            placement.scheduled,
        )
        log.info("Finished %s%s", job.label, where)


def _set_aside_damage(job: TrainJob) -> None:
    try:
        job.folder.record()
        if job.folder.checkpoint_path.exists():
            from oodlo.training.resume import check_checkpoint

            check_checkpoint(job.folder)
    except DamagedFileError as error:
        job.folder.start_over(error)
