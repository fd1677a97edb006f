"""What an evaluation will score and where its results go, known without importing torch."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from oodlo.components import package_digest, source_digest
from oodlo.data.images import ImageSet
from oodlo.data.library import Library
from oodlo.errors import DamagedFileError
from oodlo.files import json_digest, read_arrays, slug
from oodlo.runs.experiment import Experiment
from oodlo.runs.store import EvaluationFolder
from oodlo.settings import Settings


@dataclass(frozen=True, eq=False)
class EvaluationPlan:
    """`sets` has the test images under `id`, then the validation OOD set if any, then the test OOD sets."""

    experiment: Experiment
    sets: dict[str, ImageSet]

    @cached_property
    def folder(self) -> EvaluationFolder:
        settings = self.experiment.settings
        identity = {
            "detector": settings.detector.plain(exclude={"name"}, exclude_defaults=True),
            "precision": settings.scoring.precision,
            "sets": {name: images.fingerprint for name, images in self.sets.items()},
        }
        return self.experiment.folder.evaluation(evaluation_slug(settings), json_digest(identity))


def scoring_code(settings: Settings) -> list[str]:
    """Digests of the code that turns images and weights into logits."""
    return [
        package_digest("method", "networks", "detection", "evaluation", "data"),
        source_digest(settings.model.target),
    ]


def stamp(settings: Settings, members: list[dict[str, Any]]) -> str:
    """A digest of the weights and the code behind some results, which their folder's name leaves out."""
    score = settings.detector.score
    own_score = "" if isinstance(score, str) else source_digest(score.target)
    return json_digest([[member["weights_sha256"] for member in members], scoring_code(settings), own_score])


def is_evaluated(settings: Settings, folder: EvaluationFolder) -> bool:
    """Whether the folder has whole results, from today's weights and code."""
    with suppress(DamagedFileError, FileNotFoundError):
        results = folder.results()
        members = [folder.ensemble.member(index).record() for index in range(settings.split.k)]
        if results and all(members) and read_arrays(folder.scores_path):
            return results.get("stamp") == stamp(settings, [member for member in members if member])
    return False


def plan_evaluation(experiment: Experiment, library: Library) -> EvaluationPlan:
    settings = experiment.settings
    sets = {"id": experiment.dataset.test} | library.evaluation_sets(settings)
    return EvaluationPlan(
        experiment, {name: images.at_most(settings.scoring.max_images) for name, images in sets.items()}
    )


def evaluation_slug(settings: Settings) -> str:
    detector = settings.detector
    score = detector.score if isinstance(detector.score, str) else detector.score.name
    return slug(detector.name, score, f"eps{detector.epsilon:g}", f"T{detector.temperature:g}")
