"""Every evaluation that the store has, or was asked for."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import inf
from operator import le
from typing import Any

from oodlo.errors import DamagedFileError, OodloError
from oodlo.evaluation.table import ResultsTable
from oodlo.metrics.conformal import DEFAULT_TPR
from oodlo.runner.config.settings import TRAINING_SECTIONS
from oodlo.runner.plans.evaluation import scoring_targets
from oodlo.runner.store.folders import EnsembleFolder, EvaluationFolder, read_request
from oodlo.runner.store.own_code import change_notice, inherited_code, recorded_code
from oodlo.system.components import flattened, value_in
from oodlo.system.files import json_digest
from oodlo.system.used_code import UsedCode

_SCORING_KEYS = ("precision", "max_images", "max_fit_images", "feature_layer")
_LIMITS = ("scoring.max_images", "trainer.fast_dev_run", "trainer.limit_train_batches", "trainer.max_steps")
_DATA_KEYS = ("crop_padding", "flip", "validation_fraction", "validation_seed")


@dataclass(frozen=True, eq=False)
class Run:
    """One evaluation as one experiment asked for it. `results` is empty if it is not there, and `gap` says why."""

    folder: EvaluationFolder
    experiment: str | None
    position: int
    config: dict[str, Any]
    identity: dict[str, Any]
    sets: dict[str, dict[str, Any]]
    results: dict[str, Any]
    gap: str
    asked_at: float = 0  # When a command last asked for it.
    first_asked_at: float = 0
    changed_code: str | None = None  # As `EvaluationPlan.changed_code`.

    @property
    def name(self) -> str:
        return f"{self.folder.ensemble.path.name}/{self.folder.path.name}"

    @property
    def label(self) -> str | None:
        """What the user has named it."""
        return self.config.get("name")

    @cached_property
    def table(self) -> ResultsTable:
        """The figures of a run that has results."""
        return ResultsTable(self.results)

    @cached_property
    def test_images(self) -> str:
        """A digest of all that was scored."""
        return json_digest({name: [facts["role"], facts["fingerprint"]] for name, facts in self.sets.items()})

    @property
    def seeds(self) -> dict[str, int]:
        return {"seed": self.config["seed"], "split.seed": self.config["split"]["seed"]}

    @cached_property
    def images(self) -> str:
        """A digest of the training images and of all that was scored. Only runs that agree in it share a table."""
        sets = {name: [facts["role"], facts["fingerprint"]] for name, facts in self.sets.items()}
        return json_digest([self.identity["training_images"], sets])

    @cached_property
    def setting(self) -> dict[str, Any]:
        """All else that decides the figures, less the `seeds`. Only runs that agree in it are averaged."""
        config = self.config
        training = {name: dict(config.get(name, {})) for name in TRAINING_SECTIONS}
        if pretraining := self.identity["model"].get("pretraining"):  # One path can hold other weights tomorrow.
            training["model"] |= {"digest": json_digest(pretraining)[:6]}
        if self.config["model"].get("negatives"):
            training["model"] |= {"digest": json_digest([pretraining, self.identity["prompts"]])[:6]}
        if outliers := self.identity.get("outliers", {}).get("path"):
            training["outliers"] |= {"digest": outliers[:6]}
        if isinstance(self.identity.get("augmentation", {}).get("path"), str):
            training["augmentation"] |= {"digest": self.identity["augmentation"]["path"][:6]}
        training["checkpoint"] = {}
        if imported := self.identity.get("checkpoint"):  # Checkpoints of one name count as seeds of one method.
            name = config["checkpoint"]["name"] or config["checkpoint"]["ensemble"]
            files = {"path": None if name else json_digest(imported["path"])[:6]}
            training["checkpoint"] = imported | files | {"name": name or ", ".join(config["checkpoint"]["path"])}
        if imported and not imported.get("train"):
            training = {
                "model": config["model"],
                "split": config["split"],
                "checkpoint": training["checkpoint"],
                "selection": {"max_ood_images": config["selection"]["max_ood_images"]},  # Tuning uses that many.
            }
        sections = training | {
            "detector": config["detector"],
            "data": {key: config["data"][key] for key in _DATA_KEYS}
            | {"group_by": config["data"].get("group_by")}
            | ({} if config["data"].get("find_scenes", True) else {"find_scenes": False})
            | {"split": self.identity.get("validation_images", "")[:6] or None},
            "trainer": self.identity["trainer"],
            "changed_code": self.changed_code and f"reuse ({self.changed_code[:6]})",
            "tpr": config.get("tpr") or DEFAULT_TPR,
            "calibration": config.get("calibration", {}),
            "forecast": config.get("forecast", {}),
            "scoring": {key: config["scoring"].get(key) for key in _SCORING_KEYS},
            "tuning": config["tuning"] if "tuned" in config["detector"].values() else {},
        }
        return {key: value for key, value in flattened(sections) if value is not None and key != "split.seed"}

    @property
    def outdated_sets(self) -> list[str]:
        """Those whose figures are known to be wrong, until the run is evaluated again."""
        return self.results.get("outdated_sets", [])

    @cached_property
    def definition(self) -> dict[str, Any]:
        """The `setting` without the names of config files, which decide nothing."""
        return {
            key: value for key, value in self.setting.items() if not key.endswith(".name") or key == "checkpoint.name"
        }

    @cached_property
    def flat_config(self) -> dict[str, Any]:
        return dict(flattened(self.config))

    def value_of(self, key: str) -> Any:
        return value_in(self.flat_config, key)

    @cached_property
    def training_code(self) -> list[UsedCode]:
        """The user's own, as it was when each member was trained."""
        members = map(self.folder.ensemble.member, range(len(self.results.get("members", ()))))
        return list(filter(None, map(recorded_code, members)))

    @cached_property
    def inherited_code(self) -> list[UsedCode]:
        """The same, of the stored runs that it began as."""
        return inherited_code(self.folder.ensemble, self.config.get("checkpoint", {})) if self.results else []

    @cached_property
    def has_older_code(self) -> bool:
        """Whether the user's files have changed since it was trained, or since the run that it began as was."""
        if any(code.on_disk().changes_from(code) for code in self.inherited_code):
            return True
        return bool(self.training_code and change_notice(self.folder.ensemble))

    @cached_property
    def code(self) -> str:
        """A digest of the user's own code behind the results, or nothing if there is none."""
        digests = {json_digest(code.digests) for code in self.training_code}
        without_record = () if digests else self.results.get("members", ())
        for member in without_record:
            digests.update(filter(None, member["own_code"].values()))
        digests.update(json_digest(["inherited", code.digests]) for code in self.inherited_code)
        scoring = self.results.get("scoring_code")
        return json_digest([sorted(digests), scoring or {}]) if digests or scoring else ""

    @property
    def own_code(self) -> list[tuple[list[str], dict[str, str]]]:
        """The user's targets that trained it and those that scored it, each with the digests of their code."""
        used = [(code.targets, code.digests) for code in (*self.inherited_code, *self.training_code[:1])]
        if scoring := self.results.get("scoring_code"):
            used.append((scoring_targets(self.config, trains=bool(self.training_code)), scoring))
        return used

    def is_trial_of(self, other: "Run") -> bool:
        """Whether this is a cut-short try under the name of a finished run."""
        if not (other.results and self.label and self.label == other.label):
            return False
        ours, theirs = ([run.setting.get(key) or inf for key in _LIMITS] for run in (self, other))
        is_shorter = ours != theirs and all(map(le, ours, theirs))
        return is_shorter and self.identity["training_images"] == other.identity["training_images"]


def collect(ensembles: list[EnsembleFolder], needs_arrays: bool = True) -> tuple[list[Run], list[str]]:
    """The runs, and a sentence on each thing that is missing or cannot be read. This reads no weights."""
    runs: list[Run] = []
    gaps: list[str] = []
    for ensemble in ensembles:
        try:
            record = ensemble.record()
            identity = record["identity"]
            members = _members(ensemble, ensemble.member_count(record))
        except OodloError as error:
            gaps.append(str(error))
            continue
        evaluations = ensemble.evaluations()
        if unfinished := [state for weights, state in members if weights is None]:
            gaps.append(f"{ensemble.path.name}: {', '.join(unfinished)}.")
        elif not evaluations:
            gaps.append(f"{ensemble.path.name} has not been evaluated.")
        for folder in evaluations:
            try:
                results, gap = _results(folder, [weights for weights, _ in members], needs_arrays)
                requests = folder.requests() or list(map(read_request, folder.path.glob(folder.results_path.name)))
            except OodloError as error:
                gaps.append(str(error))
                continue
            if gap and not unfinished:
                gaps.append(f"{ensemble.path.name}: {folder.path.name} {gap}")
            for request in requests:
                asked = request.get("experiment"), request.get("position", 0), request["config"]
                times = request["asked_at"], request["first_asked_at"]
                changed_code = request.get("changed_code")
                runs.append(Run(folder, *asked, identity, request["sets"], results, gap, *times, changed_code))
    outdated = {run.name: run.outdated_sets for run in runs if run.outdated_sets}
    for name, sets in outdated.items():
        gaps.append(f"{name} has outdated figures on {', '.join(sets)}. Evaluate it again.")
    return sorted(runs, key=lambda run: run.position), gaps


def without_trials(runs: Sequence[Run]) -> list[Run]:
    """Less the cut-short tries, and the attempts that never finished, of each name that has a finished run."""
    definitions: dict[str | None, set[str]] = {}
    budgets: dict[str | None, dict[str, Run]] = {}  # One run for each, since a name may have hundreds.
    for run in runs:
        if run.results and run.label:
            definitions.setdefault(run.label, set()).add(json_digest(run.definition))
            budget = [run.identity["training_images"], *map(run.setting.get, _LIMITS)]
            budgets.setdefault(run.label, {})[repr(budget)] = run
    real = []
    for run in runs:
        finished = definitions.get(run.label)
        is_attempt = finished and not run.results and json_digest(run.definition) not in finished
        if not (is_attempt or any(map(run.is_trial_of, budgets.get(run.label, {}).values()))):
            real.append(run)
    return real


def _members(ensemble: EnsembleFolder, count: int) -> list[tuple[str | None, str]]:
    """The digest of each member's weights if it is finished, and its state in words."""
    members: list[tuple[str | None, str]] = []
    for member in map(ensemble.member, range(count)):
        record = None
        with suppress(DamagedFileError):
            record = member.unchecked_record()
        state = "done" if record else member.state()[0]
        members.append((record["weights_sha256"] if record else None, f"{member.path.name} is {state}"))
    return members


def _results(folder: EvaluationFolder, weights: list[str | None], needs_arrays: bool) -> tuple[dict[str, Any], str]:
    results = folder.results()
    if results is None:
        reason = folder.failure()
        return {}, f"failed: {reason}" if reason else "has no results yet."
    scored = [member["weights_sha256"] for member in results["members"]]
    if scored != weights[: len(scored)]:
        return {}, "has no results for these members."
    if needs_arrays and not folder.has_arrays():
        return {}, "has lost its scores or predictions. Evaluate it again."
    return results, ""
