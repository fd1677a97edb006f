"""What `predict` and `calibrate` share: a bundle, and the images to give it."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from oodlo.config.compose import Composer
from oodlo.config.invocation import Invocation
from oodlo.config.overrides import override_key
from oodlo.config.settings import Settings
from oodlo.errors import OodloError
from oodlo.files import expanded

if TYPE_CHECKING:
    from oodlo.deploy.bundle import Bundle
    from oodlo.deploy.predictor import Predictor


def settings_and_images(invocation: Invocation, command: str) -> tuple[Settings, Path]:
    if any(override_key(override).startswith("detector") for override in invocation.overrides):
        raise OodloError("A bundle is calibrated for one detector. Give detector settings to `oodlo export` instead.")
    settings = Composer(invocation).settings()
    if settings.bundle is None or settings.images is None:
        raise OodloError(f"`oodlo {command}` needs bundle=DIR and images=PATH. Add them.")
    if not (images := expanded(settings.images)).exists():
        raise OodloError(f"images={images} does not exist. Correct the path.")
    return settings, images


def open_bundle(settings: Settings) -> tuple["Bundle", "Predictor"]:
    from oodlo.deploy.bundle import Bundle  # These import torch.
    from oodlo.deploy.predictor import Predictor
    from oodlo.ensemble.devices import choose_device

    assert settings.bundle
    bundle, device = (
        Bundle(settings.bundle, settings.allow),
        choose_device(settings.trainer.accelerator, settings.trainer.devices),
    )
    return bundle, Predictor(
        bundle, device, None if settings.scoring.precision == "auto" else settings.scoring.precision
    )


def reading_options(settings: Settings) -> dict[str, Any]:
    names = ("skip_unreadable", "list_root", "array_layout")
    return {"batch_size": settings.scoring.batch_size} | {name: getattr(settings.files, name) for name in names}
