"""The ensembles behind a forecast and a threshold. Each is the same recipe, trained without some of the images."""

from dataclasses import replace

import numpy as np

from oodlo.data.splits import effective_count, grouped_split
from oodlo.method.partition import random_partition
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.ensemble import EnsemblePlan, Fold, fitted_to_classes

_SHARES = 5
_AMPLE_IMAGES = 500
_FEW_IMAGES = 200  # With fewer, a fold of a fine-tuned backbone is worth its minutes.
FEWEST_CLASSES = 3  # With one class left there would be no classifier, and so another kind of detector.


def all_folds(ensemble: EnsemblePlan) -> list[EnsemblePlan]:
    return [*calibration_folds(ensemble), *forecast_folds(ensemble)]


def calibration_folds(ensemble: EnsemblePlan) -> list[EnsemblePlan]:
    """A hundred held-out images miss a rate of 95% by two points. Each of these sets another fifth aside.

    They keep the ensemble's own held-out images, so that a detector that is scaled on those has one scale in all.
    """
    settings = ensemble.settings
    dataset = ensemble.dataset
    held_out = ensemble.split[1]
    if settings.calibration.folds is not None:
        return _set_aside(ensemble, settings.calibration.folds)
    independent = len(held_out) if dataset.scenes is None else effective_count(dataset.scenes[held_out])
    # A validation set of the user's own may be more like the images to come than the training set is.
    if dataset.validation_rows is not None or settings.checkpoint.path or not settings.trains:
        return []
    if settings.has_folds_by_default:
        return _set_aside(ensemble, 2 if independent < _AMPLE_IMAGES else 0)
    is_fine_tuned = ensemble.pretraining and ensemble.pretraining.sha256
    folds = _set_aside(ensemble, 1 if is_fine_tuned and independent < _FEW_IMAGES else 0)
    is_begun = ensemble.folder.record_path.exists()  # One that was begun without a fold goes on without.
    return [fold for fold in folds if fold.folder.record_path.exists() or not is_begun]


def _set_aside(ensemble: EnsemblePlan, count: int) -> list[EnsemblePlan]:
    dataset = ensemble.dataset
    rest = ensemble.split[0]
    folds = []
    for number in range(count):
        groups = None if dataset.scenes is None else dataset.scenes[rest]
        staying, aside = grouped_split(dataset.train.targets[rest], groups, 1 / (_SHARES - number), number)
        if len(aside):
            fold = Fold(ensemble, f"calibration-{number + 1}", set_aside=tuple(rest[aside].tolist()))
            folds.append(replace(ensemble, slug="calibration", fold=fold))
        rest = rest[staying]
    return folds


def calibration_count(ensemble: EnsemblePlan) -> int:
    if ensemble.has_seen_held_out:
        return len(ensemble.dataset.test)
    return len(ensemble.split[1]) + sum(len(fold.unseen_rows) for fold in calibration_folds(ensemble))


def forecast_folds(ensemble: EnsemblePlan) -> list[EnsemblePlan]:
    """Every class is withheld from exactly one. There are none if no forecast is asked for, or can be made."""
    settings = ensemble.settings
    if not settings.makes_forecast:
        return []
    shares = withheld_classes(len(ensemble.dataset.classes), settings)
    ending = f"of{len(shares)}-seed{settings.split.seed}"
    return [_without(ensemble, share, f"{at}{ending}") for at, share in enumerate(shares, 1)]


def withheld_classes(count: int, settings: Settings) -> list[list[int]]:
    """Of each of a forecast's folds."""
    if count < FEWEST_CLASSES:
        return []
    order = np.random.RandomState([settings.split.seed, 1]).permutation(count)
    shares = np.array_split(order, max(min(settings.forecast.folds, count), 3 if count == FEWEST_CLASSES else 2))
    return [sorted(share.tolist()) for share in shares]


def _without(ensemble: EnsemblePlan, withheld: list[int], position: str) -> EnsemblePlan:
    rest = [label for label in range(len(ensemble.dataset.classes)) if label not in withheld]
    split = ensemble.settings.split
    if split.method != "plain":
        changes = {"method": "random", "k_is_default": True, "groups": None, "parts": None}
        split = split.model_copy(update=changes | {"k": max(split.k, 3) if len(rest) <= 3 else split.k})
    settings = fitted_to_classes(ensemble.settings.model_copy(update={"split": split, "member": "all"}), len(rest))
    split = settings.split
    parts = ((),) * split.k if split.method == "plain" else random_partition(len(rest), split.k, split.seed)
    parts = tuple(tuple(rest[at] for at in part) for part in parts)
    fold = Fold(ensemble, f"forecast-{position}", withheld=tuple(withheld))
    return replace(ensemble, settings=settings, parts=parts, slug="forecast", fold=fold)
