"""A few numbers that tell a photo from a blank, blurred or noisy frame, without any network."""

import torch
import torch.nn.functional as F
from torch import Tensor

_BLOCKS = (1, 4, 16)


def pixel_statistics(images: Tensor) -> Tensor:
    """(N, 4) from (N, C, H, W): the mean, and the mean step between neighbouring blocks of 1, 4 and 16 pixels."""
    images = images.detach().float()
    found = [images.mean(dim=(2, 3)).mean(dim=1)]
    for block in _BLOCKS:
        sides = [max(1, min(block, side // 2)) for side in images.shape[2:]]
        blocks = images if block == 1 else F.avg_pool2d(images, sides)
        down = (blocks[:, :, 1:] - blocks[:, :, :-1]).abs().mean(dim=(2, 3))
        across = (blocks[..., 1:] - blocks[..., :-1]).abs().mean(dim=(2, 3))
        found.append((down + across).mean(dim=1) / 2)
    return torch.stack(found, dim=1)
