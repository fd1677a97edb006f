"""The checkpoints of members that an earlier release left unfinished."""

from typing import Any

from torch import nn


def accept_old_checkpoints(member: nn.Module) -> None:
    """In release b2635da, heads on cached features had a normalisation of 0 and 1. They have none now."""
    if member.mean is None:
        member.register_load_state_dict_pre_hook(_drop_normalisation)


def _drop_normalisation(_heads: object, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name in ("mean", "deviation"):
        state.pop(f"{prefix}{name}", None)
