from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.covariance import ledoit_wolf
from sklearn.preprocessing import StandardScaler, normalize

from oodlo import OodloError
from oodlo.detectors import BlockCosine
from oodlo.features.outputs import Outputs


def made(count, seed, classes=3):
    """Two stages with positions, a class token and the pooled vector."""
    random, labels = np.random.default_rng(seed), np.arange(count) % classes
    mixing = np.random.default_rng(9).normal(size=(4, 12, 12))
    blocks = [(random.normal(size=(count, 12)) + np.eye(12)[labels] * 3) @ each for each in mixing]
    stages = [each.reshape(-1, 6, 2) for each in blocks[:2]] + [np.stack([each, 0 * each], 2) for each in blocks[2:]]
    outputs = Outputs(
        [[range(classes)]], lambda *_: [torch.tensor(each).float() for each in stages], count, torch.tensor(labels)
    )
    return blocks, labels, outputs


def scores(training, new, **options):
    fitted, restored = BlockCosine(**options), BlockCosine(**options)
    fitted.fit(SimpleNamespace(training=lambda *_, **__: training, device=torch.device("cpu")))
    restored.load_state(fitted.state())
    return restored.score(new).numpy()


@pytest.mark.parametrize("rank", [4, 99])
def test_the_score_is_the_documented_one_in_float64(rank):
    (seen, labels, training), (unseen, _, new) = made(90, 0), made(20, 1)
    cosines = 0
    for weight, own, other in zip([0.5, 2, 1, 3], seen, unseen, strict=True):
        scaler = StandardScaler().fit(own)
        points = scaler.transform(own)
        means = np.stack([points[labels == label].mean(axis=0) for label in range(3)])
        variances, axes = np.linalg.eigh(ledoit_wolf(points - means[labels], assume_centered=True)[0])
        variances[: max(12 - rank, 1)] = variances[: max(12 - rank, 1)].mean()
        white, white_new = (normalize(each @ axes / np.sqrt(variances)) for each in (points, scaler.transform(other)))
        cosines += (
            weight / 6.5 * (1 - cdist(white_new, [white[labels == label].mean(axis=0) for label in range(3)], "cosine"))
        )
    *_, second, best = np.sort(cosines, axis=1).T
    found = scores(training, new, stages=[0.5, 2], tokens=1, pooled=3, rank=rank, shrinkage=1e-4, runner_up=0.3)
    np.testing.assert_allclose(found, best - 0.3 * second, atol=1e-4)


def test_with_one_class_it_is_a_distance():
    _, labels, new = made(60, 1)
    found = scores(made(90, 0, classes=1)[2], new)
    assert found[labels == 0].mean() > found[labels > 0].mean() + found[labels == 0].std()


def test_a_bad_setting_is_named():
    with pytest.raises(OodloError, match="rank is not valid"):
        BlockCosine(rank=0)
