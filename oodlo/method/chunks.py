"""Work on a few rows at a time, to bound memory."""

from collections.abc import Callable

import torch
from torch import Tensor


def chunks_of(rows: Tensor, size: int) -> tuple[Tensor, ...]:
    """An export to ONNX would fix the number of chunks for good, so it gets one."""
    return (rows,) if torch.compiler.is_compiling() else rows.split(size)


def in_chunks(work: Callable[[Tensor], Tensor], rows: Tensor, size: int) -> Tensor:
    return torch.cat([work(chunk) for chunk in chunks_of(rows, size)])
