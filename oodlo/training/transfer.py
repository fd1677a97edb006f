"""Moving tensors to and from a device without making the CPU wait for it."""

import torch
from torch import Tensor


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    # Only a copy from pinned memory leaves the GPU's queue running.
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)


def to_device_keeping_copy(tensor: Tensor, device: torch.device) -> Tensor:
    """For a tensor that `on_cpu` will be asked for. Whatever is computed from it has no such copy."""
    moved = to_device(tensor, device)
    if moved is not tensor:
        vars(moved)["cpu_copy"] = tensor
    return moved


def on_cpu(tensor: Tensor) -> Tensor:
    return vars(tensor).get("cpu_copy", tensor).cpu()
