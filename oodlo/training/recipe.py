"""The loss, optimiser, schedule and augmentation that a config names, and what each of them is offered."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from oodlo.config.components import bind
from oodlo.config.settings import Settings
from oodlo.data.augmentation import Augmentation, EachImage
from oodlo.data.images import Shape
from oodlo.errors import OodloError


def build_loss(settings: Settings) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    return bind(settings.loss.target, settings.loss.options, "loss", supplied=3)


def build_optimizer(settings: Settings, groups: list[dict[str, Any]], fused: bool) -> Optimizer:
    recipe, chosen = settings.recipe, settings.optimizer
    offered = {"lr": recipe.learning_rate, "momentum": recipe.momentum, "weight_decay": recipe.weight_decay}
    create = bind(chosen.target, chosen.options, "optimizer", 1, offered | ({"fused": True} if fused else {}))
    return _created(lambda: create(groups), "optimizer")


def build_schedule(settings: Settings, optimizer: Optimizer, steps: int) -> LRScheduler:
    recipe, chosen = settings.recipe, settings.schedule
    offered = dict.fromkeys(("total_steps", "total_iters", "T_max"), steps) | {
        "final_factor": recipe.final_learning_rate / recipe.learning_rate,
        "eta_min": recipe.final_learning_rate,
        "max_lr": [group["lr"] for group in optimizer.param_groups],
    }
    return _created(lambda: bind(chosen.target, chosen.options, "schedule", 1, offered)(optimizer), "schedule")


def build_augmentation(settings: Settings, shape: Shape) -> Augmentation:
    data, chosen = settings.data, settings.augmentation
    offered = {"crop_padding": data.crop_padding, "flip": data.flip, "size": (shape.height, shape.width)}
    made = _created(bind(chosen.target, chosen.options, "augmentation", 0, offered), "augmentation")
    return made if isinstance(made, Augmentation) else EachImage([made])


def _created(create: Callable[[], Any], key: str) -> Any:
    try:
        return create()
    except OodloError:
        raise
    except (ValueError, TypeError) as error:
        raise OodloError(f"The settings under '{key}' are refused: {error}") from error
