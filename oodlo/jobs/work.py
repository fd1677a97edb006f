"""Do one job in this process."""

from oodlo.data.loading import SetLoader
from oodlo.files import write_arrays, write_bytes, write_json
from oodlo.jobs.job import EvaluateJob, Job, TrainJob
from oodlo.runs.tracker import Tracker
from oodlo.runs.tracking import track


def do_work(job: Job, loader: SetLoader, rank: int = 0) -> None:
    """The caller holds the lock of the job's folder. Of several processes, the first keeps the records."""
    if isinstance(job, TrainJob):
        _train(job, loader, rank)
    else:
        _evaluate(job, loader, rank)


def _train(job: TrainJob, loader: SetLoader, rank: int) -> None:
    from oodlo.training.fit import train_member
    from oodlo.training.imported import import_member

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
    from oodlo.evaluation.evaluate import evaluate
    from oodlo.report.histogram import histogram_png

    plan, folder = job.load(loader), job.folder
    if rank > 0:
        evaluate(plan, Tracker(), job.siblings, rank)
        return
    with track(plan.ensemble, folder, None, job.point.swept) as tracker:
        evaluation = evaluate(plan, tracker, job.siblings)
        assert evaluation is not None
        picture = histogram_png(evaluation.results, evaluation.scores)
        # Old results must never stand beside new scores.
        folder.results_path.unlink(missing_ok=True)
        write_arrays(folder.scores_path, evaluation.scores)
        write_arrays(folder.predictions_path, evaluation.predictions)
        write_arrays(folder.mistakes_path, evaluation.mistakes)
        write_bytes(folder.histogram_path, picture)
        write_json(folder.results_path, evaluation.results)
        tracker.evaluation(folder, evaluation.results, evaluation.scores)
