"""A job trains one member, or evaluates one ensemble with one detector."""

from collections.abc import Sequence
from contextlib import chdir
from dataclasses import dataclass

from oodlo.errors import OodloError
from oodlo.runner.config.grid import Point
from oodlo.runner.config.overrides import override_key
from oodlo.runner.config.settings import SCORING_SECTIONS
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.evaluation import EvaluationPlan, is_evaluated, plan_evaluation
from oodlo.runner.plans.folds import all_folds
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.resolving import plan_ensemble
from oodlo.runner.store.folders import EvaluationFolder, MemberFolder
from oodlo.runner.tracking.loggers import is_tracked


@dataclass(frozen=True)
class TrainJob:
    point: Point
    folder: MemberFolder
    member: int
    fold: int | None = None  # Its place in `all_folds`.

    @property
    def label(self) -> str:
        depth = 2 if self.fold is None else 3
        return "/".join(self.folder.path.parts[-depth:])

    @property
    def title(self) -> str:
        """For a person, where `label` is its folder."""
        what = self.point.short_label(without=SCORING_SECTIONS) or self.folder.path.parent.name
        return f"{what} {self.folder.path.name}" if self.fold is None else self.label

    @property
    def activity(self) -> str:
        return "Training" if self.point.settings.trains else "Importing"

    @property
    def overrides(self) -> list[str]:
        others = [each for each in self.point.overrides if override_key(each) != "member"]
        return [*others, f"member={self.member}"] if self.fold is None else others

    def is_done(self) -> bool:
        return self.folder.is_done()

    def load(self, loader: SetLoader) -> EnsemblePlan:
        with chdir(self.point.home):
            ensemble = plan_ensemble(self.point.settings, loader)
        ensemble = ensemble if self.fold is None else all_folds(ensemble)[self.fold]
        _check_same(self, ensemble.folder.member(self.member))
        return ensemble


@dataclass(frozen=True)
class EvaluateJob:
    point: Point
    folder: EvaluationFolder
    annotations: tuple[str, ...] = ()
    activity = "Evaluating"

    @property
    def label(self) -> str:
        return f"{self.folder.path.parent.parent.name}/{self.folder.path.name}"

    @property
    def title(self) -> str:
        return self.point.short_label() or self.label

    @property
    def overrides(self) -> list[str]:
        return self.point.overrides

    def is_done(self) -> bool:
        settings = self.point.settings
        return is_evaluated(settings, self.folder, self.annotations) and is_tracked(self.point, self.folder)

    def load(self, loader: SetLoader) -> EvaluationPlan:
        with chdir(self.point.home):
            plan = plan_evaluation(plan_ensemble(self.point.settings, loader), loader)
        _check_same(self, plan.folder)
        return plan


Job = TrainJob | EvaluateJob


def by_process(jobs: Sequence[Job]) -> list[list[Job]]:
    """One process does all evaluations of an ensemble, and trains a frozen trunk's heads with those of its folds."""
    groups: dict[object, list[Job]] = {}
    for job in jobs:
        settings = job.point.settings
        home = job.folder.path
        if isinstance(job, EvaluateJob):
            home = job.folder.ensemble.path
        elif settings.trunk.trains_on_features:
            home = job.folder.path.parents[job.fold is not None]
        devices = settings.trainer.accelerator, str(settings.trainer.devices), settings.jobs_per_gpu
        groups.setdefault((job.activity, home, devices), []).append(job)
    return list(groups.values())


def _check_same(job: Job, folder: MemberFolder | EvaluationFolder) -> None:
    if folder != job.folder:
        raise OodloError(f"The images or your code have changed since {job.label} was planned. Run the command again.")
