"""The figure that may steer a search. No test image has a part in it."""

from collections.abc import Mapping
from typing import Any

from oodlo.config.settings import Settings
from oodlo.errors import OodloError


def check_objective(settings: Settings) -> None:
    if settings.ood.validation is None and not settings.makes_forecast:
        raise OodloError(
            "A search must not be steered by test images, and this one has nothing else to go by. "
            "Name a validation OOD set under ood.validation, or add forecast.enabled=true."
        )


def objective_of(results: Mapping[str, Any], metric: str) -> float | None:
    """The held-out training images against the validation OOD set, or else the forecast."""
    found = results.get("held_out") or results.get("forecast")
    return found.get(metric) if found else None
