"""Random crops and flips for a whole uint8 batch at once, on whatever device holds it."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


def draw_moves(random: np.random.Generator, count: int, padding: int, flip: bool) -> np.ndarray:
    """(count, 3): the top and left of each image's crop, and 1 if it is mirrored."""
    return random.integers(0, [2 * padding + 1, 2 * padding + 1, 2 if flip else 1], size=(count, 3))


def augment(images: Tensor, moves: Tensor, padding: int) -> Tensor:
    """Pad (N, H, W, C) images with black, then crop each back to H×W and mirror it as `moves` says."""
    count, height, width, channels = images.shape
    padded = F.pad(images, (0, 0, padding, padding, padding, padding))
    top, left, mirrored = moves.T[:, :, None]
    across = torch.arange(width, device=images.device)
    columns = left + torch.where(mirrored.bool(), across.flip(0), across)
    first_rows = torch.arange(count, device=images.device)[:, None] * padded.shape[1] + top
    rows = (first_rows + torch.arange(height, device=images.device)).flatten()
    strips = padded.reshape(-1, padded.shape[2], channels).index_select(0, rows)
    index = columns[:, None, :, None].expand(count, height, width, channels)
    return strips.view(count, height, -1, channels).gather(2, index)


def to_float(images: Tensor) -> Tensor:
    """uint8 (N, H, W, C) as float (N, C, H, W) in [0, 1]. In memory it stays channels-last."""
    return images.permute(0, 3, 1, 2).float().div_(255)
