"""What `run`, `train` and `evaluate` share: plan the jobs, then do them here or as a sweep."""

import logging
from collections.abc import Sequence

from hydra.types import RunMode
from omegaconf import OmegaConf

from oodlo.cli.config import Composer
from oodlo.cli.execute import Placement, execute
from oodlo.cli.explain import CONFIG_NAME
from oodlo.cli.grid import sweep_points
from oodlo.cli.invocation import Invocation
from oodlo.cli.jobs import Job, Point, TrainJob
from oodlo.cli.launchers import Launch, log_folder_override
from oodlo.cli.logs import log_to_console
from oodlo.cli.planning import Plan, plan_jobs
from oodlo.cli.sweep import Sweep
from oodlo.data.library import Library
from oodlo.errors import OodloError
from oodlo.report.terminal import print_results
from oodlo.runs.tracking import check_login

log = logging.getLogger(__name__)


def pipeline(invocation: Invocation, train: bool, evaluate: bool) -> None:
    composer = Composer(invocation)
    master = composer.compose(composer.overrides, RunMode.MULTIRUN)
    multirun = invocation.multirun or master.hydra.mode == RunMode.MULTIRUN
    if multirun:
        points = sweep_points(composer)
    else:
        if master.hydra.runtime.choices["hydra/launcher"] != "basic" or OmegaConf.select(
            master, "hydra.sweeper.params"
        ):
            raise OodloError("A launcher or a sweep is configured, but Hydra uses them only in a multirun. Add -m.")
        points = [Point(composer.settings(), composer.overrides, {}, master.hydra.runtime.choices["experiment"])]
    library = Library(may_download=not invocation.dry_run)
    plan = plan_jobs(points, library, train, evaluate, invocation.dry_run)
    if invocation.dry_run:
        _print_jobs(plan.jobs)
        return
    if not (train or multirun):
        for experiment in plan.experiments.values():
            experiment.finished_members()

    pending = [job.point for job in plan.jobs if not job.is_done()]
    for point in pending:
        check_login(point.settings)
    if pending:
        from oodlo.cli.rehearsal import check_components  # This imports torch.

        check_components(pending, library)
    sweep = Sweep(Launch(composer, master, plan, library), plan) if multirun else None
    for experiment in plan.experiments.values() if train else ():
        experiment.register()
    for position, (evaluation, point) in enumerate(plan.rows):
        if evaluation.folder.ensemble.record_path.exists():
            evaluation.request(point.experiment, position)

    if sweep:
        sweep.run()
    else:
        _run_here(composer, plan, library)
    if train and evaluate:
        from oodlo.report.page import write_report  # This imports matplotlib.

        print(f"Report: {write_report(points[0].settings.paths, points[0].settings.report.figures)}")
    if sweep:
        sweep.conclude()


def _run_here(composer: Composer, plan: Plan, library: Library) -> None:
    def work(_config: object) -> None:
        # Members that another job is training come last, so that two such commands share the work.
        queue: list[Job] = list(plan.training)
        while queue:
            job = next((job for job in queue if not job.folder.is_busy()), queue[0])
            queue.remove(job)
            if job.is_done():
                log.info("%s is already trained.", job.label)
            else:
                execute(job, Placement(), library)
        for job in plan.evaluations:
            if not job.is_done():
                execute(job, Placement(), library)

    overrides = [
        *composer.overrides,
        log_folder_override(composer.compose(composer.overrides), "hydra.run.dir"),
    ]
    try:
        composer.hydra.run(CONFIG_NAME, work, overrides)
    finally:
        log_to_console()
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
