"""What earlier releases stored under other names: cache entries, digests and tensors."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from oodlo.code_digests import source_digest, source_digests
from oodlo.config.network import Pretraining

_CACHE_ENTRY = re.compile(
    r"(features|logits)/[0-9a-f]{32}|data/archive-[0-9a-f]{16}(\.lock)?|report/[0-9a-f]{32}(-[a-z]+)?\.npz"
    r"|images/\.?[0-9a-f]{32}\.(u8|survey|json|npz|lock)(\.[0-9a-f]{8}\.partial)?"
)


def released_cache_entries(cache: Path) -> Iterator[Path]:
    """Up to release b2635da, entries had no folder for their version."""
    return (path for path in sorted(cache.glob("*/*")) if _CACHE_ENTRY.fullmatch(path.relative_to(cache).as_posix()))


def recorded_digests(target: str) -> list[str]:
    """What member.json may hold for code that has not changed. The first release took the defining file alone."""
    return [source_digest(target, with_comments=True), *source_digests(target, with_comments=True)[:1]]


def detector_file(bundle_format: int) -> str:
    """In format 1 only `hybrid` had a state."""
    return "features.safetensors" if bundle_format == 1 else "detector.safetensors"


def hybrid_state(state: Mapping[str, Any]) -> Mapping[str, Any]:
    """Up to bundle format 2, it had `MEMBER.STAGE.NAME`, and each score's mean and standard deviation as `scales`."""
    if "scales" not in state:
        return state
    stages = sorted({tuple(map(int, key.split(".")[:2])) for key in state if key != "scales"})
    scales = state["scales"].T.clone()
    scales[1] = 1 / scales[1]
    renamed = {"/scales": scales}
    for at, (member, stage) in enumerate(stages):
        renamed |= {f"typicality/{at}/{name}": state[f"{member}.{stage}.{name}"] for name in ("mean", "whitening")}
    return renamed


def drop_placeholders(_heads: object, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A hook for `load_state_dict`. In release b2635da, heads on cached features had a normalisation of 0 and 1."""
    for name in ("mean", "deviation"):
        state.pop(f"{prefix}{name}", None)


def released_pretraining(found: Pretraining) -> Pretraining:
    """Release b2635da always cropped, enlarged pictures for networks of a fixed size, and trusted the default tag."""
    inputs = found.inputs.model_copy(update={"squash": False})
    return found.model_copy(update={"inputs": inputs, "fixed_size": False, "is_named": True})


def lost_activations(member: Mapping[str, Any]) -> bool:
    """Whether a member of timm's may have met Lightning's own conversion of BatchNorm."""
    of_timm = {"oodlo.networks.Timm", "oodlo.networks.EfficientNetLite0"} & member["own_code"].keys()
    return bool(of_timm and member["format"] == 1 and member.get("devices", 1) > 1 and member["device"] == "cuda")
