"""Every detector of logits or features, against a plain computation in float64. The covariance is singular."""

import numpy as np
import pytest
import torch
from scipy import special
from scipy.spatial.distance import cdist
from sklearn.covariance import ledoit_wolf
from sklearn.preprocessing import normalize
from support import settings_for

from oodlo.detectors.factory import build_detector
from oodlo.features.outputs import Outputs

RANDOM = np.random.default_rng(0)
LABELS = np.arange(60) % 3
MIXING = RANDOM.gamma(1, size=(20, 96)) * (RANDOM.random(96) > 0.1)  # Rank 20, with dead channels.
SEEN, NEW = (
    (5 * (RANDOM.gamma(2, size=(60, 20)) + 3 * np.eye(20)[LABELS]) @ MIXING + noise).astype("f4").astype("f8")
    for noise in (0, RANDOM.random((60, 96)) / 100)
)
WEIGHT = (np.linalg.pinv(MIXING)[:, :3].T / 2).astype("f4").astype("f8")
BIAS = np.array([0.5, 0, -0.25])
MEANS = np.stack([SEEN[label == LABELS].mean(axis=0) for label in range(3)])


def logits(points):
    return (points @ WEIGHT.T + BIAS).astype("f4").astype("f8")


def outputs(points, labels=None):
    values = torch.tensor(points).float()
    found = {
        "features": torch.stack([values, 0 * values], dim=2),
        "penultimate": values,
        "feature_maps": values[..., None, None],
        "final_layers": torch.tensor(np.c_[WEIGHT, BIAS]).float(),
    }
    return Outputs([[range(3)]], lambda _, kind: [found.get(kind, torch.tensor(logits(points)).float())], 60, labels)


class Data:
    device = torch.device("cpu")

    def training(self, at_most=None, balanced=False):
        return outputs(SEEN, torch.tensor(LABELS))


def mahalanobis():
    _, values, axes = np.linalg.svd(SEEN - MEANS[LABELS])
    root = axes.T / np.sqrt(np.pad(values, (0, 36)) ** 2 + 1e-6)
    return -cdist(NEW @ root, MEANS @ root, "sqeuclidean").min(axis=1) / 2


def vim():
    origin = -np.linalg.pinv(WEIGHT) @ BIAS
    residual = np.linalg.svd(SEEN - origin)[2][10:].T
    seen, new = (np.linalg.norm((each - origin) @ residual, axis=1) for each in (SEEN, NEW))
    return special.logsumexp(logits(NEW), axis=1) - new * logits(SEEN).max(axis=1).mean() / seen.mean()


def fdbd():
    own, best = NEW @ WEIGHT.T + BIAS, logits(NEW).argmax(axis=1)
    gaps = (own.max(axis=1, keepdims=True) - own) / (cdist(WEIGHT, WEIGHT) + np.eye(3))[best]
    return gaps.sum(axis=1) / 2 / np.linalg.norm(NEW - SEEN.mean(axis=0), axis=1)


def dice():
    contributions = SEEN.mean(axis=0) * WEIGHT
    return special.logsumexp(NEW @ (WEIGHT * (contributions > np.quantile(contributions, 0.9))).T + BIAS, axis=1)


def whitened():
    seen, new = normalize(SEEN), normalize(NEW)
    means = np.stack([seen[label == LABELS].mean(axis=0) for label in range(3)])
    root = np.linalg.cholesky(np.linalg.inv(ledoit_wolf(seen - means[LABELS], assume_centered=True)[0]))
    return [(each - seen.mean(axis=0)) @ root for each in (new, seen, means)]


def typicality():
    seen, new = (np.sqrt(np.c_[each, 0 * each]) for each in (SEEN, NEW))
    covariance = np.cov(seen.T)
    precision = np.linalg.inv(covariance + 1e-3 * covariance.diagonal().mean() * np.eye(192))
    return -np.log(cdist(new, [seen.mean(axis=0)], "mahalanobis", VI=precision)[:, 0] ** 2)


def in_the_library(name, **options):
    """For detectors with many steps and no inverse: pytorch-ood itself, on float64 and without its casts."""
    from pytorch_ood import detector

    layer = torch.nn.Linear(96, 3).double().requires_grad_(False)
    layer.weight.data, layer.bias.data = torch.tensor(WEIGHT), torch.tensor(BIAS)
    seen, new = torch.tensor(SEEN), torch.tensor(NEW)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.Tensor, "float", torch.Tensor.double)
        if name in ("ASH", "ReAct"):
            made = getattr(detector, name)(None, torch.nn.Sequential(torch.nn.Flatten(), layer), **options)
            if made.requires_fit:
                made.fit_feature_maps(seen[..., None, None], torch.tensor(LABELS))
            return -made.predict_feature_maps(new[..., None, None])
        made = getattr(detector, name)(None, layer, **options)
        return -made.fit_features(seen, torch.tensor(LABELS)).predict_features(new)


def softmax(temperature=1):
    return special.softmax(logits(NEW) / temperature, axis=1)


EXPECTED = {
    "mahalanobis": mahalanobis,
    "vim detector.d=10": vim,
    "fdbd": fdbd,
    "knn detector.k=3": lambda: -np.sort(cdist(normalize(NEW), normalize(SEEN)))[:, 2],
    "energy": lambda: special.logsumexp(logits(NEW), axis=1),
    "max_logit": lambda: logits(NEW).max(axis=1),
    "msp": lambda: softmax().max(axis=1),
    "paper detector.epsilon=0": lambda: softmax(1000).max(axis=1) - special.entr(softmax(1000)).sum(axis=1),
    "cosine detector.stages=last": lambda: 1 - cdist(*whitened()[:2], "cosine").min(axis=1),
    "unit_mahalanobis detector.stages=last": lambda: -cdist(*whitened()[::2]).min(axis=1),
    "neighbours detector.stages=last": lambda: 1 - cdist(NEW, SEEN, "cosine").min(axis=1),
    "typicality": typicality,
    "she": lambda: in_the_library("SHE"),
    "dice": dice,
    "nnguide": lambda: in_the_library("NNGuide", k=10),
    "ash": lambda: in_the_library("ASH", variant="ash-s", percentile=0.65),
    "react": lambda: in_the_library("ReAct", percentile=0.9),
}


@pytest.mark.parametrize("choice", EXPECTED)
def test_the_scores_are_those_of_float64_also_after_the_state_is_restored(choice):
    settings = settings_for(*f"detector={choice}".split()).detector
    fitted, restored, expected = build_detector(settings), build_detector(settings), np.asarray(EXPECTED[choice]())
    fitted.fit(Data())
    restored.load_state(fitted.state())
    for detector in (fitted, restored):
        np.testing.assert_allclose(detector.score(outputs(NEW)), expected, rtol=0, atol=expected.std() / 100)
