"""Choose the device of a process, and move tensors to it. A GPU that cannot be used is never passed over in silence."""

import logging
import os
import re
import subprocess
import warnings
from contextlib import suppress
from functools import cache

import torch
from torch import Tensor

from oodlo.errors import OodloError

log = logging.getLogger(__name__)

_ON_CPU = "To work on the CPU, add trainer.accelerator=cpu."
_WHEELS = "Install a build of torch for an older CUDA, such as 12.6 (see pytorch.org/get-started)"


def choose_device(accelerator: str = "auto", devices: int | list[int] = 1, rank: int = 0) -> torch.device:
    """The device of one process, from Lightning's `accelerator` and `devices`."""
    indices = devices if isinstance(devices, list) else list(range(devices))
    if accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available():
        if not all(0 <= index < torch.cuda.device_count() for index in indices):
            raise OodloError(
                f"trainer.devices={devices}, but {torch.cuda.device_count()} GPUs are visible. "
                "Ask for fewer, or check CUDA_VISIBLE_DEVICES."
            )
        check_kernels(indices[rank])
        return torch.device("cuda", indices[rank])
    if accelerator in ("auto", "gpu", "mps") and torch.backends.mps.is_available():
        return torch.device("mps")
    if accelerator not in ("auto", "cpu"):
        raise no_gpu_error(f"trainer.accelerator={accelerator}")
    if accelerator == "auto" and isinstance(devices, list):
        raise no_gpu_error(f"trainer.devices={devices} names GPUs")
    if accelerator == "auto":
        _warn_of_idle_gpus()
    return torch.device("cpu")


def device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def has_idle_gpus() -> bool:
    """Whether there is a GPU that the user has not hidden, and torch cannot use it."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return not torch.cuda.is_available() and (bool(driver_version()) if listed is None else listed not in ("", "-1"))


def no_gpu_error(wish: str) -> OodloError:
    return OodloError(f"{wish}, but torch can use no GPU. {why_no_gpu()} {_ON_CPU}")


def why_no_gpu() -> str:
    """The cause and the remedy."""
    if not (torch.version.cuda or torch.version.hip):
        return f"torch {torch.__version__} was built without CUDA. Install a CUDA build (see pytorch.org/get-started)."
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.cuda.init()
        said = "it finds no device"
    except (RuntimeError, AssertionError) as error:
        said = str(error).partition(". ")[0]
    driver = driver_version()
    if not driver:
        remedy = "nvidia-smi finds no driver. Run this on a GPU node, or start the container with --gpus or --nv."
    elif "too old" in said or "insufficient" in said:
        remedy = f"The driver {driver} is too old for CUDA {torch.version.cuda}. {_WHEELS}, or update the driver."
    else:
        remedy = f"Compare CUDA_VISIBLE_DEVICES={os.environ.get('CUDA_VISIBLE_DEVICES', '(unset)')} with nvidia-smi."
    return f"CUDA says: {said}. {remedy}"


@cache
def driver_version() -> str | None:
    command = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.run(command, capture_output=True, text=True, timeout=30, check=True).stdout.partition("\n")[0]
    return None


def check_kernels(index: int) -> None:
    """A card runs kernels for its own generation up to its number, and portable ones (`compute_`) up to it."""
    try:
        major, minor = torch.cuda.get_device_capability(index)
    except RuntimeError as error:  # Once Lightning is imported, `is_available` asks the driver and does not start CUDA.
        raise no_gpu_error(f"The driver lists GPU {index}") from error
    kernels = re.findall(r"(sm|compute)_(\d+)", " ".join(torch.cuda.get_arch_list()))
    fits = (int(each) <= 10 * major + minor and (kind != "sm" or int(each) // 10 == major) for kind, each in kernels)
    if kernels and not any(fits):
        too_old = all(int(each) > 10 * major + minor for _, each in kernels)
        raise OodloError(
            f"GPU {index}, {torch.cuda.get_device_name(index)}, is sm_{major}{minor}, and torch {torch.__version__} "
            f"has kernels only for {', '.join(torch.cuda.get_arch_list())}. "
            f"{_WHEELS if too_old else 'Install a build of torch for a newer CUDA'}. {_ON_CPU}"
        )


@cache
def _warn_of_idle_gpus() -> None:
    if has_idle_gpus():
        log.warning("Warning: this runs on the CPU, as torch can use no GPU. %s", why_no_gpu())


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
