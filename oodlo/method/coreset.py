"""A bounded sample in which rare points survive: farthest-point sampling, as in PatchCore (Roth et al., 2022)."""

from collections.abc import Iterable

import torch
from torch import Tensor

from oodlo.method.chunks import in_chunks

_POOL = 4  # The points in memory, in multiples of the sample's size.
_PROJECTED_WIDTH = 128
_CANDIDATES = 1024


def streamed_coreset(batches: Iterable[Tensor], size: int) -> tuple[Tensor, Tensor]:
    """At most `size` of some (n, D) points, and how many of all the points each stands for.

    Whenever the pool is full, it is reduced to its own sample.
    """
    pool: list[tuple[Tensor, Tensor]] = []
    for batch in batches:
        pool.append((batch, torch.ones(len(batch))))
        if sum(len(points) for points, _ in pool) >= _POOL * size:
            pool = [_reduced(pool, size)]
    return _reduced(pool, size)


def _reduced(pool: list[tuple[Tensor, Tensor]], size: int) -> tuple[Tensor, Tensor]:
    points, counts = map(torch.cat, zip(*pool, strict=True))
    if len(points) <= size:
        return points, counts
    # A random projection keeps the distances nearly as they are, and makes them cheap.
    projection = torch.randn(points.shape[1], _PROJECTED_WIDTH, generator=torch.Generator().manual_seed(0))
    projected = points @ projection.to(points)
    chosen = farthest_points(projected, size)
    nearest = in_chunks(lambda part: torch.cdist(part, projected[chosen]).argmin(dim=1), projected, 2048)
    return points[chosen], nearest.cpu().bincount(counts, len(chosen)).clamp_min(1)


def farthest_points(points: Tensor, count: int) -> Tensor:
    """The first row, and then again and again the row that lies farthest from all those chosen.

    Distances only shrink. So the search stays among the farthest few for as long as one of them beats all the rest,
    and only then are the other distances brought up to date, in one matrix product.
    """
    chosen = [0]
    distances = _to_nearest(points, points[:1])
    while len(chosen) < count and distances.max() > 0:
        farthest, rows = distances.topk(min(_CANDIDATES, len(points)))
        between = torch.cdist(points[rows], points[rows]).fill_diagonal_(0).cpu().numpy()
        own = farthest.cpu().numpy()
        bound = own[-1]
        new = list[int]()
        while len(chosen) + len(new) < count and own.max() >= bound and own.max() > 0:
            new.append(int(own.argmax()))
            own = own.clip(max=between[new[-1]])
        chosen += rows[new].tolist()
        distances = torch.minimum(distances, _to_nearest(points, points[rows[new]]))
        distances[rows[new]] = 0
    return torch.tensor(chosen)


def _to_nearest(points: Tensor, others: Tensor) -> Tensor:
    return in_chunks(lambda part: torch.cdist(part, others).amin(dim=1), points, 4096)
