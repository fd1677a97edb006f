"""What the member.json of an earlier release means."""

from collections.abc import Mapping
from typing import Any

from oodlo.code_digests import source_digest, source_digests


def recorded_digests(target: str) -> list[str]:
    """What member.json may hold for code that has not changed. The first release took the defining file alone."""
    return [source_digest(target, with_comments=True), *source_digests(target, with_comments=True)[:1]]


def lost_activations(member: Mapping[str, Any]) -> bool:
    """Whether a member of timm's may have met Lightning's own conversion of BatchNorm."""
    of_timm = {"oodlo.networks.Timm", "oodlo.networks.EfficientNetLite0"} & member["own_code"].keys()
    return bool(of_timm and member["format"] == 1 and member.get("devices", 1) > 1 and member["device"] == "cuda")
