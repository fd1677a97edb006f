"""The feature detectors and the sum, against scikit-learn."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.covariance import ledoit_wolf
from sklearn.preprocessing import normalize
from support import TINY, ensemble_for, evaluated, succeed

import oodlo
from oodlo.data.images import balanced_sample
from oodlo.detectors import MSP, Neighbours, Sum, UnitMahalanobis, WhitenedCosine
from oodlo.features.outputs import Outputs
from oodlo.networks import whitening


class Made:
    """Fit data of one network with one stage."""

    def __init__(self, classes=3):
        random = np.random.default_rng(0)
        self.labels, self.classes = np.arange(90) % classes, classes
        self.points, self.new = random.gamma(2, size=(90, 12)) + self.labels[:, None], random.gamma(2, size=(20, 12))

    def outputs(self, points, labels=None):
        values = torch.tensor(points).float()
        found = {"features": [torch.stack([values, 0 * values], dim=2)]}
        return Outputs(
            [[range(self.classes)]], lambda _, each: found.get(each, [values[:, : self.classes]]), len(points), labels
        )

    def training(self, at_most=None, balanced=False):
        return self.outputs(self.points, torch.tensor(self.labels))

    def held_out(self):
        return self.outputs(self.new)

    def scores(self, detector):
        detector.fit(self)
        return detector.score(self.held_out()).numpy()


def test_each_detector_computes_its_formula():
    data = Made()
    seen, new = normalize(data.points), normalize(data.new)
    means = np.stack([seen[data.labels == label].mean(axis=0) for label in range(3)])
    precision = np.linalg.inv(ledoit_wolf(seen - means[data.labels], assume_centered=True)[0])
    root = np.linalg.cholesky(precision)
    cosines = 1 - cdist(*((each - seen.mean(axis=0)) @ root for each in (new, seen)), "cosine")
    np.testing.assert_allclose(data.scores(WhitenedCosine("last")), cosines.max(axis=1), atol=1e-4)
    distances = cdist(new, means, "mahalanobis", VI=precision)
    np.testing.assert_allclose(data.scores(UnitMahalanobis("last")), -distances.min(axis=1), rtol=1e-4)
    np.testing.assert_allclose(data.scores(Neighbours(4, "last")), np.sort(new @ seen.T)[:, -4], atol=1e-5)

    roots = np.sqrt(data.points)
    seen, new = (
        normalize((np.sqrt(each) - roots.mean(axis=0)) / roots.std(axis=0)) for each in (data.points, data.new)
    )
    np.testing.assert_allclose(data.scores(Neighbours()), (new @ seen.T).max(axis=1), atol=1e-5)


@given(st.integers(3, 40), st.integers(2, 30), st.integers(0, 99))
def test_the_shrunk_covariance_is_scikit_learns(count, width, seed):
    points = np.random.default_rng(seed).normal(size=(count, width)) * np.arange(1, width + 1)
    expected, labels = ledoit_wolf(points)[0], torch.zeros(count, dtype=torch.long)
    np.testing.assert_allclose(
        whitening.within_class_covariance(torch.tensor(points), labels), expected, atol=2e-4 * expected.max()
    )


def test_a_sum_standardises_its_parts_and_passes_over_a_constant_one():
    def standard(scores):
        return (scores - scores.mean()) / scores.std(ddof=1)

    data = Made()
    expected = standard(data.scores(MSP())) + 2 * standard(data.scores(Neighbours()))
    np.testing.assert_allclose(data.scores(Sum({"a": MSP(), "b": Neighbours()}, {"b": 2})), expected, atol=1e-4)
    one = Made(classes=1)
    np.testing.assert_allclose(
        one.scores(Sum({"a": MSP(), "b": Neighbours()})), standard(one.scores(Neighbours())), atol=1e-4
    )


@given(st.lists(st.integers(0, 5), min_size=1, max_size=80), st.integers(1, 90))
def test_a_balanced_sample_is_bounded_and_spares_rare_classes(labels, count):
    labels = np.array(labels)
    rows = balanced_sample(labels, count)
    assert len(set(rows)) == min(count, len(labels))
    taken, there = (np.bincount(each, minlength=6) for each in (labels[rows], labels))
    assert ((taken == there) | (taken >= taken.max() - 1)).all()


@pytest.mark.parametrize(
    "choice",
    [
        "cosine detector.fit_images=70",
        "unit_mahalanobis",
        "neighbours",
        "sum +detector.parts.theirs={_target_:pytorch_ood.detector.fDBD}",
    ],
)
@pytest.mark.slow
def test_each_works_on_members_from_scratch_and_in_a_bundle(runs, choice):
    overrides = [*TINY, "scoring.precision=32", *f"detector={choice}".split()]
    _, scores = evaluated(*overrides)
    succeed("export", *overrides, "out=bundle")
    predicted = oodlo.load("bundle").predict(ensemble_for(*TINY).dataset.test.images)
    np.testing.assert_allclose(predicted.scores, scores["id"], atol=scores["id"].std() / 100)
