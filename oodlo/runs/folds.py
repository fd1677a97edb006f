"""The ensembles behind a forecast. Each is the same recipe, trained as if some classes did not exist."""

from dataclasses import replace

import numpy as np

from oodlo.method.partition import random_partition
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.few_classes import fitted_to_classes
from oodlo.runs.store import EnsembleFolder

FEWEST_CLASSES = 3  # With one class left there would be no classifier, and so another kind of detector.


def folds_of(ensemble: EnsemblePlan) -> list[EnsemblePlan]:
    """Every class is withheld from exactly one. There are none if no forecast is asked for, or can be made."""
    settings, count = ensemble.settings, len(ensemble.dataset.classes)
    if not settings.makes_forecast or count < FEWEST_CLASSES:
        return []
    order = np.random.RandomState([settings.split.seed, 1]).permutation(count)
    shares = np.array_split(order, max(min(settings.forecast.folds, count), 3 if count == FEWEST_CLASSES else 2))
    return [
        _without(ensemble, sorted(share.tolist()), f"forecast-{at + 1}of{len(shares)}")
        for at, share in enumerate(shares)
    ]


def _without(ensemble: EnsemblePlan, withheld: list[int], name: str) -> EnsemblePlan:
    rest = [label for label in range(len(ensemble.dataset.classes)) if label not in withheld]
    split = ensemble.settings.split
    if split.method != "plain":
        k = max(split.k, 3) if len(rest) <= 3 else split.k
        split = split.model_copy(
            update={"method": "random", "k": k, "k_is_default": True, "groups": None, "parts": None}
        )
    settings = fitted_to_classes(ensemble.settings.model_copy(update={"split": split, "member": "all"}), len(rest))
    split = settings.split
    parts = ((),) * split.k if split.method == "plain" else random_partition(len(rest), split.k, split.seed)
    return replace(
        ensemble,
        settings=settings,
        parts=tuple(tuple(rest[at] for at in part) for part in parts),
        withheld=tuple(withheld),
        home=EnsembleFolder(ensemble.folder.path / f"{name}-seed{split.seed}"),
    )
