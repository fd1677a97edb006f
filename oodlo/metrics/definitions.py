"""Section 4.2: the metrics, as two tables of functions of the per-image results.

To add one, write its function and give it a line in a table. Results, logs, W&B and the report follow the tables.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from oodlo.errors import OodloError
from oodlo.metrics.per_image import ImageResults, SetPair, as_scores, errors_accepted, reliability, risks

T = TypeVar("T")

_TAKEN = ("name", "set", "role", "seed", "tpr", "accepted", "ensemble", "evaluation", "experiment")


@dataclass(frozen=True)
class Metric(Generic[T]):
    """`compute` gives a share from 0 to 1, or None if the results lack something that it needs.

    A user's metric need be no share, and is reported as it is.
    """

    compute: Callable[[T], float | None]
    name: str
    higher_is_better: bool
    is_share: bool = True

    @property
    def arrow(self) -> str:
        return "↑" if self.higher_is_better else "↓"

    @property
    def heading(self) -> str:
        return f"{self.name} {self.arrow}"


def fpr_at_95_tpr(pair: SetPair) -> float:
    return pair.roc.fpr_at(0.95)


def detection_error(pair: SetPair) -> float:
    return float(np.min(1 - pair.roc.tpr + pair.roc.fpr) / 2)


def auroc(pair: SetPair) -> float:
    return pair.roc.area()


def aupr_in(pair: SetPair) -> float:
    return pair.roc.average_precision()


def aupr_out(pair: SetPair) -> float:
    return pair.ood_roc.average_precision()


def fpr_at_95_tpr_ood_positive(pair: SetPair) -> float:
    return pair.ood_roc.fpr_at(0.95)


def accuracy(images: ImageResults) -> float | None:
    return None if images.correct is None else float(images.correct.mean())


def oscr(pair: SetPair) -> float | None:
    """The area under the curve of correct and accepted ID images against accepted OOD ones (Dhamija et al., 2018)."""
    correct = pair.inside.correct
    return None if correct is None else float(np.mean(correct * pair.share_of_ood_below()))


def ece(images: ImageResults) -> float | None:
    """The expected calibration error (Guo et al., 2017)."""
    if images.correct is None or images.confidences is None:
        return None
    shares, confidences, accuracies = reliability(images.confidences, images.correct)
    return float(shares @ np.abs(confidences - accuracies))


def aurc(images: ImageResults) -> float | None:
    """The area under the risk-coverage curve (Geifman et al., 2019): the mean risk over all N coverages."""
    return None if images.correct is None else float(risks(images.scores, images.correct).mean())


def augrc(images: ImageResults) -> float | None:
    """The area under the generalised risk-coverage curve (Traub et al., 2024), by trapezoids from the origin."""
    if images.correct is None:
        return None
    shares = errors_accepted(images.scores, images.correct) / len(images)
    return float((shares.sum() - shares[-1] / 2) / len(images))


# Of the in-distribution test set against each OOD set.
OOD_METRICS: dict[str, Metric[SetPair]] = {
    "fpr_at_95_tpr": Metric(fpr_at_95_tpr, "FPR@95", higher_is_better=False),
    "detection_error": Metric(detection_error, "Det. err", higher_is_better=False),
    "auroc": Metric(auroc, "AUROC", higher_is_better=True),
    "aupr_in": Metric(aupr_in, "AUPR-In", higher_is_better=True),
    "aupr_out": Metric(aupr_out, "AUPR-Out", higher_is_better=True),
    "fpr_at_95_tpr_ood_positive": Metric(fpr_at_95_tpr_ood_positive, "FPR@95†", higher_is_better=False),
    "oscr": Metric(oscr, "OSCR", higher_is_better=True),
}
# Of the in-distribution test set alone.
ID_METRICS: dict[str, Metric[ImageResults]] = {
    "accuracy": Metric(accuracy, "Accuracy", higher_is_better=True),
    "ece": Metric(ece, "ECE", higher_is_better=False),
    "aurc": Metric(aurc, "AURC", higher_is_better=False),
    "augrc": Metric(augrc, "AUGRC", higher_is_better=False),
}


@dataclass(frozen=True)
class Metrics:
    """Some of both kinds."""

    inside: Mapping[str, Metric[ImageResults]] = field(default_factory=lambda: ID_METRICS)
    ood: Mapping[str, Metric[SetPair]] = field(default_factory=lambda: OOD_METRICS)

    def __or__(self, other: "Metrics") -> "Metrics":
        return Metrics({**self.inside, **other.inside}, {**self.ood, **other.ood})

    @property
    def by_key(self) -> dict[str, Metric[Any]]:
        return {**self.inside, **self.ood}


def measure_sets(inside: ImageResults, outside: Mapping[str, ImageResults], metrics: Metrics) -> dict[str, Any]:
    """`ood`, `accuracy` and `classification`, as in results.json."""
    classification = measure(metrics.inside, inside)
    results: dict[str, Any] = {"ood": {name: measure(metrics.ood, SetPair(inside, outside[name])) for name in outside}}
    if "accuracy" in classification:
        results["accuracy"] = classification.pop("accuracy")
    return results | ({"classification": classification} if classification else {})


def id_figures(results: Mapping[str, Any]) -> dict[str, float]:
    """Those of the ID set alone. Results have the accuracy at the top, and the others under `classification`."""
    accuracy = {"accuracy": results["accuracy"]} if "accuracy" in results else {}
    return accuracy | results.get("classification", {})


def measure(table: Mapping[str, Metric[T]], results: T) -> dict[str, float]:
    """Those of a table's metrics that the results allow, in percent."""
    shares = {key: metric.compute(results) for key, metric in table.items()}
    return {
        key: in_percent(share) if table[key].is_share else share for key, share in shares.items() if share is not None
    }


def in_percent(share: float) -> float:
    return 100 * min(share, 1.0)  # A sum of shares can round to a little more than one.


def ood_metrics(id_scores: Any, ood_scores: Any) -> dict[str, float]:
    """The paper's metrics, in percent. A higher score must mean more in-distribution.

    Args:
        id_scores: one score for each ID image, as an array, a tensor or a list.
        ood_scores: one score for each OOD image. The two sets may differ in size.

    Returns:
        `fpr_at_95_tpr`: OOD images accepted at the highest threshold that accepts 95% of ID images.
        `detection_error`: the least (FNR + FPR) / 2 over all thresholds.
        `auroc`: the chance that an ID image outscores an OOD image, with ties counting half.
        `aupr_in`, `aupr_out`: average precision with ID, or OOD, as the positive class. The two sets
        weigh the same, whatever their sizes.
        `fpr_at_95_tpr_ood_positive`: ID images rejected when 95% of OOD images are. This is what
        OpenOOD and pytorch-ood call FPR@95.

    Examples:
        >>> import oodlo
        >>> oodlo.ood_metrics([0.9, 0.8], [0.85, 0.1])["auroc"]
        75.0
    """
    inside = ImageResults(as_scores(id_scores, "ID"))
    outside = ImageResults(as_scores(ood_scores, "OOD"))
    return measure(OOD_METRICS, SetPair(inside, outside))


def own_metric(name: str, function: Callable[..., Any], higher_is_better: bool = True) -> Metrics:
    """A function of one argument is about the ID set, and one of two about that and each OOD set."""
    if name in Metrics().by_key or name in _TAKEN or "/" in name:
        raise OodloError(f"A metric cannot be named '{name}'. Choose a name of its own, without a slash.")
    if getattr(getattr(function, "func", function), "__module__", "").startswith(("torchmetrics.", "sklearn.")):
        raise OodloError(
            f"The metric '{name}' takes predictions and targets, and would be given a set's results. Call it in a "
            "function of `inside`, or of `inside` and `outside`, which have `scores`, `classes` and `labels`."
        )
    parameters = inspect.signature(function).parameters.values()
    count = sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)

    def compute(*sets: ImageResults) -> float | None:
        copies = (each.take(np.arange(len(each))) for each in sets)  # It may sort them in place.
        return _checked(function(*copies), name)

    def of_pair(pair: SetPair) -> float | None:
        return compute(pair.inside, pair.outside)

    if count == 1:
        return Metrics({name: Metric(compute, name, higher_is_better, is_share=False)}, {})
    if count == 2:
        return Metrics({}, {name: Metric(of_pair, name, higher_is_better, is_share=False)})
    raise OodloError(
        f"The metric '{name}' needs {count} arguments. Have it take (inside) or (inside, outside), and give any "
        f"others as keys under metrics.{name}."
    )


def _checked(value: Any, name: str) -> float | None:
    if value is None:
        return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise OodloError(f"The metric '{name}' gave {value!r}. Have it return one finite number, or None.")
    return number
