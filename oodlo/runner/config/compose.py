"""From overrides to typed settings."""

import logging
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from pydantic import ValidationError

from oodlo.errors import OodloError
from oodlo.runner.config.explain import explain_values, explaining
from oodlo.runner.config.hydra_internals import BUILT_IN, HydraApp, unknown_key
from oodlo.runner.config.overrides import Invocation, normalised, override_key
from oodlo.runner.config.settings import ZERO_SHOT, Settings
from oodlo.system.components import Section
from oodlo.system.files import expanded
from oodlo.system.provenance import git_state

log = logging.getLogger(__name__)

_DEFAULT_K = 5
_TRAINING_KEY = re.compile(
    r"(loss|recipe|optimizer|schedule|augmentation|outliers|module|turns|epoch_factor)(\..+)?|trainer\.max_(epochs|steps)"
)

OmegaConf.register_new_resolver(
    "oodlo.others", lambda count, known: [label for label in range(count) if label not in known], replace=True
)
OmegaConf.register_new_resolver("oodlo.nth", lambda items, place: items[place], replace=True)

S = TypeVar("S", bound=Section)


class Composer:
    """Hydra, set up with the built-in configs and the user's."""

    def __init__(self, invocation: Invocation) -> None:
        typed = [] if invocation.shell_completion else invocation.overrides
        self.overrides = [normalised(override, invocation.multirun) for override in typed]
        given = {"--config-path": invocation.config_path, "--config-dir": invocation.config_dir}
        folders = [_config_folder(flag, path) for flag, path in given.items() if path]
        # At the end, so that a stray file in the working folder cannot stand in for a library.
        sys.path.extend(str(folder) for folder in [*folders, Path.cwd()] if str(folder) not in sys.path)
        self.hydra = HydraApp(folders, invocation.config_name or "config")
        self._git_state = cache(partial(git_state, Path.cwd()))
        _apply_launcher_defaults()

    def compose(self, overrides: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        with self.explaining(overrides):
            try:
                return self.hydra.compose(overrides, mode)
            except ConfigCompositionException as error:
                if mode is not RunMode.MULTIRUN or not unknown_key(error):
                    raise
                # Hydra leaves a swept group out here, and so lacks the keys that its choices bring.
                return self.hydra.compose(self._first_point(overrides), mode)

    def _first_point(self, overrides: Sequence[str]) -> list[str]:
        point = []
        for each in OverridesParser.create(self.hydra.loader).parse_overrides(list(overrides)):
            if each.is_sweep_override() and each.is_discrete_sweep():
                point.append(f"{each.get_key_element()}={next(each.sweep_string_iterator())}")
            else:
                point.append(str(each.input_line))
        return point

    def settings(self, config: DictConfig | None = None) -> Settings:
        """The typed form of a config, by default of the command line's."""
        config = self.compose(self.overrides) if config is None else config
        HydraConfig.instance().set_config(config)  # For `${hydra:...}`.
        _name_the_choices(config)
        with self.explaining():
            values: Any = OmegaConf.to_container(
                OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"]),
                resolve=True,
                throw_on_missing=True,
            )
        typed = set(map(override_key, config.hydra.overrides.task))
        for key in sorted(typed & values.keys()):
            if isinstance(values[key], str) and self.hydra.loader.get_group_options(key):
                raise OodloError(
                    f"{key}={values[key]} cannot be chosen, as this config has no defaults list. To go on from a "
                    f"stored run, name it in place of --config-path: ensemble=NAME {key}={values[key]}"
                )
        if isinstance(values.get("split"), dict) and values["split"].get("k") == _DEFAULT_K and "split.k" not in typed:
            values["split"]["k_is_default"] = True
        if typed & {"trainer.max_steps", "trainer.min_steps", "trainer.min_epochs"}:
            values["has_default_epochs"] = not typed & {"trainer.max_epochs", "epoch_factor"}
        if "recipe.batch_size" in typed and "recipe.min_epoch_steps" not in typed:
            values["recipe"]["min_epoch_steps"] = None  # Or a preset would shrink the batch that was asked for.
        if isinstance(values.get("loss"), dict) and any(key.partition(".")[0] == "loss" for key in typed):
            _take_typed_loss(values, typed)
        _check_training_keys(values, typed)
        if isinstance(values.get("recipe"), dict) and "recipe.final_learning_rate" not in typed:
            _keep_the_rate_falling(values["recipe"])
        if isinstance(values.get("report"), dict):
            values["report"]["typed"] = typed_under("report", typed)
        _act_on_pooled_features(values.get("detector"))
        model = values.get("model")
        if isinstance(model, dict):
            _make_paths_absolute(model)
        values.pop("open_set", None)
        if isinstance(values.get("augmentation"), dict) and isinstance(values["augmentation"].get("path"), str):
            values["augmentation"]["path"] = str(expanded(values["augmentation"]["path"]).absolute())
        note = (values.pop("size", None) or {}).get("note")
        if note and isinstance(values.get("report"), dict) and values["report"].get("title"):
            values["report"]["title"] += f", {note}"
        factor = values.pop("epoch_factor", 1)
        if type(factor) is not int or factor < 1:
            raise OodloError(f"epoch_factor={factor} is not valid. Give a whole number, 1 or more.")
        if isinstance(values.get("trainer"), dict) and _is_positive(values["trainer"].get("max_epochs")):
            values["trainer"]["max_epochs"] *= factor  # Here, so that every record has the epochs that were trained.
        try:
            settings = Settings.model_validate(values)
        except ValidationError as error:
            raise OodloError(explain_values(error, values)) from error
        return settings.model_copy(update={"git": self._git_state(settings.paths.runs)})

    def section(self, key: str, kind: type[S]) -> S:
        """One section alone, for commands that are about the whole store. Swept keys may stay on the line."""
        config = self.compose(self.overrides, RunMode.MULTIRUN)
        HydraConfig.instance().set_config(config)
        with self.explaining():
            values = OmegaConf.to_container(config[key], resolve=True)
        try:
            return kind.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            reason = fault["msg"].removeprefix("Value error, ").rstrip(".")
            raise OodloError(f"{key}.{fault['loc'][0]}={fault['input']} is not valid: {reason}.") from error

    def explaining(self, overrides: Sequence[str] = ()) -> AbstractContextManager[None]:
        return explaining(self.hydra, overrides)


def _name_the_choices(config: DictConfig) -> None:
    """In the config itself, so that a run's name can be `${loss.name}`."""
    for group, choice in config.hydra.runtime.choices.items():
        section = config.get(group) if group in config else None
        if isinstance(section, DictConfig) and ("_target_" in section or group == "detector") and "name" not in section:
            with open_dict(section):
                section.name = choice


def typed_under(section: str, keys: Iterable[str]) -> list[str]:
    return sorted(key.removeprefix(f"{section}.") for key in keys if key.startswith(f"{section}."))


def _check_training_keys(values: dict[str, Any], typed: set[str]) -> None:
    """Without the refusal, a row that seems fine-tuned would be the untouched checkpoint."""
    checkpoint = values.get("checkpoint")
    idle = ", ".join(sorted(filter(_TRAINING_KEY.fullmatch, typed)))
    if idle and isinstance(values.get("model"), dict) and values["model"].get("_target_") == ZERO_SHOT:
        raise OodloError(f"A zero-shot classifier is not trained, so these would do nothing: {idle}. Leave them out.")
    if not isinstance(checkpoint, dict) or not (checkpoint.get("path") or checkpoint.get("ensemble")):
        return
    checkpoint["has_typed_model"] = any(key.partition(".")[0] == "model" for key in typed)
    if checkpoint.get("train"):  # The recipe for a new network would undo what the checkpoint has learnt.
        rate = values["recipe"].get("learning_rate")
        if "recipe.learning_rate" not in typed and isinstance(rate, float) and rate >= 0.1:
            values["recipe"]["learning_rate"] = rate / 100
        if "trainer.max_epochs" not in typed and values["trainer"].get("max_epochs") == 100:
            values["trainer"]["max_epochs"] = 10
    elif idle:
        raise OodloError(
            f"A checkpoint is evaluated as it is, so these would do nothing: {idle}. Leave them out, or "
            "add checkpoint.train=true to train on from it."
        )


def _take_typed_loss(values: dict[str, Any], typed: set[str]) -> None:
    """One of pytorch-ood's has no file, and gets none of the options of the loss whose place it takes."""
    loss = values["loss"]
    if "loss._target_" in typed and str(loss.get("_target_")).startswith("pytorch_ood."):
        has_ood = values["split"].get("method") not in ("plain", "single") or bool(values["outliers"].get("path"))
        own = {key: value for key, value in loss.items() if f"loss.{key}" in typed}
        loss = {"name": loss["_target_"].rpartition(".")[2], "uses_left_out": has_ood} | own
    values["loss"] = loss | {"is_typed": True}


def _keep_the_rate_falling(recipe: dict[str, Any]) -> None:
    with suppress(TypeError, KeyError):  # The settings' own checks say what is wrong.
        if 0 <= recipe["learning_rate"] < recipe["final_learning_rate"]:
            recipe["final_learning_rate"] = recipe["learning_rate"] / 1000


def _act_on_pooled_features(detector: Any) -> None:
    """As their papers do. It is written into the config, as a stored one without the key acted on the maps."""
    if isinstance(detector, dict):
        if re.fullmatch(r"pytorch_ood\..*\.(ReAct|ASH|SCALE)", str(detector.get("_target_"))):
            detector.setdefault("pooled", True)
        for value in detector.values():
            _act_on_pooled_features(value)


def _is_positive(value: object) -> bool:
    return type(value) is int and value > 0


def _make_paths_absolute(model: dict[str, Any]) -> None:
    """They are read again inside the job's folder."""
    weights = model.get("weights")
    if isinstance(weights, str) and weights != "default":
        model["weights"] = str(expanded(weights).absolute())
    word_files = ("class_names", "negatives") if model.get("_target_") == ZERO_SHOT else ()
    for key in word_files:
        if isinstance(model.get(key), str):
            model[key] = str(expanded(model[key]).absolute())
    folder = expanded(str(model.get("architecture")))
    if model.get("_target_") in ("oodlo.networks.Transformers", ZERO_SHOT) and folder.is_dir():
        model["architecture"] = str(folder.absolute())


def _apply_launcher_defaults() -> None:
    """Change the plugins' registered configs, so that the usual names, and configs built on them, are ready to use."""
    store = ConfigStore.instance()
    store.repo["hydra"]["sweeper"].pop("optuna.yaml", None)  # Hydra would hold ours to its plugin's schema.
    for path in (BUILT_IN / "launcher_defaults").glob("*.yaml"):
        if path.name in store.list("hydra/launcher"):
            plugin = store.load(f"hydra/launcher/{path.name}")
            node = OmegaConf.merge(plugin.node, OmegaConf.load(path))
            store.store(path.stem, node, group="hydra/launcher", provider=plugin.provider)


def _config_folder(flag: str, path: str) -> Path:
    folder = expanded(path).absolute()
    if not folder.is_dir():
        raise OodloError(f"{flag} {folder} is not a folder. Correct the path.")
    if folder.resolve() == BUILT_IN.resolve() or flag == "--config-path":  # That one is meant to replace ours.
        return folder
    primary = folder / "config.yaml"
    if primary.exists():
        raise OodloError(f"{primary} would replace all of oodlo's defaults. Make it an experiment/NAME.yaml instead.")
    for own in sorted(BUILT_IN.rglob("*.yaml")):
        twin = folder / own.relative_to(BUILT_IN)
        if twin.exists():
            log.warning("%s takes the place of the built-in config of that name.", twin)
    return folder
