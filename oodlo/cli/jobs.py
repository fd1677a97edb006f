"""A job trains one member, or evaluates one ensemble with one detector."""

from dataclasses import dataclass, field
from typing import Any

from oodlo.data.library import Library
from oodlo.errors import OodloError
from oodlo.evaluation.plan import EvaluationPlan, is_evaluated, plan_evaluation
from oodlo.runs.experiment import Experiment, prepare
from oodlo.runs.store import EvaluationFolder, MemberFolder
from oodlo.runs.tracking import is_tracked
from oodlo.settings import ScoreSettings, Settings


@dataclass(frozen=True)
class Point:
    """One config of a sweep. `swept` has the values of the keys that differ from point to point."""

    settings: Settings
    overrides: list[str]
    swept: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class TrainJob:
    point: Point
    folder: MemberFolder
    member: int

    @property
    def label(self) -> str:
        return f"{self.folder.path.parent.name}/{self.folder.path.name}"

    @property
    def overrides(self) -> list[str]:
        others = [each for each in self.point.overrides if each.partition("=")[0].lstrip("+") != "member"]
        return [*others, f"member={self.member}"]

    def is_done(self) -> bool:
        return self.folder.is_done()

    def load(self, library: Library) -> Experiment:
        experiment = prepare(self.point.settings, library)
        _check_same(self, experiment.folder.member(self.member))
        return experiment


@dataclass(frozen=True)
class EvaluateJob:
    """`siblings` are the sweep's other detectors for the same ensemble and sets."""

    point: Point
    folder: EvaluationFolder
    siblings: tuple[ScoreSettings, ...] = ()

    @property
    def label(self) -> str:
        return f"{self.folder.path.parent.parent.name}/{self.folder.path.name}"

    @property
    def overrides(self) -> list[str]:
        return self.point.overrides

    def is_done(self) -> bool:
        return is_evaluated(self.point.settings, self.folder) and is_tracked(self.point.settings, self.folder)

    def load(self, library: Library) -> EvaluationPlan:
        plan = plan_evaluation(prepare(self.point.settings, library), library)
        _check_same(self, plan.folder)
        return plan


Job = TrainJob | EvaluateJob


def _check_same(job: Job, folder: MemberFolder | EvaluationFolder) -> None:
    if folder != job.folder:
        raise OodloError(f"The images have changed since {job.label} was planned. Run the command again.")
