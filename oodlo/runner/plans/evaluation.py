"""What an evaluation will score, by which metrics, and where its results go."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from oodlo.data.roles import ID, EvaluationSet, Role, named, stored_role
from oodlo.detectors.spec import describe_detector
from oodlo.errors import DamagedFileError, OodloError
from oodlo.evaluation.table import ResultsTable
from oodlo.metrics.conformal import DEFAULT_TPR
from oodlo.metrics.definitions import ID_METRICS, OOD_METRICS, Metric, Metrics, own_metric
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.store.folders import FORMAT, EvaluationFolder, image_paths_file, read_record, read_request
from oodlo.runner.store.migrations import with_todays_keys
from oodlo.system.cache import KINDS
from oodlo.system.code_digests import source_digest
from oodlo.system.components import targets_in, with_options
from oodlo.system.files import json_digest, slug, write_json
from oodlo.system.used_code import own_targets, used_code

log = logging.getLogger(__name__)

# Raise it with any change to the figures that an ensemble and its images give. tests/test_versions.py notices most.
RESULTS_VERSION = 3


@dataclass(frozen=True, eq=False)
class EvaluationPlan:
    """`sets` has the test images, the validation OOD set if any, the test OOD sets, and the shifted ones."""

    ensemble: EnsemblePlan
    sets: dict[str, EvaluationSet]

    @cached_property
    def folder(self) -> EvaluationFolder:
        """That of these results, or else that of an attempt at them, or else the place for a new one.

        Each version of the user's scoring code has its own, so that an edit never overwrites what a table rests on.
        """
        attempts = []
        for folder, code in self._versions():
            if code == self.code:
                return folder
            if code is None:
                attempts.append(folder)
        if attempts:
            return attempts[0]
        digest = self._digest
        while _stored(self._named(digest))[0]:  # Another evaluation has the name.
            digest = json_digest(digest)
        return self._named(digest)

    @cached_property
    def code(self) -> dict[str, str]:
        """Digests of the user's code that decides the scores, and that no member's record has."""
        return used_code(scoring_targets(self.ensemble.settings.plain(), self.ensemble.settings.trains)).digests

    @cached_property
    def _identity(self) -> str:
        return _identity_digest(self.ensemble.settings, self.facts, self.changed_code)

    @property
    def _digest(self) -> str:
        return json_digest([self._identity, self.code]) if self.code else self._identity

    def _named(self, digest: str) -> EvaluationFolder:
        return self.ensemble.folder.evaluation(evaluation_slug(self.ensemble.settings), digest)

    def _versions(self) -> Iterator[tuple[EvaluationFolder, dict[str, str] | None]]:
        """The folders whose migrated record has this identity, each with the `code` of its results if it has any."""
        for folder in dict.fromkeys([self._named(self._digest), *self.ensemble.folder.evaluations()]):
            identity, code = _stored(folder)
            if identity == self._identity:
                yield folder, code

    @property
    def annotations(self) -> tuple[str, ...]:
        """The classes' names, and the masks' fingerprints. A change replaces the results of the same images."""
        masks = [each.images.masks.fingerprint for each in self.sets.values() if each.images.masks]
        return (json_digest(list(self.ensemble.dataset.classes)), *masks)

    @property
    def changed_code(self) -> str | None:
        """A digest of the user's code, where that is not the code that trained the ensemble."""
        code = self.ensemble.reused_with
        return json_digest(code.digests) if code else None

    def request(self, experiment: str | None, position: int) -> None:
        """Enter the evaluation in the store as a row of an experiment, so that the report misses it if it fails."""
        config = self.ensemble.settings.plain()
        now = time.time()
        earlier = {}
        with suppress(FileNotFoundError, DamagedFileError):
            earlier = read_request(self.folder.request_path(experiment))
        earlier_name = earlier.get("config", {}).get("name")
        config["name"] = config["name"] or earlier_name  # A run keeps its name until it gets another.
        if earlier_name not in (None, config["name"]):
            log.info(
                "Seed %s of %s is this very run, and is now named %s.", config["seed"], earlier_name, config["name"]
            )
        record = {
            "format": FORMAT,
            "experiment": experiment,
            "position": position,
            "asked_at": now,
            "first_asked_at": earlier.get("first_asked_at", now),
            "sets": self.facts,
            "changed_code": self.changed_code,
            "config": config,
        }
        with suppress(PermissionError):  # Somebody else's store, whose finished results may still be read.
            write_json(self.folder.request_path(experiment), record)
            if self.code:
                for folder in {each for each, _ in self._versions()} - {self.folder}:
                    folder.withdraw_attempt(experiment)  # An edit that crashed, and has been undone.

    def record_paths(self) -> None:
        for each in self.sets.values():
            if each.images.paths is not None:
                content = {"format": FORMAT, "paths": list(map(str, each.images.paths))}
                with suppress(PermissionError):
                    write_json(image_paths_file(self.ensemble.settings.paths.runs, each.facts), content)

    @property
    def facts(self) -> dict[str, dict[str, Any]]:
        return {name: each.facts for name, each in self.sets.items()}


def detector_identity(settings: Settings) -> dict[str, Any]:
    """What decides the scores, besides the ensemble's folder, the images and the precision."""
    identity: dict[str, Any] = {"detector": settings.detector.plain(exclude={"name"}, exclude_defaults=True)}
    if settings.plain_pool:
        identity["members"] = settings.member_count
    if settings.detector.tuned_keys:
        identity["tuning"] = settings.tuning.plain(exclude_defaults=True)
    return identity


def further_identity(settings: Settings) -> dict[str, Any]:
    """All else that decides a figure of results.json, where it differs from the default."""
    forecast = [settings.forecast.folds, settings.split.seed] if settings.makes_forecast else False
    usual_forecast = [5, settings.split.seed] if settings.has_folds_by_default else False
    with_defaults = {
        "tpr": (settings.rate, DEFAULT_TPR),
        "calibration.folds": (settings.calibration.folds, None),
        "forecast": (forecast, usual_forecast),
        "data.group_by": (settings.data.options.get("group_by"), None),
        "data.find_scenes": (settings.data.options.get("find_scenes", True), True),
        "scoring.max_images": (settings.scoring.max_images, None),
        "scoring.feature_layer": (settings.scoring.feature_layer, None),
        "scoring.max_fit_images": (settings.scoring.max_fit_images, None),
    }
    if not settings.trains:  # Otherwise these are in the ensemble's identity.
        with_defaults["ood.validation"] = (
            settings.ood.validation and [settings.ood.validation, settings.selection.max_ood_images],
            None,
        )
    return {key: value for key, (value, default) in with_defaults.items() if value != default}


def _identity_digest(settings: Settings, sets: Mapping[str, Any], changed_code: str | None) -> str:
    """`sets` are the facts of each. With `changed_code`, the results of the code that trained the ensemble stay."""
    identity = with_todays_keys(detector_identity(settings))
    identity["precision"] = settings.scoring.precision
    identity["sets"] = {name: facts["fingerprint"] for name, facts in sets.items()}
    if shifted := [name for name, facts in sets.items() if stored_role(name, facts) is Role.SHIFTED]:
        identity["shifted"] = shifted
    if changed_code:
        identity["changed_code"] = changed_code
    further = further_identity(settings)
    return json_digest([identity, further] if further else identity)


def _stored(folder: EvaluationFolder) -> tuple[str | None, dict[str, str] | None]:
    """The digest of its identity, and the `code` of its results."""
    for path in chain([folder.results_path], folder.path.glob("requests/*.json")):
        with suppress(FileNotFoundError, OodloError, ValidationError):
            return _stored_in(path, path.stat().st_mtime_ns)
    return None, None


@lru_cache(maxsize=10_000)
def _stored_in(path: Path, _changed_at: int) -> tuple[str, dict[str, str] | None]:
    record = read_record(path)
    identity = _identity_digest(Settings.model_validate(record["config"]), record["sets"], record.get("changed_code"))
    return identity, record.get("scoring_code", {}) if "ood" in record else None


def stamp(settings: Settings, members: list[dict[str, Any]], annotations: tuple[str, ...]) -> str:
    """A digest of the weights, the annotations and the code behind results. Their folder's name leaves these out."""
    weights = [member["weights_sha256"] for member in members]
    ours = [
        RESULTS_VERSION,
        [kind.number for name, kind in KINDS.items() if name != "report"],
        *ID_METRICS,
        *OOD_METRICS,
    ]
    others = map(source_digest, targets_in([settings.model.plain(), settings.detector.plain()]))
    return json_digest([weights, ours, *others, *annotations])


def is_evaluated(settings: Settings, folder: EvaluationFolder, annotations: tuple[str, ...]) -> bool:
    """Whether the folder has whole results, from today's weights, annotations and code."""
    with suppress(DamagedFileError, FileNotFoundError):
        results = folder.results()
        members = [folder.ensemble.member(index).record() for index in range(settings.member_count)]
        if results and all(members) and folder.has_arrays():
            has_metrics = own_metric_digests(settings).items() <= results.get("own_metrics", {}).items()
            return has_metrics and results.get("stamp") == stamp(settings, list(filter(None, members)), annotations)
    return False


def plan_evaluation(ensemble: EnsemblePlan, loader: SetLoader) -> EvaluationPlan:
    settings = ensemble.settings
    if not ensemble.dataset.has_test:
        raise OodloError("The data has no test images to evaluate on. Give data.test, or a data.test_fraction above 0.")
    count = settings.scoring.max_images
    sets = {ID: EvaluationSet(ensemble.dataset.test.at_most(count), Role.IN_DISTRIBUTION)}
    for name, images in loader.evaluation_sets(settings).items():
        role = Role.VALIDATION_OOD if name == settings.ood.validation else Role.OOD
        sets[name] = EvaluationSet(images.at_most(count), role)
    for name, images in loader.shifted_sets(settings).items():
        if name in sets:
            raise OodloError(f"A shifted set and another set are both named '{name}'. Rename one.")
        sets[name] = EvaluationSet(images, Role.SHIFTED)
    tested = named(sets, Role.OOD)
    for group, names in settings.ood.groups.items():
        strays = [name for name in names if name not in tested]
        if strays:
            raise OodloError(
                f"ood.groups.{group} lists {', '.join(strays)}, but the test OOD sets are {', '.join(tested)}. "
                f"Correct it, or drop the group with ood.groups.{group}=[]."
            )
    return EvaluationPlan(ensemble, sets)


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
    if not results:
        return None
    heading = "held_out" if results.get("held_out") else "forecast"
    return ResultsTable(results).get(ID, f"{heading}/{metric}")


def build_metrics(settings: Settings) -> Metrics:
    metrics = Metrics()
    for name, chosen in settings.metrics.items():
        function = with_options(chosen.target, chosen.options, f"metrics.{name}", supplied=1)
        metrics |= own_metric(name, function, chosen.higher_is_better)
    return metrics


def own_metric_digests(settings: Settings) -> dict[str, str]:
    """A change in one's code or options has the results computed again."""
    return {
        name: json_digest([each.plain(), used_code([each.target]).digests]) for name, each in settings.metrics.items()
    }


def scoring_targets(config: Mapping[str, Any], trains: bool) -> list[str]:
    """The user's own. A network that is trained here is in its members' records."""
    return own_targets(targets_in([config["detector"], *([] if trains else [config["model"]])]))


def stored_metrics(results: Sequence[Mapping[str, Any]]) -> Metrics:
    """Ours, and those of the user's that any of some results have. The latter can be shown, and not computed."""
    inside: dict[str, Metric[Any]] = {}
    ood: dict[str, Metric[Any]] = {}
    for each in filter(None, results):
        for name, chosen in each.get("config", {}).get("metrics", {}).items():
            table = inside if name in each.get("classification", {}) else ood
            table[name] = Metric(lambda _: None, name, chosen["higher_is_better"], is_share=False)
    return Metrics() | Metrics(inside, ood)
