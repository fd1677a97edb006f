"""The weights that a network starts from: what they are, and what input they expect."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from oodlo.data.datasets.download import MissingDataError
from oodlo.errors import DamagedFileError, OodloError
from oodlo.networks.architecture import Pretraining, labels_in, timm_inputs
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.backbone_size import class_options, network_size, patch_budget, sides_of
from oodlo.system.components import Component, bind, locate
from oodlo.system.files import expanded, file_digest, json_digest, read_json, write_json

_FORMAT = 1


def find_pretraining(settings: Settings, may_download: bool, may_write: bool) -> Pretraining | None:
    """None for a network that is no `Backbone`. The model's `size` and `crop_fraction` replace the weights' own."""
    model = settings.model
    checkpoints = settings.checkpoint.files
    published = settings.checkpoint.is_published
    if checkpoints and "weights" in model.options:  # They bring all their weights themselves.
        model = model.model_copy(update={"weights": None})
    records = settings.paths.runs / "weights"
    pretraining = _recorded(model, records, may_download, may_write) if "weights" in model.options else None
    if not pretraining:
        return None
    if settings.checkpoint.path:
        pretraining = _with_classifier(pretraining, model, checkpoints)
    if "default_inputs" in settings.quirks:
        cropping = pretraining.inputs.model_copy(update={"squash": False})
        pretraining = pretraining.model_copy(update={"inputs": cropping, "fixed_size": False, "is_named": True})
    elif file := checkpoints[0] if checkpoints else _file(model):
        pretraining = _of_file(pretraining, file, settings)
    crop = model.options.get("crop_fraction")
    if not (crop is None or (isinstance(crop, int | float) and 0 < crop <= 1)):
        raise OodloError(f"model.crop_fraction must be more than 0 and at most 1, not {crop}.")
    own_size = pretraining.inputs.size
    size = sides_of(model.options.get("size") or model.options.get("large_size") or own_size)
    changes: dict[str, Any] = {
        "size": size,
        "crop_fraction": float(crop or pretraining.inputs.crop_fraction),
        "exact": published,
    }
    squash = model.options.get("squash")
    if squash is not None:
        changes["squash"] = bool(squash)
    budget = patch_budget(settings, pretraining)
    changes["budget"] = budget
    inputs = pretraining.inputs.model_copy(update=changes)
    resized = pretraining.fixed_size and (budget or network_size(settings, size) != own_size)
    return pretraining.model_copy(
        update={"inputs": inputs, "options": pretraining.options | ({"resized": True} if resized else {})}
    )


def _with_classifier(pretraining: Pretraining, model: Component, checkpoints: Sequence[Path]) -> Pretraining:
    """With what the library and a checkpoint's folder say of the classifier."""
    if pretraining.labels is None:  # The store's record lacks them.
        with suppress(OodloError):
            today = _from_library(_at_revision(model, pretraining.revision), "describe", may_download=False)
            pretraining = pretraining.model_copy(
                update={"labels": today.labels, "classifier_options": today.classifier_options}
            )
    labels = pretraining.labels
    for file in checkpoints[:1]:
        with suppress(OSError, ValueError, KeyError, AttributeError):
            labels = labels_in(json.loads(file.with_name("config.json").read_bytes())) or labels
    return pretraining.model_copy(
        update={"labels": labels, "options": pretraining.options | pretraining.classifier_options}
    )


def _of_file(pretraining: Pretraining, file: Path, settings: Settings) -> Pretraining:
    """A file does not say which input its weights expect. A wrong guess would give plausible figures that are false."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        beside = file.with_name("config.json")
        config = json.loads(beside.read_bytes())["pretrained_cfg"]
        changes = {
            "inputs": timm_inputs(config),
            "name": str(beside),
            "licence": config.get("license"),
            "is_named": True,
        }
        return pretraining.model_copy(update=changes)
    if not (settings.checkpoint.files or pretraining.is_named or pretraining.tags_agree):
        raise OodloError(
            f"The published weights of this architecture differ in their normalisation, so that of {file} is not "
            f"known. Name their tag, as in model.architecture={pretraining.name}, or put timm's config.json beside "
            "the file."
        )
    return pretraining if pretraining.is_named else pretraining.model_copy(update={"licence": None})


def _recorded(model: Component, records: Path, may_download: bool, may_write: bool) -> Pretraining | None:
    """The answer is kept under `records`. So a finished ensemble is found again without its weights' source, and
    `default` keeps its meaning in a run store when a library changes it.
    """
    source = _file(model)
    folder = Path(str(model.options.get("architecture")))
    key = [model.target, class_options(model), file_digest(source) if source else model.options["weights"]]
    if folder.is_absolute():  # A model in a folder counts by its content too.
        key.append([file_digest(path) for path in sorted(folder.glob("[!.]*.*"))])
    path = records / f"{json_digest(key)[:16]}.json"
    stored = {}
    with suppress(FileNotFoundError, DamagedFileError):
        stored = read_json(path, _FORMAT)["pretraining"]
    if "name" in stored:
        return Pretraining.model_validate(stored)
    if not hasattr(locate(model.target, "model"), "default_weights"):
        return None
    from oodlo.networks.state_files import state_digest

    described = _from_library(model, "describe", may_download).plain()
    if stored:  # The library fills in what the record lacks.
        described |= {"inputs": described["inputs"] | stored["inputs"], "sha256": stored["sha256"]}
    elif model.options["weights"] is not None:
        described["sha256"] = state_digest(_read(_at_revision(model, described["revision"]), may_download))
    if may_write:
        with suppress(PermissionError):
            write_json(path, {"format": _FORMAT, "model": model.plain(), "pretraining": described})
    return Pretraining.model_validate(described)


def pretrained_state(model: Component, pretraining: Pretraining, may_download: bool) -> Mapping[str, Any]:
    from oodlo.networks.state_files import state_digest

    state = _read(_at_revision(model, pretraining.revision), may_download)
    if state_digest(state) != pretraining.sha256:
        raise OodloError(
            f"The weights of model={model.name} are no longer those that this run store has used. Name the earlier "
            "ones in model.architecture or model.weights. To go on with the new ones, delete weights/ under paths.runs."
        )
    return state


def _at_revision(model: Component, revision: str | None) -> Component:
    return model.model_copy(update={"revision": revision}) if revision else model


def _file(model: Component) -> Path | None:
    weights = model.options["weights"]
    is_named = isinstance(weights, str) and weights != "default"
    return expanded(weights) if is_named and expanded(weights).is_file() else None


def _read(model: Component, may_download: bool) -> Mapping[str, Any]:
    from oodlo.networks.state_files import read_state

    if path := _file(model):
        return read_state(path)
    if model.options["weights"] != "default":
        raise OodloError(f"model.weights={model.options['weights']} is not a file. Give a file, default or null.")
    return _from_library(model, "default_weights", may_download)


def _from_library(model: Component, method: str, may_download: bool) -> Any:
    name = model.options.get("architecture", model.name)
    remedy = getattr(locate(model.target, "model"), "offline_remedy", "").format(name=name)
    try:
        answer = bind(f"{model.target}.{method}", class_options(model), "model", supplied=1)(may_download)
    except OodloError:
        raise
    except Exception as error:  # Each library has errors of its own.
        raise MissingDataError(f"The weights of {name} cannot be downloaded: {error}\n{remedy}") from error
    if answer is None:
        raise MissingDataError(f"The weights of {name} are not here, and downloads are off. {remedy}")
    return answer
