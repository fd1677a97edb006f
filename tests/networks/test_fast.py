"""The network of preset=fast, against airbench's formulas."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from support import untrained

from oodlo.errors import OodloError
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import PENULTIMATE
from oodlo.method.perturbation import CLEAN
from oodlo.networks import FastCNN
from oodlo.networks.fast import Whitening, patch_moments
from oodlo.system.compute import Compute

NARROW = {"_target_": "oodlo.networks.FastCNN", "width": [4, 6, 8]}


@pytest.mark.parametrize("channels", [1, 3])
def test_whitened_patches_are_uncorrelated_and_of_unit_variance(channels):
    torch.manual_seed(0)
    images = F.avg_pool2d(4 * torch.randn(40, channels, 12, 9), 3, stride=1)  # Neighbours are correlated.
    layer = Whitening(channels)
    layer.fit(patch_moments(images))
    positive, negative = layer(images).movedim(1, -1).flatten(0, 2).double().numpy().T.reshape(2, 4 * channels, -1)
    np.testing.assert_allclose(positive @ positive.T / positive.shape[1], np.eye(4 * channels), atol=0.005)
    np.testing.assert_allclose(negative, -positive, atol=1e-6)


def test_blank_images_give_finite_filters():
    layer = Whitening(3)
    layer.fit(patch_moments(torch.ones(2, 3, 4, 4)))
    assert layer.weight.abs().max() <= 0.0005**-0.5


@given(st.integers(1, 4), st.integers(2, 40), st.integers(2, 40))
def test_any_channel_count_and_size_trains_all_but_the_whitening(channels, height, width):
    network = FastCNN(channels, 5, [3, 40, 2])
    logits = network(torch.rand(3, channels, height, width))
    logits.square().sum().backward()
    assert logits.shape == (3, 5)
    for weights in network.parameters():
        assert weights.grad is None if weights is network.whitening.weight else weights.grad.isfinite().all()


def test_it_has_airbenchs_size():
    whitening = 24 * 12
    convolutions = 9 * (24 * 64 + 64 * 64 + 64 * 256 + 3 * 256 * 256)
    biases = 2 * (64 + 256 + 256)
    assert sum(each.numel() for each in FastCNN(3, 10).parameters()) == whitening + convolutions + biases + 2560


def test_the_logits_are_the_final_layer_of_the_features_also_after_folding():
    torch.manual_seed(0)
    member = untrained(NARROW, [(0, 1, 2)])
    images = torch.rand(5, 3, 16, 16)
    with torch.no_grad():
        for weights in member.parameters():
            weights.add_(torch.randn_like(weights) / 20)
        member.train()(images)
        expected = member.eval()(images)
    found = FeatureExtractor(member, Compute(torch.device("cpu"), "32-true")).read(images, [PENULTIMATE])
    torch.testing.assert_close(found[CLEAN][0], expected, atol=1e-5, rtol=1e-4)
    torch.testing.assert_close(member.final_layers()[0](found[PENULTIMATE][0]), expected, atol=1e-5, rtol=1e-4)


def test_logits_keep_float32_under_autocast():
    with torch.autocast("cpu", torch.bfloat16):
        logits = FastCNN(3, 4, [4, 4, 4])(torch.rand(4, 3, 8, 8))
    assert not torch.equal(logits, logits.bfloat16().float())


@pytest.mark.parametrize("width", [32, [32, 128], [32, 0, 8], [1.5, 2, 2], "abc", None])
def test_a_bad_width_is_refused(width):
    with pytest.raises(OodloError, match=r"such as \[32,128,128\]"):
        FastCNN(3, 4, width)


def test_an_image_of_one_row_is_refused():
    with pytest.raises(OodloError, match="at least 2×2"):
        FastCNN(3, 4, [2, 2, 2])(torch.rand(2, 3, 1, 9))
