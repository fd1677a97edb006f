"""The bundles of earlier formats, as today's code would have written them."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

FIRST_DETECTOR_FILE = "features.safetensors"  # In a bundle that began in format 1.


def migrated_manifest(content: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of today's manifest, from a bundle.json of any format."""
    fields = {key: value for key, value in content.items() if key != "format"}
    detector = fields.get("detector", {})
    if detector.get("_target_") == "oodlo.detectors.Sum":  # A sum whose parts were chosen for it has an idle key.
        fields["detector"] = {key: value for key, value in detector.items() if key != "choose"}
    return fields


def migrated_state(target: str, state: dict[str, Tensor]) -> dict[str, Tensor]:
    """Up to format 2, `hybrid` had `MEMBER.STAGE.NAME`, and each score's mean and standard deviation as `scales`."""
    if target != "oodlo.detectors.Hybrid" or "scales" not in state:
        return state
    scales = state["scales"].T.clone()
    scales[1] = 1 / scales[1]
    renamed = {"/scales": scales}
    stages = {tuple(map(int, key.split(".")[:2])) for key in state if key != "scales"}
    for at, (member, stage) in enumerate(sorted(stages)):
        for name in ("mean", "whitening"):
            renamed[f"typicality/{at}/{name}"] = state[f"{member}.{stage}.{name}"]
    return renamed
