import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oodlo import OodloError
from oodlo.metrics.conformal import check_rate, drift_p_value, is_ood, p_values, tpr_standard_deviation


def test_p_values_by_hand():
    assert p_values(np.array([0, 1, 2, 2.5, 9]), np.array([1, 2, 2, 3])).tolist() == [0.2, 0.4, 0.8, 0.8, 1]


@given(st.lists(st.integers(0, 30), min_size=2, max_size=60), st.sampled_from([0.5, 0.8, 0.9, 0.95]))
def test_whichever_image_is_the_new_one_the_rate_holds(scores, tpr):
    flagged = [is_ood(p_values(score, np.sort(np.delete(scores, at))), tpr) for at, score in enumerate(scores)]
    assert np.mean(flagged) <= 1 - tpr + 1e-12


@pytest.mark.parametrize(("tpr", "fewest"), [(0.9, 9), (0.95, 19), (0.99, 99), (0.97, 33)])
def test_the_fewest_images_allowed_are_the_fewest_that_can_flag(tpr, fewest):
    check_rate(tpr, fewest)
    assert is_ood(p_values(-1, np.arange(fewest)), tpr)
    assert not is_ood(p_values(-1, np.arange(fewest - 1)), tpr)
    with pytest.raises(OodloError, match=f"needs {fewest}"):
        check_rate(tpr, fewest - 1)


def test_the_stated_deviation_matches_a_simulation():
    thresholds = np.sort(np.random.default_rng(0).random((5000, 199)))[:, 9]
    assert thresholds.std() == pytest.approx(tpr_standard_deviation(0.95, 199), rel=0.05)


@pytest.mark.parametrize(("calibration", "batch"), [(30, 1000), (500, 40)])
def test_without_drift_a_p_value_is_small_no_more_often_than_it_says(calibration, batch):
    random = np.random.default_rng(0)

    def p_value(shift=0):
        return drift_p_value(random.normal(shift, size=batch), np.sort(random.normal(size=calibration)), 0.95)

    assert 0.01 < np.mean([p_value() < 0.05 for _ in range(400)]) < 0.08
    assert max(p_value(-1.5), p_value(1.5)) < 0.01
