"""The number format and memory layout that suit a device."""

from dataclasses import dataclass

import torch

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
        name = torch.cuda.get_device_name(self.device) if self.device.type == "cuda" else self.device.type
        return [self.precision, name, str(torch.__version__)]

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
        # oneDNN's own test also says yes where it would only emulate.
        return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    return False


def choose_device(accelerator: str = "auto", devices: int | list[int] = 1, rank: int = 0) -> torch.device:
    """The device of one process, from Lightning's `accelerator` and `devices`."""
    indices = devices if isinstance(devices, list) else list(range(devices))
    if accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available():
        if not all(0 <= index < torch.cuda.device_count() for index in indices):
            raise OodloError(
                f"trainer.devices={devices}, but {torch.cuda.device_count()} GPUs are visible. "
                "Ask for fewer, or check CUDA_VISIBLE_DEVICES."
            )
        return torch.device("cuda", indices[rank])
    if accelerator in ("auto", "gpu", "mps") and torch.backends.mps.is_available():
        return torch.device("mps")
    if accelerator not in ("auto", "cpu"):
        raise OodloError(
            f"trainer.accelerator={accelerator}, but torch finds no such device here. "
            "Check the driver and CUDA_VISIBLE_DEVICES, or use trainer.accelerator=cpu."
        )
    return torch.device("cpu")
