"""Detectors that run the networks themselves, the members' disagreement, and any detector in a user's Trainer."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_ood import detector as theirs
from scipy import stats
from support import TINY, ensemble_for, only, refused, settings_for, succeed
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import oodlo
from oodlo.detectors import MutualInformation
from oodlo.detectors.factory import build_detector
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import Outputs, read_outputs
from oodlo.networks.classifier import Member
from oodlo.system.compute import Compute


@pytest.fixture
def small():
    torch.manual_seed(0)
    stages = [nn.Sequential(nn.Conv2d(inputs, 4, 3), nn.BatchNorm2d(4), nn.Softplus()) for inputs in (1, 4)]
    head = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Dropout(), nn.Linear(4, 3))
    images, labels = torch.rand(90, 1, 8, 8), torch.arange(90) % 3
    return SimpleNamespace(
        network=nn.Sequential(*stages, head).eval(), images=images, labels=labels, new=2 * images[:7]
    )


def outputs_of(small, images, labels=None):
    extractor = FeatureExtractor(
        Member(small.network, range(3)), Compute(torch.device("cpu"), "32-true"), True, images[:2]
    )
    outputs = read_outputs([extractor], images, ())
    outputs.labels = labels
    return outputs


def fitted(small, name):
    detector = build_detector(settings_for(f"detector={name}", *["detector.m_bins=5000"] * (name == "nac")).detector)
    detector.fit(SimpleNamespace(training=lambda *_, **__: outputs_of(small, small.images, small.labels)))
    return detector


LIBRARYS = {
    "gradnorm": lambda net: theirs.GradNorm(net, lambda name: name == "2.3.weight"),
    "mc_dropout": theirs.MCD,
    "gram": lambda net: theirs.Gram(net[2], list(net[:2]), 3),
    "multi_mahalanobis": lambda net: theirs.MultiMahalanobis(list(net[:2])),
    "nac": lambda net: theirs.NACUE(net, list(net[:2]), m_bins=5000),
}


@pytest.mark.parametrize("name", LIBRARYS)
def test_the_scores_are_pytorch_oods_and_the_network_is_left_alone(small, name):
    before = copy.deepcopy(small.network)
    restored = build_detector(settings_for(f"detector={name}", *["detector.m_bins=5000"] * (name == "nac")).detector)
    restored.load_state(fitted(small, name).state())
    ours = restored.score(outputs_of(small, small.new))
    library = LIBRARYS[name](before).to("cpu")
    torch.manual_seed(0)
    library.fit(DataLoader(TensorDataset(small.images, small.labels), 90, generator=torch.Generator()))
    expected = []
    for image in small.new:
        torch.manual_seed(0)
        expected.append(-library.predict(image[None]).item())
    np.testing.assert_allclose(ours, expected, rtol=5e-3)
    assert np.ptp(expected) > 0
    assert not any(each.training or each._forward_hooks for each in small.network.modules())
    assert all(weights.grad is None for weights in small.network.parameters())


@pytest.mark.parametrize(
    "name", ["gram", *(pytest.param(each, marks=pytest.mark.slow) for each in ("gradnorm", "multi_mahalanobis", "nac"))]
)
def test_a_bundle_gives_the_evaluations_scores(runs, name):
    succeed("evaluate", *TINY, f"detector={name}")
    succeed("export", *TINY, f"detector={name}", "out=bundle")
    stored = np.load(only(runs.rglob(f"{name}-*/scores.npz")))["id"]
    images = ensemble_for(*TINY).dataset.test.images
    np.testing.assert_allclose(oodlo.load("bundle").predict(images).scores, stored, atol=stored.std() / 50)
    assert "runs the networks itself" in refused("export", *TINY, f"detector={name}", "out=other", "format=onnx")


def test_a_users_detector_gets_copies_of_the_networks(runs):
    own = ["detector=class", "detector._target_=more_plugins.Vandal", "detector.name=vandal"]
    ours, expected = (oodlo.run([*TINY, *detector])[0]["ood"] for detector in (own, ["detector=max_logit"]))
    for name, figures in expected.items():
        assert ours[name]["auroc"] == pytest.approx(figures["auroc"], abs=0.01)


def information(logits, kept):
    outputs = Outputs([[each] for each in kept], lambda member, _: [logits[member]], len(logits[0]))
    return -MutualInformation().score(outputs).numpy()


def test_mutual_information_is_the_usual_one_and_a_left_out_class_is_no_disagreement():
    logits = torch.randn(3, 5, 4, generator=torch.manual_seed(0))
    shares = logits.double().softmax(dim=2).numpy()
    usual = stats.entropy(shares.mean(axis=0), axis=1) - stats.entropy(shares, axis=2).mean(axis=0)
    np.testing.assert_allclose(information(logits, [range(4)] * 3), usual, atol=1e-12)
    kept = [[0, 1], [1, 2], [2, 0]]
    assert information([torch.zeros(1, 2)] * 3, kept) == pytest.approx(0, abs=1e-12)
    # Each is sure of its first class. The consensus is a third for each, which leaves a head two thirds to give.
    sure = [torch.tensor([[50.0, 0.0]])] * 3
    assert information(sure, kept) == pytest.approx(np.log(3) - stats.entropy([2, 0, 1]))
    with pytest.raises(oodlo.OodloError, match="share classes"):
        information(sure[:2], [[0, 1], [2, 3]])


class ReadsLogits(oodlo.BaseDetector):
    reads = ("logits", "penultimate")

    def score(self, outputs):
        return outputs.logits()[0].amax(dim=1)


def test_reads_may_name_the_logits_and_nothing_unknown(small, monkeypatch):
    held = {"model": small.network, "calibration": torch.rand(40, 1, 8, 8)}
    monkeypatch.setattr("plugins.ReadsLogits", ReadsLogits, raising=False)
    detector = oodlo.fit(small.images, small.labels, detector="plugins.ReadsLogits", **held)
    np.testing.assert_allclose(detector.predict(small.new).scores, small.network(small.new).amax(1).detach(), atol=1e-5)
    monkeypatch.setattr(ReadsLogits, "reads", ["feature"])
    with pytest.raises(oodlo.OodloError, match="unknown 'feature'"):
        oodlo.fit(small.images, small.labels, detector="plugins.ReadsLogits", **held)


class Plain(pl.LightningModule):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, images):
        return self.network(images)

    def test_step(self, *_, **__):
        pass

    validation_step = training_step = test_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0)


@pytest.mark.parametrize("kind", ["base", "predictor", "pytorch_ood"])
def test_the_callback_takes_any_fitted_detector(small, kind, caplog):
    if kind == "base":
        detector = fitted(small, "gradnorm")
        expected = detector.score(outputs_of(small, small.new))
    elif kind == "predictor":
        held_out = torch.rand(40, 1, 8, 8)
        detector = oodlo.fit(small.images, small.labels, model=small.network, calibration=held_out, detector="cosine")
        expected = detector.predict(small.new).scores
    else:
        detector = theirs.ODIN(small.network)
        expected = -detector.predict(small.new).detach()
    evaluation = oodlo.OODEvaluation(detector=detector)
    trainer = pl.Trainer(logger=False, enable_progress_bar=False, callbacks=[evaluation])
    loaders = {"test": DataLoader(TensorDataset(small.images, small.labels), 50), "new": DataLoader(small.new, 4)}
    if kind == "predictor":
        oddest = held_out[detector.predict(held_out).scores.argmin()]
        loaders["far"] = DataLoader(oddest.repeat(40, 1, 1, 1), 40)
    trainer.test(Plain(small.network), loaders, verbose=False)
    assert "are flagged" not in caplog.text
    np.testing.assert_allclose(evaluation.scores["new"], expected, rtol=1e-4, atol=1e-6)
    assert evaluation.results["accuracy"] == pytest.approx(
        100 * (small.network(small.images).argmax(1) == small.labels).float().mean()
    )
    if kind == "predictor":
        detector.predict(loaders["far"].dataset)
        assert "are flagged" in caplog.text
        trainer = pl.Trainer(logger=False, enable_progress_bar=False, callbacks=[evaluation], max_epochs=1)
        with pytest.raises(oodlo.OodloError, match="would not follow this training"):
            trainer.fit(Plain(small.network), loaders["test"], loaders)
