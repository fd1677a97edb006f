"""Which jobs some configs ask for. All that can go wrong before training should go wrong here."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from oodlo.cli.jobs import EvaluateJob, Job, Point, TrainJob
from oodlo.data.download import MissingDataError
from oodlo.data.library import Library
from oodlo.errors import OodloError
from oodlo.evaluation.plan import EvaluationPlan, detector_identity, evaluation_slug, plan_evaluation
from oodlo.files import json_digest
from oodlo.runs.experiment import Experiment, ensemble_slug, prepare, recipe_identity
from oodlo.runs.store import EnsembleFolder, EvaluationFolder
from oodlo.settings import Settings

log = logging.getLogger(__name__)


@dataclass
class Plan:
    """Each distinct job once, finished or not."""

    training: list[TrainJob] = field(default_factory=list)
    evaluations: list[EvaluateJob] = field(default_factory=list)
    experiments: dict[tuple[EnsembleFolder, int], Experiment] = field(default_factory=dict)  # By size too.
    rows: list[tuple[EvaluationPlan, Point]] = field(default_factory=list)  # One evaluation can be several rows.

    @property
    def jobs(self) -> list[Job]:
        return [*self.training, *self.evaluations]


def plan_jobs(points: Sequence[Point], library: Library, train: bool, evaluate: bool, dry_run: bool) -> Plan:
    """A dry run downloads nothing, and where data is missing it names the folders provisionally."""
    plan, missing = Plan(), set()
    slugs: dict[str, str] = {}  # Configs with different names can mean the same ensemble.
    training: dict[object, TrainJob] = {}
    evaluations: dict[object, EvaluateJob] = {}
    for point in points:
        settings, ensemble, evaluation = point.settings, None, None
        try:
            if evaluate:  # So that one error names every missing set.
                library.evaluation_sets(settings)
            experiment = prepare(settings, library)
            experiment = replace(experiment, slug=slugs.setdefault(json_digest(experiment.identity), experiment.slug))
            ensemble = experiment.folder
            plan.experiments.setdefault((ensemble, settings.member_count), experiment)
            if evaluate:
                plan.rows.append((plan_evaluation(experiment, library), point))
                evaluation = plan.rows[-1][0].folder
        except MissingDataError as error:
            if not dry_run:
                raise
            missing.add(str(error))
            ensemble = _ensemble_without_test_sets(settings, library)
            evaluation = _provisional_evaluation(settings, ensemble) if evaluate else None
        for member in settings.members if train else ():
            training.setdefault((ensemble, member), TrainJob(point, ensemble.member(member), member))
        if evaluation:
            evaluations.setdefault((ensemble, _digest(evaluation)), EvaluateJob(point, evaluation))
    if missing:
        log.warning("Some data sets are not under paths.data yet. A real run downloads them first.")
    plan.training, plan.evaluations = list(training.values()), _with_siblings(list(evaluations.values()))
    if train:
        _check_complete(plan)
    return plan


def _digest(folder: EvaluationFolder) -> str:
    return folder.path.name.rpartition("-")[2]


def _ensemble_without_test_sets(settings: Settings, library: Library) -> EnsembleFolder:
    try:
        return prepare(settings, library).folder
    except MissingDataError:
        split = None if settings.plain_pool else settings.split.plain()
        sources = [settings.data.plain(), split, settings.ood.validation]
        name = f"{ensemble_slug(settings)}-new{json_digest([recipe_identity(settings), sources])[:8]}"
        return EnsembleFolder(settings.paths.runs / "ensembles" / name)


def _provisional_evaluation(settings: Settings, ensemble: EnsembleFolder) -> EvaluationFolder:
    digest = json_digest([detector_identity(settings), settings.ood.plain(), settings.scoring.plain()])
    return ensemble.evaluation(evaluation_slug(settings), f"new{digest}")


def _with_siblings(jobs: list[EvaluateJob]) -> list[EvaluateJob]:
    def family(job: EvaluateJob) -> str:
        settings = job.point.settings
        return json_digest([str(job.folder.ensemble), settings.split.k, settings.ood.plain(), settings.scoring.plain()])

    detectors = defaultdict(list)
    for job in jobs:
        detectors[family(job)].append(job.point.settings.detector)
    return [replace(job, siblings=tuple(detectors[family(job)])) for job in jobs]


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
