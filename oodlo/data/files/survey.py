"""A first look at every image, and from that the choice of how they become pixels."""

import json
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from oodlo.data.files.decoding import in_parallel
from oodlo.data.files.near_duplicates import PALETTE_SIZE, PATTERN_SIZE, THUMBNAIL_SIDE, signatures
from oodlo.data.files.pixels import READ_ERRORS, ImageStats, read_stats, reason_of
from oodlo.data.files.sources import Faults, Source
from oodlo.data.images import Preparation, Shape
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError
from oodlo.system.cache import Arrays, Chunks, cache_entry
from oodlo.system.interruption import raise_if_interrupted
from oodlo.system.progress import progress

# One record for each image. `low` and `high` are NaN for one of 8 bits, and
# `partial_alpha_share` for one with no fourth band.
RECORD = np.dtype(
    [
        ("digest", "S16"),
        ("height", "i4"),
        ("width", "i4"),
        ("low", "f8"),
        ("high", "f8"),
        ("partial_alpha_share", "f4"),
        ("pattern", "u1", PATTERN_SIZE),
        ("palette", "u1", PALETTE_SIZE),
    ]
)

_LARGEST_DEFAULT_SIDE = 64
_LARGEST_SIDE = 4096
_LEAST_KEPT = 0.5


def survey(source: Source, cache: Path) -> tuple[np.ndarray, Faults]:
    """A `RECORD` for each image that can be read, and what is wrong with each of the others."""

    def make() -> Chunks:
        faults: Faults = []
        remaining = _stats(source, faults)
        yield "records", np.empty(0, RECORD)
        with progress(f"Looking at {source.title}", len(source)) as bar:
            while chunk := list(islice(remaining, 256)):
                raise_if_interrupted()
                yield "records", _records(chunk)
                bar.update(len(chunk))
        yield "faults", np.array(json.dumps(faults))

    def still_fail(stored: Arrays) -> bool:
        """A failure may have been a passing one, of the network or of memory."""
        return all(isinstance(_of_file(path), str) for path, _ in json.loads(stored["faults"].item()))

    stored = cache_entry(cache, "image_stats", source.cache_key()).get(make, source.files, still_fail)
    return stored["records"], [(name, fault) for name, fault in json.loads(stored["faults"].item())]


def _stats(source: Source, faults: Faults) -> Iterator[ImageStats]:
    if source.array:
        yield from source.array.stats(np.array(source.items))
        return
    for path, stats in zip(source.paths, in_parallel(_of_file, source.paths), strict=True):
        if isinstance(stats, str):
            faults.append((path, stats))
        else:
            yield stats


def _of_file(path: str) -> ImageStats | str:
    try:
        return read_stats(path, THUMBNAIL_SIDE)
    except READ_ERRORS as error:
        return reason_of(error)


def _records(images: Sequence[ImageStats]) -> np.ndarray:
    records = np.zeros(len(images), RECORD)
    for name in ("digest", "height", "width", "low", "high", "partial_alpha_share"):
        records[name] = [getattr(stats, name) for stats in images]
    records["pattern"], records["palette"] = signatures(np.stack([stats.thumbnail for stats in images]))
    return records


def checked_sides(image_size: int | Sequence[int] | None, channels: int | None) -> list[int] | None:
    if channels not in (None, 1, 3):
        raise OodloError(f"data.channels must be 1 for grey or 3 for RGB, not {channels}.")
    sides: list[Any] = list(image_size) if isinstance(image_size, list | tuple) else [image_size] * 2
    if image_size is not None and (
        len(sides) != 2 or not all(type(side) is int and 1 <= side <= _LARGEST_SIDE for side in sides)
    ):
        raise OodloError(f"data.image_size must be a side or [height,width], from 1 to {_LARGEST_SIDE}, not {sides}.")
    return None if image_size is None else sides


def choose_preparation(
    records: np.ndarray, array: Shape | None, sides: Sequence[int] | None, channels: int | None, root: DataRoot
) -> Preparation:
    """`array` is the shape of training images that come as an array."""
    inputs = root.inputs
    squash = bool(inputs and inputs.squash)
    exact = bool(inputs and inputs.exact)
    kept_sides = (np.maximum if squash else np.minimum)(records["height"], records["width"])
    usual = int(np.quantile(kept_sides, 0.5, method="lower"))
    if sides is None and inputs and inputs.budget and inputs.budget.sets_size:
        sides = inputs.budget.size_for(*usual_size(records)[::-1])
    # Images that are too small for a backbone stay as they are, and it scales them up.
    as_backbone = inputs if inputs and (sides or exact or usual >= min(inputs.size)) else None
    if sides is None and as_backbone:
        sides = as_backbone.size
    elif sides is None:
        side = usual if inputs else min(usual, _LARGEST_DEFAULT_SIDE)
        sides = array[:2] if array else _usual_sides(records, side)
    has_band = bool(np.mean(records["partial_alpha_share"] > 0.5) > 0.5)
    image_channels = 4 if has_band and not inputs else 3
    usual_channels = array.channels if array else image_channels
    return Preparation(
        Shape(sides[0], sides[1], channels or usual_channels),
        as_backbone.interpolation if as_backbone else "bilinear",
        as_backbone.crop_fraction if as_backbone else 1.0,
        0.0 if exact else _LEAST_KEPT,
        _levels(records[~np.isnan(records["low"])]),
        has_band,
        as_openood=exact,
        squash=squash,
        to_srgb=not (exact or "raw_colours" in root.quirks),  # The libraries' own processors ignore profiles.
    )


def usual_size(records: np.ndarray) -> tuple[int, int]:
    """The width and height of an image of the median area and the median proportions."""
    area = np.median(records["width"].astype(float) * records["height"])
    aspect = np.exp(np.median(np.log(records["width"] / records["height"])))
    return max(1, round((area * aspect) ** 0.5)), max(1, round((area / aspect) ** 0.5))


def _usual_sides(records: np.ndarray, side: int) -> tuple[int, int]:
    """A square, unless that would cut most of the usual image away."""
    aspect = float(np.median(records["width"] / records["height"]))
    if min(aspect, 1 / aspect) >= _LEAST_KEPT:
        return side, side
    height = min(side if aspect > 1 else side / aspect, 2 * _LARGEST_DEFAULT_SIDE / aspect**0.5)
    return max(1, round(height)), max(1, round(height * aspect))


def _levels(deep: np.ndarray) -> tuple[float, float] | None:
    """One scale for all deep images, with some room for new ones that are brighter or darker."""
    if not len(deep):
        return None
    low = deep["low"].min()
    high = deep["high"].max()
    for white in (1, 255, 1023, 4095, 65535):  # Images that use their range keep its ends.
        if low >= 0 and high <= white and high - low > 0.8 * white:
            return 0.0, float(white)
    room = (high - low) / 20
    return float(low - room if low < 0 else max(low - room, 0)), float(high + room)
