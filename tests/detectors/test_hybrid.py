import shutil

import numpy as np
import pytest
import torch
from support import (
    NARROW,
    TINY,
    as_input,
    classifiers_of,
    ensemble_for,
    evaluated,
    refused,
    settings_for,
    succeed,
    untrained,
)
from torch import nn

import oodlo
from oodlo.features.extractor import FeatureExtractor
from oodlo.method.perturbation import Perturbation
from oodlo.networks.adapter import example_images
from oodlo.networks.classifier import Member
from oodlo.system.compute import Compute

HYBRID = [*TINY, "detector=hybrid"]
CPU = Compute(torch.device("cpu"), "32-true")


def stage_statistics(member, images):
    stages, outputs = [], member.run_trunk(images)
    for stage in list(member.network)[:-1]:
        outputs = stage(outputs)
        stages.append(torch.stack([outputs.mean(dim=(2, 3)), outputs.std(dim=(2, 3), correction=0)], dim=2).detach())
    return stages


@pytest.mark.parametrize("name", NARROW)
def test_features_are_the_clean_images_whatever_is_perturbed(name):
    model = settings_for(f"model={name}", *NARROW[name]).model
    member, images = (
        untrained(model, [(0, 1, 2)]),
        torch.rand(4, 3, 16, 16),
    )
    features = FeatureExtractor(member, CPU).read(images, [Perturbation(0.2, 10), "features"])["features"]
    torch.testing.assert_close(features, stage_statistics(member, images), atol=1e-4, rtol=1e-4)


def test_the_command_computes_the_documented_formula(runs):
    ensemble = ensemble_for(*TINY)
    train, members = ensemble.dataset.train.images, classifiers_of(ensemble)
    fitted, held_out = (as_input(train[rows]) for rows in ensemble.split)

    def terms(images):
        s = f = 0
        for member in members:
            p = (member(images).detach().double() / 1000).softmax(dim=1)
            s += (p.amax(dim=1) + (p * p.log()).sum(dim=1)).numpy()
            for seen, new in zip(stage_statistics(member, fitted), stage_statistics(member, images), strict=True):
                x, y = (each.flatten(1).double().sqrt().numpy() for each in (seen, new))
                covariance, offsets = np.cov(x.T), y - x.mean(axis=0)
                precision = np.linalg.inv(covariance + 1e-3 * np.diag(covariance).mean() * np.eye(len(covariance)))
                f -= np.log(np.einsum("ij,jk,ik->i", offsets, precision, offsets))
        return np.stack([s, f], axis=1)

    usual = terms(held_out)
    s, f = ((terms(as_input(ensemble.dataset.test.images)) - usual.mean(axis=0)) / usual.std(axis=0, ddof=1)).T
    assert 0 < (f < -1.64).mean() < 0.2
    _, scores = evaluated(*HYBRID, "scoring.precision=32")
    np.testing.assert_allclose(scores["id"], s + 3 * np.minimum(f + 1.64, 0), atol=0.01)


@pytest.mark.slow
def test_it_rejects_the_noise_that_the_papers_score_accepts_without_a_backward_pass(runs, monkeypatch):
    noise = ["ood.test=[uniform,gaussian]", "scoring.max_images=300"]
    assert evaluated(*TINY, *noise)[0]["mean"]["fpr_at_95_tpr"] > 50
    monkeypatch.setattr(torch.autograd, "grad", None)
    assert evaluated(*HYBRID, *noise)[0]["mean"]["fpr_at_95_tpr"] < 10


@pytest.mark.slow
def test_a_score_does_not_depend_on_what_else_is_tested(runs):
    np.testing.assert_array_equal(evaluated(*HYBRID)[1]["id"], evaluated(*HYBRID, "ood.test=[]")[1]["id"])


@pytest.mark.parametrize("more", [[], ["detector.epsilon=tuned", "tuning.epsilon=[0.01,0.02]"]])
@pytest.mark.slow
def test_a_bundle_scores_as_the_evaluation_does(runs, tmp_path, more):
    _, scores = evaluated(*HYBRID, *more)
    for _ in range(2):  # The second replaces the first.
        succeed("export", *HYBRID, *more, "out=bundle")
    images = ensemble_for(*TINY).dataset.test.images
    shutil.rmtree(runs)
    with torch.inference_mode():
        predicted = oodlo.load("bundle").predict(images, batch_size=33)
    np.testing.assert_allclose(predicted.scores, scores["id"], atol=1e-4)
    (tmp_path / "bundle/detector.safetensors").write_bytes(b"")
    with pytest.raises(oodlo.OodloError, match=r"detector\.safetensors is damaged"):
        oodlo.load("bundle")


def test_a_users_network_gives_features_from_its_submodules():
    network = nn.Sequential(nn.Flatten(), nn.Linear(4, 3), nn.ReLU(inplace=True), nn.Linear(3, 2))
    images = torch.rand(5, 1, 2, 2)
    features = FeatureExtractor(Member(network, (0, 1), [0], [1]).adapt(example_images(1, 2, 2)), CPU).read(
        images, ["features"]
    )["features"]
    expected = [images.flatten(1), network[:2](images), network[:3](images)]
    torch.testing.assert_close([stage[:, :, 0] for stage in features], expected)


def test_a_network_without_stages_is_refused_before_training(runs):
    flat = ["model._target_=plugins.Flat", "~model.width"]
    assert "has none before its classifier" in refused("run", *HYBRID[1:], *flat)
    assert len(list(runs.glob("ensembles/*"))) == 1
