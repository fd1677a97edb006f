"""Do some jobs of one ensemble in this process."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch

from oodlo.errors import OodloError
from oodlo.features.encoder import Encoder
from oodlo.features.output_cache import OutputCache
from oodlo.features.outputs import OutputKind
from oodlo.runner.config.settings import Settings
from oodlo.runner.jobs.job import EvaluateJob, Job, TrainJob
from oodlo.runner.jobs.leases import LEASE_VARIABLE
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.steps.ensembles import encoder_of, read_options, stored_ensemble
from oodlo.runner.steps.evaluate import certain_reads, evaluate_plan
from oodlo.runner.steps.members import import_member
from oodlo.runner.store.own_code import running_code_of
from oodlo.runner.tracking.loggers import track
from oodlo.runner.tracking.tracker import Tracker
from oodlo.system.compute import free_memory, is_out_of_memory
from oodlo.system.devices import no_gpu_error
from oodlo.system.files import json_digest
from oodlo.system.machine import use_the_free_cores


class Work:
    """The `jobs` share the images, the encoder and the networks' passes. The caller holds the locks of their folders.

    Of several processes, the one of `rank` 0 keeps the records. `leave_gpu` is called once the GPU is of no more use,
    as a logger may then still wait for its server.
    """

    def __init__(
        self, jobs: Sequence[Job], loader: SetLoader, rank: int = 0, leave_gpu: Callable[[], None] | None = None
    ) -> None:
        self._leave_gpu = leave_gpu
        self._jobs = jobs
        self._loader = loader
        self._rank = rank
        self._encoder: Encoder | None = None
        self._reads: dict[str, list[OutputKind]] = {}
        self._cache: dict[object, OutputCache] = {}  # Only the latest, as each holds a network.

    def do(self, job: Job) -> None:
        """A failure is recorded in that job's folder, and raised."""
        try:
            with running_code_of([job.point.settings]):
                self._do(job)
        except Exception as error:
            # When one process fails, the others lose their connection. The first error is the cause.
            if job.folder.failure() is None:
                job.folder.record_failure(error)
            raise

    def _do(self, job: Job) -> None:
        _check_granted_gpu(job)
        use_the_free_cores()
        try:
            return self._train(job) if isinstance(job, TrainJob) else self._evaluate(job)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            cause = str(error).partition(". ")[0] or "MemoryError"
        free_memory()
        raise OodloError(f"Memory ran out ({cause}). {_memory_advice(job)}")

    def _train(self, job: TrainJob) -> None:
        ensemble = job.load(self._loader)
        if not ensemble.settings.trains:
            if self._rank == 0:
                import_member(ensemble, job.member)
            return
        from oodlo.runner.steps.train import train_member  # This imports Lightning.

        self._encoder = self._encoder or encoder_of(ensemble)
        if self._rank > 0 or job.fold is not None:
            train_member(ensemble, job.member, self._encoder, Tracker(), self._rank)
            return
        with self._tracked(job, ensemble) as tracker:
            train_member(ensemble, job.member, self._encoder, tracker)

    @contextmanager
    def _tracked(self, job: Job, ensemble: EnsemblePlan) -> Iterator[Tracker]:
        with track(ensemble, job.folder, job.member if isinstance(job, TrainJob) else None, job.point) as tracker:
            yield tracker
            if self._leave_gpu and job is self._jobs[-1]:
                self._cache = {}
                self._encoder = None
                free_memory()
                self._leave_gpu()

    def _evaluate(self, job: EvaluateJob) -> None:
        plan = job.load(self._loader)
        settings = plan.ensemble.settings
        if deterministic := (settings.trainer.model_extra or {}).get("deterministic"):
            os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
            torch.use_deterministic_algorithms(True, warn_only=deterministic == "warn")
        later = self._shared_reads(_scored(settings))
        options = read_options(settings, settings.scoring.precision, self._rank)
        self._encoder = self._encoder or encoder_of(plan.ensemble)
        key = _scored(settings), options
        if key not in self._cache:
            self._cache = {key: OutputCache(stored_ensemble(plan.ensemble, self._encoder), options, later)}
        if self._rank > 0:
            evaluate_plan(plan, self._cache[key], later, Tracker(), self._rank)
            return
        with self._tracked(job, plan.ensemble) as tracker:
            evaluate_plan(plan, self._cache[key], later, tracker)

    def _shared_reads(self, scored: str) -> list[OutputKind]:
        """What all the detectors read that score the same images."""
        if scored not in self._reads:
            alike = [job.point.settings for job in self._jobs if _scored(job.point.settings) == scored]
            self._reads[scored] = [kind for each in alike for kind in certain_reads(each.detector, each.tuning)]
        return self._reads[scored]


def _scored(settings: Settings) -> str:
    """A digest of which networks meet which images."""
    return json_digest([settings.split.k, settings.plain(include={"data", "ood", "scoring", "files", "quirks"})])


def _check_granted_gpu(job: Job) -> None:
    """`trainer.accelerator=auto` would fall back to the CPU, and hold the GPU for days."""
    granted = next(filter(None, map(os.environ.get, (LEASE_VARIABLE, "SLURM_JOB_GPUS", "SLURM_STEP_GPUS"))), None)
    if granted and job.point.settings.trainer.accelerator != "cpu" and not torch.cuda.is_available():
        raise no_gpu_error(f"This job was given GPU {granted}")


def _memory_advice(job: Job) -> str:
    settings = job.point.settings
    if not isinstance(job, TrainJob):
        return "Lower jobs_per_gpu, scoring.max_images or the detector's fit_images."
    return (
        f"Lower recipe.batch_size (now {settings.recipe.batch_size}), perhaps with trainer.accumulate_grad_batches=2. "
        f"Or lower jobs_per_gpu (now {settings.jobs_per_gpu}), share the batch out with trainer.devices=2, or train "
        "in 16 bits with trainer.precision=bf16 or 16."
    )
