"""Settings that give way to data with few classes."""

from oodlo.config.sections import LossSettings
from oodlo.config.settings import Settings

_CROSS_ENTROPY = {"name": "cross_entropy", "_target_": "oodlo.method.losses.cross_entropy_loss", "uses_left_out": False}


def fitted_to_classes(settings: Settings, class_count: int) -> Settings:
    """A K that the user has not set shrinks to the number of classes. With fewer than three, none is left out."""
    split = settings.split
    if not (split.k_is_default and split.method in ("random", "groups") and class_count < split.k):
        return settings
    if class_count >= 3:
        return settings.model_copy(update={"split": split.model_copy(update={"k": class_count})})
    changes = {"method": "plain", "groups": None, "k": 1 if class_count == 1 else split.k}
    loss = settings.loss
    if loss.uses_left_out and not settings.outliers.path:
        loss = LossSettings.model_validate(_CROSS_ENTROPY)
    return settings.model_copy(update={"split": split.model_copy(update=changes), "loss": loss})
