"""Random changes to a uint8 batch, on whatever device holds it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.errors import OodloError

_GROUPS = 8


@runtime_checkable
class Augmentation(Protocol):
    """The choices are drawn for the global batch, so a resumed run and every device make the same ones."""

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """One row of choices for each image."""

    def apply(self, images: Tensor, choices: Tensor) -> Tensor:
        """uint8 (N, H, W, C) images, changed as their rows say."""


@dataclass(frozen=True)
class CropAndFlip:
    """The paper's: pad with black, crop back to the image's size, and perhaps mirror. A whole batch at once.

    Args:
        crop_padding: pixels of black on each side.
        flip: whether half of the images are mirrored.
    """

    crop_padding: int
    flip: bool

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """The top and left of each image's crop, and 1 if it is mirrored."""
        places = 2 * self.crop_padding + 1
        return random.integers(0, [places, places, 2 if self.flip else 1], size=(count, 3))

    def apply(self, images: Tensor, choices: Tensor) -> Tensor:
        count, height, width, channels = images.shape
        padded = self._padded(images)
        top, left, mirrored = choices.T[:, :, None]
        across = torch.arange(width, device=images.device)
        columns = left + torch.where(mirrored.bool(), across.flip(0), across)
        first_rows = torch.arange(count, device=images.device)[:, None] * padded.shape[1] + top
        rows = (first_rows + torch.arange(height, device=images.device)).flatten()
        strips = padded.reshape(-1, padded.shape[2], channels).index_select(0, rows)
        index = columns[:, None, :, None].expand(count, height, width, channels)
        return strips.view(count, height, -1, channels).gather(2, index)

    def _padded(self, images: Tensor) -> Tensor:
        return F.pad(images, (0, 0, *[self.crop_padding] * 4))


@dataclass(frozen=True)
class ShiftAndFlip(CropAndFlip):
    """airbench's: pad by reflection, and mirror each image every second time, so that a few epochs see both sides."""

    def draw_in_turn(self, random: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        """`visits` goes up by one each time that an image is trained on."""
        choices = self.draw(random, len(visits))
        if self.flip:
            choices[:, 2] = visits % 2
        return choices

    def _padded(self, images: Tensor) -> Tensor:
        for axis in (1, 2):
            side = images.shape[axis]
            period = max(1, 2 * side - 2)
            positions = torch.arange(-self.crop_padding, side + self.crop_padding, device=images.device) % period
            images = images.index_select(axis, torch.minimum(positions, period - positions))
        return images


@dataclass(frozen=True)
class Distortions(CropAndFlip):
    """After the crop and flip, torchvision's RandAugment and then Cutout.

    The images of a batch fall into a few groups, and each group gets its `operations` in one call.

    Args:
        operations: how many of RandAugment's each image gets.
        magnitude: their strength, from 0 to 30.
        cutout: the side of the grey patch, as a share of the image's.
    """

    operations: int = 0
    magnitude: int = 9
    cutout: float = 0.0

    def __post_init__(self) -> None:
        if not (self.operations >= 0 and 0 <= self.magnitude <= 30 and 0 <= self.cutout <= 1):
            raise ValueError("operations must be 0 or more, magnitude from 0 to 30, and cutout from 0 to 1.")

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """The crop's choices, the seed of the image's group, and the patch's centre in thousandths of the sides."""
        seeds = random.choice(random.integers(2**31, size=_GROUPS), size=count)
        return np.column_stack([super().draw(random, count), seeds, random.integers(1000, size=(count, 2))])

    def apply(self, images: Tensor, choices: Tensor) -> Tensor:
        images = super().apply(images, choices[:, :3])
        if self.operations:
            self._distort(images, choices[:, 3].cpu())
        if not self.cutout:
            return images
        rows = self._in_patch(images.shape[1], choices[:, 4])
        columns = self._in_patch(images.shape[2], choices[:, 5])
        return images.masked_fill(rows[:, :, None, None] & columns[:, None, :, None], 128)

    def _in_patch(self, side: int, centres: Tensor) -> Tensor:
        """(N, side): which pixels along one side each image's patch covers."""
        positions = (torch.arange(side, device=centres.device) + 0.5) / side
        return (positions - centres[:, None] / 1000).abs() < self.cutout / 2

    def _distort(self, images: Tensor, seeds: Tensor) -> None:
        from torchvision.transforms import v2

        if images.shape[3] not in (1, 3):
            raise OodloError(f"RandAugment takes grey or RGB images, and these have {images.shape[3]} channels.")
        transform = v2.RandAugment(self.operations, self.magnitude)
        with torch.random.fork_rng(devices=[]):
            for seed in seeds.unique().tolist():
                torch.default_generator.manual_seed(seed)
                rows = (seeds == seed).nonzero().flatten().to(images.device)
                images[rows] = transform(images[rows].permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


@dataclass(frozen=True)
class Warp:
    """A slight affine warp and a change of brightness, for a whole batch at once. No object is cropped away.

    Args:
        flip: whether to mirror half of the images.
        degrees: the largest turn, either way.
        zoom: the largest change of scale.
        shift: the largest shift, as a share of the side.
        brightness: the largest change of brightness.
    """

    flip: bool
    degrees: float = 10.0
    zoom: float = 0.15
    shift: float = 0.06
    brightness: float = 0.3

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """From -1 to 1: the angle, the zoom, the two shifts, the brightness, and the side that the image faces."""
        return random.uniform(-1, 1, size=(count, 6)).astype(np.float32)

    def apply(self, images: Tensor, choices: Tensor) -> Tensor:
        angle, zoom, across, down, light, side = choices.T
        angle = torch.deg2rad(angle * self.degrees)
        zoom = (zoom * self.zoom).exp()
        cos = zoom * angle.cos()
        sin = zoom * angle.sin()
        aspect = images.shape[1] / images.shape[2]
        # The grid runs from -1 to 1 along each side, whatever its length.
        entries = [cos, -sin * aspect, 2 * self.shift * across, sin / aspect, cos, 2 * self.shift * down]
        matrices = torch.stack(entries, dim=1).view(-1, 2, 3)
        if self.flip:
            matrices[:, 0] *= torch.where(side < 0, -1, 1)[:, None]
        pixels = images.permute(0, 3, 1, 2).float()
        grid = F.affine_grid(matrices, list(pixels.shape), align_corners=False)
        warped = F.grid_sample(pixels, grid, padding_mode="reflection", align_corners=False)
        lit = warped * (light * self.brightness).exp()[:, None, None, None]
        return lit.round().clamp(0, 255).to(torch.uint8).permute(0, 2, 3, 1)


@dataclass(frozen=True)
class EachImage:
    """Transforms of one uint8 (C, H, W) image, such as torchvision's. Given a batch, these treat all of it alike."""

    transforms: Sequence[Callable[[Tensor], Tensor]]

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.integers(2**31, size=count)

    def apply(self, images: Tensor, choices: Tensor) -> Tensor:
        changed = torch.empty_like(images)
        with torch.random.fork_rng(devices=[]):
            for source, result, seed in zip(images, changed, choices.tolist(), strict=True):
                torch.default_generator.manual_seed(seed)
                image = source.permute(2, 0, 1)
                for transform in self.transforms:
                    image = transform(image)
                if image.dtype != torch.uint8 or image.shape != result.permute(2, 0, 1).shape:
                    raise OodloError(
                        f"The augmentation turned a uint8 image of {tuple(source.permute(2, 0, 1).shape)} into "
                        f"{image.dtype} {tuple(image.shape)}. Keep both as they are: oodlo normalises by itself."
                    )
                result.copy_(image.permute(1, 2, 0))
        return changed


@dataclass(frozen=True)
class PixMix(CropAndFlip):
    """After the crop and flip, up to `rounds` mixtures with a distorted copy or with a structured image.

    See Hendrycks et al. (2022), https://arxiv.org/abs/2112.05135. It works on the CPU, an image at a time.

    Args:
        path: the images to mix in, such as fractals.
        images: those images, as uint8 (N, H, W, C) and a little larger than the training images.
        rounds: the most mixtures.
        beta: of the distributions of the weights.
        severity: of the distortions, from 0.1 to 10.
    """

    path: str
    images: Any
    rounds: int = 4
    beta: float = 3
    severity: float = 3

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """The crop's choices, and a seed for the rest."""
        return np.column_stack([super().draw(random, count), random.integers(2**31, size=count)])

    def apply(self, images: Tensor, choices: Tensor) -> Tensor:
        if images.shape[3] not in (1, 3):
            raise OodloError(f"PixMix takes grey or RGB images, and these have {images.shape[3]} channels.")
        cropped = super().apply(images, choices[:, :3]).cpu().permute(0, 3, 1, 2)
        mixed = [
            self._mixed(each, np.random.default_rng(seed))
            for each, seed in zip(cropped, choices[:, 3].tolist(), strict=True)
        ]
        return torch.stack(mixed).mul(255).round().byte().permute(0, 2, 3, 1).to(images.device)

    def _mixed(self, image: Tensor, random: np.random.Generator) -> Tensor:
        pixels = np.array(self.images[random.integers(len(self.images), size=1)][0])
        top, left = (
            random.integers(1 + large - side) for large, side in zip(pixels.shape[:2], image.shape[1:], strict=True)
        )
        structure = torch.from_numpy(pixels).permute(2, 0, 1)[
            :, top : top + image.shape[1], left : left + image.shape[2]
        ]
        mixed = (self._distorted(image, random) if random.random() < 0.5 else image) / 255
        for _ in range(random.integers(self.rounds + 1)):
            partner = (self._distorted(image, random) if random.random() < 0.5 else structure) / 255
            if random.random() < 0.5:
                weights = random.beta(self.beta, 1), random.beta(1, self.beta)
            else:
                weights = 1 + random.beta(1, self.beta), -random.beta(1, self.beta)
            mixed = mixture(mixed, partner, *weights, is_additive=random.random() < 0.5)
        return mixed

    def _distorted(self, image: Tensor, random: np.random.Generator) -> Tensor:
        from torchvision.transforms.v2 import InterpolationMode, functional

        level = random.uniform(0.1, self.severity) / 10
        sign = int(random.choice([-1, 1]))
        factor = 0.1 + 1.8 * level
        shear = sign * float(np.degrees(np.arctan(0.3 * level)))
        shift = sign * int(level * image.shape[2] / 3)
        smooth = InterpolationMode.BILINEAR
        move = partial(functional.affine, angle=0, translate=[0, 0], scale=1, shear=[0, 0], interpolation=smooth)
        operations: list[Any] = [
            functional.autocontrast,
            functional.equalize,
            partial(functional.posterize, bits=4 - int(4 * level)),
            partial(move, angle=sign * int(30 * level)),
            partial(functional.solarize, threshold=min(255, 256 - int(256 * level))),
            partial(move, shear=[shear, 0], center=[0, 0]),
            partial(move, shear=[0, shear], center=[0, 0]),
            partial(move, translate=[shift, 0]),
            partial(move, translate=[0, shift]),
            partial(functional.adjust_saturation, saturation_factor=factor),
            partial(functional.adjust_contrast, contrast_factor=factor),
            partial(functional.adjust_brightness, brightness_factor=factor),
            partial(functional.adjust_sharpness, sharpness_factor=factor),
        ]
        return operations[random.integers(len(operations))](image)


def mixture(first: Tensor, second: Tensor, a: float, b: float, is_additive: bool) -> Tensor:
    """PixMix's two rules, for pixels in [0, 1]."""
    if is_additive:
        return ((a * (2 * first - 1) + b * (2 * second - 1) + 1) / 2).clamp(0, 1)
    return ((2 * first) ** a * (2 * second).clamp_min(1e-37) ** b / 2).clamp(0, 1)


def photo(size: Sequence[int], flip: bool, least_area: float = 0.35) -> EachImage:
    """The usual one for fine-tuning: a random part of the image at full size, perhaps mirrored.

    Args:
        size: the height and width of the result.
        flip: whether to mirror half of the images.
        least_area: the smallest part, as a share of the image.
    """
    from torchvision.transforms import v2

    aspect = size[1] / size[0]
    crop = v2.RandomResizedCrop(size, scale=(least_area, 1), ratio=(aspect * 3 / 4, aspect * 4 / 3))
    return EachImage([crop, v2.RandomHorizontalFlip(0.5 if flip else 0)])


def to_float(images: Tensor) -> Tensor:
    """uint8 (N, H, W, C) as float (N, C, H, W) in [0, 1]. In memory it stays channels-last.

    Floats are the inputs of a live model, and keep their values.
    """
    if images.is_floating_point():
        return images.permute(0, 3, 1, 2).contiguous()
    return images.permute(0, 3, 1, 2).float().div_(255)
