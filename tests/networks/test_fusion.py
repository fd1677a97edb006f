import copy

import pytest
import torch
from torch import nn

from oodlo.networks import Timm, Torchvision
from oodlo.networks.backbone import Body
from oodlo.networks.fusion import FusedConv, fuse_bodies


def fused(body, dtype=torch.float32):
    for norm in (each for each in body.modules() if isinstance(each, nn.BatchNorm2d)):
        for values in (norm.running_mean, norm.bias.data):
            values.uniform_(-0.1, 0.1)
        norm.running_var.uniform_(0.5, 1.5)
    twin = copy.deepcopy(body.eval().requires_grad_(False))
    fuse_bodies(twin, dtype)
    return twin, sum(isinstance(each, FusedConv) for each in twin.modules())


@pytest.mark.parametrize(
    ("kind", "name"), [(Timm, "tf_efficientnet_lite0"), (Timm, "test_efficientnet"), (Torchvision, "resnet18")]
)
def test_features_and_gradients_stay_as_they_were(kind, name):
    torch.manual_seed(0)
    body = kind(3, 2, name, (33, 48), "bicubic").body
    twin, count = fused(body)
    assert count > 5
    images = torch.rand(3, 3, 33, 48)
    torch.testing.assert_close(twin(images), body(images), atol=1e-4, rtol=1e-3)
    images.requires_grad_()
    ours, theirs = (torch.autograd.grad(each(images).sum(), images)[0] for each in (twin, body))
    assert (ours - theirs).norm() < 0.1 * theirs.norm()  # Rounding moves a few activations across their kink.


def test_a_network_that_also_uses_what_comes_before_its_norm_is_left_alone():
    class Branching(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv, self.norm = nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4)

        def forward(self, images):
            maps = self.conv(images)
            return self.norm(maps) - maps

    assert fused(Body(nn.Sequential(Branching()), (8, 8), "bilinear"))[1] == 0
