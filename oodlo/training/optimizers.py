"""How the weights move: the optimiser with its groups, the schedule of its rate, and a moving average."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from oodlo.errors import OodloError
from oodlo.networks.backbone import Body
from oodlo.networks.classifier import Classifier
from oodlo.system.components import offer, refusing
from oodlo.training.muon import Muon

_DEFAULTS = {"lr": 0.1, "momentum": 0.9, "weight_decay": 0.0005}
_FINAL_RATE = 0.0001


def final_rate(learning_rate: float) -> float:
    """The paper's, unless the schedule would then rise."""
    return _FINAL_RATE if learning_rate >= _FINAL_RATE else learning_rate / 1000


@dataclass(frozen=True)
class Optimization:
    """`optimizer` and `schedule` are given those of the other values that they have a parameter for."""

    optimizer: Callable[..., Optimizer]
    schedule: Callable[..., LRScheduler]
    learning_rate: float
    final_learning_rate: float
    momentum: float
    weight_decay: float
    backbone_factor: float | None = None

    def __post_init__(self) -> None:
        if not (callable(self.optimizer) and callable(self.schedule)):
            raise OodloError(
                "optimizer and schedule must be classes or functions that make one, such as torch.optim.AdamW. "
                "Fill in their own arguments with functools.partial."
            )
        if not self.learning_rate >= 0:
            raise OodloError(f"learning_rate must be 0 or more, not {self.learning_rate}.")

    def create(
        self, member: Classifier, losses: nn.ModuleList, parameters: Iterable[Tensor], steps: int, fused: bool = False
    ) -> tuple[Optimizer, LRScheduler]:
        """For all the `parameters` that train. Those of the member's heads and of their losses are one group."""
        own = list(nn.ModuleList([*member.heads, *losses]).parameters())
        own_ids = set(map(id, own))
        shared = [weights for weights in parameters if id(weights) not in own_ids]
        optimizer = self._optimizer([{"params": group} for group in (shared, own) if group], fused)
        _undo_the_mean_over_heads(optimizer, len(member.heads))
        if self.backbone_factor is not None:
            bodies = nn.ModuleList(part for part in member.modules() if isinstance(part, Body))
            _slow_down(optimizer, set(bodies.parameters()), self.backbone_factor)
        return optimizer, self._schedule(optimizer, steps)

    def _optimizer(self, groups: list[dict[str, Any]], fused: bool) -> Optimizer:
        offered = {"lr": self.learning_rate, "momentum": self.momentum, "weight_decay": self.weight_decay}
        with refusing("optimizer"):
            optimizer = offer(self.optimizer, offered | ({"fused": True} if fused else {}), supplied=1)(groups)
        for name, asked in offered.items():
            actual = optimizer.defaults.get(name, asked)
            if asked != _DEFAULTS[name] and actual != asked:
                argument = "learning_rate" if name == "lr" else name
                raise OodloError(
                    f"{argument} is {asked}, and the optimiser comes with {name}={actual}. Set it in one place, or "
                    f"to the same value in both. In a config, these are recipe.{argument} and optimizer.{name}."
                )
        return optimizer

    def _schedule(self, optimizer: Optimizer, steps: int) -> LRScheduler:
        final_factor = self.final_learning_rate / self.learning_rate if self.learning_rate else 0.0
        offered = {
            "total_steps": steps,
            "total_iters": steps,
            "T_max": steps,
            "final_factor": final_factor,
            "eta_min": self.final_learning_rate * (optimizer.defaults["lr"] / (self.learning_rate or 1)),
            "max_lr": [group["lr"] for group in optimizer.param_groups],
        }
        with refusing("schedule"):
            schedule = offer(self.schedule, offered, supplied=1)(optimizer)
        if not isinstance(schedule, LRScheduler | ReduceLROnPlateau):
            raise OodloError(
                f"The schedule gives a {type(schedule).__name__}, which is no torch.optim.lr_scheduler.LRScheduler, as "
                "Lightning needs. Write its formula as a LambdaLR, or choose schedule=cosine."
            )
        return schedule


def _undo_the_mean_over_heads(optimizer: Optimizer, heads: int) -> None:
    """The mean divides each head's gradient by K. With these rates it learns as a separate member would."""
    if isinstance(optimizer, torch.optim.SGD | Muon):  # Adaptive optimisers do not feel the gradient's scale.
        rate = "sgd_factor" if isinstance(optimizer, Muon) else "lr"
        optimizer.param_groups[-1][rate] *= heads
        optimizer.param_groups[-1]["weight_decay"] /= heads


def _slow_down(optimizer: Optimizer, slow: set[Tensor], factor: float) -> None:
    """The `slow` parameters get groups of their own, with a lower rate."""
    for group in list(optimizer.param_groups):
        own = [weights for weights in group["params"] if weights in slow]
        rest = [weights for weights in group["params"] if weights not in slow]
        if own and rest:
            group["params"] = rest
            optimizer.add_param_group(group | {"params": own, "lr": group["lr"] * factor})
        elif own:
            group["lr"] *= factor


def restore_layouts(optimizer: Optimizer) -> None:
    """A checkpoint from another kind of device may have another layout, which a fused optimiser cannot take."""
    for parameter, state in optimizer.state.items():
        for name, value in state.items():
            if isinstance(value, Tensor) and value.ndim and value.shape == parameter.shape:
                state[name] = torch.empty_like(parameter).copy_(value)


def when_to_step(schedule: LRScheduler, epochs_between_validations: int) -> Any:
    """After every batch, but for a schedule that follows a figure: the training loss, or with `max` the accuracy."""
    if not isinstance(schedule, ReduceLROnPlateau):
        return {"scheduler": schedule, "interval": "step"}
    if schedule.mode == "min":
        return {"scheduler": schedule, "interval": "epoch", "monitor": "train/loss"}
    return {
        "scheduler": schedule,
        "interval": "epoch",
        "monitor": "val/accuracy",
        "frequency": epochs_between_validations,
    }


@torch.no_grad()
def update_average(average: nn.Module, member: nn.Module, decay: float, step: int) -> None:
    """An exponential moving average, of BatchNorm's statistics too. It forgets faster in the first steps."""
    share = 1 - min(decay, step / (step + 9))
    for mean, value in zip(average.state_dict().values(), member.state_dict().values(), strict=True):
        if mean.is_floating_point():
            mean.lerp_(value, share)
        else:
            mean.copy_(value)
