"""A rewritten network equals the original: for several GPUs and back, after fusing, and in ONNX."""

import numpy as np
import onnxruntime
import pytest
import torch
from support import NARROW, settings_for, untrained
from torch import nn

from oodlo.data.augmentation import to_float
from oodlo.deploy.onnx_file import _Logits, exported
from oodlo.features.extractor import FeatureExtractor
from oodlo.method.perturbation import CLEAN
from oodlo.networks.classifier import Member
from oodlo.system.compute import Compute
from oodlo.training.sync_batchnorm import CheckedSyncBatchNorm

CPU = Compute(torch.device("cpu"), "32-true")
QUICK = ["small", "timm:test_efficientnet", "timm:test_resnet"]
FAMILIES = {
    "timm": "mobilenetv3_small_050 regnety_002 densenet121 test_convnext test_vit test_byobnet swin_s3_tiny_224",
    "torchvision": "resnet18 mobilenet_v3_small regnet_y_400mf convnext_tiny shufflenet_v2_x0_5 vit_b_32",
}
OTHERS = [*list(NARROW)[1:], *(f"{library}:{name}" for library, names in FAMILIES.items() for name in names.split())]
EVERY = [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
IN_ONNX = [each for each in [*QUICK[1:], *OTHERS[3:]] if each != "timm:densenet121"]


def member_and_images(name):
    """The images are larger than the network's input, so that they are shrunk. Its statistics have been in use."""
    torch.manual_seed(0)
    library, _, architecture = name.partition(":")
    model = {"_target_": f"oodlo.networks.{library.capitalize()}", "architecture": architecture}
    model |= {"size": [32, 32], "interpolation": "bicubic"}
    member = untrained(
        model if architecture else settings_for(f"model={name}", *NARROW[name]).model, [range(5)], (40, 40, 3)
    )
    pixels = torch.randint(256, (4, 40, 40, 3), dtype=torch.uint8) // torch.tensor(
        [1, 2, 3, 4], dtype=torch.uint8
    ).view(-1, 1, 1, 1)
    norms = [layer for layer in member.modules() if isinstance(layer, nn.BatchNorm2d)]
    for layer in norms:
        layer.momentum = 1.0
        nn.init.uniform_(layer.weight, 0.5, 1)
        nn.init.uniform_(layer.bias, -0.3, 0.3)
    if norms:
        member.requires_grad_(False).train()(to_float(torch.cat([pixels.roll(at, 1) for at in range(6)])))
    return member.requires_grad_(False).eval(), pixels


def assert_same(found, expected):
    assert expected.std(dim=0).mean() > 1e-4
    torch.testing.assert_close(found, expected, atol=float(expected.std(dim=0).mean()) / 100, rtol=1e-4)


@pytest.mark.parametrize("name", EVERY)
def test_synchronised_and_fused_networks_give_the_same_outputs(name, caplog):
    member, pixels = member_and_images(name)
    images, layers = to_float(pixels), list(member.modules())
    expected = member(images)
    before = FeatureExtractor(member, CPU, portable=True).read(images, ["features"])
    sync = CheckedSyncBatchNorm(member, images)
    sync.apply(member)
    assert not caplog.text
    assert not any(isinstance(layer, nn.BatchNorm2d) for layer in member.modules())
    assert_same(member(images), expected)
    assert len(FeatureExtractor(member, CPU).read(images, ["features"])["features"]) == len(before["features"])
    sync.revert(member)
    assert list(member.modules()) == layers
    after = FeatureExtractor(member, CPU).read(images, ["features"])
    assert_same(after[CLEAN][0], expected)
    torch.testing.assert_close(after["features"], before["features"], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", IN_ONNX)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_onnx_gives_the_same_outputs(name):
    member, pixels = member_and_images(name)
    model = exported(_Logits(FeatureExtractor(member, CPU, portable=True)), pixels.numpy(), ["logits"])
    (found,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"images": pixels.numpy()})
    assert_same(torch.from_numpy(found), member(to_float(pixels)))


def test_what_is_learnt_on_several_gpus_comes_back():
    member, pixels = member_and_images("timm:test_efficientnet")
    sync = CheckedSyncBatchNorm(member, to_float(pixels))
    sync.apply(member).double()  # Moving a network replaces its buffers.
    for layer in member.modules():
        if isinstance(layer, nn.SyncBatchNorm):
            layer.running_mean += 0.1
    expected = {name: value.clone() for name, value in member.state_dict().items()}
    torch.testing.assert_close(dict(sync.revert(member).state_dict()), expected)


@pytest.mark.parametrize("patched", [False, True])
def test_a_layer_that_does_more_than_normalise_is_left_alone(patched, caplog):
    class Doubling(nn.BatchNorm2d):
        def forward(self, maps):
            return 2 * super().forward(maps)

    layer = nn.BatchNorm2d(3) if patched else Doubling(3)
    if patched:
        layer.forward = lambda maps: 2 * nn.BatchNorm2d.forward(layer, maps)
    member, images = Member(nn.Sequential(layer, nn.Flatten()), range(12), [0], [1]).eval(), torch.rand(2, 3, 2, 2)
    expected = member(images)
    CheckedSyncBatchNorm(member, images).apply(member)
    np.testing.assert_array_equal(member(images).detach(), expected.detach())
    assert "cannot be synchronised" in caplog.text
