import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import untrained
from torch import nn

from oodlo.networks import FastCNN
from oodlo.training.muon import Muon, orthogonalised
from oodlo.training.optimizers import Optimization
from oodlo.training.schedules import linear


def by_svd(matrix):
    """Newton-Schulz steps act on each singular value alone."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    values = values / np.linalg.norm(values)
    for _ in range(3):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    return left * values @ right


@given(st.integers(1, 12), st.integers(1, 12))
def test_orthogonalising_is_a_polynomial_of_the_singular_values(rows, columns):
    matrix = np.random.default_rng(rows).normal(size=(rows, columns))
    np.testing.assert_allclose(orthogonalised(torch.from_numpy(matrix)), by_svd(matrix), atol=1e-4)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("scale", [1, 0.1])
def test_a_convolution_takes_airbenchs_steps_in_proportion_to_its_first_norm(layout, scale):
    random = np.random.default_rng(0)
    expected = random.normal(size=(6, 2, 3, 3))
    expected *= 6**0.5 / np.linalg.norm(expected)
    weights = nn.Parameter(torch.tensor(scale * expected).contiguous(memory_format=layout))
    optimizer = Muon([weights], lr=0.12, momentum=0.6, weight_decay=0.5)
    velocity = 0
    for gradient in random.normal(size=(3, *expected.shape)):
        weights.grad = torch.tensor(gradient).contiguous(memory_format=layout)
        optimizer.step()
        velocity = 0.6 * velocity + gradient
        update = by_svd((gradient + 0.6 * velocity).reshape(6, -1)).reshape(expected.shape)
        expected = expected * 6**0.5 / np.linalg.norm(expected) - 0.12 * update
    np.testing.assert_allclose(weights.detach(), scale * expected, atol=1e-6)


def test_all_else_takes_the_steps_of_torchs_sgd():
    torch.manual_seed(0)
    ours = nn.Linear(3, 2)
    theirs = copy.deepcopy(ours)
    optimizers = {
        ours: Muon(ours.parameters(), lr=0.1, weight_decay=0.01, sgd_factor=2),
        theirs: torch.optim.SGD(theirs.parameters(), lr=0.2, momentum=0.85, weight_decay=0.01, nesterov=True),
    }
    for inputs in torch.randn(4, 5, 3):
        for layer, optimizer in optimizers.items():
            optimizer.zero_grad()
            layer(inputs).square().mean().backward()
            optimizer.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_a_convolution_that_starts_at_zero_learns_and_one_without_a_gradient_stays_finite():
    zero = nn.Parameter(torch.zeros(2, 2, 1, 1))
    idle = nn.Parameter(torch.ones(2, 2, 1, 1))
    optimizer = Muon([zero, idle])
    for _ in range(2):
        zero.grad = torch.ones_like(zero)
        idle.grad = torch.zeros_like(idle)
        optimizer.step()
    assert (zero < 0).all()
    assert (idle == 1).all()


def test_the_networks_gains_give_airbenchs_rates_for_the_biases_and_the_last_layer():
    """There, the logits are a matrix times the largest activations, over the width of 128."""
    network = FastCNN(3, 10, [4, 4, 128])
    bias, head = network[2][-2], network[3]
    assert 0.12 * head.gain**2 * 128**2 == pytest.approx(335, rel=0.02)
    with torch.no_grad():
        bias.bias.fill_(1)
        assert 0.12 * bias(torch.zeros(1, 128, 1, 1))[0, 0].item() ** 2 == pytest.approx(26.5, rel=0.02)


def test_a_head_of_a_shared_trunk_learns_as_a_separate_member_would():
    model = {"_target_": "oodlo.networks.FastCNN", "width": [4, 4, 4]}
    torch.manual_seed(0)
    shared = untrained(model, [(0, 1), (1, 2), (0, 2)], branch_depth=1)
    (alone, *_) = copy.deepcopy(shared).members()
    images = torch.rand(6, 3, 16, 16)
    recipe = Optimization(Muon, linear, 0.12, 0, 0.6, 0.008)
    for classifier, heads in ((shared, 3), (alone, 1)):
        optimizer, _ = recipe.create(classifier, nn.ModuleList(), classifier.parameters(), steps=10)
        (classifier(images)[:, 0].sum() / heads).backward()
        optimizer.step()
    for ours, theirs in zip(shared.branches[0].parameters(), list(alone.parameters())[-5:], strict=True):
        torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("options", [{"momentum": 1}, {"sgd_momentum": -0.1}, {"sgd_factor": -1}, {"lr": float("nan")}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match="must be"):
        Muon([nn.Parameter(torch.zeros(1))], **options)
