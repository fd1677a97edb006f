"""What a backbone expects of an image: its size, its normalisation, and the tiles that it is cut into."""

from math import ceil, sqrt
from typing import Literal

import numpy as np
from pydantic import PositiveInt

from oodlo.system.components import Section

TILING = "oodlo_tiling"  # The option of a built backbone that holds its `Tiling`.
MOST_ENLARGING = 1.5
Interpolation = Literal["bilinear", "bicubic", "lanczos", "nearest", "box", "hamming"]


class Tiling(Section):
    """In pixels: the `size` of the whole image and of a `tile`, and where each row and column of tiles begins."""

    size: tuple[int, int]
    tile: tuple[int, int]
    tops: tuple[int, ...]
    lefts: tuple[int, ...]

    @property
    def count(self) -> int:
        return len(self.tops) * len(self.lefts)


class PatchBudget(Section):
    """At most `tiles` passes for an image, each over at most `patches` squares of `side` pixels."""

    patches: PositiveInt
    tiles: PositiveInt
    side: PositiveInt
    sets_size: bool = True  # Or else the user has fixed the size, and the budget only cuts it into tiles.

    def size_for(self, height: int, width: int) -> tuple[int, int]:
        """The largest size in whole patches that fits, in the proportions of such an image."""
        longer = max(height, width)
        affordable = sqrt(self.patches * self.tiles / (height * width))
        most = min(ceil(longer * affordable), int(longer * MOST_ENLARGING / self.side))
        for count in range(most, 0, -1):
            rows, columns = (max(1, round(count * side / longer)) for side in (height, width))
            if self._tile_patches(rows, columns, self._grid(rows, columns)) <= self.patches:
                return rows * self.side, columns * self.side
        return self.side, self.side

    def tiling(self, height: int, width: int) -> Tiling:
        """For an image of whole patches. Every tile begins on a patch's edge."""
        rows = ceil(height / self.side)
        columns = ceil(width / self.side)
        down, across = self._grid(rows, columns)
        return Tiling(
            size=(rows * self.side, columns * self.side),
            tile=(self._tile_side(rows, down) * self.side, self._tile_side(columns, across) * self.side),
            tops=self._starts(rows, down),
            lefts=self._starts(columns, across),
        )

    def tiles_for_full_size(self, height: int, width: int) -> int:
        """About the fewest `tiles` with which such an image is hardly shrunk."""
        rows, columns = (ceil(0.95 * side / self.side) for side in (height, width))
        down, across = self.model_copy(update={"tiles": ceil(4 * rows * columns / self.patches)})._grid(rows, columns)
        return down * across

    def _grid(self, rows: int, columns: int) -> tuple[int, int]:
        """The fewest tiles down and across that keep to `patches`, or else those that come nearest."""

        def cost(grid: tuple[int, int]) -> tuple[int, ...]:
            patches = self._tile_patches(rows, columns, grid)
            return max(patches, self.patches), grid[0] * grid[1], patches

        grids = []
        for down in range(1, min(self.tiles, rows) + 1):
            grids += [(down, across) for across in range(1, min(self.tiles // down, columns) + 1)]
        return min(grids, key=cost)

    def _tile_patches(self, rows: int, columns: int, grid: tuple[int, int]) -> int:
        return self._tile_side(rows, grid[0]) * self._tile_side(columns, grid[1])

    def _tile_side(self, patches: int, tiles: int) -> int:
        overlap = ceil(sqrt(self.patches) / 8)
        return min(patches, ceil((patches + (tiles - 1) * overlap) / tiles))

    def _starts(self, patches: int, tiles: int) -> tuple[int, ...]:
        starts = np.linspace(0, patches - self._tile_side(patches, tiles), tiles)
        return tuple(self.side * round(start) for start in starts)


class Inputs(Section):
    """An image is scaled until `size` is the share `crop_fraction` of its shorter side, and cut to its centre.

    With `squash`, each side is scaled so. `mean` and the standard `deviation` are for RGB pixels in [0, 1].
    Unless that must be `exact`, small images and very long ones are kept whole, and large JPEGs take a short cut.
    With a `budget`, a user's images get the size that follows from it, and not `size`.
    """

    size: tuple[int, int]
    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    interpolation: Interpolation
    crop_fraction: float
    squash: bool = False
    exact: bool = False
    budget: PatchBudget | None = None
