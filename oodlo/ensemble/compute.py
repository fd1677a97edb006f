"""The number format and memory layout that suit a device."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from oodlo.ensemble.devices import device_name
from oodlo.errors import OodloError

_DTYPES = {"32-true": torch.float32, "bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}


@dataclass(frozen=True)
class Compute:
    """A device, and a precision under Lightning's name for it."""

    device: torch.device
    precision: str

    @property
    def dtype(self) -> torch.dtype:
        return _DTYPES[self.precision]

    @property
    def memory_format(self) -> torch.memory_format:
        """Channels-last suits a CPU's kernels, and on a GPU the 16-bit ones."""
        suits = self.device.type == "cpu" or (self.device.type == "cuda" and self.dtype != torch.float32)
        return torch.channels_last if suits else torch.contiguous_format

    @property
    def conditions(self) -> list[str]:
        """What decides how a result is rounded."""
        return [self.precision, device_name(self.device), str(torch.__version__)]

    @contextmanager
    def exactly(self) -> Iterator[None]:
        """For scoring: float32 that is no TF32, and kernels that do not depend on what was timed before."""
        cudnn, wanted = torch.backends.cudnn, [(torch.backends.cudnn, "benchmark", False)]
        if hasattr(cudnn, "conv"):
            wanted += [(each, "fp32_precision", "ieee") for each in (cudnn.conv, torch.backends.cuda.matmul)]  # type: ignore[misc]
        else:  # Before torch 2.9.
            wanted += [(each, "allow_tf32", False) for each in (cudnn, torch.backends.cuda.matmul)]  # type: ignore[misc]
        changes = wanted if self.device.type == "cuda" else []
        before = [(owner, name, getattr(owner, name)) for owner, name, _ in changes]
        try:
            for change in changes:
                setattr(*change)
            yield
        finally:
            for change in before:
                setattr(*change)

    def autocast(self) -> torch.autocast:
        if self.dtype == torch.float32:
            return torch.autocast(self.device.type, enabled=False)
        return torch.autocast(self.device.type, self.dtype)


def choose_compute(device: torch.device, precision: str = "auto") -> Compute:
    """`auto` is bfloat16 where the hardware has instructions for it. Emulating it is slower than float32."""
    if precision == "auto":
        precision = "bf16-mixed" if has_native_bfloat16(device) else "32-true"
    if precision not in _DTYPES:
        raise OodloError(f"There is no precision '{precision}'. The choices are: auto, {', '.join(_DTYPES)}.")
    if precision == "16-mixed" and device.type == "cpu":
        raise OodloError("The precision 16-mixed needs a GPU. On a CPU, use auto, bf16-mixed or 32-true.")
    return Compute(device, precision)


def has_native_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    if device.type == "cpu" and torch.backends.mkldnn.is_available():
        # oneDNN's own test also says yes where it would only emulate, but it alone heeds ONEDNN_MAX_CPU_ISA.
        native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
        return native and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return False
