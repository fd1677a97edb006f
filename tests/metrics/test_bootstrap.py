import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from oodlo import ood_metrics
from oodlo.metrics.intervals import id_draws, interval, ood_draws
from oodlo.metrics.per_image import ImageResults, SetPair

RANDOM = np.random.default_rng(0)
INSIDE, OUTSIDE = RANDOM.normal(1, 1, 150).round(1), RANDOM.normal(0, 1, 90).round(1)
PAIR = SetPair(ImageResults(INSIDE), ImageResults(OUTSIDE))


def test_a_draw_is_the_metrics_of_resampled_scores():
    draws = ood_draws(PAIR, 1, 2)
    first, second = np.random.default_rng(1), np.random.default_rng(2)
    for draw in range(20):
        expected = ood_metrics(INSIDE[first.integers(150, size=150)], OUTSIDE[second.integers(90, size=90)])
        assert {key: values[draw] for key, values in draws.items()} == pytest.approx(expected)


def test_the_interval_agrees_with_scipys():
    def auroc(inside, outside):
        return 100 * roc_auc_score([1] * len(inside) + [0] * len(outside), [*inside, *outside])

    expected = stats.bootstrap((INSIDE, OUTSIDE), auroc, n_resamples=600, method="percentile", random_state=0)
    ours = interval(ood_draws(PAIR, 1, 2)["auroc"])
    assert ours == pytest.approx(tuple(expected.confidence_interval), abs=1.2)


def test_the_interval_of_an_accuracy_is_the_binomial_one():
    images = ImageResults(np.zeros(1000), np.arange(1000) // 800, np.zeros(1000, int))
    assert interval(id_draws(images, 0)["accuracy"]) == pytest.approx((77.5, 82.5), abs=0.4)
