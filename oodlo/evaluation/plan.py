"""What an evaluation will score, where its results go, and which figure may steer a search. This needs no torch."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from oodlo.code_digests import code_digest, source_digest
from oodlo.compat.ensembles import evaluation_settings
from oodlo.config.components import targets_in
from oodlo.config.detector import describe_detector
from oodlo.config.settings import DEFAULT_TPR, Settings
from oodlo.data.images import ImageSet
from oodlo.errors import DamagedFileError, OodloError
from oodlo.files import json_digest, slug, write_json
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.loading import SetLoader
from oodlo.runs.store import FORMAT, EvaluationFolder


@dataclass(frozen=True, eq=False)
class EvaluationPlan:
    """`sets` has the test images under `id`, then the validation OOD set if any, then the test OOD sets."""

    ensemble: EnsemblePlan
    sets: dict[str, ImageSet]

    @cached_property
    def folder(self) -> EvaluationFolder:
        settings = self.ensemble.settings
        identity = detector_identity(settings) | {
            "precision": settings.scoring.precision,
            "sets": {name: images.fingerprint for name, images in self.sets.items()},
        }
        folder = self.ensemble.folder.evaluation(evaluation_slug(settings), json_digest(identity))
        further = further_identity(settings)
        if further == (further_identity(stored) if (stored := evaluation_settings(folder)) else {}):
            return folder
        return self.ensemble.folder.evaluation(evaluation_slug(settings), json_digest([identity, further]))

    @property
    def masks(self) -> tuple[str, ...]:
        """Their fingerprints. Edited masks replace an evaluation's results, as the images are the same."""
        return tuple(images.masks.fingerprint for images in self.sets.values() if images.masks)

    def request(self, experiment: str | None, position: int) -> None:
        """Enter the evaluation in the store as a row of an experiment, so that the report misses it if it fails."""
        record = {
            "format": FORMAT,
            "experiment": experiment,
            "position": position,
            "sets": self.facts,
            "config": self.ensemble.settings.plain(),
        }
        with suppress(PermissionError):  # Somebody else's store, whose finished results may still be read.
            write_json(self.folder.request_path(experiment), record)

    @property
    def facts(self) -> dict[str, dict[str, Any]]:
        """What results.json says of each set."""
        return {
            name: {
                "role": "validation" if name == self.ensemble.settings.ood.validation else "test",
                "images": len(images),
                "shape": list(images.shape),
                "fingerprint": images.fingerprint,
            }
            for name, images in self.sets.items()
        }


def detector_identity(settings: Settings) -> dict[str, Any]:
    """What decides the scores, besides the ensemble's folder, the images and the precision."""
    identity: dict[str, Any] = {"detector": settings.detector.plain(exclude={"name"}, exclude_defaults=True)}
    if settings.plain_pool:
        identity["members"] = settings.member_count
    if settings.detector.tuned_keys:
        identity["tuning"] = settings.tuning.plain(exclude_defaults=True)
    if settings.chooses_parts:
        identity["folds"] = [settings.forecast.folds, settings.split.seed]
    return identity


def further_identity(settings: Settings) -> dict[str, Any]:
    """All else that decides a figure of results.json, where it differs from the default."""
    forecast = [settings.forecast.folds, settings.split.seed] if settings.makes_forecast else False
    usual_forecast = [5, settings.split.seed] if settings.trunk.trains_on_features else False
    with_defaults = {
        "tpr": (settings.rate, DEFAULT_TPR),
        "calibration.folds": (settings.calibration.folds, None),
        "forecast": (forecast, usual_forecast),
        "data.group_by": (settings.data.options.get("group_by"), None),
        "data.find_scenes": (settings.data.options.get("find_scenes", True), True),
        "scoring.max_images": (settings.scoring.max_images, None),
        "scoring.max_fit_images": (settings.scoring.max_fit_images, None),
    }
    if settings.checkpoint.path:  # Otherwise these are in the ensemble's identity.
        with_defaults["ood.validation"] = (
            settings.ood.validation and [settings.ood.validation, settings.selection.max_ood_images],
            None,
        )
    return {key: value for key, (value, default) in with_defaults.items() if value != default}


def stamp(settings: Settings, members: list[dict[str, Any]], masks: tuple[str, ...]) -> str:
    """A digest of the weights, the masks and the code behind some results, which their folder's name leaves out."""
    ours = code_digest("oodlo.evaluation.evaluate", "oodlo.detectors", "oodlo.networks", "oodlo.data")
    others = map(source_digest, targets_in([settings.model.plain(), settings.detector.plain()]))
    return json_digest([[member["weights_sha256"] for member in members], ours, *others, *masks])


def is_evaluated(settings: Settings, folder: EvaluationFolder, masks: tuple[str, ...]) -> bool:
    """Whether the folder has whole results, from today's weights, masks and code."""
    with suppress(DamagedFileError, FileNotFoundError):
        results = folder.results()
        members = [folder.ensemble.member(index).record() for index in range(settings.member_count)]
        if results and all(members) and folder.has_arrays():
            return results.get("stamp") == stamp(settings, list(filter(None, members)), masks)
    return False


def plan_evaluation(ensemble: EnsemblePlan, loader: SetLoader) -> EvaluationPlan:
    settings = ensemble.settings
    sets = {"id": ensemble.dataset.test} | loader.evaluation_sets(settings)
    tested = [name for name in sets if name not in ("id", settings.ood.validation)]
    for group, names in settings.ood.groups.items():
        if strays := [name for name in names if name not in tested]:
            raise OodloError(
                f"ood.groups.{group} lists {', '.join(strays)}, but the test OOD sets are {', '.join(tested)}. "
                f"Correct it, or drop the group with ood.groups.{group}=[]."
            )
    return EvaluationPlan(
        ensemble, {name: images.at_most(settings.scoring.max_images) for name, images in sets.items()}
    )


def evaluation_slug(settings: Settings) -> str:
    words = describe_detector(settings.detector.plain())
    size = [f"k{settings.member_count}"] if settings.plain_pool else []
    return slug(*size, *(word.replace("ε=", "eps").replace("T=", "T") for word in words))


def check_objective(settings: Settings) -> None:
    if settings.ood.validation is None and not settings.makes_forecast:
        raise OodloError(
            "A search must not be steered by test images, and this one has nothing else to go by. "
            "Name a validation OOD set under ood.validation, or add forecast.enabled=true."
        )


def objective_of(results: Mapping[str, Any], metric: str) -> float | None:
    """The held-out training images against the validation OOD set, or else the forecast."""
    found = results.get("held_out") or results.get("forecast")
    return found[metric] if found else None


def is_maximised(metric: str) -> bool:
    return metric.startswith("au")
