"""What `run`, `train` and `evaluate` share: plan the jobs, then do them here or as a sweep."""

import logging
from collections.abc import Sequence

from hydra.types import RunMode

from oodlo.config.compose import Composer
from oodlo.config.grid import command_points
from oodlo.config.invocation import Invocation
from oodlo.data.loading import SetLoader, dry_loader
from oodlo.jobs.job import Job, TrainJob
from oodlo.jobs.launchers import Launch, log_folder_override
from oodlo.jobs.logs import restored_logging
from oodlo.jobs.placement import Placement, start_job
from oodlo.jobs.planning import Plan, plan_jobs
from oodlo.jobs.sweep import Sweep
from oodlo.report.terminal import print_results
from oodlo.runs.ensemble import plan_ensemble
from oodlo.runs.wandb_runs import check_login

log = logging.getLogger(__name__)


def run_jobs(invocation: Invocation, train: bool, evaluate: bool) -> Plan:
    composer = Composer(invocation)
    master = composer.compose(composer.overrides, RunMode.MULTIRUN)
    multirun = invocation.multirun or master.hydra.mode == RunMode.MULTIRUN
    points = command_points(composer, master, multirun)
    if invocation.dry_run:
        with dry_loader() as loader:
            plan = plan_jobs(points, loader, train, evaluate, dry_run=True)
        _print_jobs(plan.jobs)
        return plan
    loader = SetLoader()
    plan = plan_jobs(points, loader, train, evaluate, dry_run=False)
    if not (train or multirun):
        for ensemble in plan.ensembles.values():
            if not ensemble.settings.checkpoint.path:
                ensemble.finished_members()

    pending = [job.point for job in plan.jobs if not job.is_done()]
    for point in pending:
        check_login(point.settings)
    if pending:
        from oodlo.jobs.preflight import check_components  # This imports torch.

        check_components(plan_ensemble(point.settings, loader) for point in pending)
    sweep = Sweep(Launch(composer, master, plan, loader), plan) if multirun else None
    for ensemble in plan.ensembles.values():
        if train or ensemble.settings.checkpoint.path:
            ensemble.register()
    for position, (evaluation, point) in enumerate(plan.rows):
        if evaluation.folder.ensemble.record_path.exists():
            evaluation.request(point.experiment, position)

    if sweep:
        sweep.run()
    else:
        _run_here(composer, plan, loader)
    if train and evaluate:
        from oodlo.report.page import write_report  # This imports matplotlib.

        print(f"Report: {write_report(points[0].settings.paths, points[0].settings.report.figures)}")
    if sweep:
        sweep.conclude()
    return plan


def _run_here(composer: Composer, plan: Plan, loader: SetLoader) -> None:
    def work(_config: object) -> None:
        # Members that another job is training come last, so that two such commands share the work.
        queue: list[Job] = list(plan.training)
        while queue:
            job = next((job for job in queue if not job.folder.is_busy()), queue[0])
            queue.remove(job)
            if job.is_done():
                log.info("%s is already trained.", job.label)
            else:
                start_job(job, Placement(), loader)
        for job in plan.evaluations:
            if not job.is_done():
                start_job(job, Placement(), loader)

    overrides = [
        *composer.overrides,
        log_folder_override(composer.compose(composer.overrides), "hydra.run.dir"),
    ]
    with restored_logging():
        composer.hydra.run(work, overrides)
    for evaluation in plan.evaluations:
        if results := evaluation.folder.results():
            print_results(results)
            print(f"Results: {evaluation.folder.path}")


def _print_jobs(jobs: Sequence[Job]) -> None:
    pending = [job for job in jobs if not job.is_done()]
    for job in pending:
        running = "(running elsewhere)" if job.folder.is_busy() else ""
        print(
            " ".join(
                filter(
                    None, ["train" if isinstance(job, TrainJob) else "evaluate", job.label, job.point.label, running]
                )
            )
        )
    training = sum(isinstance(job, TrainJob) for job in pending)
    print(
        f"Would start {len(pending)} jobs: {training} to train and {len(pending) - training} to evaluate. "
        f"Already done: {len(jobs) - len(pending)}."
    )
