import numpy as np
import pytest
from scipy import stats

from experiments.detection.verdicts import verdict
from oodlo.metrics.intervals import paired_interval


def test_with_unlimited_test_images_the_interval_is_the_paired_t_tests():
    ours, theirs = np.array([70.0, 75.5, 80.2]), np.array([69.0, 74.0, 79.5])
    lead, margin = paired_interval(ours - theirs, np.zeros(10))
    assert (lead - margin, lead + margin) == pytest.approx(stats.ttest_rel(ours, theirs).confidence_interval())


def test_few_test_images_widen_it():
    assert paired_interval(np.ones(3), np.array([0.0, 2.0])) == pytest.approx((1, 1.96), abs=0.001)


def test_a_claim_must_beat_every_rival_and_falls_to_one():
    assert verdict([(2, 1), (3, 1)]) == "holds"
    assert verdict([(2, 1), (0.5, 1)]) == "cannot tell"
    assert verdict([(2, 1), (-1.5, 1)]) == "does not hold"
