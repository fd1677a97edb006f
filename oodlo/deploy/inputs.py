"""Whatever a caller passes to `predict`, as a stream of images of one shape."""

import os
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from oodlo.data.files.arrays import Archive, ImageArray
from oodlo.data.files.decoding import Decoded, decode_stream
from oodlo.data.files.lists import read_list
from oodlo.data.files.pictures import READ_ERRORS, kept_share, large_pictures, prepared
from oodlo.data.files.sources import FILE_SUFFIXES
from oodlo.data.files.tables import TABLE_SUFFIXES, read_table
from oodlo.data.files.walk import find_pictures
from oodlo.data.images import Preparation
from oodlo.data.mapped import reshape_array
from oodlo.errors import OodloError


def image_stream(images: Any, preparation: Preparation, list_root: Path | None, array_layout: str) -> Iterator[Decoded]:
    """An image that has no file is named by its position."""
    if isinstance(images, str | os.PathLike | Image.Image):
        images = [images]
    elif isinstance(images, np.ndarray | torch.Tensor) and not _holds_paths(images):
        _check_batch(images, preparation)
    elif not isinstance(images, Iterable):
        raise OodloError(f"predict takes paths, PIL images or uint8 (N, H, W, C) arrays, not {type(images).__name__}.")
    for is_picture_path, items in groupby(enumerate(images), lambda item: _is_picture_path(item[1])):
        if is_picture_path:
            yield from decode_stream((os.fspath(path) for _, path in items), preparation)
            continue
        for position, item in items:
            if isinstance(item, str | os.PathLike):
                yield from _collection(Path(item), preparation, list_root, array_layout)
            else:
                yield _in_memory(item, str(position), preparation)


def _holds_paths(images: np.ndarray | torch.Tensor) -> bool:
    return isinstance(images, np.ndarray) and images.dtype.kind in "OU"


def _check_batch(images: np.ndarray | torch.Tensor, preparation: Preparation) -> None:
    colours = (1, 3, 4, preparation.shape.channels)
    # (H, W, 3) is one RGB image far more often than H grey images three pixels wide.
    fits = images.shape[-1] in colours if images.ndim == 4 else images.ndim == 3 and images.shape[-1] not in colours
    if not fits:
        raise OodloError(
            f"predict takes an array as (N, H, W, C), not {tuple(images.shape)}. "
            "Move the channels last, and put a single image in a list."
        )


def _is_picture_path(item: object) -> bool:
    if not isinstance(item, str | os.PathLike):
        return False
    return not (os.fspath(item).lower().endswith(FILE_SUFFIXES) or os.path.isdir(item))  # noqa: PTH112


def _collection(path: Path, preparation: Preparation, list_root: Path | None, array_layout: str) -> Iterator[Decoded]:
    if path.is_dir():
        yield from decode_stream(find_pictures(path), preparation)
    elif path.suffix.lower() in TABLE_SUFFIXES:
        yield from decode_stream(read_table(path, [list_root or path.parent]).paths, preparation)
    elif path.suffix.lower() == ".npz":
        archive = Archive(path)
        if not (names := archive.find()):
            raise OodloError(f"{path} holds {', '.join(archive.names)}. Name the array to predict on 'images'.")
        array = ImageArray(archive, names[0], array_layout)
        chunks, kept = array.chunks(), kept_share(array.shape[1::-1], preparation)
        images = (image for chunk in chunks for image in reshape_array(chunk, preparation))
        yield from (Decoded(f"{path}[{row}]", image, kept=kept) for row, image in enumerate(images))
    else:
        yield from decode_stream(read_list(path, list_root)[0], preparation)


def _in_memory(image: Any, name: str, preparation: Preparation) -> Decoded:
    if isinstance(image, Image.Image):
        name = str(getattr(image, "filename", "") or name)
        try:
            with large_pictures():
                pixels, kept = prepared(image, preparation)
                return Decoded(name, pixels, kept=kept)
        except READ_ERRORS as error:
            return Decoded(name, fault=str(error))
    pixels = np.asarray(image.detach().cpu() if isinstance(image, torch.Tensor) else image)
    if pixels.dtype != np.uint8 or pixels.ndim not in (2, 3):
        raise OodloError(
            f"Image {name} is {pixels.dtype} {pixels.shape}, and predict takes uint8 (H, W, C). "
            "Convert floats in [0, 1] with (255 * images).round().astype('uint8')."
        )
    # A copy, because a generator may hand out one buffer again and again.
    return Decoded(
        name,
        reshape_array(np.atleast_3d(pixels)[None], preparation)[0].copy(),
        kept=kept_share(pixels.shape[1::-1], preparation),
    )
