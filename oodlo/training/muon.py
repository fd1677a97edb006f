"""Muon (Jordan et al., 2024) for a network's convolutions, with SGD for the rest."""

from collections.abc import Callable
from math import sqrt
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT


class Muon(Optimizer):
    """Nesterov momentum, whose update of each 2D convolution is made nearly orthogonal.

    A convolution is held at the norm that it began with, in place of weight decay, and its steps are in proportion to
    that norm. So one rate suits any initialisation. `torch.optim.Muon` takes only matrices.

    Args:
        params: the parameters, or groups of them.
        lr: the learning rate.
        momentum: of the convolutions.
        weight_decay: of all other parameters.
        sgd_momentum: of all other parameters.
        sgd_factor: those learn at this multiple of `lr`. A `LeaveOutModule` lowers it with `scale_to_batch`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.12,
        momentum: float = 0.6,
        weight_decay: float = 0.0,
        sgd_momentum: float = 0.85,
        sgd_factor: float = 1.0,
    ) -> None:
        if not (0 <= momentum < 1 and 0 <= sgd_momentum < 1):
            raise ValueError(f"momentum and sgd_momentum must be in [0, 1), not {momentum} and {sgd_momentum}.")
        if not all(value >= 0 for value in (lr, weight_decay, sgd_factor)):
            raise ValueError("lr, weight_decay and sgd_factor must be 0 or more.")
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "sgd_momentum": sgd_momentum,
            "sgd_factor": sgd_factor,
        }
        super().__init__(params, defaults)

    def scale_to_batch(self, batch_size: int) -> None:
        """SGD's rate falls in proportion for a batch under 500, whose noise would switch features off for good.

        The convolutions' steps have one length whatever the noise, and keep their rate.
        """
        for group in self.param_groups:
            group["sgd_factor"] *= min(1, batch_size / 500)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weights in group["params"]:
                    if weights.grad is not None:
                        update = self._muon if weights.ndim == 4 else self._sgd
                        update(weights, weights.grad, group)
        return loss

    def _muon(self, weights: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state = self.state[weights]
        usual_norm = sqrt(len(weights))  # Of orthonormal filters.
        norm = weights.norm()
        if "norm" not in state:
            state["norm"] = torch.where(norm > 0, norm, usual_norm)
        weights.mul_(torch.where(norm > 0, state["norm"] / norm, 1))
        direction = self._nesterov(weights, gradient, group["momentum"])
        update = orthogonalised(direction.flatten(1)).view(weights.shape)
        weights.addcmul_(update, state["norm"], value=-group["lr"] / usual_norm)

    def _sgd(self, weights: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        gradient = gradient.add(weights, alpha=group["weight_decay"])
        direction = self._nesterov(weights, gradient, group["sgd_momentum"])
        weights.sub_(direction, alpha=group["lr"] * group["sgd_factor"])

    def _nesterov(self, weights: Tensor, gradient: Tensor, momentum: float) -> Tensor:
        state = self.state[weights]
        if "momentum_buffer" not in state:
            state["momentum_buffer"] = torch.zeros_like(weights)
        velocity = state["momentum_buffer"].mul_(momentum).add_(gradient)
        return gradient.add(velocity, alpha=momentum)


def orthogonalised(matrix: Tensor) -> Tensor:
    """Three Newton-Schulz steps, which keep the singular vectors and bring the larger singular values near 1."""
    if matrix.shape[0] > matrix.shape[1]:  # The Gram matrix of the shorter side is cheaper.
        return orthogonalised(matrix.T).T.contiguous()
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(3):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=3.4445)
    return matrix
