"""The leaderboard's detectors, against their papers' formulas in NumPy."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from support import TINY, as_input, ensemble_for, evaluated, pixels, refused, succeed, untrained

import oodlo
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import PENULTIMATE, Penultimate
from oodlo.method.perturbation import Perturbation
from oodlo.networks import SmallCNN
from oodlo.system.compute import choose_compute

MEAN, STD = [0.5, 0.4, 0.3], [0.1, 0.2, 0.4]
GIVEN = ["data=folder", "data.root=set.npz", "model.width=32", "checkpoint.path=network.pt", "scoring.precision=32"]
GIVEN += [f"checkpoint.mean={MEAN}", f"checkpoint.deviation={STD}", "ood.test=[]", "ood.validation=null"]
GIVEN += ["report.figures=false"]


class Reference:
    """A network with random weights, and its features of each split."""

    def __init__(self):
        torch.manual_seed(0)
        counts = {"train": 400, "val": 60, "test": 40}
        self.images = {name: pixels(count, 8, 8, 3, seed=count) for name, count in counts.items()}
        self.labels = {name: np.arange(count) % 4 for name, count in counts.items()}
        arrays = {f"x_{name}": each for name, each in self.images.items()}
        np.savez("set.npz", **arrays, **{f"y_{name}": each for name, each in self.labels.items()})
        self.network = SmallCNN(3, 4, width=32)
        for _ in range(30):  # So that BatchNorm spreads the features.
            self.network(self.inputs("val"))
        torch.save(self.network.eval().requires_grad_(False).state_dict(), "network.pt")
        self.linear = self.network[-1].linear
        self.weight, self.bias = self.linear.weight.double().numpy(), self.linear.bias.double().numpy()

    def inputs(self, split):
        return (as_input(self.images[split]) - torch.tensor(MEAN)[:, None, None]) / torch.tensor(STD)[:, None, None]

    def features(self, inputs):
        seen = []
        with self.linear.register_forward_pre_hook(lambda _, given: seen.append(given[0])):
            self.network(self.inputs(inputs) if isinstance(inputs, str) else inputs)
        return seen[0].double().numpy()

    def energy(self, features):
        return logsumexp(features @ self.weight.T + self.bias, axis=-1)


def scaled(z, percentile):
    kept = len(z) - round(len(z) * percentile)
    return z * np.exp(z.sum() / np.sort(z)[-kept:].sum())


def scale(net):
    return [net.energy(scaled(z, 0.85)) for z in net.features("test")]


def ash_s(net):
    def pruned(z):
        kept = np.where(z >= np.sort(z)[round(len(z) * 0.9)], z, 0)
        return kept * np.exp(z.sum() / kept.sum())

    return [net.energy(pruned(z)) for z in net.features("test")]


def nci(net):
    z = net.features("test")
    centred = z - net.features("train").mean(axis=0)
    weights = net.weight[(z @ net.weight.T + net.bias).argmax(axis=1)]
    return (weights * centred).sum(axis=1) / np.linalg.norm(centred, axis=1) + 0.001 * np.abs(z).sum(axis=1)


def rmds_plus(net):
    train, test = (z / np.linalg.norm(z, axis=1, keepdims=True) for z in map(net.features, ("train", "test")))
    labels = net.labels["train"]
    means = np.stack([train[labels == each].mean(axis=0) for each in range(4)])

    def squared(offsets, spread):
        """With the scatter for the covariance, as in pytorch-ood. That scales all scores by one factor."""
        return (offsets @ np.linalg.pinv(spread.T @ spread) * offsets).sum(axis=-1)

    nearest = squared(test[:, None] - means, train - means[labels]).min(axis=1)
    return squared(test - train.mean(axis=0), train - train.mean(axis=0)) - nearest


def adascale(net):
    def q_of(image):
        image = image[None].clone().requires_grad_()
        (gradient,) = torch.autograd.grad(net.network(image).max(), image)
        sizes = gradient.abs()
        moves = sizes <= sizes.flatten().sort().values[int(0.05 * sizes.numel()) - 1]
        z, moved = (net.features(each.detach())[0] for each in (image, image + 0.5 * gradient.sign() * moves))
        largest = np.argsort(-z)
        return 10 * np.abs(z - moved)[largest[: int(0.01 * len(z))]].sum() + moved[largest[: int(0.05 * len(z))]].sum()

    held_out = np.array([q_of(image) for image in net.inputs("val")])
    quantiles = [np.mean(held_out <= q_of(image)) for image in net.inputs("test")]
    return [
        net.energy(scaled(z, 0.8 + (1 - each) * 0.05)) for z, each in zip(net.features("test"), quantiles, strict=True)
    ]


def react(net):
    return net.energy(np.minimum(net.features("test"), np.percentile(net.features("val"), 90)))


@pytest.mark.parametrize("formula", [scale, ash_s, nci, rmds_plus, adascale])
def test_the_scores_are_those_of_the_formula(formula):
    expected = np.array(formula(Reference()))
    _, scores = evaluated(*GIVEN, f"detector={formula.__name__}")
    np.testing.assert_allclose(scores["id"], expected, rtol=0, atol=expected.std() / 100)


def test_openoods_react_clips_at_a_percentile_of_the_validation_images():
    expected = react(Reference())
    _, scores = evaluated(*GIVEN, "detector=openood_react", "detector.percentile=0.9")
    np.testing.assert_allclose(scores["id"], expected, rtol=0, atol=expected.std() / 100)


@pytest.mark.parametrize("rotations", [{}, {"turns": "head"}])
def test_each_head_of_a_trunk_has_the_features_of_its_own_perturbed_images(rotations):
    model = {"_target_": "oodlo.networks.SmallCNN", "width": 4}
    classifier = untrained(model, [[0, 1], [1, 2]], branch_depth=1, **rotations)
    extractor = FeatureExtractor(classifier, choose_compute(torch.device("cpu"), "32-true"))
    images = as_input(pixels(5, 16, 16, 3))
    kind = Penultimate(Perturbation(0.5, objective="top_logit", share=0.5, normalised=True))
    found = extractor.read(images, [PENULTIMATE, kind, kind.perturbation])
    for at, layer in enumerate(classifier.final_layers()):
        assert not torch.allclose(found[kind][at], found[PENULTIMATE][at])
        if not rotations:
            torch.testing.assert_close(layer(found[kind][at]), found[kind.perturbation][at])
    torch.testing.assert_close(found[PENULTIMATE], extractor.read(images, [PENULTIMATE])[PENULTIMATE])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("scale", "percentile"),
        ("ash_s", "percentile"),
        ("nci", "alpha"),
        ("rmds_plus", ""),
        ("adascale", "percentiles"),
    ],
)
@pytest.mark.exhaustive
def test_each_is_tuned_on_its_own_grid_and_exported(runs, name, key):
    overrides = [*TINY, "scoring.precision=32", f"detector={name}", *([f"detector.{key}=tuned"] if key else [])]
    results, scores = evaluated(*overrides)
    ensemble = ensemble_for(*overrides)
    if key:
        assert results["tuned"][key] in ensemble.settings.detector.plain()["tune_over"][key]
    if name == "adascale":
        assert "an ONNX file cannot compute" in refused("export", *overrides, "out=bundle", "format=onnx")
    succeed("export", *overrides, "out=bundle", *([] if name == "adascale" else ["format=onnx"]))
    predicted = oodlo.load("bundle").predict(ensemble.dataset.test.images).scores
    assert np.mean(np.abs(predicted - scores["id"]) < scores["id"].std() / 100) > 0.99


def test_the_users_values_go_before_the_detectors_own(runs):
    tuned = [*TINY, "detector=scale", "detector.percentile=tuned"]
    assert evaluated(*tuned, "tuning.options.percentile=[0.33]")[0]["tuned"] == {"percentile": 0.33}


@pytest.mark.parametrize("bad", ["percentiles=[80,85]", "percentiles=[0.9,0.8]", "epsilon=0", "input_share=5"])
def test_adascale_refuses_settings_out_of_range(bad):
    assert "detector." in refused("run", *TINY, "detector=adascale", f"detector.{bad}")
