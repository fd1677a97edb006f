"""Images as torch's users hold them: in a Dataset or a DataLoader, with or without labels, and often as floats."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset

from oodlo.data.files.decoding import Decoded
from oodlo.data.images import Shape
from oodlo.errors import OodloError

_ROUNDING = 1e-3


def is_dataset(images: object) -> bool:
    return isinstance(images, Dataset | DataLoader)


def items_in(dataset: Any) -> Iterator[Any]:
    if isinstance(dataset, IterableDataset | DataLoader):
        return iter(dataset)
    return (dataset[row] for row in range(len(dataset)))


def images_in(images: Any) -> Iterator[Any]:
    """One at a time, and without their labels."""
    items = items_in(images) if is_dataset(images) else images
    for item in items:
        image = item[0] if isinstance(item, tuple | list) else item
        yield from image if getattr(image, "ndim", None) == 4 else [image]


def as_bytes(image: Any) -> Any:
    """Floats in [0, 1] as uint8. All else stays as it is."""
    array = image.detach().cpu() if isinstance(image, torch.Tensor) else image
    if isinstance(array, torch.Tensor):
        array = (array.float() if array.is_floating_point() else array).numpy()
    if not (isinstance(array, np.ndarray) and array.dtype.kind == "f"):
        return array
    if not (array.min() >= -_ROUNDING and array.max() <= 1 + _ROUNDING):
        raise OodloError(
            f"An image has floats from {array.min():.3g} to {array.max():.3g}, so its range is not known. Give uint8, "
            "or floats in [0, 1] that are not normalised. Only a model of your own, as model=, takes any floats."
        )
    return np.rint(255 * array.clip(0, 1)).astype(np.uint8)


def model_inputs(images: Any, shape: Shape) -> Iterator[Decoded]:
    """For a live model, whose transform oodlo does not know."""
    expected = shape.channels, shape.height, shape.width
    is_array = isinstance(images, np.ndarray | torch.Tensor)
    is_collection = is_dataset(images) or (isinstance(images, Iterable) and not isinstance(images, str | bytes))
    for position, image in enumerate(images_in(images if is_collection and not is_array else [images])):
        tensor = torch.as_tensor(image) if isinstance(image, np.ndarray) and image.dtype.kind == "f" else image
        if not (isinstance(tensor, torch.Tensor) and tensor.is_floating_point() and tensor.shape == expected):
            found = f"{image.dtype} {tuple(image.shape)}" if hasattr(image, "dtype") else f"a {type(image).__name__}"
            raise OodloError(
                f"Image {position} is {found}, and this detector takes what its model does: float tensors of "
                f"{expected}. Apply the transform of the data that it was fitted on."
            )
        if not tensor.isfinite().all():
            raise OodloError(f"Image {position} has values that are NaN or infinite. Correct its transform.")
        yield Decoded(str(position), tensor.detach().cpu().float().permute(1, 2, 0).numpy().copy())
