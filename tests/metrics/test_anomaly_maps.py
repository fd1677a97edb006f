import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score

from oodlo.detectors import patches as coreset
from oodlo.metrics.anomaly_maps import pixel_counts, pixel_metrics


@given(st.integers(0, 1000), st.integers(2, 40))
def test_pixel_metrics_equal_scikit_learns(seed, levels):
    """The per-region overlap is the TPR where every region weighs the same."""
    random = np.random.default_rng(seed)
    masks, weights = np.zeros((3, 12, 16), np.uint8), np.ones((3, 12, 16))
    for image, box in [(0, np.s_[1:3, 1:3]), (0, np.s_[6:12, 5:15]), (1, np.s_[4:5, 2:9])]:
        masks[image][box], weights[image][box] = 255, 1 / masks[image][box].size
    maps = (random.integers(levels, size=masks.shape) + (masks > 0) * random.integers(levels, size=(3, 1, 1))) / 7
    found = pixel_metrics(pixel_counts(torch.tensor(maps), masks > 0, (maps.min(), maps.max())))
    assert found["auroc"] == pytest.approx(100 * roc_auc_score(masks.ravel(), maps.ravel()))
    standardised = roc_auc_score(masks.ravel(), maps.ravel(), sample_weight=weights.ravel(), max_fpr=0.3)
    least = 0.3**2 / 2  # scikit-learn maps the partial area from [least, 0.3] to [0.5, 1].
    assert found["pro"] == pytest.approx(100 * (least + (2 * standardised - 1) * (0.3 - least)) / 0.3)


def test_a_small_defect_weighs_as_much_as_a_large_one():
    mask = np.zeros((10, 10), np.uint8)
    mask[:3, :3] = mask[9, 9] = 1
    maps = torch.zeros(1, 10, 10)
    maps[0, :3, :3], maps[0, 9, 9] = 1, -1
    assert pixel_metrics(pixel_counts(maps, [mask > 0], (-1, 1))) == pytest.approx({"auroc": 90, "pro": 50})


@given(st.integers(0, 1000), st.integers(1, 60))
def test_farthest_points_are_those_of_the_plain_loop(seed, count):
    points, expected = np.random.default_rng(seed).normal(size=(60, 4)), [0]
    while len(expected) < count:
        expected.append(cdist(points, points[expected]).min(axis=1).argmax())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(coreset, "_CANDIDATES", 8)
        assert coreset.farthest_points(torch.tensor(points), count).tolist() == expected


def test_a_rare_kind_survives_a_stream_of_common_ones():
    points = 0.01 * torch.randn(5000, 8, generator=torch.Generator().manual_seed(0))
    points[17, 0] = 1
    bank, counts = coreset.streamed_coreset(points.split(70), 20)
    assert (len(bank), float(bank[:, 0].max())) == (20, 1)
    assert (float(counts.sum()), float(counts[bank[:, 0].argmax()])) == (5000, 1)
    assert len(coreset.streamed_coreset([torch.ones(500, 8)], 20)[0]) < 20  # Equal points end the search.
