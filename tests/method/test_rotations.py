import numpy as np
import pytest
import torch
import torch.nn.functional as F

from oodlo.networks.rotations import class_and_rotation_logits, rotated


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_the_views_are_numpys_quarter_turns(layout):
    images = torch.rand(2, 3, 5, 5).contiguous(memory_format=layout)
    for turn, view in enumerate(rotated(images)):
        np.testing.assert_array_equal(view, np.rot90(images.numpy(), turn, axes=(2, 3)))
        assert view.is_contiguous(memory_format=layout)


@pytest.mark.parametrize("seed", range(5))
def test_class_and_turn_add_up_to_the_cross_entropy_over_all_pairs(seed):
    torch.manual_seed(seed)
    count, classes = 7, seed + 1
    logits, labels, truth = 3 * torch.randn(count, 4, 4 * classes), torch.randint(classes, (count,)), torch.arange(4)
    of_classes, of_turns = class_and_rotation_logits(logits, "classes")
    parts = F.cross_entropy(of_classes.flatten(0, 1), labels.repeat_interleave(4))
    parts += F.cross_entropy(of_turns.flatten(0, 1), truth.repeat(count))
    torch.testing.assert_close(
        parts, F.cross_entropy(logits.flatten(0, 1), (classes * truth + labels[:, None]).flatten())
    )
