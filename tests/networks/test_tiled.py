"""Sizes and tiles. A network that sees little around each pixel must give the same with tiles as without."""

from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from oodlo.data.input_size import PatchBudget
from oodlo.networks.backbone import Body
from oodlo.networks.features import Features
from oodlo.networks.tiled import Tiled

SIDES = st.integers(20, 6000)


@pytest.mark.parametrize(
    ("image", "tiles", "size"),
    [
        ((2000, 2000), 1, (448, 448)),
        ((1944, 2592), 1, (378, 504)),
        ((1260, 420), 1, (770, 252)),
        ((200, 200), 1, (294, 294)),
        ((1568, 1568), 16, (1624, 1624)),
        ((256, 4096), 4, (210, 3458)),
    ],
)
def test_hand_worked_sizes(image, tiles, size):
    assert PatchBudget(patches=1024, tiles=tiles, side=14).size_for(*image) == size


@given(SIDES, SIDES, st.integers(1, 20))
def test_the_tiles_keep_to_the_budget_and_overlap_over_the_whole_image(height, width, tiles):
    budget = PatchBudget(patches=1024, tiles=tiles, side=14)
    size = budget.size_for(height, width)
    scale = max(size) / max(height, width)
    assert scale <= 1.5
    assert all(abs(side - scale * own) <= 14 for side, own in zip(size, (height, width), strict=True))
    tiling = budget.tiling(*size)
    assert tiling.count <= tiles
    assert tiling.tile[0] * tiling.tile[1] <= 1024 * 14**2
    for starts, tile, whole in zip((tiling.tops, tiling.lefts), tiling.tile, size, strict=True):
        assert (starts[0], starts[-1] + tile) == (0, whole)
        assert all(0 < after - before <= tile - 4 * 14 for before, after in pairwise(starts))


@given(SIDES, SIDES)
def test_the_tiles_that_are_advised_give_about_the_full_size(height, width):
    tiles = PatchBudget(patches=1024, tiles=1, side=14).tiles_for_full_size(height, width)
    size = PatchBudget(patches=1024, tiles=tiles, side=14).size_for(height, width)
    assert max(size) >= 0.9 * max(height, width)


def test_stitched_patches_have_no_seams():
    torch.manual_seed(0)
    stages = [nn.Sequential(nn.Conv2d(3, 4, 3, 2, 1)), nn.Sequential(nn.Conv2d(4, 4, 3, 2, 1))]
    network = nn.Sequential(*stages, nn.AdaptiveAvgPool2d(1)).requires_grad_(False)
    tiling = PatchBudget(patches=100, tiles=12, side=4).tiling(92, 116)
    assert min(len(tiling.tops), len(tiling.lefts)) > 1
    images = torch.rand(3, 3, 92, 116)
    whole, tiled = Features(True, True), Features(True, True)
    Body(network, tiling.size, "bilinear", stages=stages)(images, whole)
    wrapper = Tiled(Body(network, tiling.tile, "bilinear", stages=stages), tiling)
    wrapper(images, tiled)
    torch.testing.assert_close(tiled.patches, whole.patches)
    torch.testing.assert_close(tiled.stages, whole.stages, atol=0.03, rtol=0)
    assert [each.shape[1:] for each in wrapper.example_features().patches] == [each.shape[1:] for each in whole.patches]
