"""Do one job in this process."""

from oodlo.cli.jobs import EvaluateJob, Job, TrainJob
from oodlo.data.library import Library
from oodlo.files import write_arrays, write_bytes, write_json
from oodlo.runs.tracking import Tracker, track


def perform(job: Job, library: Library, rank: int = 0) -> None:
    """The caller holds the lock of the job's folder. Of several processes, the first keeps the records."""
    if isinstance(job, TrainJob):
        _train(job, library, rank)
    else:
        _evaluate(job, library, rank)


def _train(job: TrainJob, library: Library, rank: int) -> None:
    from oodlo.training.fit import train_member

    experiment = job.load(library)
    if rank > 0:
        train_member(experiment, job.member, Tracker(), rank)
        return
    swept = {
        key: value for key, value in job.point.swept.items() if not key.startswith(("detector", "scoring", "tuning"))
    }
    with track(experiment, job.folder, job.member, swept) as tracker:
        train_member(experiment, job.member, tracker)


def _evaluate(job: EvaluateJob, library: Library, rank: int) -> None:
    from oodlo.evaluation.evaluate import evaluate
    from oodlo.report.histogram import histogram_png

    plan, folder = job.load(library), job.folder
    if rank > 0:
        evaluate(plan, job.siblings, rank)
        return
    with track(plan.experiment, folder, None, job.point.swept) as tracker:
        evaluation = evaluate(plan, job.siblings)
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
