"""Go on with smaller batches when memory runs out."""

import gc
import logging
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from oodlo.errors import OodloError

log = logging.getLogger(__name__)

T = TypeVar("T")
# A CPU's allocator, Apple's, cuBLAS and cuDNN raise a plain RuntimeError.
_SIGNS = ("out of memory", "can't allocate memory", "ALLOC_FAILED")


def is_out_of_memory(error: BaseException) -> bool:
    named = isinstance(error, RuntimeError) and any(sign in str(error) for sign in _SIGNS)
    return named or isinstance(error, MemoryError | torch.OutOfMemoryError)


def free_memory() -> None:
    """Call this outside the `except` block, as an error keeps the tensors of its traceback alive."""
    gc.collect()
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()


class Halving:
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
