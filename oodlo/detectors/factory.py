"""From a detector's settings to the detector."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from oodlo.detectors.base import BaseDetector, with_checked_reads
from oodlo.detectors.spec import DetectorSettings
from oodlo.errors import OodloError
from oodlo.system.components import bind, locate


def build_detector(settings: DetectorSettings, key: str = "detector") -> BaseDetector:
    """An unfitted detector. Its settings must have nothing left to tune."""
    return _build(settings.target, settings.options, key)


def _build(target: str, options: Mapping[str, Any], key: str) -> BaseDetector:
    if _is_pytorch_oods(target, key):
        from oodlo.detectors.on_networks import OFFERED, PytorchOODOnNetworks
        from oodlo.detectors.pytorch_ood import PytorchOOD

        made: Any = locate(target, key)
        return (PytorchOODOnNetworks if issubclass(made, OFFERED) else PytorchOOD)(target, **options)
    detector = bind(target, {name: _option(name, value, f"{key}.{name}") for name, value in options.items()}, key)()
    if not isinstance(detector, BaseDetector):
        raise OodloError(f"{target} is not a detector. Make it a subclass of oodlo.BaseDetector.")
    return with_checked_reads(detector)


def _option(name: str, value: Any, key: str) -> Any:
    """`score` may name a function of logits, and `parts` holds further detectors by name."""
    if name == "score" and isinstance(value, dict) and "_target_" in value:
        return bind(value["_target_"], _options(value), key, supplied=2)
    if name == "parts" and isinstance(value, dict):
        return {
            part: _build(config.get("_target_", "oodlo.detectors.Paper"), _options(config), f"{key}.{part}")
            for part, config in value.items()
            if config
        }
    return value


def _options(config: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in config.items() if name not in ("name", "_target_", "tune_over")}


def _is_pytorch_oods(target: str, key: str) -> bool:
    if target.startswith("pytorch_ood.") and not find_spec("pytorch_ood"):
        raise OodloError(f"{target} needs pytorch-ood. Install it with: pip install 'pytorch-ood>=0.4'")
    return any(base.__module__ == "pytorch_ood.api" for base in getattr(locate(target, key), "__mro__", ()))
