"""Whatever a caller passes to `predict`, as a stream of images of one shape."""

import io
import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from oodlo.data.files.arrays import Archive
from oodlo.data.files.decoding import Decoded, decode_stream, unreadable_error
from oodlo.data.files.pixels import READ_ERRORS, prepared_from_pillow, read_image, reason_of, visible_share
from oodlo.data.files.sources import FILE_SUFFIXES, Faults, open_source
from oodlo.data.files.walk import find_images
from oodlo.data.images import Preparation
from oodlo.data.in_memory import as_array, as_bytes, as_floats, channels_last, each_item, is_dataset
from oodlo.data.mapped import reshape_array
from oodlo.data.model_inputs import ModelInput, TransformError, as_image
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError

log = logging.getLogger(__name__)


def image_batches(
    images: Any, preparation: Preparation, batch_size: int, root: DataRoot, floats: str | ModelInput | None = None
) -> Iterator[tuple[list[Decoded], Faults]]:
    """Prepared images, each batch with the faults that were passed over on the way.

    `floats` is what a live model takes, or else the manifest's.
    """
    if batch_size < 1:
        raise OodloError(f"batch_size must be 1 or more, not {batch_size}.")
    batch: list[Decoded] = []
    faults: Faults = []
    cut_count = 0
    cut_example = ""
    unconverted = ""
    skip_unreadable = root.skip_unreadable
    stream = (
        _model_inputs(images, floats, root)
        if isinstance(floats, ModelInput)
        else _stream(images, preparation, root, floats)
    )
    for image in stream:
        if image.pixels is None:
            faults.append((image.path, image.fault))
        elif skip_unreadable or not faults:  # After a fault, read on only to name the others.
            if len(batch) == batch_size:
                yield batch, faults
                batch = []
                faults = []
            batch.append(image)
            if image.kept < 0.5:
                cut_count = cut_count + 1
                cut_example = image.path
            if image.has_profile and not preparation.to_srgb:
                unconverted = image.path
    if faults and not (skip_unreadable and batch):
        remedy = "Pass over them with files.skip_unreadable=true, or skip_unreadable=True in Python."
        raise unreadable_error(faults, "None of the images can be read." if skip_unreadable else remedy)
    if not batch:
        where = f"in {images}" if isinstance(images, str | os.PathLike) else "among the input"
        raise OodloError(f"There are no images {where}. Give PNG, JPEG, WebP, BMP or TIFF files.")
    if cut_count:
        log.warning(
            f"The crop to {preparation.shape.height}×{preparation.shape.width} pixels has cut away more than half of "
            f"{cut_count} images, such as {cut_example}. What lies outside their centre was not judged. "
            "Cut them into pieces, or train again."
        )
    if unconverted:
        log.warning(
            f"Some images, such as {unconverted}, have a colour profile other than sRGB, which this detector "
            "ignores, as its training did. Save them in the training images' colour space."
        )
    yield batch, faults


def pixels_of(batch: Sequence[Decoded]) -> np.ndarray:
    return np.stack([image.pixels for image in batch if image.pixels is not None])


def _stream(images: Any, preparation: Preparation, root: DataRoot, floats: str | None) -> Iterator[Decoded]:
    """An image that has no file is named by its position."""
    if isinstance(images, str | os.PathLike | Image.Image) or _is_encoded(images):
        images = [images]
    elif is_dataset(images):
        images = (as_bytes(item.image) for item in each_item(images))
    elif floats and isinstance(images, np.ndarray | torch.Tensor) and not _holds_paths(images):
        images = map(as_bytes, _each_image(images))
    elif isinstance(images, np.ndarray | torch.Tensor) and not _holds_paths(images):
        images = _as_batch(images, preparation)
    elif not isinstance(images, Iterable):
        raise OodloError(f"predict takes paths, PIL images or uint8 (N, H, W, C) arrays, not {type(images).__name__}.")
    for is_image_path, items in groupby(enumerate(images), lambda item: _is_image_path(item[1])):
        if is_image_path:
            yield from decode_stream((os.fspath(path) for _, path in items), preparation)
            continue
        for position, item in items:
            if isinstance(item, str | os.PathLike):
                yield from _collection(Path(item), preparation, root)
            elif _is_encoded(item):
                yield _from_bytes(item, str(position), preparation)
            else:
                yield _in_memory(as_bytes(item) if floats else item, str(position), preparation)


def _model_inputs(images: Any, model_input: ModelInput, root: DataRoot) -> Iterator[Decoded]:
    for name, image in _named_inputs(as_array(images), model_input, root):
        try:
            tensor = as_floats(model_input.of(image))
        except TransformError:
            raise
        except READ_ERRORS as error:
            yield Decoded(name, fault=reason_of(error))
            continue
        if tensor is None or tensor.shape != model_input.shape:
            shown = image if tensor is None else tensor
            given = f"{shown.dtype} {tuple(shown.shape)}" if hasattr(shown, "dtype") else f"a {type(shown).__name__}"
            raise OodloError(
                f"Image {name} is {given}, and this detector takes float tensors of {model_input.shape}. Apply the "
                "transform or the encoder of the data that it was fitted on, or give it as transform=."
            )
        if not tensor.isfinite().all():
            raise OodloError(f"Image {name} has values that are NaN or infinite. Correct its transform.")
        yield Decoded(name, as_image(tensor[None])[0].numpy().copy())


def _named_inputs(images: Any, model_input: ModelInput, root: DataRoot) -> Iterator[tuple[str, Any]]:
    is_one = isinstance(images, str | np.ndarray | torch.Tensor) or _is_encoded(images)
    is_many = is_dataset(images) or _holds_paths(images) or (isinstance(images, Iterable) and not is_one)
    batch_axes = len(model_input.shape) + 1
    if model_input.transform and "uint8" in str(getattr(images, "dtype", "")):
        images = _each_image(images)
    elif not is_many:
        images = [images]
    for position, (image, _) in enumerate(each_item(images, batch_axes)):
        if not isinstance(image, str | os.PathLike):
            yield str(getattr(image, "filename", "") or position), image
        elif Path(image).suffix.lower() == ".npy" and not model_input.transform:
            yield from ((f"{image}[{row}]", each) for row, each in enumerate(Archive(Path(image)).read("images")))
        elif _is_image_path(image) or not model_input.transform:
            yield os.fspath(image), image
        else:
            source = open_source(Path(image), root, labelled=False)
            yield from zip(map(source.name, range(len(source))), source.images(), strict=True)


def _each_image(images: np.ndarray | torch.Tensor) -> Any:
    is_one = images.ndim == 2 or (images.ndim == 3 and {images.shape[0], images.shape[2]} & {1, 3})
    return [images] if is_one else images


def _is_encoded(item: object) -> bool:
    return isinstance(item, bytes | bytearray | memoryview) or (hasattr(item, "read") and not hasattr(item, "getpixel"))


def _from_bytes(item: Any, position: str, preparation: Preparation) -> Decoded:
    """An open file is read from where it stands, and stays open."""
    name = getattr(item, "name", None)
    name = name if isinstance(name, str) else position
    if isinstance(item, io.TextIOBase):
        raise OodloError(f"{name} is open as text. Open it with 'rb'.")
    try:
        result = read_image(io.BytesIO(item.read() if hasattr(item, "read") else item), preparation)
    except READ_ERRORS as error:
        return Decoded(name, fault=reason_of(error))
    return Decoded.of(name, result)


def _holds_paths(images: np.ndarray | torch.Tensor) -> bool:
    return isinstance(images, np.ndarray) and images.dtype.kind in "OU"


def _as_batch(images: np.ndarray | torch.Tensor, preparation: Preparation) -> Any:
    colours = (1, 3, 4, preparation.shape.channels)
    if images.ndim == 4 and images.shape[-1] in colours:
        return images
    # (H, W, 3) is one RGB image far more often than H grey images three pixels wide.
    if images.ndim == 3 and images.shape[-1] not in colours:
        if len(images) not in (3, 4):
            return images
        if preparation.shape.channels == 1:
            message = "%s is read as grey images. If it is one image with its channels first, put it in a list."
            log.warning(message, tuple(images.shape))
            return images
        if len(images) == 3 and isinstance(images, torch.Tensor):  # As torchvision reads an image.
            return [images]
    raise OodloError(
        f"predict takes an array as (N, H, W, C), not {tuple(images.shape)}. "
        "Move the channels last, and put a single image in a list."
    )


def _is_image_path(item: object) -> bool:
    if not isinstance(item, str | os.PathLike):
        return False
    return not (os.fspath(item).lower().endswith(FILE_SUFFIXES) or os.path.isdir(item))  # noqa: PTH112


def _collection(path: Path, preparation: Preparation, root: DataRoot) -> Iterator[Decoded]:
    if path.is_dir():  # It is walked as it is read.
        yield from decode_stream(find_images(path), preparation)
        return
    source = open_source(path, root, labelled=False)
    if source.array and source.array.shape:
        size = source.array.shape[1::-1]
        kept = visible_share(size, preparation)
        images = (image for chunk in source.array.prepared(np.array(source.items), preparation) for image in chunk)
        yield from (Decoded(f"{path}[{row}]", image, kept=kept, size=size) for row, image in enumerate(images))
    else:
        yield from decode_stream(source.paths, preparation)


def _in_memory(image: Any, name: str, preparation: Preparation) -> Decoded:
    if isinstance(image, Image.Image):
        name = str(getattr(image, "filename", "") or name)
        try:
            result = prepared_from_pillow(image, preparation)
            return Decoded.of(name, result)
        except READ_ERRORS as error:
            return Decoded(name, fault=reason_of(error))
    pixels = np.asarray(image.detach().cpu() if isinstance(image, torch.Tensor) else image)
    if pixels.dtype != np.uint8 or pixels.ndim not in (2, 3):
        raise OodloError(
            f"Image {name} is {pixels.dtype} {pixels.shape}, and predict takes uint8 (H, W, C). "
            "Convert floats in [0, 1] with (255 * images).round().astype('uint8')."
        )
    pixels = channels_last(pixels, preparation.shape.channels)
    # A copy, because a generator may hand out one buffer again and again.
    return Decoded(
        name,
        reshape_array(pixels[None], preparation)[0].copy(),
        kept=visible_share(pixels.shape[1::-1], preparation),
        size=pixels.shape[1::-1],
    )
