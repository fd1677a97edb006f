"""What `run`, `train` and `evaluate` share: plan the jobs, then do them here or as a sweep."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from oodlo.data.datasets.openood import LISTS
from oodlo.errors import OodloError
from oodlo.metrics.conformal import images_needed
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.grid import Point, command_points
from oodlo.runner.config.overrides import Invocation
from oodlo.runner.config.settings import Settings
from oodlo.runner.jobs.by_name import split_overrides, stored_points
from oodlo.runner.jobs.job import Job, TrainJob, by_process
from oodlo.runner.jobs.launchers import Launch, log_folder_override
from oodlo.runner.jobs.logs import append_to_log, remembered_log, restored_logging
from oodlo.runner.jobs.placement import Placement, start_jobs
from oodlo.runner.jobs.planning import Plan, plan_jobs
from oodlo.runner.jobs.progress import experiment_lines
from oodlo.runner.jobs.search import Search, is_search
from oodlo.runner.jobs.sweep import Sweep
from oodlo.runner.jobs.wandb_sweeps import hidden_agent, log_sweeps, trial_run
from oodlo.runner.jobs.worker import close_workers
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.folds import calibration_count
from oodlo.runner.plans.loading import SetLoader, dry_loader
from oodlo.runner.report.chosen import is_choice, select_again, stored_tables
from oodlo.runner.report.collect import collect
from oodlo.runner.report.compare import comparisons
from oodlo.runner.report.terminal import print_results
from oodlo.runner.store.folders import EnsembleFolder, ensemble_folders, record_name
from oodlo.runner.tracking.loggers import send_finished_member
from oodlo.runner.tracking.wandb_runs import check_wandb
from oodlo.system.files import json_digest

log = logging.getLogger(__name__)


def run_jobs(invocation: Invocation, train: bool, evaluate: bool, lists_jobs: bool = True) -> Plan:
    """A dry run only prints its plan, and without `lists_jobs` only a line for each experiment."""
    invocation, for_stored = split_overrides(invocation)
    composer = Composer(invocation)
    master = composer.compose(composer.overrides, RunMode.MULTIRUN)
    multirun = invocation.multirun or master.hydra.mode == RunMode.MULTIRUN
    search = Search(composer, master) if multirun and is_search(master) else None
    if search and not (train and evaluate):
        raise OodloError("A search trains and evaluates each trial. Use `oodlo run`.")
    if search and for_stored is not None:
        raise OodloError("A search cannot start from ensemble=NAME. Give the overrides that trained it.")
    points = search.next_points() if search else command_points(composer, master, multirun)
    with dry_loader() if invocation.dry_run else nullcontext(SetLoader()) as loader:
        if for_stored is not None:
            points = stored_points(composer, points, for_stored, multirun, loader)
        if invocation.dry_run:
            plan = plan_jobs(points, loader, train, evaluate, dry_run=True)
            print(*experiment_lines(plan, _workers(master)), sep="\n")
            _print_missing(plan, points[0].settings)
            if lists_jobs:
                _print_jobs(plan.jobs, f"The search's first {len(points)} trials decide the next. " if search else "")
            return plan
    report = points[0].settings if train and evaluate else None
    with hidden_agent() as agent, trial_run(agent, points) as reported, ExitStack() as stack:
        stack.callback(close_workers)
        with remembered_log() as said:
            plan = _prepared(points, loader, train, evaluate, needs_members=not (train or multirun))
        _send_finished_members(plan)
        if multirun:
            plan = _run_sweep(Launch(composer, master, plan, loader), said.getvalue(), plan, search, loader, report)
        else:
            _enter(plan)
            _check_table(plan, report)
            _run_here(composer, master, plan, loader, said.getvalue())
            _write_report(report, plan)
        reported.extend(filter(None, (job.folder.results() for job in plan.evaluations if agent)))
    return plan


def _prepared(points: Sequence[Point], loader: SetLoader, train: bool, evaluate: bool, needs_members: bool) -> Plan:
    """The plan, once all that can be checked without training has been."""
    plan = plan_jobs(points, loader, train, evaluate, dry_run=False)
    for ensemble in plan.ensembles.values():
        if needs_members and ensemble.settings.trains and not ensemble.fold:
            ensemble.finished_members()
    for ensemble in plan.ensembles.values():
        if train and not ensemble.fold:
            _warn_of_few_held_out_images(ensemble, loader)
    for ensemble in plan.ensembles.values():
        if train:
            check_validation_images(ensemble)
    pending = [job for job in plan.jobs if not job.is_done()]
    for job in pending:
        check_wandb(job.point.settings)
    if pending:
        from oodlo.runner.jobs.preflight import check_components  # This imports torch.

        folders = {job.folder.path for job in pending}
        trained = {folder.parent for folder in folders}
        ensembles = [row.ensemble for row, _ in plan.rows if row.folder.path in folders]
        ensembles += [each for each in plan.ensembles.values() if each.folder.path in trained and not each.fold]
        check_components(ensembles)
    return plan


def check_validation_images(ensemble: EnsemblePlan) -> None:
    classes = ensemble.dataset.classes
    held_out = set(ensemble.dataset.train.targets[ensemble.split[1]].tolist())
    for member in range(ensemble.settings.member_count):
        kept = ensemble.known(member)
        if held_out.isdisjoint(kept) and not ensemble.folder.member(member).is_done():
            raise OodloError(
                f"No validation image is of {', '.join(classes[label] for label in kept)}, which one member keeps. "
                "Their images form so few groups of near-duplicates that none can be held out. Add others, or give "
                "data.validation, or add data.find_scenes=false."
            )


def _warn_of_few_held_out_images(ensemble: EnsemblePlan, loader: SetLoader) -> None:
    count = calibration_count(ensemble)
    tpr = ensemble.settings.rate
    if count < images_needed(tpr):
        loader.warn_once(
            f"Warning: {count} held-out images are too few for a threshold at tpr={tpr}, which needs "
            f"{images_needed(tpr)}, so `oodlo export` would refuse. Raise data.validation_fraction, or add "
            "calibration.folds=1, which trains once more."
        )


def _enter(plan: Plan, first_position: int = 0) -> None:
    """Put the plan in the store, so that `status` and the report know what is missing."""
    trained = {job.folder.path.parent for job in plan.training}
    for ensemble in plan.ensembles.values():
        if ensemble.folder.path in trained:
            ensemble.register()
    for position, (evaluation, point) in enumerate(plan.rows, first_position):
        if evaluation.folder.ensemble.record_path.exists():
            evaluation.request(point.experiment, position)
    for evaluation in {json_digest(row.facts): row for row, _ in plan.rows}.values():
        evaluation.record_paths()
    for job in plan.training:
        folder = EnsembleFolder(job.folder.path.parent)
        if job.fold is None and folder.record_path.exists():
            record_name(folder, job.point.settings, is_evaluated=bool(plan.rows))


def _send_finished_members(plan: Plan) -> None:
    """Those that were trained without this W&B project, or for another experiment."""
    for job in plan.training:
        settings = job.point.settings
        if settings.wandb and settings.trains and job.fold is None and job.is_done():
            ensemble = plan.ensembles[EnsembleFolder(job.folder.path.parent), settings.member_count]
            send_finished_member(ensemble, job.folder, job.member, job.point)


def _check_table(plan: Plan, settings: Settings | None) -> None:
    """Before any training. The plan is in the store by now, so its rows are known."""
    if not (settings and settings.report.choices):
        return
    earlier = stored_tables(settings.paths.runs).get(settings.report.table)
    if is_choice(settings.report, earlier) or not earlier:
        sections = comparisons(collect(ensemble_folders(settings.paths.runs), needs_arrays=False)[0])
        own_metrics = [name for _, point in plan.rows for name in point.settings.metrics]
        select_again(sections, settings.report, earlier, after_run=True, coming=own_metrics)


def _run_sweep(
    launch: Launch, said: str, plan: Plan, search: Search | None, loader: SetLoader, report: Settings | None
) -> Plan:
    sweep = Sweep(launch)
    _enter(plan)
    _check_table(plan, report)
    launch.begin()
    append_to_log(launch.folder, said)
    sweep.run(plan)
    while search:
        search.tell(plan.results_of)
        points = search.next_points()
        if not points:
            break
        plan = _prepared(points, loader, train=True, evaluate=True, needs_members=False)
        _enter(plan, len(sweep.plan.rows))
        sweep.run(plan)
    launch.end()
    if search:
        search.conclude(launch.folder)
    else:
        sweep.print_results()
    log_sweeps(sweep.plan)
    _write_report(report, sweep.plan)
    sweep.conclude()
    return sweep.plan


def _write_report(settings: Settings | None, plan: Plan) -> None:
    if settings:
        from oodlo.runner.report.page import write_report  # This imports matplotlib.

        experiments = {point.experiment for _, point in plan.rows}
        print(f"Report: {write_report(settings.paths, settings.report, experiments)}")


def train_into_store(point: Point, loader: SetLoader) -> None:
    """`oodlo train` for one config, without Hydra's log folder."""
    plan = _prepared([point], loader, train=True, evaluate=False, needs_members=False)
    _enter(plan)
    _do_here(plan, loader)


def _do_here(plan: Plan, loader: SetLoader) -> None:
    # Members that another job is training come last, so that two such commands share the work.
    queue = by_process(plan.training)
    while queue:
        jobs = next((jobs for jobs in queue if not jobs[0].folder.is_busy()), queue[0])
        queue.remove(jobs)
        for job in filter(lambda job: job.is_done(), jobs):
            log.info("%s is already trained.", job.label)
        if pending := [job for job in jobs if not job.is_done()]:
            start_jobs(pending, Placement(), loader)
    for jobs in by_process([job for job in plan.evaluations if not job.is_done()]):
        start_jobs(jobs, Placement(), loader)


def _run_here(composer: Composer, master: DictConfig, plan: Plan, loader: SetLoader, said: str) -> None:
    def work(_config: object) -> None:
        append_to_log(Path(HydraConfig.get().runtime.output_dir), said)
        _do_here(plan, loader)

    overrides = [*composer.overrides, log_folder_override(master, "hydra.run.dir")]
    with restored_logging():
        composer.hydra.run(work, overrides)
    for evaluation in plan.evaluations:
        if results := evaluation.folder.results():
            print_results(results)
            print(f"Results: {evaluation.folder.path}")


def _workers(master: DictConfig) -> int | None:
    launcher = master.hydra.launcher
    if "joblib" not in launcher._target_:
        return 1
    return launcher.n_jobs if launcher.n_jobs > 0 else None


def _print_missing(plan: Plan, settings: Settings) -> None:
    if plan.missing:
        remedy = "A real run downloads them first" if settings.download.enabled else "Downloads are off, so fetch them"
        print(f"Some files are not under paths.data yet. {remedy}:", *plan.missing, sep="\n  ")
    if any(LISTS in each for each in plan.missing):
        print("OpenOOD's lists name its archives of images. Once the lists are there, a dry run shows those too.")


def _print_jobs(jobs: Sequence[Job], remark: str) -> None:
    pending = [job for job in jobs if not job.is_done()]
    for job in pending:
        running = "(running elsewhere)" if job.folder.is_busy() else ""
        kind = "train" if isinstance(job, TrainJob) else "evaluate"
        print(*filter(None, [kind, job.label, job.point.label, running]))
    training = [job for job in pending if isinstance(job, TrainJob)]
    print(
        f"{remark}Would start {len(pending)} jobs: {len(training)} to train and {len(pending) - len(training)} to "
        f"evaluate. Already done: {len(jobs) - len(pending)}."
    )
