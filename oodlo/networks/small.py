"""The smallest networks: five plain layers that train in minutes on a CPU, and a linear probe."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.features import FinalLayer, Stages
from oodlo.networks.layers import Head, conv, is_count, norm_relu


class SmallCNN(Stages):
    """Five convolutions, with pooling after the first, third and fourth.

    Args:
        channels: of the images.
        outputs: the number of logits.
        width: they have 1, 2, 3, 4 and 4 times this many channels. It may also list all five.
    """

    def __init__(self, channels: int, outputs: int, width: int | Sequence[int] = 32) -> None:
        if isinstance(width, Sequence) and len(width) == 5 and all(map(is_count, width)):
            widths = list(width)
        elif is_count(width):
            widths = [factor * width for factor in (1, 2, 3, 4, 4)]
        else:
            raise OodloError(f"model.width must be a whole number of 1 or more, or a list of five, not {width!r}.")
        super().__init__(
            _stage(channels, widths[0], pool=True),
            _stage(widths[0], widths[1]),
            _stage(widths[1], widths[2], pool=True),
            _stage(widths[2], widths[3], pool=True),
            _stage(widths[3], widths[4]),
            Head(widths[4], outputs),
        )


class LinearProbe(Stages):
    """One linear layer on embeddings, which are its only stage.

    Args:
        channels: the length of an embedding.
        outputs: the number of logits.
    """

    def __init__(self, channels: int, outputs: int) -> None:
        super().__init__(nn.Flatten(), FinalLayer(channels, outputs))


def probe_weights(vectors: np.ndarray, labels: np.ndarray) -> dict[str, Tensor]:
    """A `LinearProbe`'s weights. It is fitted on standardised vectors, and takes them as they are."""
    from sklearn.linear_model import LogisticRegression

    width = vectors.shape[1]
    matrix = np.zeros((1, width + 1))
    if len(np.unique(labels)) > 1:
        mean = vectors.mean(axis=0)
        scale = vectors.std(axis=0).mean() or 1
        with warnings.catch_warnings(action="ignore"):  # It need not converge to the last digit.
            fitted = LogisticRegression(max_iter=200).fit((vectors - mean) / scale, labels)
        matrix = np.column_stack([fitted.coef_ / scale, fitted.intercept_ - fitted.coef_ / scale @ mean])
        matrix = matrix if len(matrix) > 1 else np.concatenate([-matrix, matrix]) / 2
    weights = {
        "network.1.weight": torch.tensor(matrix[:, :-1].tolist()),
        "network.1.bias": torch.tensor(matrix[:, -1].tolist()),
    }
    return weights | {"mean": torch.zeros(width, 1, 1), "deviation": torch.ones(width, 1, 1)}


def _stage(inputs: int, outputs: int, pool: bool = False) -> nn.Sequential:
    # Pooling first leaves a quarter of the values to normalise.
    pooling = [nn.MaxPool2d(2, ceil_mode=True)] if pool else []
    return nn.Sequential(conv(inputs, outputs), *pooling, *norm_relu(outputs))
