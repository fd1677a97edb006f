from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.covariance import ShrunkCovariance

from oodlo import OodloError
from oodlo.detectors import Hybrid, Paper, Typicality
from oodlo.features.outputs import Outputs


def features(count, channels=3, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(1, 1, (count, channels, 2)))


def outputs(stages, logits=None):
    return Outputs([[(0, 1)]], lambda _, kind: stages if kind == "features" else [logits], len(stages[0]))


def data(training, held_out=None):
    return SimpleNamespace(training=lambda *_, **__: outputs(training), held_out=lambda: held_out)


def typicality(new, training):
    """It reads the first half of the stages."""
    detector = Typicality()
    detector.fit(data(2 * training))
    return detector.score(outputs(2 * new))


def hybrid(weight=1, knee=0):
    return Hybrid({"weight": weight, "knee": knee, "fit_images": 99}, epsilon=0)


def test_typicality_is_minus_the_sum_of_scikit_learns_log_distances():
    training, new = [features(4000, 3), features(4000, 5, 1)], [features(9, 3, 2), features(9, 5, 3)]

    def roots(values):
        return (values.sign() * values.abs().sqrt()).flatten(1).numpy()

    expected = -sum(
        np.log(ShrunkCovariance(shrinkage=1e-3).fit(roots(seen)).mahalanobis(roots(unseen)))
        for seen, unseen in zip(training, new, strict=True)
    )
    np.testing.assert_allclose(typicality(new, training), expected, atol=5e-3)


@given(st.floats(0, 10), st.floats(-2, 3), st.integers(0, 99))
def test_the_term_only_ever_lowers_a_score_and_only_beyond_its_knee(weight, knee, seed):
    training, stages = [features(80, seed=seed)], [features(60, seed=seed + 1)]
    held_out, fitted, restored = outputs(stages, features(60, 1, seed + 2)[:, 0]), hybrid(), hybrid(weight, knee)
    fitted.fit(data(training, held_out))
    restored.load_state(fitted.state())
    s, f = ((each - each.mean()) / each.std() for each in (Paper(0).score(held_out), typicality(stages, training)))
    combined = restored.score(held_out)
    torch.testing.assert_close(combined, torch.where(f < -knee, s + weight * (f + knee), s))


def test_dead_channels_and_fewer_images_than_channels_stay_finite():
    training = features(3, 20)
    training[:, :5] = 0
    assert typicality([features(4, 20, 1)], [training]).isfinite().all()
    assert typicality([torch.zeros(4, 2, 2)], [torch.zeros(9, 2, 2)]).isfinite().all()


def test_a_constant_score_cannot_be_standardised():
    with pytest.raises(OodloError, match="tells the held-out images apart"):
        hybrid().fit(data([features(9)], outputs([torch.ones(5, 3, 2)], torch.ones(5, 2))))
