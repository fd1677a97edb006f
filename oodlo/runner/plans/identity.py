"""What names an ensemble before its data is known."""

from pathlib import Path
from typing import Any

from oodlo.errors import OodloError
from oodlo.runner.config.settings import TRAINING_SECTIONS, Settings
from oodlo.system.files import file_digest, slug


def recipe_identity(settings: Settings) -> dict[str, Any]:
    """The part of an ensemble's identity that can be known without its data."""
    sections = [name for name in TRAINING_SECTIONS if name != "split" and not settings.is_at_default(name)]
    identity: dict[str, Any] = {
        "data": settings.data.plain(exclude={"name", "target", *settings.data.options}, exclude_defaults=True),
        **{name: getattr(settings, name).plain(exclude={"name"}, exclude_defaults=True) for name in sections},
        "trainer": settings.trainer.deciding(),
        "seed": settings.seed,
    }
    if settings.checkpoint.path:
        identity["checkpoint"] |= {"path": list(map(_weights_digest, settings.checkpoint.files))}
        identity["checkpoint"].pop("ensemble", None)
    if not settings.trains:  # Our recipe has no part in it.
        return {key: identity[key] for key in ("data", "model", "checkpoint") if key in identity} | {"trainer": {}}
    if draw := replicate(settings):
        identity["replicate"] = draw
    return identity


def _weights_digest(path: Path) -> str:
    if not path.is_file():
        raise OodloError(f"checkpoint.path={path} is not a file. Name the file that holds the weights.")
    return file_digest(path)


def replicate(settings: Settings) -> int:
    """`split.seed`, where it also seeds training.

    Plain networks have no partition, and a shared trunk hardly feels it. Runs that differ in `split.seed`
    would be the same, or nearly, and their standard deviation far too small.
    """
    return settings.split.seed if settings.split.method == "plain" or settings.trunk.shared else 0


def ensemble_slug(settings: Settings) -> str:
    if not settings.trains:
        return slug(settings.data.name, settings.model.name, settings.checkpoint.name or "checkpoint")
    words = ["plain" if settings.split.method == "plain" else settings.loss.name]
    if not settings.plain_pool:
        words.append(f"k{settings.split.k}")
    words += settings.trunk.label
    network = str(settings.model.options.get("architecture", settings.model.name)).rpartition("/")[2]
    return slug(settings.data.name, network, *words)
