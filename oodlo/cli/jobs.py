"""A job trains one member, or evaluates one ensemble with one detector."""

from dataclasses import dataclass, field
from typing import Any

from oodlo.cli.overrides import override_key
from oodlo.data.library import Library
from oodlo.detector_settings import DetectorSettings
from oodlo.errors import OodloError
from oodlo.evaluation.plan import EvaluationPlan, is_evaluated, plan_evaluation
from oodlo.runs.experiment import Experiment, prepare
from oodlo.runs.store import EvaluationFolder, MemberFolder
from oodlo.runs.tracking import is_tracked
from oodlo.sections import Component
from oodlo.settings import Settings


@dataclass(frozen=True)
class Point:
    """One config of a sweep. `swept` has the values of the keys that differ from point to point."""

    settings: Settings
    overrides: list[str]
    swept: dict[str, Any] = field(default_factory=dict)
    experiment: str | None = None

    @property
    def label(self) -> str:
        """The swept keys that this point sets. Those that only other experiments of the sweep set are left out."""
        own = set(map(override_key, self.overrides))
        return " ".join(f"{key}={value}" for key, value in self.swept.items() if key in own)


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
        others = [each for each in self.point.overrides if override_key(each) != "member"]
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
    siblings: tuple[DetectorSettings | Component, ...] = ()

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
