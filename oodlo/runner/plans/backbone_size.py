"""The size that a backbone is built for, from the settings, its weights and the data."""

import re
from collections.abc import Callable
from math import ceil, prod
from typing import Any

from oodlo.data.images import Dataset
from oodlo.data.input_size import TILING, PatchBudget
from oodlo.errors import OodloError
from oodlo.networks.architecture import Pretraining
from oodlo.runner.config.settings import Settings
from oodlo.system.components import Component

_LARGEST_SIDE = 4096
_MOST_TILES = 1024
_CONVOLUTIONAL_PATCH = 16  # What counts as a patch in a network that has none, or only tiny ones.
# Keys of a backbone's YAML file that are not its class's.
_OURS: tuple[str, ...] = ("weights", "size", "small_size", "large_size", "patches", "tiles", "crop_fraction", "squash")
_OURS += ("prompt", "class_names", "negatives")


def class_options(model: Component) -> dict[str, Any]:
    return {name: value for name, value in model.options.items() if name not in _OURS}


def resolve_model_spec(
    settings: Settings, pretraining: Pretraining, dataset: Dataset, say: Callable[[str], None] = lambda _: None
) -> Component:
    """The model with all that it takes to build it, and no word of where its weights came from."""
    model = settings.model
    size = network_size(settings, _default_size(model, pretraining, dataset))
    size = _in_whole_patches(size, settings, pretraining, say)
    shape: dict[str, Any] = {"size": list(size), "interpolation": pretraining.inputs.interpolation}
    budget = pretraining.inputs.budget
    tiling = budget and budget.tiling(*size)
    if tiling and tiling.count > 1:
        shape |= {"size": list(tiling.tile), TILING: tiling.plain()}
    return Component(name=model.name, _target_=model.target, **class_options(model) | shape | pretraining.options)


def network_size(settings: Settings, default: tuple[int, ...]) -> tuple[int, ...]:
    return sides_of(settings.model.options.get("size") or settings.data.options.get("image_size")) or default


def sides_of(size: Any) -> tuple[int, ...]:
    if not size:
        return ()
    sides = tuple(size) if isinstance(size, list | tuple) else (size, size)
    if len(sides) != 2 or not all(type(side) is int and 0 < side <= _LARGEST_SIDE for side in sides):
        raise OodloError(f"model.size must be a side or [height,width], from 1 to {_LARGEST_SIDE}, not {size}.")
    return sides


def patch_budget(settings: Settings, pretraining: Pretraining) -> PatchBudget | None:
    """From `model.patches` and `model.tiles`. With the second alone, a tile is about as large as the weights expect."""
    options = settings.model.options
    patches = options.get("patches")
    tiles = options.get("tiles")
    if patches is None and tiles is None:
        return None
    if settings.checkpoint.path:
        raise OodloError("A checkpoint must see images as in its training. Leave out model.patches and model.tiles.")
    if not (patches is None or (type(patches) is int and 4 <= patches <= 1 << 14)):
        raise OodloError(f"model.patches must be a whole number from 4 to {1 << 14}, such as 1024, not {patches}.")
    if not (tiles is None or (type(tiles) is int and 1 <= tiles <= _MOST_TILES)):
        raise OodloError(
            f"model.tiles is the most tiles to cut an image into, from 1 to {_MOST_TILES}. "
            f"Give a number such as 4 or 16, not {tiles}."
        )
    side = _patch_side(pretraining)
    if side < _CONVOLUTIONAL_PATCH / 2:
        side = _CONVOLUTIONAL_PATCH
    own = prod(ceil(each / side) for each in pretraining.inputs.size)
    return PatchBudget(patches=patches or own, tiles=tiles or 1, side=side, sets_size=not options.get("size"))


def _default_size(model: Component, pretraining: Pretraining, dataset: Dataset) -> tuple[int, ...]:
    inputs = pretraining.inputs
    height, width, _ = dataset.train.shape
    if inputs.budget:  # Images that were read from files have that size already.
        return (height, width) if dataset.preparation else inputs.budget.size_for(height, width)
    small = () if pretraining.fixed_size else sides_of(model.options.get("small_size"))
    return min(small, inputs.size) if small and max(height, width) <= min(small) else inputs.size


def _in_whole_patches(
    size: tuple[int, ...], settings: Settings, pretraining: Pretraining, say: Callable[[str], None]
) -> tuple[int, ...]:
    patch = _patch_side(pretraining)
    whole = tuple(patch * ceil(side / patch) for side in size)
    if whole == size or settings.checkpoint.path:  # A checkpoint is to see what it saw in training.
        return size
    fault = f"The size {size[0]}×{size[1]} is no multiple of the backbone's patch size, {patch}"
    if "partial_patches" in settings.quirks:
        say(f"Warning: {fault}, so the right and bottom edges are lost. Train a new ensemble to keep them.")
        return size
    say(f"{fault}. The network gets {whole[0]}×{whole[1]}, so that no edge is lost.")
    return whole


def _patch_side(pretraining: Pretraining) -> int:
    """From transformers' config, or from timm's name."""
    if "config" in pretraining.options:
        side = pretraining.options["config"].get("patch_size")
        return side if isinstance(side, int) else 1
    named = re.search(r"_patch(\d+)", pretraining.name)
    return int(named[1]) if named else 1
