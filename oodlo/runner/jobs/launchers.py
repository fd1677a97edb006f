"""Hand jobs to the Hydra launcher that the config names."""

import gc
import logging
import os
import sys
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from oodlo.errors import OodloError
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.overrides import quoted
from oodlo.runner.jobs.job import Job, by_process
from oodlo.runner.jobs.leases import gpus_by_uuid
from oodlo.runner.jobs.logs import restored_logging
from oodlo.runner.jobs.placement import Placement, start_jobs
from oodlo.runner.jobs.planning import Plan
from oodlo.runner.plans.loading import SetLoader
from oodlo.system.files import expanded, write_text
from oodlo.system.machine import core_count

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Runner:
    """Hydra's task function. Launchers pickle it, and call it once for each job number."""

    jobs: dict[int, list[Job]]
    placement: Placement
    import_path: list[str]
    loader: SetLoader | None
    pool_owner: int | None

    def __call__(self, _config: DictConfig) -> None:
        if self.pool_owner not in (None, os.getpid()):
            _end_with(self.pool_owner)
        hydra = HydraConfig.get()
        jobs = self.jobs[hydra.job.num]
        sys.path.extend(folder for folder in self.import_path if folder not in sys.path)
        try:
            start_jobs(jobs, self.placement, self.loader, Path(hydra.runtime.output_dir) / f"{hydra.job.name}.log")
        except Exception as error:
            reasons = {job.label: job.folder.failure() for job in jobs if job.folder.failure()}
            reasons = reasons or {jobs[0].label: str(error)}
        else:
            return
        for label, reason in reasons.items():
            log.error("Failed: %s: %s", label, reason)
        gc.collect()
        # A new error, outside the block. The old one holds the job's tensors, and might not survive pickle.
        raise OodloError(next(iter(reasons.values())))


@cache
def _end_with(parent: int) -> None:
    """Otherwise joblib's workers would go on with the queued jobs after the command was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class Launch:
    """A sweep's launcher, and its log folder."""

    def __init__(self, composer: Composer, master: DictConfig, plan: Plan, loader: SetLoader) -> None:
        overrides = [*composer.overrides, log_folder_override(master, "hydra.sweep.dir")]
        self.config = composer.compose(overrides, RunMode.MULTIRUN)
        self.folder = Path(self.config.hydra.sweep.dir)
        self.context = composer.hydra.context(self.config)
        self._config_name = composer.hydra.config_name
        self.numbers: dict[Path, int] = {}
        self._count = 0
        self._loader = loader
        target = self.config.hydra.launcher._target_
        self._submitit = "submitit" in target
        self.uses_pool = "joblib" in target
        if self.uses_pool:
            self._placement = self._share_node(
                plan.jobs, max(len(by_process(plan.training)), len(by_process(plan.evaluations)))
            )
        elif self._submitit:
            # submitit's local launcher hides every GPU from its jobs.
            gpus = _gpus_for(plan.jobs) if target.endswith(".LocalLauncher") else {}
            self._placement = Placement(isolated=True, gpus=gpus, scheduled=True)
        else:
            self._placement = Placement(isolated=not target.endswith(".BasicLauncher"))

    def _share_node(self, jobs: Sequence[Job], most_at_once: int) -> Placement:
        settings = [job.point.settings for job in jobs]
        gpus = _gpus_for(jobs)
        launcher = self.config.hydra.launcher
        if launcher.n_jobs < 0:
            slots = len(gpus) * max(each.jobs_per_gpu for each in settings) or core_count()
            launcher.n_jobs = max(1, slots // min(each.trainer.device_count for each in settings))
        # Finished jobs count too: a resumed member is bit-identical only with the same number of threads.
        launcher.n_jobs = max(1, min(launcher.n_jobs, most_at_once))
        return Placement(isolated=True, gpus=gpus, neighbours=launcher.n_jobs)

    def begin(self) -> None:
        write_text(self.folder / "multirun.yaml", OmegaConf.to_yaml(self.config))
        self.context.callbacks.on_multirun_start(config=self.config, config_name=self._config_name)

    def end(self) -> None:
        self.context.callbacks.on_multirun_end(config=self.config, config_name=self._config_name)

    def start(self, jobs: Sequence[Job]) -> dict[Path, str]:
        """Run the jobs to their end. Returns the errors that came back, by the job's folder."""
        groups = by_process(jobs)
        most = self.config.hydra.sweeper.get("max_batch_size") or len(groups)
        batches = [groups[start : start + most] for start in range(0, len(groups), most)]
        return {path: error for batch in batches for path, error in self._start_batch(batch).items()}

    def _start_batch(self, groups: list[list[Job]]) -> dict[Path, str]:
        first = self._count
        numbered = dict(enumerate(groups, first))
        self._count = first + len(numbered)
        self.numbers |= {job.folder.path: number for number, group in numbered.items() for job in group}
        leaders = [group[0] for group in numbered.values()]  # Hydra's log of a process has its first job's config.
        loader = None if self._placement.isolated else self._loader
        runner = Runner(numbered, self._placement, list(sys.path), loader, os.getpid() if self.uses_pool else None)
        with restored_logging():
            if self._submitit:
                from oodlo.runner.jobs.slurm import submit

                submit(self.config, self.context, runner, leaders, first)
                return {}
            launcher = Plugins.instance().instantiate_launcher(
                hydra_context=self.context, task_function=runner, config=self.config
            )
            returns = launcher.launch([job.overrides for job in leaders], initial_job_idx=first)
        errors: dict[Path, str] = {}
        for group, result in zip(numbered.values(), returns, strict=True):
            try:
                _ = result.return_value
            except Exception as error:
                errors |= {job.folder.path: str(error) for job in group}
        return errors


def _gpus_for(jobs: Sequence[Job]) -> dict[str, str]:
    settings = [job.point.settings for job in jobs]
    gpus = gpus_by_uuid() if any(each.trainer.accelerator != "cpu" for each in settings) else {}
    for trainer in (each.trainer for each in settings if gpus and each.trainer.accelerator != "cpu"):
        if isinstance(trainer.devices, list) or trainer.devices > len(gpus):
            raise OodloError(
                f"trainer.devices={trainer.devices} does not fit: jobs lease from {len(gpus)} GPUs. Give the "
                "number of GPUs for one job, and choose which to use with CUDA_VISIBLE_DEVICES."
            )
    return gpus


def log_folder_override(config: DictConfig, key: str) -> str:
    """Fix the log folder now. Hydra would neither expand `~` nor keep to one time stamp across jobs."""
    return f"{key}={quoted(expanded(OmegaConf.select(config, key)).absolute())}"
