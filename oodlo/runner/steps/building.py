"""From the settings to a member's datamodule, module and loss."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from oodlo.detectors.factory import build_detector
from oodlo.errors import OodloError
from oodlo.features.on_pixels import PixelTraining
from oodlo.method.partition import kept_classes
from oodlo.networks.classifier import Classifier
from oodlo.runner.config.sections import LossSettings
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.steps.ensembles import build_augmentation, member_seeds
from oodlo.system.components import Component, bind, locate, refusing, with_options
from oodlo.training.datamodule import LeaveOutDataModule
from oodlo.training.loss import FunctionLoss, Loss, as_loss
from oodlo.training.module import LeaveOutModule
from oodlo.training.recipes import PytorchOODLoss
from oodlo.training.wrappers import LogitNorm, NeedsOOD, Rotations, T2FNorm, WithoutOOD

_OUTLIER_BATCH = 10


def build_data(ensemble: EnsemblePlan, member: int, inputs: PixelTraining) -> LeaveOutDataModule:
    settings = ensemble.settings
    train = ensemble.dataset.train
    data = LeaveOutDataModule(
        inputs.reader(train, build_augmentation(ensemble)),
        left_out=kept_classes(ensemble.known(member), len(ensemble.dataset.classes)),
        batch_size=_batch_size(ensemble, member),
        ood_batch_size=settings.recipe.ood_batch_size if settings.loss.uses_left_out else 0,
        split=ensemble.split,
        validation_ood=ensemble.validation_ood and inputs.reader(ensemble.validation_ood),
        outliers=ensemble.outliers and inputs.reader(ensemble.outliers),
        outlier_batch_size=settings.outliers.batch_size or _OUTLIER_BATCH,
        min_epoch_images=settings.recipe.min_epoch_images,
        min_epoch_steps=settings.recipe.min_epoch_steps,
        seed=member_seeds(settings, member),
    )
    if inputs.options.compute.device.type == "cuda":
        data.validation_batch_size = inputs.options.for_passes(train.shape).batch_size
    return data


def _batch_size(ensemble: EnsemblePlan, member: int) -> int:
    """On a shared trunk it grows, so that each head sees as many ID images in a step as a separate member."""
    labels = ensemble.dataset.train.targets
    known = labels[np.isin(labels, ensemble.known(member))]
    share = np.mean([np.isin(known, kept) for kept in ensemble.heads(member)])
    return round(ensemble.settings.recipe.batch_size / share)


def build_module(settings: Settings, member: Classifier, create: Callable[..., Any]) -> LeaveOutModule:
    """`create` is `LeaveOutModule`, or the subclass that `module_class` finds."""
    recipe = settings.recipe
    is_pretrained = settings.model.options.get("weights") is not None
    arguments = {
        "loss": build_loss(settings),
        "optimizer": with_options(settings.optimizer.target, settings.optimizer.options, "optimizer", supplied=1),
        "schedule": with_options(settings.schedule.target, settings.schedule.options, "schedule", supplied=1),
        "learning_rate": recipe.learning_rate,
        "final_learning_rate": recipe.final_learning_rate,
        "momentum": recipe.momentum,
        "weight_decay": recipe.weight_decay,
        "backbone_factor": recipe.backbone_factor if is_pretrained else None,
        "average_decay": recipe.average_decay,
        "extra_outputs": settings.loss.extra_outputs,
        "detector": build_detector(settings.selection.detector, "selection"),
        "fast_layout": not member.keeps_layout,
    }
    kept = sorted(set().union(*member.head_classes))
    with refusing("module"):
        module = create(member, kept, **arguments)
    module.settings = settings  # For the user's callbacks.
    return module


def module_class(chosen: Component) -> Callable[..., Any]:
    """With its own options filled in."""
    ours = list(inspect.signature(LeaveOutModule).parameters)[2:]
    create = with_options(chosen.target, chosen.options, "module", supplied=2)
    if not (isinstance(create.func, type) and issubclass(create.func, LeaveOutModule)):
        raise OodloError(f"module._target_={chosen.target} is not a subclass of oodlo.LeaveOutModule. Name one.")
    for name in chosen.options:
        if name in ours:
            raise OodloError(f"module.{name} is set by other keys, such as those under `recipe`. Leave it out.")
    try:
        inspect.signature(create.func).bind_partial(None, None, **dict.fromkeys(ours))
    except TypeError:
        raise OodloError(
            f"{chosen.target} would lose the recipe. Have its __init__ take (network, kept, **options), "
            "and pass them all on to that of LeaveOutModule."
        ) from None
    return create


def build_loss(settings: Settings) -> Loss:
    """The one that `loss` names, inside the wrappers that other keys ask for."""
    loss = _named_loss(settings.loss)
    loss = NeedsOOD(loss) if settings.loss.uses_left_out else WithoutOOD(loss)
    if settings.turns.outputs:
        loss = Rotations(loss, settings.turns.outputs, settings.turns.weight, with_ood=not settings.loss.extra_outputs)
    if settings.recipe.logit_norm:
        loss = LogitNorm(loss, settings.recipe.logit_norm)
    if settings.recipe.feature_norm:
        loss = T2FNorm(loss, settings.recipe.feature_norm)
    return loss


def _named_loss(chosen: LossSettings) -> Loss:
    target = locate(chosen.target, "loss")
    if chosen.target.startswith("pytorch_ood.") and isinstance(target, type):
        return PytorchOODLoss(
            with_options(chosen.target, chosen.options, "loss"), chosen.extra_outputs, chosen.uses_left_out
        )
    if not isinstance(target, type):
        return FunctionLoss(bind(chosen.target, chosen.options, "loss", supplied=3, offered={"kept": ()}))
    with refusing("loss"):
        return as_loss(bind(chosen.target, chosen.options, "loss")())
