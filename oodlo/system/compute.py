"""How to compute on a device: the number format, the memory layout, and smaller batches when memory runs out."""

import gc
import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from oodlo.errors import OodloError
from oodlo.system.devices import device_name

log = logging.getLogger(__name__)

_DTYPES = {"32-true": torch.float32, "bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
T = TypeVar("T")
# A CPU's allocator, Apple's, cuBLAS and cuDNN raise a plain RuntimeError.
_SIGNS = ("out of memory", "can't allocate memory", "ALLOC_FAILED", "ALLOCATION_FAILED")


class _ExactCuda(AbstractContextManager[None]):
    """torch's switches hold for the whole process. The first thread in sets them, and the last one out resets them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: list[tuple[Any, str, Any]] = []

    def __enter__(self) -> None:
        cudnn: Any = torch.backends.cudnn
        wanted: list[tuple[Any, str, Any]] = [(cudnn, "benchmark", False)]
        if hasattr(cudnn, "conv"):
            with suppress(RuntimeError):  # torch raises if its old switch and its new ones disagree.
                wanted += [(cudnn, "allow_tf32", False)] if cudnn.allow_tf32 else []
            wanted += [(each, "fp32_precision", "ieee") for each in (cudnn.conv, cudnn.rnn, torch.backends.cuda.matmul)]
        else:  # Before torch 2.9.
            wanted += [(each, "allow_tf32", False) for each in (cudnn, torch.backends.cuda.matmul)]
        self._count(1, wanted)

    def __exit__(self, *_: object) -> None:
        self._count(-1, [])

    def _count(self, step: int, wanted: list[tuple[Any, str, Any]]) -> None:
        with self._lock:
            if not self._users:
                self._before = [(owner, name, getattr(owner, name)) for owner, name, _ in wanted]
            self._users += step
            changes = wanted if self._users else self._before
            for change in changes:
                setattr(*change)


_exact_cuda = _ExactCuda()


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

    def exactly(self) -> AbstractContextManager[None]:
        """For scoring: float32 that is no TF32, and kernels that do not depend on what was timed before."""
        return _exact_cuda if self.device.type == "cuda" else nullcontext()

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


def is_native(device: torch.device, precision: str) -> bool:
    """Whether the hardware has instructions for a precision."""
    if precision == "bf16-mixed":
        return has_native_bfloat16(device)
    if precision == "16-mixed":
        return device.type == "cuda"
    return True  # An unknown precision is for `choose_compute` to refuse, and must not fall back to float32.


def has_native_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    if device.type == "cpu" and torch.backends.mkldnn.is_available():
        # oneDNN's own test also says yes where it would only emulate, but it alone heeds ONEDNN_MAX_CPU_ISA.
        native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
        return native and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return False


def is_out_of_memory(error: BaseException) -> bool:
    named = isinstance(error, RuntimeError) and any(sign in str(error) for sign in _SIGNS)
    return named or isinstance(error, MemoryError | torch.OutOfMemoryError)


def free_memory() -> None:
    """Call this outside the `except` block, as an error keeps the tensors of its traceback alive."""
    gc.collect()
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()


class OOMRetry:
    """Remembers how many images fit at once."""

    def __init__(self) -> None:
        self._most: int | None = None

    def run(self, work: Callable[[Tensor], T], images: Tensor) -> list[T]:
        """The results for consecutive parts of the images."""
        while True:
            try:
                return list(map(work, images.split(self._most) if self._most else [images]))
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
            free_memory()
            self._most = min(self._most or len(images), len(images)) // 2
            if not self._most:
                raise OodloError(
                    "Memory runs out in scoring even one image. Free the device, lower jobs_per_gpu, "
                    "or use detector.epsilon=0, which needs no gradient."
                )
            log.warning("Memory ran out in scoring. Going on with %d images at a time.", self._most)


def chunks_of(rows: Tensor, size: int) -> tuple[Tensor, ...]:
    """An export to ONNX would fix the number of chunks for good, so it gets one."""
    return (rows,) if torch.compiler.is_compiling() else rows.split(size)


def in_chunks(work: Callable[[Tensor], Tensor], rows: Tensor, size: int) -> Tensor:
    """`work` gives a row for each row."""
    first, *rest = chunks_of(rows, size)
    head = work(first)
    if not rest:
        return head
    # Many small results that stay would fragment the heap between the large temporaries that go.
    results = head.new_empty(len(rows), *head.shape[1:])
    results[:size] = head
    for number, chunk in enumerate(rest, 1):
        results[number * size : (number + 1) * size] = work(chunk)
    return results
