import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from oodlo import ood_metrics
from oodlo.method.intervals import accuracy_draws, interval, metric_draws
from oodlo.method.metrics import METRICS

RANDOM = np.random.default_rng(0)
INSIDE, OUTSIDE = RANDOM.normal(1, 1, 150).round(1), RANDOM.normal(0, 1, 90).round(1)


def test_a_draw_is_the_metrics_of_resampled_scores():
    draws = metric_draws(INSIDE, OUTSIDE, 1, 2)
    first, second = np.random.default_rng(1), np.random.default_rng(2)
    for draw in draws[:20]:
        expected = ood_metrics(INSIDE[first.integers(150, size=150)], OUTSIDE[second.integers(90, size=90)])
        assert list(draw) == pytest.approx(list(expected.values()))


def test_the_interval_agrees_with_scipys():
    def auroc(inside, outside):
        return 100 * roc_auc_score([1] * len(inside) + [0] * len(outside), [*inside, *outside])

    expected = stats.bootstrap((INSIDE, OUTSIDE), auroc, n_resamples=600, method="percentile", random_state=0)
    ours = interval(metric_draws(INSIDE, OUTSIDE, 1, 2)[:, METRICS.index("auroc")])
    assert ours == pytest.approx(tuple(expected.confidence_interval), abs=1.2)


def test_the_interval_of_an_accuracy_is_the_binomial_one():
    assert interval(accuracy_draws(np.arange(1000) < 800, 0)) == pytest.approx((77.5, 82.5), abs=0.4)
