"""Hydra's submitit launchers, made to outlast a failed job."""

import logging
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import submitit
from hydra.core.utils import JobReturn
from hydra.types import HydraContext, TaskFunction
from hydra_plugins.hydra_submitit_launcher.submitit_launcher import LocalLauncher, SlurmLauncher
from omegaconf import DictConfig, OmegaConf
from submitit.core.utils import FailedJobError, FailedSubmissionError, UncompletedJobError

from oodlo.errors import OodloError
from oodlo.runner.jobs.job import Job
from oodlo.system.interruption import Interrupted

log = logging.getLogger(__name__)

_CPUS_PER_DEVICE = 2


class HonestSlurmLauncher(SlurmLauncher):
    """Hydra catches a job's error, and SLURM would then record the job as COMPLETED."""

    def __call__(self, *arguments: Any, **options: Any) -> JobReturn:
        result = super().__call__(*arguments, **options)
        _ = result.return_value  # Raises the job's error.
        return result


def submit(config: DictConfig, context: HydraContext, runner: TaskFunction, jobs: Sequence[Job], first: int) -> None:
    """Submit the jobs as one array, and wait for all of them. The store tells how each one ended."""
    params: Any = OmegaConf.to_container(config.hydra.launcher, resolve=True)
    on_slurm = params.pop("_target_").endswith(".SlurmLauncher")
    if on_slurm and not shutil.which("sbatch"):
        raise OodloError(
            "hydra/launcher=submitit_slurm needs sbatch, which is not on the PATH. "
            "Run this on the cluster's login node, or use hydra/launcher=joblib."
        )
    _fit_resources(params, jobs, on_slurm)
    launcher = (HonestSlurmLauncher if on_slurm else LocalLauncher)(**params)
    launcher.setup(hydra_context=context, task_function=runner, config=config)
    folder = params["submitit_folder"]
    earlier = _job_ids(folder)
    log.info("Submitting %d jobs, and waiting for them. `oodlo status` shows their progress.", len(jobs))
    try:
        try:
            launcher.launch([job.overrides for job in jobs], initial_job_idx=first)
        except (UncompletedJobError, FailedSubmissionError) as error:
            # The launcher stops waiting at the first job that fails.
            submitted = _job_ids(folder) - earlier
            if not submitted:
                raise OodloError(f"The jobs were refused: {error}\nCheck the settings under hydra.launcher.") from error
            if not on_slurm:
                return
            for job_id in submitted:
                with suppress(FailedJobError, UncompletedJobError):
                    submitit.SlurmJob(folder, job_id).wait()
    except Interrupted:
        arrays = {job_id.partition("_")[0] for job_id in _job_ids(folder) - earlier}
        if on_slurm and arrays:
            log.warning("The submitted jobs go on. To stop them too: scancel %s", " ".join(sorted(arrays)))
        raise


def _fit_resources(params: dict[str, Any], jobs: Sequence[Job], on_slurm: bool) -> None:
    if params["nodes"] != 1:
        raise OodloError("One job runs on one node. Leave hydra.launcher.nodes at 1: the jobs spread by themselves.")
    # One task starts a process for each device, so it gets the cores of all the tasks asked for.
    trainers = [job.point.settings.trainer for job in jobs]
    tasks = params["tasks_per_node"]
    params["tasks_per_node"] = 1
    for key in ("cpus_per_task", "gpus_per_task"):
        if params.get(key):
            params[key] *= tasks
    if on_slurm and params["cpus_per_task"] is None:
        params["cpus_per_task"] = _CPUS_PER_DEVICE * max(trainer.device_count for trainer in trainers)
    asked = any(params.get(key) is not None for key in ("gpus_per_node", "gpus_per_task", "gres"))
    asked |= any(key.startswith(("gpus", "gres")) for key in params.get("additional_parameters", {}))
    wanted = max((trainer.device_count for trainer in trainers if trainer.accelerator != "cpu"), default=0)
    if on_slurm and wanted and not asked:
        if any(trainer.accelerator not in ("auto", "cpu") for trainer in trainers) or _has_gpus(params["partition"]):
            params["gpus_per_node"] = wanted
        else:
            log.warning(
                "sinfo lists no GPU here, so the jobs ask for none. Set hydra.launcher.gpus_per_node if it is wrong."
            )


def _has_gpus(partition: str | None) -> bool:
    command = ["sinfo", "--noheader", "--format=%G", *([f"--partition={partition}"] if partition else [])]
    with suppress(OSError, subprocess.TimeoutExpired):
        return "gpu" in subprocess.run(command, capture_output=True, text=True, timeout=60, check=False).stdout
    return False


def _job_ids(folder: str) -> set[str]:
    root = Path(folder.partition("%j")[0])
    return {path.name.removesuffix("_submitted.pkl") for path in root.rglob("*_submitted.pkl")}
