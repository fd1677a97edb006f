"""Say what was read, and what was not."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from math import ceil
from pathlib import Path

import numpy as np

from oodlo.data.files.pixels import is_image_name, visible_box
from oodlo.data.files.sources import Layout
from oodlo.data.files.survey import usual_size
from oodlo.data.files.walk import visible_names
from oodlo.data.images import Dataset, Preparation
from oodlo.data.input_size import Inputs
from oodlo.errors import some_of

_MOST_CLASSES = 120
_MOST_IN_A_FOLDER = 5
_RARE = 10
_NOTABLE = 1.5  # A factor of scale or of proportions.


def summary(
    path: Path | str, layout: Layout, dataset: Dataset, origins: Mapping[str, str], sizes: Iterable[str]
) -> str:
    preparation = dataset.prepared_as
    counts = np.bincount(dataset.train.targets)
    own = 0 if dataset.validation_rows is None else len(dataset.validation_rows)
    classes = [f"{name} {count}" for name, count in zip(dataset.classes, counts, strict=True)]
    tested = len(dataset.test) if dataset.has_test else 0
    size = "×".join(map(str, preparation.shape))
    counted = "1 class" if len(classes) == 1 else f"{len(classes)} classes"
    lines = [
        f"Read {path} as {layout.kind}.",
        f"{counted}, {len(dataset.train) - own} training and {tested} test images of {size}.",
        f"Classes: {', '.join(classes[:_MOST_CLASSES])}{', ...' if classes[_MOST_CLASSES:] else ''}",
        *(f"{role.capitalize()}: {origin}" for role, origin in origins.items()),
    ]
    if dataset.ood:
        lines.append(f"OOD sets: {', '.join(f'{name} {len(images)}' for name, images in dataset.ood.items())}")
    groups = None if dataset.scenes is None else len(np.unique(dataset.scenes))
    if groups and groups < len(dataset.train):
        lines.append(f"Found {groups} groups of near-duplicates and related photos. Each stays within one split.")
    few = min(_RARE, np.median(counts) / 3)
    if rare := [name for name, count in zip(dataset.classes, counts, strict=True) if count < few]:
        lines.append(f"Rare classes, whose images will often be rejected: {some_of(rare)}")
    lines += sizes
    if preparation.levels:
        lines.append("Images of more than 8 bits: {:g} is black and {:g} is white.".format(*preparation.levels))
    if preparation.fourth_band:
        use = "a fourth channel" if preparation.shape.channels == 4 else "left out, as the network takes no fourth"
        lines.append(f"The images' fourth band is not transparency. It is {use}.")
    unused = _passed_over(layout) if layout.folder else []
    if unused:
        lines.append(f"Passed over: {', '.join(unused)}")
    return "\n  ".join(lines)


def size_lines(records: np.ndarray, preparation: Preparation, inputs: Inputs | None) -> Iterator[str]:
    """How the training images are scaled. `inputs` are the backbone's, if that has set the size."""
    width, height = usual_size(records)
    shape = preparation.shape
    left, top, right, bottom = visible_box((width, height), preparation)
    shrinking = max((right - left) / shape.width, (bottom - top) / shape.height)
    budget = inputs and inputs.budget
    if not budget:
        if shrinking >= 2:
            yield (
                f"Images of {width}×{height} are shrunk {shrinking:.2g} times, and details of a few pixels are "
                f"lost. To keep more, raise {'model.size' if inputs else 'data.image_size'}."
            )
        return
    patches = ceil(shape.height / budget.side) * ceil(shape.width / budget.side)
    tiles = budget.tiling(shape.height, shape.width).count
    yield (
        f"Images of {width}×{height} are {_scaling(shrinking)} to {shape.width}×{shape.height}. "
        f"The backbone sees {patches:,} patches of {budget.side} pixels{f', in {tiles} tiles' if tiles > 1 else ''}."
    )
    if shrinking >= _NOTABLE and budget.sets_size:
        most = budget.tiles_for_full_size(height, width)
        yield f"For finer detail, raise model.tiles. At {most}, they keep about their full size."
    distortions = np.abs(np.log(records["width"] / records["height"] * height / width))
    if count := np.sum(distortions > np.log(_NOTABLE)):
        yield f"{count} of the {len(records)} images have other proportions, and are brought to these."


def _passed_over(layout: Layout) -> list[str]:
    """The topmost files and folders that hold nothing that was used. Hidden files and system clutter are not named."""
    assert layout.folder
    used = set()
    for source in layout.splits.values():
        used |= {source.title, *source.files} if source.array else {source.title, *source.paths}
        used = used.union(*(source.masks or {}).values())
    holders = {
        str(above) for folder in set(map(os.path.dirname, used)) for above in (Path(folder), *Path(folder).parents)
    }

    def unused(folder: str) -> Iterator[str]:
        files = []
        for name in visible_names(Path(folder)):
            path = os.path.join(folder, name)  # noqa: PTH118
            if path in holders:
                yield from unused(path)
            elif path not in used and os.path.isdir(path):  # noqa: PTH112
                yield f"{path}/"
            elif path not in used:
                files.append(name)
        yield from (f"{folder}/{name}" for name in files[:_MOST_IN_A_FOLDER])
        for is_image, count in Counter(map(is_image_name, files[_MOST_IN_A_FOLDER:])).items():
            yield f"{count} more {'images' if is_image else 'files'} in {folder}/"

    return [each.replace(f"{layout.folder}/", "") or "." for each in unused(str(layout.folder))]


def _scaling(shrinking: float) -> str:
    factor = max(shrinking, 1 / shrinking)
    if round(factor, 1) == 1:
        return "brought"
    return f"{'shrunk' if shrinking > 1 else 'enlarged'} {factor:.2g} times,"
