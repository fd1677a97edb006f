"""Work on a few rows at a time, to bound memory."""

from collections.abc import Callable

import torch
from torch import Tensor


def in_chunks(work: Callable[[Tensor], Tensor], rows: Tensor, size: int) -> Tensor:
    """Export to ONNX traces this. It would fix the number of chunks for good, so it gets one."""
    return work(rows) if torch.jit.is_tracing() else torch.cat([work(part) for part in rows.split(size)])
