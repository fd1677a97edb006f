"""What pretrained weights expect of their input."""

from typing import Literal

from oodlo.config.sections import Section

Interpolation = Literal["bilinear", "bicubic", "lanczos", "nearest", "box", "hamming"]


class Inputs(Section):
    """A picture is scaled until `size` is the share `crop_fraction` of its shorter side, and cut to its centre.

    `mean` and `deviation` are for RGB pixels in [0, 1].
    """

    size: tuple[int, int]
    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    interpolation: Interpolation
    crop_fraction: float
