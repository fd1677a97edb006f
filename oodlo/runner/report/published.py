"""The figures that Vyas et al. and OpenOOD published, and which runs may stand beside them.

published.csv has Tables 1 to 4 of the paper. Its `odin` rows are those that the paper quotes from Liang et al., and
the `liang` row is from their own table.
"""

import csv
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import yaml

from oodlo.data.roles import ID
from oodlo.runner.plans.published_networks import ODIN_SHA256, is_papers_densenet
from oodlo.runner.report.collect import Run
from oodlo.system.components import flattened

_DATA = {"oodlo.data.cifar10": "cifar10", "oodlo.data.cifar100": "cifar100"}
_PUBLISHED = yaml.safe_load(files("oodlo.runner.report").joinpath("published.yaml").read_bytes())
ABLATIONS: dict[str, tuple[str, list[str]]] = _PUBLISHED["ablations"]
_TRAINING_IMAGES = 50_000
_SET_SIZES = {"isun": 8_925}
_USUAL_SET_SIZE = 10_000

# The paper is silent on these, or they change nothing but the last digits.
_FREE: tuple[str, ...] = (
    "data.validation_",
    "scoring.",
    "trainer.precision",
    "trainer.sync_batchnorm",
    "tuning.",
    "selection.max_",
)
_FREE += ("tpr", "calibration.", "forecast.")  # No figure of the paper depends on these.


def published_for(run: Run) -> dict[str, dict[str, float]]:
    """The paper's figures for each set, and under `id` its accuracy, if a finished run is one of its settings."""
    ood = run.config["ood"]
    data = _DATA.get(run.config["data"]["_target_"])
    whole = run.results["training_images"] + run.results["validation_images"] == _TRAINING_IMAGES
    as_published = [name for name in _papers_sets(run) if is_whole(run, name)]
    row = paper_row(run.setting)
    if not (data and whole and row and ood["validation"] == "isun" and ID in as_published):
        return {}
    by_set = _figures().get((data, *row), {})
    if run.experiment == "main_table" and row[1] == "default":  # For one setting, Tables 1 and 2 disagree.
        by_set = by_set | _figures().get((data, row[0], "table_1"), {})
    return {name: figures for name, figures in by_set.items() if name in as_published}


def published_ablation(setting: Mapping[str, Any], keys: Sequence[str]) -> dict[str, float]:
    """The figures of the row of Table 2 that has a run's values of the ablated `keys`, whatever else the run has."""
    for variant, changes in _PUBLISHED["variants"].items():
        theirs = _PUBLISHED["default"] | changes
        is_of_block = all(key in keys or (key.startswith("loss.") and "loss._target_" in keys) for key in changes)
        if is_of_block and all(theirs[key] == setting.get(key) for key in keys):
            by_set = _figures().get(("cifar100", "densenet_bc", variant), {})
            return by_set.get(ID, {}) | by_set.get("isun", {})
    return {}


def published_open_set(data: str) -> dict[str, float | None]:
    """Each method's AUROC."""
    table = _PUBLISHED["open_set"]
    place = table["data"].index(data) if data in table["data"] else None
    return {method: None if place is None else figures[place] for method, figures in table["rows"].items()}


def published_odin(run: Run) -> dict[str, dict[str, float]]:
    """The paper's ODIN figures for each set, if a run evaluates a checkpoint of the paper's DenseNet."""
    config = run.config
    if not (config.get("checkpoint", {}).get("path") and is_papers_densenet(config["model"])):
        return {}
    network = _DATA.get(config["data"]["_target_"], ""), "densenet_bc"
    by_set = _figures().get((*network, "odin"), {}) | _figures().get((*network, "liang"), {})
    return {name: by_set[name] for name in _papers_sets(run) if name in by_set}


def has_odins_weights(run: Run) -> bool:
    return run.identity.get("checkpoint", {}).get("path") == [ODIN_SHA256]


def is_whole(run: Run, name: str) -> bool:
    """Whether a set has as many images as the paper's."""
    return run.sets[name]["images"] == _SET_SIZES.get(name, _USUAL_SET_SIZE)


def _papers_sets(run: Run) -> list[str]:
    ood = run.config["ood"]
    cut = [name for name in run.sets if ood["cut_frame"] and name.endswith("_crop")]
    return [name for name in run.sets if name not in (*ood["sets"], *cut, *run.outdated_sets)]


def leaderboard_for(config: Mapping[str, Any]) -> dict[str, list[float]]:
    """OpenOOD's rows, if a run has its network and all of its test images."""
    if config["scoring"]["max_images"]:
        return {}
    model = dict(flattened(config["model"]))
    if config.get("checkpoint", {}).get("path") not in (None, ["default"]):
        model["weights"] = None  # The checkpoint's take their place.
    for board in _PUBLISHED["leaderboard"].get(config["data"]["name"], []):
        if any(all(model.get(key) in values for key, values in keys.items()) for keys in board["networks"]):
            return board["rows"]
    return {}


def paper_row(setting: Mapping[str, Any]) -> tuple[str, str] | None:
    """The network and the variant that a run's `setting` amounts to."""
    ours = {key: value for key, value in setting.items() if not (key.startswith(_FREE) or key.endswith(".name"))}
    for model, architecture in _PUBLISHED["models"].items():
        for variant, changes in _PUBLISHED["variants"].items():
            theirs = _PUBLISHED["default"] | architecture | changes
            if ours == {key: value for key, value in theirs.items() if value is not None}:
                return model, variant
    return None


@cache
def _figures() -> dict[tuple[str, ...], dict[str, dict[str, float]]]:
    figures: dict[tuple[str, ...], dict[str, dict[str, float]]] = {}
    for row in csv.DictReader(files("oodlo.runner.report").joinpath("published.csv").read_text().splitlines()):
        setting = tuple(row.pop(key) for key in ("data", "model", "variant"))
        name = row.pop("set")
        figures.setdefault(setting, {})[name] = {key: float(value) for key, value in row.items() if value}
    return figures
