"""Do one job in this process."""

import os

from oodlo.errors import OodloError
from oodlo.files import write_arrays, write_bytes, write_json
from oodlo.jobs.job import EvaluateJob, Job, TrainJob
from oodlo.jobs.leases import LEASE_VARIABLE
from oodlo.machine import use_the_free_cores
from oodlo.runs.loading import SetLoader
from oodlo.runs.tracker import Tracker
from oodlo.runs.tracking import track


def do_work(job: Job, loader: SetLoader, rank: int = 0) -> None:
    """The caller holds the lock of the job's folder. Of several processes, the first keeps the records."""
    from oodlo.ensemble.compute import free_memory, is_out_of_memory

    _check_granted_gpu(job)
    use_the_free_cores()
    cause = None
    try:
        if isinstance(job, TrainJob):
            _train(job, loader, rank)
        else:
            _evaluate(job, loader, rank)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        cause = str(error).partition(". ")[0] or "MemoryError"
    free_memory()  # A Trainer and its module refer to each other, and would keep their weights through the next job.
    if cause:
        raise OodloError(f"Memory ran out ({cause}). {_memory_advice(job)}")


def _check_granted_gpu(job: Job) -> None:
    """`trainer.accelerator=auto` would fall back to the CPU, and hold the GPU for days."""
    import torch

    from oodlo.ensemble.devices import no_gpu_error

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


def _train(job: TrainJob, loader: SetLoader, rank: int) -> None:
    from oodlo.runs.training.fit import train_member
    from oodlo.runs.training.imported import import_member

    ensemble = job.load(loader)
    if ensemble.settings.checkpoint.path:
        if rank == 0:
            import_member(ensemble, job.member)
        return
    if rank > 0 or job.fold is not None:
        train_member(ensemble, job.member, Tracker(), rank)
        return
    swept = {
        key: value for key, value in job.point.swept.items() if not key.startswith(("detector", "scoring", "tuning"))
    }
    with track(ensemble, job.folder, job.member, swept) as tracker:
        train_member(ensemble, job.member, tracker)


def _evaluate(job: EvaluateJob, loader: SetLoader, rank: int) -> None:
    from oodlo.runs.evaluation.record import evaluate_plan

    plan = job.load(loader)
    folder = job.folder
    if rank > 0:
        evaluate_plan(plan, Tracker(), job.siblings, rank)
        return
    with track(plan.ensemble, folder, None, job.point.swept) as tracker:
        evaluation = evaluate_plan(plan, tracker, job.siblings)
        assert evaluation is not None
        # Old results must never stand beside new scores.
        folder.results_path.unlink(missing_ok=True)
        write_arrays(folder.scores_path, evaluation.scores)
        write_arrays(folder.predictions_path, evaluation.predictions)
        write_arrays(folder.mistakes_path, evaluation.mistakes)
        folder.histogram_path.unlink(missing_ok=True)
        if job.point.settings.report.figures:
            from oodlo.report.histograms import histogram_png

            write_bytes(folder.histogram_path, histogram_png(evaluation.results, evaluation.scores))
        write_json(folder.results_path, evaluation.results)
        tracker.evaluation(folder, evaluation.results, evaluation.scores)
