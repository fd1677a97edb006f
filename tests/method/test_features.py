import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.covariance import ShrunkCovariance

from oodlo import OodloError
from oodlo.method.features import FeatureTerm, fit_gaussian, typicality


def features(count, channels=3, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(1, 1, (count, channels, 2)))


def test_typicality_is_minus_the_sum_of_scikit_learns_log_distances():
    training, new = [features(4000, 3), features(4000, 5, 1)], [features(9, 3, 2), features(9, 5, 3)]

    def roots(values):
        return (values.sign() * values.abs().sqrt()).flatten(1).numpy()

    expected = -sum(
        np.log(ShrunkCovariance(shrinkage=1e-3).fit(roots(seen)).mahalanobis(roots(unseen)))
        for seen, unseen in zip(training, new, strict=True)
    )
    np.testing.assert_allclose(typicality([new], [list(map(fit_gaussian, training))]), expected, atol=5e-3)


@given(st.floats(0, 10), st.floats(-2, 3), st.integers(0, 99))
def test_the_term_only_ever_lowers_a_score_and_only_beyond_its_knee(weight, knee, seed):
    held_out, scores = [[features(60, seed=seed + 1)]], features(60, 1, seed + 2)[:, 0, 0]
    term = FeatureTerm.fit([[features(80, seed=seed)]], held_out, scores)
    s, f = ((values - values.mean()) / values.std() for values in (scores, typicality(held_out, term.gaussians)))
    combined = FeatureTerm.from_tensors(term.tensors()).combine(scores, held_out, weight, knee)
    torch.testing.assert_close(combined, torch.where(f < -knee, s + weight * (f + knee), s))


def test_dead_channels_and_fewer_images_than_channels_stay_finite():
    training = features(3, 20)
    training[:, :5] = 0
    assert typicality([[features(4, 20, 1)]], [[fit_gaussian(training)]]).isfinite().all()
    assert typicality([[torch.zeros(4, 2, 2)]], [[fit_gaussian(torch.zeros(9, 2, 2))]]).isfinite().all()


def test_a_constant_score_cannot_be_standardised():
    with pytest.raises(OodloError, match="same score"):
        FeatureTerm.fit([[features(9)]], [[features(5, seed=1)]], torch.ones(5).double())
