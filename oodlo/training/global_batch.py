"""Under DDP, every device computes the loss on the global batch. A hinge on batch means would otherwise differ."""

import torch.distributed
from torch import Tensor, nn


class GlobalBatch:
    """Where one device's rows stand among all devices'. In both, the ID images come first."""

    def __init__(self, id_count: int, count: int, device: torch.device) -> None:
        rank = torch.distributed.get_rank()
        self._devices = torch.distributed.get_world_size()
        counts = torch.zeros(2, self._devices, dtype=torch.int64)
        counts[:, rank] = torch.tensor([id_count, count - id_count])
        counts = counts.to(device)
        torch.distributed.all_reduce(counts)
        id_counts, ood_counts = counts.tolist()
        self._id_count = sum(id_counts)
        self._count = self._id_count + sum(ood_counts)
        self._id_rows = sum(id_counts[:rank]) + torch.arange(id_count, device=device)
        ood_rows = self._id_count + sum(ood_counts[:rank]) + torch.arange(count - id_count, device=device)
        self._rows = torch.cat([self._id_rows, ood_rows])

    def labels(self, own: Tensor) -> Tensor:
        return _gathered(own, self._id_rows, self._id_count)

    def outputs(self, own: Tensor) -> Tensor:
        """Every device's rows, with the gradient of our own."""
        gathered = _gathered(own.detach(), self._rows, self._count)
        # This adds zero, and the gradient of our rows. DDP averages gradients, which the factor undoes.
        return gathered.index_add(0, self._rows, self._devices * (own - own.detach()))


def share_buffers(module: nn.Module) -> None:
    """BatchNorm's statistics differ by device, and the weights that get stored are the first one's."""
    for buffer in module.buffers():
        torch.distributed.broadcast(buffer, src=0)


def _gathered(own: Tensor, rows: Tensor, count: int) -> Tensor:
    gathered = own.new_zeros(count, *own.shape[1:])
    gathered[rows] = own
    torch.distributed.all_reduce(gathered)
    return gathered
