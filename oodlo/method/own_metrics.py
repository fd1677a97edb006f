"""A user's function of the per-image results as a metric."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from oodlo.errors import OodloError
from oodlo.method.metrics import Metric, Metrics
from oodlo.method.results import ImageResults, SetPair

_TAKEN = ("name", "set", "role", "seed", "tpr", "accepted", "ensemble", "evaluation", "experiment")


def own_metric(name: str, function: Callable[..., Any], higher_is_better: bool = True) -> Metrics:
    """A function of one argument is about the ID set, and one of two about that and each OOD set."""
    if name in Metrics().by_key or name in _TAKEN or "/" in name:
        raise OodloError(f"A metric cannot be named '{name}'. Choose a name of its own, without a slash.")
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
