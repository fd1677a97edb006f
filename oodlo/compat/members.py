"""What the member.json of an earlier release means."""

from collections.abc import Collection, Mapping
from typing import Any

from oodlo.code_digests import source_digest, source_digests


def changed_targets(member: Mapping[str, Any], targets: Collection[str]) -> list[str]:
    """Up to release 0fe0a22, a member had one digest for each target, which also covered comments."""
    changed = []
    for target, digest in member.get("own_code", {}).items():
        if target not in targets or target.startswith("__main__."):  # A notebook's was of all that it had defined.
            continue
        whole = source_digest(target, with_comments=True)
        defining_file = source_digests(target, with_comments=True)[:1]  # The first release took that alone.
        if digest not in (whole, *defining_file):
            changed.append(target)
    return changed


def lost_activations(member: Mapping[str, Any]) -> bool:
    """Whether a member of timm's may have met Lightning's own conversion of BatchNorm."""
    of_timm = {"oodlo.networks.Timm", "oodlo.networks.EfficientNetLite0"} & member.get("own_code", {}).keys()
    return bool(of_timm and member["format"] == 1 and member.get("devices", 1) > 1 and member["device"] == "cuda")
