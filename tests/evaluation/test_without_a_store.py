"""A detector is fitted, evaluated, calibrated and bundled from plain arguments."""

from pathlib import Path

import numpy as np
import pytest
import torch
from plugins import stripes
from sklearn.metrics import roc_auc_score
from support import pixels, untrained

import oodlo
from oodlo.data.roles import EvaluationSet, Role
from oodlo.deploy.writing import save_bundle
from oodlo.detectors.spec import DetectorComponent
from oodlo.features.on_pixels import ReadOptions
from oodlo.features.output_cache import OutputCache
from oodlo.features.trained import TrainedEnsemble, TrainedMember
from oodlo.metrics.definitions import OOD_METRICS, Metric
from oodlo.networks.architecture import Architecture
from oodlo.networks.classifier import portable_weights
from oodlo.pipeline import calibrate, calibrated_bundle, fit_detector, score
from oodlo.system.compute import Compute

SMALL = {"_target_": "oodlo.networks.SmallCNN", "width": 4}
NEIGHBOURS = DetectorComponent(_target_="oodlo.detectors.Neighbours")


@pytest.fixture
def cache():
    torch.manual_seed(0)
    dataset, kept = stripes(None, channels=3), ((0, 1, 2), (1, 2, 3))
    weights = [portable_weights(untrained(SMALL, [classes], (8, 8, 3))) for classes in kept]
    members = [TrainedMember((classes,), str(classes), own.copy) for classes, own in zip(kept, weights, strict=True)]
    architecture = Architecture(model=SMALL, image_shape=(8, 8, 3))
    ensemble = TrainedEnsemble(architecture, members, dataset, np.arange(300), np.arange(300, 400), ((3,), (0,)))
    return OutputCache(ensemble, ReadOptions(Compute(torch.device("cpu"), "32-true"), Path("cache")))


def evaluated(cache, fitted):
    sets = {
        "id": EvaluationSet(cache.ensemble.dataset.test, Role.IN_DISTRIBUTION),
        "tuned_on": EvaluationSet(oodlo.ImageSet(pixels(20, 8, 8, 3)), Role.VALIDATION_OOD),
        "dark": EvaluationSet(oodlo.ImageSet(pixels(30, 8, 8, 3) // 3), Role.OOD),
    }
    return score(cache, fitted, calibrate([cache], fitted)[0], sets)


def test_a_bundle_gives_the_scores_and_decisions_of_the_evaluation(cache):
    fitted = fit_detector(cache, NEIGHBOURS)
    evaluation = evaluated(cache, fitted)
    save_bundle(calibrated_bundle(cache, fitted)[0], Path("bundle"))
    predictions = oodlo.load("bundle").predict(cache.ensemble.dataset.test.images)
    np.testing.assert_allclose(predictions.scores, evaluation.scores["id"], atol=1e-5)
    assert 100 * (1 - predictions.is_ood.mean()) == evaluation.results["acceptance"]["accepted"]
    assert {path.name for path in Path().iterdir()} == {"bundle", "cache"}


def test_a_sets_role_decides_where_it_counts(cache):
    evaluation = evaluated(cache, fit_detector(cache, NEIGHBOURS))
    results, scores = evaluation.results, evaluation.scores
    auroc = 100 * roc_auc_score([1] * 41 + [0] * 30, [*scores["id"], *scores["dark"]])
    assert results["mean"]["auroc"] == results["ood"]["dark"]["auroc"] == pytest.approx(auroc)
    assert [facts["role"] for facts in results["sets"].values()] == ["test", "validation", "test"]
    assert results["held_out"]


def test_a_new_metric_is_one_function_and_one_line(cache, monkeypatch):
    def right_and_above(pair):
        if pair.inside.labels is None:
            return None
        return np.mean((pair.inside.classes == pair.inside.labels) & (pair.inside.scores > pair.outside.scores.max()))

    monkeypatch.setitem(OOD_METRICS, "mine", Metric(right_and_above, "Mine", higher_is_better=True))
    evaluation = evaluated(cache, fit_detector(cache, NEIGHBOURS))
    right = evaluation.predictions["classes"] == cache.ensemble.dataset.test.labels
    expected = 100 * np.mean(right & (evaluation.scores["id"] > evaluation.scores["dark"].max()))
    assert evaluation.results["mean"]["mine"] == expected > 0
    assert "mine" not in oodlo.ood_metrics([1], [0])
