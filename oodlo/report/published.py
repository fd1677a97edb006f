"""The figures that Vyas et al. and OpenOOD published, and which runs may stand beside them.

published.csv has Tables 1 to 4 of the paper. Its `odin` rows are those that the paper quotes from Liang et al.
"""

import csv
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

from oodlo.report.collect import Run

_DATA = {"oodlo.data.cifar10": "cifar10", "oodlo.data.cifar100": "cifar100"}
# Near and far AUROC of ResNet-18 under OpenOOD v1.5, from its paper (Zhang et al., 2023) and its leaderboard.
_LEADERBOARD = {
    "openood_cifar10": {
        "MSP": (88.0, 90.7),
        "fDBD": (90.4, 93.2),
        "LogitNorm": (92.3, 96.7),
        "RotPred": (92.7, 96.6),
        "RotPred + PixMix": (94.9, 98.2),
    },
    "openood_cifar100": {"MSP": (80.3, 77.8), "fDBD": (81.3, 79.9), "RotPred": (76.4, 88.4)},
}
_TRAINING_IMAGES = 50_000
_SET_SIZES = {"isun": 8_925}
_USUAL_SET_SIZE = 10_000

# The paper is silent on these, or they change nothing but the last digits.
_FREE = ("data.validation_", "scoring.", "trainer.precision", "trainer.sync_batchnorm", "tuning.", "selection.max_")
_MODELS: dict[str, dict[str, Any]] = {
    "densenet_bc": {"model._target_": "oodlo.networks.DenseNetBC", "model.depth": 100, "model.growth": 12},
    "wrn_28_10": {
        "model._target_": "oodlo.networks.WideResNet",
        "model.depth": 28,
        "model.width": 10,
        "model.dropout": 0.3,
    },
}
_RULE = {"epsilon": 0.002, "temperature": 1000, "objective": "entropy", "score": "softmax_entropy"}
_DEFAULT: dict[str, Any] = {
    "data.crop_padding": 4,
    "data.flip": True,
    "split.method": "random",
    "split.k": 5,
    "loss._target_": "oodlo.method.losses.margin_entropy_loss",
    "loss.margin": 0.4,
    "loss.beta": 0.2,
    "loss.extra_outputs": 0,
    "loss.uses_left_out": True,
    "recipe.batch_size": 100,
    "recipe.learning_rate": 0.1,
    "recipe.final_learning_rate": 0.0001,
    "recipe.momentum": 0.9,
    "recipe.weight_decay": 0.0005,
    "optimizer._target_": "torch.optim.SGD",
    "schedule._target_": "oodlo.training.schedules.linear",
    "augmentation._target_": "oodlo.data.augmentation.CropAndFlip",
    "turns.weight": 1,
    "selection.delta": 2,
    "trainer.max_epochs": 100,
    **{f"{section}.{key}": value for section in ("selection", "detector") for key, value in _RULE.items()},
}


def _loss(name: str, **options: Any) -> dict[str, Any]:
    changes = {"_target_": f"oodlo.method.losses.{name}_loss", "margin": None, "beta": None} | options
    return {f"loss.{key}": value for key, value in changes.items()}


# How each row of the paper differs from the default. None means that the key is absent.
_VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "odin": _loss("cross_entropy", uses_left_out=False)
    | {"split.method": "plain", "split.k": 1, "detector.epsilon": "tuned", "detector.temperature": "tuned"}
    | {"detector.objective": "cross_entropy", "detector.score": "softmax"},
    "groups": {"split.method": "groups"},
    "extra_class": _loss("extra_class", extra_outputs=1),
    "max_entropy_diff": _loss("max_entropy_diff", beta=0.2),
    **{f"k={k}": {"split.k": k} for k in (3, 10, 20)},
    **{f"eps={value}": {"detector.epsilon": value} for value in (0, 0.000313, 0.000625, 0.00125, 0.003)},
    **{f"T={value}": {"detector.temperature": value} for value in (1, 10, 100, 5000)},
    **{score: {"detector.score": score} for score in ("softmax", "entropy")},
    **{f"{score}@1": {"detector.score": score, "detector.temperature": 1} for score in ("softmax", "entropy")},
}


def published_for(run: Run) -> dict[str, dict[str, float]]:
    """The paper's figures for each set, and under `id` its accuracy, if a finished run is one of its settings."""
    ood, data = run.config["ood"], _DATA.get(run.config["data"]["_target_"])
    whole = run.results["training_images"] + run.results["validation_images"] == _TRAINING_IMAGES
    as_published = [
        name
        for name, facts in run.sets.items()
        if facts["images"] == _SET_SIZES.get(name, _USUAL_SET_SIZE)
        and name not in ood["sets"]
        and not (ood["cut_frame"] and name.endswith("_crop"))
    ]
    row = paper_row(run.setting)
    if not (data and whole and row and ood["validation"] == "isun" and "id" in as_published):
        return {}
    found = _figures().get((data, *row), {})
    if run.experiment == "main_table" and row[1] == "default":  # For one setting, Tables 1 and 2 disagree.
        found = found | _figures().get((data, row[0], "table_1"), {})
    return {name: figures for name, figures in found.items() if name in as_published}


def leaderboard_for(config: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """OpenOOD's rows, if a run has its network and all of its test images."""
    alike = config["model"]["name"] == "resnet18" and config["scoring"]["max_images"] is None
    return _LEADERBOARD.get(config["data"]["name"], {}) if alike else {}


def paper_row(setting: Mapping[str, Any]) -> tuple[str, str] | None:
    """The network and the variant that a run's `setting` amounts to."""
    ours = {key: value for key, value in setting.items() if not (key.startswith(_FREE) or key.endswith(".name"))}
    for model, architecture in _MODELS.items():
        for variant, changes in _VARIANTS.items():
            if ours == {key: value for key, value in (_DEFAULT | architecture | changes).items() if value is not None}:
                return model, variant
    return None


@cache
def _figures() -> dict[tuple[str, ...], dict[str, dict[str, float]]]:
    figures: dict[tuple[str, ...], dict[str, dict[str, float]]] = {}
    for row in csv.DictReader(files("oodlo.report").joinpath("published.csv").read_text().splitlines()):
        setting, name = tuple(row.pop(key) for key in ("data", "model", "variant")), row.pop("set")
        figures.setdefault(setting, {})[name] = {key: float(value) for key, value in row.items() if value}
    return figures
