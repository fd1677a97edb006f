"""Work on a few rows at a time, to bound memory."""

from collections.abc import Callable

import torch
from torch import Tensor


def chunks_of(rows: Tensor, size: int) -> tuple[Tensor, ...]:
    """An export to ONNX would fix the number of chunks for good, so it gets one."""
    return (rows,) if torch.compiler.is_compiling() else rows.split(size)


def in_chunks(work: Callable[[Tensor], Tensor], rows: Tensor, size: int) -> Tensor:
    """`work` gives a row for each row."""
    first, *rest = chunks_of(rows, size)
    found = work(first)
    if not rest:
        return found
    # Many small results that stay would fragment the heap between the large temporaries that go.
    results = found.new_empty(len(rows), *found.shape[1:])
    results[:size] = found
    for number, chunk in enumerate(rest, 1):
        results[number * size : (number + 1) * size] = work(chunk)
    return results
