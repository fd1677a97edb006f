"""ECE, AURC, AUGRC, OSCR and paired differences, against independent computations."""

from itertools import permutations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score
from torchmetrics.functional.classification import binary_calibration_error

from oodlo.metrics.definitions import ID_METRICS, OOD_METRICS, measure
from oodlo.metrics.intervals import paired_interval
from oodlo.metrics.per_image import ImageResults, SetPair


def results(scores, correct, confidences=None):
    return ImageResults(np.array(scores, float), np.array(correct, int), np.ones(len(scores), int), confidences)


@given(st.integers(0, 1000), st.integers(1, 30))
def test_against_torchmetrics_scikit_learn_and_the_plain_curve(seed, levels):
    random = np.random.default_rng(seed)
    scores, outside, confidences = random.integers(levels, size=60), random.integers(levels, size=40), random.random(60)
    correct = np.append(random.random(58) < 0.7, [True, False])
    inside = results(scores, correct, confidences)
    found, accuracy = measure(ID_METRICS, inside), correct.mean()
    theirs = binary_calibration_error(torch.tensor(confidences), torch.tensor(correct), n_bins=15)
    assert found["ece"] == pytest.approx(100 * float(theirs))
    # Equation 7 of Traub et al.
    closed_form = (1 - roc_auc_score(correct, scores)) * accuracy * (1 - accuracy) + (1 - accuracy) ** 2 / 2
    assert found["augrc"] == pytest.approx(100 * closed_form)
    steps = np.arange(levels, -1, -1)[:, None]
    right, accepted = ((scores >= steps) & correct).mean(axis=1), (outside >= steps).mean(axis=1)
    area = np.sum(np.diff(accepted) * (right[1:] + right[:-1]) / 2)
    assert measure(OOD_METRICS, SetPair(inside, ImageResults(outside * 1.0)))["oscr"] == pytest.approx(100 * area)


@given(st.lists(st.tuples(st.integers(0, 2), st.booleans()), min_size=1, max_size=5))
def test_aurc_is_the_mean_over_every_order_of_the_ties(images):
    orders = (sorted(order, key=lambda image: -image[0]) for order in permutations(images))
    errors = np.array([[not correct for _, correct in order] for order in orders])
    expected = 100 * np.mean(errors.cumsum(axis=1) / np.arange(1, len(images) + 1))
    assert measure(ID_METRICS, results(*zip(*images, strict=True)))["aurc"] == pytest.approx(expected)


def test_by_hand():
    found = measure(ID_METRICS, results([3, 2, 1, 0], [1, 0, 1, 0], np.array([1, 0.95, 0.6, 0.61])))
    assert found["aurc"] == pytest.approx(100 * (0 + 1 / 2 + 1 / 3 + 2 / 4) / 4)
    assert found["ece"] == pytest.approx(100 * (2 * 0.475 + 0.4 + 0.61) / 4)  # 0.6 ends its bin, and 1 is in the last.


@pytest.mark.parametrize("source", ["seeds", "images"])
def test_without_a_true_difference_one_table_in_twenty_shows_one(source):
    random, found = np.random.default_rng(0), []
    for _ in range(500):
        cells = []
        for _ in range(3):
            if source == "seeds":
                cells.append(paired_interval(random.normal(size=3), np.zeros(1), comparisons=3))
            else:
                images = random.normal(size=100)
                draws = images[random.integers(100, size=(100, 100))].mean(axis=1)
                cells.append(paired_interval(np.full(1, images.mean()), draws, comparisons=3))
        found.append(any(abs(mean) > margin for mean, margin in cells))
    assert 0.025 <= np.mean(found) <= 0.085
