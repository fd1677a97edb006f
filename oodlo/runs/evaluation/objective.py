"""The figure that may steer a search. No test image has a part in it."""

from collections.abc import Mapping
from typing import Any

from oodlo.config.settings import Settings
from oodlo.data.roles import ID
from oodlo.errors import OodloError
from oodlo.method.table import ResultsTable


def check_objective(settings: Settings) -> None:
    if settings.ood.validation is None and not settings.makes_forecast:
        raise OodloError(
            "A search must not be steered by test images, and this one has nothing else to go by. "
            "Name a validation OOD set under ood.validation, or add forecast.enabled=true."
        )


def objective_of(results: Mapping[str, Any], metric: str) -> float | None:
    """The held-out training images against the validation OOD set, or else the forecast."""
    if not results:
        return None
    heading = "held_out" if results.get("held_out") else "forecast"
    return ResultsTable(results).get(ID, f"{heading}/{metric}")
