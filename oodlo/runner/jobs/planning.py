"""Which jobs some configs ask for. What can go wrong before training should do so here."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from oodlo.data.datasets.download import MissingDataError
from oodlo.errors import OodloError
from oodlo.runner.config.grid import Point
from oodlo.runner.config.settings import Settings
from oodlo.runner.jobs.job import EvaluateJob, Job, TrainJob
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.evaluation import (
    EvaluationPlan,
    detector_identity,
    evaluation_slug,
    further_identity,
    plan_evaluation,
)
from oodlo.runner.plans.folds import all_folds
from oodlo.runner.plans.identity import ensemble_slug, recipe_identity
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.resolving import plan_ensemble
from oodlo.runner.store.folders import EnsembleFolder, EvaluationFolder
from oodlo.runner.tracking.wandb_runs import with_wandb_mode
from oodlo.system.files import json_digest

log = logging.getLogger(__name__)


@dataclass
class Plan:
    """Each distinct job once, finished or not."""

    training: list[TrainJob] = field(default_factory=list)
    evaluations: list[EvaluateJob] = field(default_factory=list)
    ensembles: dict[tuple[EnsembleFolder, int], EnsemblePlan] = field(default_factory=dict)  # By size too.
    rows: list[tuple[EvaluationPlan, Point]] = field(default_factory=list)  # One evaluation can be several rows.
    missing: dict[str, None] = field(default_factory=dict)  # A dry run's line on each download that it lacks.

    @property
    def jobs(self) -> list[Job]:
        return [*self.training, *self.evaluations]

    def extend(self, other: "Plan") -> None:
        known = {job.folder for job in self.jobs}
        self.training += [job for job in other.training if job.folder not in known]
        self.evaluations += [job for job in other.evaluations if job.folder not in known]
        self.ensembles |= other.ensembles
        self.rows += other.rows

    def results_of(self, point: Point) -> dict[str, Any] | None:
        return next(row.folder.results() for row, own in self.rows if own.overrides == point.overrides)


def plan_jobs(points: Sequence[Point], loader: SetLoader, train: bool, evaluate: bool, dry_run: bool) -> Plan:
    """A dry run downloads nothing, and where data is missing it names the folders provisionally."""
    plan = Plan()
    slugs: dict[str, str] = {}  # Configs with different names can mean the same ensemble.
    training: dict[object, TrainJob] = {}
    evaluations: dict[object, EvaluateJob] = {}
    for asked in points:
        point = asked
        settings = with_wandb_mode(asked.settings)
        evaluation = None
        folds: list[EnsemblePlan] = []
        try:
            if evaluate:  # So that one error names every missing set.
                loader.evaluation_sets(settings)
            ensemble = plan_ensemble(settings, loader)
            ensemble = replace(ensemble, slug=slugs.setdefault(json_digest(ensemble.identity), ensemble.slug))
            point = replace(asked, settings=ensemble.settings)
            settings = ensemble.settings
            folder = ensemble.folder
            plan.ensembles.setdefault((folder, settings.member_count), ensemble)
            if (train and settings.member == "all") or (evaluate and (train or folder.record_path.exists())):
                folds = all_folds(ensemble)
            if evaluate:
                row = plan_evaluation(ensemble, loader)
                plan.rows.append((row, point))
                evaluation = EvaluateJob(point, row.folder, row.annotations)
        except MissingDataError as error:
            if not dry_run:
                raise
            plan.missing |= dict.fromkeys([*error.files, *loader.missing_files(settings)])
            folder = _ensemble_without_test_sets(settings, loader)
            evaluation = EvaluateJob(point, _provisional_evaluation(settings, folder)) if evaluate else None
        if train or not settings.trains:
            for member in settings.members:
                _add(training, TrainJob(point, folder.member(member), member))
        for number, fold in enumerate(folds):
            plan.ensembles.setdefault((fold.folder, fold.settings.member_count), fold)
            for member in range(fold.settings.member_count):
                _add(training, TrainJob(point, fold.folder.member(member), member, number))
        if evaluation:
            key = folder, _digest(evaluation.folder)
            evaluations[key] = _serving_both(evaluations[key], point) if key in evaluations else evaluation
    plan.training = list(training.values())
    plan.evaluations = list(evaluations.values())
    if train:
        _check_complete(plan)
    return plan


def _add(jobs: dict[object, TrainJob], job: TrainJob) -> None:
    first = jobs.get(job.folder, job)
    jobs[job.folder] = replace(first, point=_shared(first.point, job.point))


def _shared(point: Point, other: Point) -> Point:
    return replace(point, shared_with=tuple(dict.fromkeys([*point.shared_with, *other.experiments])))


def _serving_both(job: EvaluateJob, other: Point) -> EvaluateJob:
    """One evaluation for two points that give the same scores. It computes the metrics of both."""
    ours = job.point.settings.metrics
    for name, metric in other.settings.metrics.items():
        if ours.get(name, metric) != metric:
            raise OodloError(
                f"metrics.{name} has several definitions for the same scores, and results hold one value for each "
                f"name. Give each a name of its own in one command, as in +metrics.{name}_2._target_={metric.target}."
            )
    if not other.experiment and other.label != job.point.label:
        log.info("%s gives the same results as %s, and is evaluated once.", other.label, job.point.label)
    settings = job.point.settings.model_copy(update={"metrics": ours | other.settings.metrics})
    return replace(job, point=replace(_shared(job.point, other), settings=settings))


def _digest(folder: EvaluationFolder) -> str:
    return folder.path.name.rpartition("-")[2]


def _ensemble_without_test_sets(settings: Settings, loader: SetLoader) -> EnsembleFolder:
    try:
        return plan_ensemble(settings, loader).folder
    except MissingDataError:
        split = None if settings.plain_pool else settings.split.plain()
        sources = [settings.data.plain(), split, settings.ood.validation]
        if settings.checkpoint.is_published:  # There is no file yet to tell the published networks apart.
            sources.append(settings.checkpoint.plain())
        name = f"{ensemble_slug(settings)}-new{json_digest([recipe_identity(settings), sources])[:8]}"
        return EnsembleFolder(settings.paths.runs / "ensembles" / name)


def _provisional_evaluation(settings: Settings, ensemble: EnsembleFolder) -> EvaluationFolder:
    sets = settings.ood.plain(exclude=set() if settings.ood.noise_images else {"noise_images"})
    further = [item for item in further_identity(settings).items() if item[0] != "scoring.max_images"]
    digest = json_digest([detector_identity(settings), sets, settings.scoring.plain(exclude_defaults=True), *further])
    return ensemble.evaluation(evaluation_slug(settings), f"new{digest}")


def _check_complete(plan: Plan) -> None:
    planned = {job.folder for job in plan.training}
    for job in plan.evaluations:
        ensemble = job.folder.ensemble
        for member in range(job.point.settings.member_count):
            if ensemble.member(member) not in planned and not ensemble.member(member).is_done():
                raise OodloError(
                    f"`oodlo run` evaluates the whole ensemble, but member {member} is neither finished nor "
                    "asked for. Leave `member` out, or use `oodlo train` for single members."
                )
