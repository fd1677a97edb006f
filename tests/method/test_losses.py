from math import log

import pytest
import torch
from pytorch_ood.loss import OutlierExposureLoss

from oodlo import OodloError, margin_entropy_loss
from oodlo.method.losses import (
    cross_entropy_loss,
    extra_class_loss,
    margin_each_loss,
    max_entropy_diff_loss,
    uniform_loss,
)


def logits(*probabilities):
    return torch.tensor(probabilities, dtype=torch.float64).log()


INSIDE, LABELS = logits([0.75, 0.25], [0.5, 0.5]), torch.tensor([0, 1])
OUTSIDE = logits([0.5, 0.5], [0.9, 0.1], [0.5, 0.5])
CROSS_ENTROPY = (0.2876821 + 0.6931472) / 2
ID_ENTROPY = (0.5623351 + 0.6931472) / 2
OOD_ENTROPY = (2 * 0.6931472 + 0.3250830) / 3


def test_margin_entropy_by_hand():
    expected = CROSS_ENTROPY + 0.2 * (0.4 + ID_ENTROPY - OOD_ENTROPY)
    assert margin_entropy_loss(INSIDE, LABELS, OUTSIDE).item() == pytest.approx(expected)
    expected = CROSS_ENTROPY + 3 * (1 + ID_ENTROPY - OOD_ENTROPY)
    assert margin_entropy_loss(INSIDE, LABELS, OUTSIDE, margin=1, beta=3).item() == pytest.approx(expected)


def test_the_hinge_is_on_the_means_not_on_single_images():
    # The last OOD image breaks the margin, but the mean entropy of 0.534 against 0.056 keeps it.
    outside = logits([0.5, 0.5], [0.5, 0.5], [0.5, 0.5], [0.99, 0.01]).requires_grad_()
    loss = margin_entropy_loss(logits([0.99, 0.01]), torch.tensor([0]), outside)
    loss.backward()
    assert loss.item() == pytest.approx(-log(0.99))
    assert not outside.grad.any()


def test_the_other_losses_by_hand():
    assert cross_entropy_loss(INSIDE, LABELS, OUTSIDE[:0]).item() == pytest.approx(CROSS_ENTROPY)
    assert max_entropy_diff_loss(INSIDE, LABELS, OUTSIDE).item() == pytest.approx(
        CROSS_ENTROPY + 0.2 * (ID_ENTROPY - OOD_ENTROPY)
    )
    loss = extra_class_loss(logits([0.5, 0.3, 0.2]), torch.tensor([1]), logits([0.1, 0.1, 0.8], [0.3, 0.3, 0.4]))
    assert loss.item() == pytest.approx(-(log(0.3) + log(0.8) + log(0.4)) / 3)


def test_gradients_match_finite_differences():
    inputs = INSIDE.clone().requires_grad_(), OUTSIDE.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda inside, outside: margin_entropy_loss(inside, LABELS, outside), inputs)


def test_extreme_half_precision_logits_stay_finite():
    extreme = torch.tensor([[6e4, -6e4]], dtype=torch.float16, requires_grad=True)
    loss = margin_entropy_loss(extreme, torch.tensor([0]), extreme)
    loss.backward()
    assert loss.item() == pytest.approx(0.2 * 0.4)
    assert extreme.grad.isfinite().all()


@pytest.mark.parametrize(("outside", "options"), [(OUTSIDE[:0], {}), (torch.zeros(2, 3), {}), (OUTSIDE, {"beta": -1})])
def test_meaningless_input_is_refused(outside, options):
    with pytest.raises(OodloError):
        margin_entropy_loss(INSIDE, LABELS, outside, **options)


def test_the_uniform_loss_is_pytorch_oods_outlier_exposure():
    torch.manual_seed(0)
    inside, labels, outside = torch.randn(6, 4), torch.arange(6) % 4, torch.randn(3, 4)
    each = OutlierExposureLoss(alpha=0.3, reduction="none")(
        torch.cat([inside, outside]), torch.tensor([*labels, -1, -1, -1])
    )
    torch.testing.assert_close(uniform_loss(inside, labels, outside, beta=0.3), each[:6].mean() + each[6:].mean())


def test_a_margin_on_each_image_is_not_met_by_the_mean():
    sure, unsure, label = torch.tensor([[50.0, 0.0]]), torch.zeros(1, 2), torch.tensor([0])
    outside = torch.cat([sure, unsure, unsure, unsure])
    assert margin_entropy_loss(sure, label, outside, margin=0.5 * log(2), beta=1) == pytest.approx(0, abs=1e-6)
    assert margin_each_loss(sure, label, outside, margin=0.5, beta=1) == pytest.approx(0.5 * log(2) / 4)
