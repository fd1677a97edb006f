import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytorch_ood.metrics import OODMetrics
from sklearn.metrics import average_precision_score, roc_auc_score, roc_curve

from oodlo import OodloError, ood_metrics


def scikit_learn(inside, outside):
    scores = np.concatenate([inside, outside]).astype(np.float64)
    is_id = np.arange(len(scores)) < len(inside)
    weights = np.where(is_id, 1 / len(inside), 1 / len(outside))
    fpr, tpr, _ = roc_curve(is_id, scores, drop_intermediate=False)
    ood_fpr, ood_tpr, _ = roc_curve(~is_id, -scores, drop_intermediate=False)
    shares = {
        "fpr_at_95_tpr": fpr[tpr >= 0.95].min(),
        "detection_error": ((1 - tpr + fpr) / 2).min(),
        "auroc": roc_auc_score(is_id, scores),
        "aupr_in": average_precision_score(is_id, scores, sample_weight=weights),
        "aupr_out": average_precision_score(~is_id, -scores, sample_weight=weights),
        "fpr_at_95_tpr_ood_positive": ood_fpr[ood_tpr >= 0.95].min(),
    }
    return pytest.approx({name: 100 * share for name, share in shares.items()}, abs=1e-9)


@pytest.mark.parametrize("sizes", [(1000, 1000), (20, 3000), (977, 31), (1, 1)])
@pytest.mark.parametrize(
    "transform",
    [lambda x: x, np.round, lambda x: x + 100, lambda x: -2 + 1e-9 * np.round(5 * x), np.zeros_like],
    ids=["plain", "ties", "offset by 100", "gaps of 1e-9", "all equal"],
)
def test_metrics_equal_scikit_learns(transform, sizes):
    random = np.random.default_rng(0)
    inside, outside = transform(random.normal(1.5, 1, sizes[0])), transform(random.normal(0, 1.3, sizes[1]))
    assert ood_metrics(inside, outside) == scikit_learn(inside, outside)


scores = st.lists(st.integers(-6, 6), min_size=1, max_size=60)


@given(scores, scores)
def test_any_tied_scores_equal_scikit_learns(inside, outside):
    assert ood_metrics(inside, outside) == scikit_learn(inside, outside)


@given(scores, scores, st.integers(2, 5))
def test_repeating_a_set_changes_nothing(inside, outside, times):
    assert ood_metrics(inside, outside * times) == pytest.approx(ood_metrics(inside, outside))


def test_hand_worked_case():
    # 19 of the 20 ID scores are at least 2, and so are three of the four OOD scores.
    metrics = ood_metrics(range(1, 21), [0, 2, 2.5, 10.5])
    assert metrics["fpr_at_95_tpr"] == 75
    assert metrics["fpr_at_95_tpr_ood_positive"] == 50
    assert metrics["detection_error"] == pytest.approx((10 + 25) / 2)
    assert metrics["auroc"] == pytest.approx(100 * (20 + 18.5 + 18 + 10) / 80)


def test_the_ood_positive_convention_is_pytorch_oods():
    inside, outside = torch.randn(2, 501, generator=torch.Generator().manual_seed(0))
    inside = inside + 1
    theirs = OODMetrics()
    theirs.update(-torch.cat([inside, outside]), torch.cat([torch.zeros(501), -torch.ones(501)]).long())
    assert ood_metrics(inside, outside)["fpr_at_95_tpr_ood_positive"] == pytest.approx(
        100 * theirs.compute()["FPR95TPR"], abs=1e-4
    )


def test_tensors_of_any_kind_work():
    inside = torch.tensor([[3.0], [2.0]], dtype=torch.bfloat16, requires_grad=True)
    assert ood_metrics(inside, torch.tensor([2, 1]))["auroc"] == 87.5


@pytest.mark.parametrize(
    ("bad", "message"),
    [([1, np.nan], "NaN"), ([np.inf], "infinite"), ([], "shape"), (np.ones((3, 2)), "shape")],
)
def test_unusable_scores_are_refused(bad, message):
    with pytest.raises(OodloError, match=message):
        ood_metrics([1, 2], bad)
