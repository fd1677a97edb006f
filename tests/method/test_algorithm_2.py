"""Linear members have a gradient in closed form, so NumPy can be the oracle with no autograd."""

from math import log

import numpy as np
import pytest
import torch
from pytorch_ood.detector import ODIN
from scipy.special import softmax
from support import perturbed_logits

from oodlo.method.perturbation import CLEAN, Perturbation
from oodlo.method.scores import SCORES, class_vote, ensemble_score

KEPT = [(1, 2, 3), (0, 2, 3), (0, 1)]
RANDOM = np.random.default_rng(0)
WEIGHTS = [3 * RANDOM.normal(size=(len(kept), 12)) for kept in KEPT]
IMAGES = RANDOM.random((40, 12)).round(1)  # Some pixels are 0 or 1, where clipping would show.


def by_hand(image, epsilon, temperature, score):
    votes, total = np.zeros(4), 0.0
    for weights, kept in zip(WEIGHTS, KEPT, strict=True):
        votes[list(kept)] += softmax(weights @ image)
        p = softmax(weights @ image / temperature)
        gradient = weights.T @ (-p * (np.log(p) - p @ np.log(p))) / temperature
        p = softmax(weights @ (image - epsilon * np.sign(gradient)) / temperature)
        total += p.max() * ("softmax" in score) + p @ np.log(p) * ("entropy" in score)
    return votes / 3, total / 3


def linear(weights):
    return lambda images: images @ torch.from_numpy(weights).T


@pytest.mark.parametrize("score", list(SCORES))
@pytest.mark.parametrize("temperature", [1, 1000])
@pytest.mark.parametrize("epsilon", [0, 0.002, 0.1])
def test_classes_and_scores_match_the_closed_form(epsilon, temperature, score):
    perturbation = Perturbation(epsilon, temperature)
    logits = [perturbed_logits(linear(w), torch.from_numpy(IMAGES), len(w), [perturbation]) for w in WEIGHTS]
    votes, scores = zip(*(by_hand(image, epsilon, temperature, score) for image in IMAGES), strict=True)
    ours = ensemble_score([each[perturbation] for each in logits], KEPT, SCORES[score], temperature)
    np.testing.assert_allclose(ours, scores, rtol=0, atol=1e-13)
    np.testing.assert_allclose(class_vote([each[CLEAN] for each in logits], KEPT, 4), votes, atol=1e-13)


def test_remapping_by_hand():
    logits = [torch.tensor([[0.6, 0.4]]).log(), torch.tensor([[0.55, 0.45]]).log()]
    assert class_vote(logits, [(0, 2), (1, 2)], 3)[0].tolist() == pytest.approx([0.3, 0.275, 0.425])


def test_the_extra_class_is_never_predicted_nor_the_maximum():
    logits = [torch.tensor([[0.1, 0.2, 0.7]]).log()]
    assert class_vote(logits, [(0, 2)], 3)[0].tolist() == pytest.approx([0.1, 0, 0.2])
    assert ensemble_score(logits, [(0, 2)], SCORES["softmax"], 1).item() == pytest.approx(0.2)
    expected = 0.1 * log(0.1) + 0.2 * log(0.2) + 0.7 * log(0.7)
    assert ensemble_score(logits, [(0, 2)], SCORES["entropy"], 1).item() == pytest.approx(expected)


def test_a_high_temperature_keeps_scores_distinct():
    logits = torch.randn(2000, 8, generator=torch.Generator().manual_seed(0))
    assert len(ensemble_score([logits], [range(8)], SCORES["entropy"], 1000).unique()) == 2000


@pytest.mark.parametrize(("temperature", "scale"), [(5000, 1), (1, 4)], ids=["hot", "confident"])
def test_the_gradient_survives_float16(temperature, scale):
    weights, seen = torch.tensor([[8.0, -8.0], [-8.0, 8.0]], dtype=torch.float16) * scale, []

    def network(images):
        seen.append(images.detach())
        return images.half() @ weights.T

    perturbed_logits(network, torch.tensor([[0.75, 0.25]]), 2, [Perturbation(0.125, temperature)])
    assert seen[-1].tolist() == [[0.875, 0.125]]


def test_perturbations_share_passes_and_equal_single_ones():
    calls, network, images = [], linear(WEIGHTS[0]), torch.from_numpy(IMAGES)
    wanted = [Perturbation(0.01, 1), Perturbation(0.02, 1), Perturbation(0.01, 100), Perturbation(0, 100)]
    with torch.inference_mode():
        together = perturbed_logits(lambda x: calls.append(1) or network(x), images.clone(), 3, wanted)
    assert len(calls) == 1 + 3
    for perturbation in wanted:
        assert torch.equal(together[perturbation], perturbed_logits(network, images, 3, [perturbation])[perturbation])


def test_odin_equals_pytorch_oods():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(12, 16), torch.nn.Tanh(), torch.nn.Linear(16, 5)).double().eval()
    images, perturbation = torch.from_numpy(IMAGES), Perturbation(0.01, 1000, "cross_entropy")
    logits = perturbed_logits(network, images, 5, [perturbation])[perturbation]
    theirs = ODIN(network, eps=0.01, temperature=1000).predict(images).detach()
    np.testing.assert_allclose(ensemble_score([logits], [range(5)], SCORES["softmax"], 1000), -theirs, atol=1e-14)
