"""Turned images, LogitNorm, T2FNorm, Cutout, RandAugment and the average of the weights."""

import numpy as np
import pytest
import safetensors.torch
import scipy.stats
import torch
import torch.nn.functional as F
from pytorch_ood.loss import LogitNorm
from support import (
    SABOTEUR,
    TINY,
    as_input,
    call,
    classifiers_of,
    ensemble_for,
    evaluated,
    only,
    pixels,
    refused,
    settings_for,
    succeed,
    untrained,
    weights_in,
    write_images,
)
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torchvision.transforms import v2

import oodlo
from oodlo.data.augmentation import Distortions
from oodlo.detectors import Turns
from oodlo.detectors.factory import build_detector
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import read_outputs
from oodlo.method.losses import cross_entropy_loss
from oodlo.method.perturbation import Perturbation
from oodlo.system.compute import Compute
from oodlo.training import wrappers
from oodlo.training.loss import FunctionLoss
from oodlo.training.module import LeaveOutModule
from oodlo.training.optimizers import update_average

CPU = Compute(torch.device("cpu"), "32-true")
PLAIN = FunctionLoss(cross_entropy_loss)
SMALL = {"_target_": "oodlo.networks.SmallCNN", "width": 4}
AIDS = [
    "turns=head",
    "turns=classes",
    "loss=margin_each",
    "augmentation=cutout",
    "augmentation=rand",
    "recipe.logit_norm=0.04",
    "recipe.feature_norm=0.1",
    "recipe.average_decay=0.9",
]
ALL = [*AIDS[1:3], *AIDS[4:], "augmentation.cutout=0.3", "trunk.branch_depth=1"]


def loss_of(member, images, labels, loss):
    module = LeaveOutModule(member.eval(), member.kept, loss=loss)
    return module.loss_of(module.outputs(images), labels)


@pytest.mark.slow
def test_each_aid_names_another_ensemble():
    assert len({ensemble_for(*each).folder for each in ([], *([aid] for aid in AIDS))}) == 1 + len(AIDS)


@pytest.mark.slow
def test_all_aids_together_resume_exactly(monkeypatch):
    command = ["train", *TINY, *ALL, SABOTEUR]
    succeed(*command, "paths.runs=whole")
    monkeypatch.setenv("SABOTAGE", "SIGTERM:7")
    assert call(*command).status == 143
    monkeypatch.delenv("SABOTAGE")
    assert "resumes after epoch 1" in succeed(*command).err
    assert weights_in("runs") == weights_in("whole")


def test_logit_norm_is_pytorch_oods():
    member, images, labels = untrained(SMALL, [(0, 1, 2)]), torch.rand(6, 3, 16, 16), torch.arange(6) % 3
    ours = loss_of(member, images, labels, wrappers.LogitNorm(PLAIN, 0.04))
    torch.testing.assert_close(ours, LogitNorm(0.04)(member(images), labels), atol=1e-4, rtol=1e-4)


def test_a_rotation_head_learns_the_class_upright_and_the_turn_from_all_four():
    member, images, labels = (
        untrained(SMALL, [(0, 1, 2)], turns="head"),
        torch.rand(6, 3, 16, 16),
        torch.arange(6) % 3,
    )
    ours = loss_of(member, images, labels, wrappers.Rotations(PLAIN, "head", 0.5))
    turns = [F.cross_entropy(member(images.rot90(k, (2, 3)))[:, 3:], torch.full((6,), k)) for k in range(4)]
    torch.testing.assert_close(ours, F.cross_entropy(member(images)[:, :3], labels) + 0.5 * sum(turns) / 4)


def test_t2fnorm_trains_on_features_of_one_length_and_scores_the_same_classes():
    member, images = untrained(SMALL, [(0, 1, 2)]).train(), torch.rand(6, 3, 16, 16)
    layer, seen = member.network[-1].linear, []
    nn.init.normal_(layer.bias)
    received = []
    loss = FunctionLoss(lambda logits, *_: received.append(logits) or logits.sum())
    module = LeaveOutModule(member, member.kept, loss=wrappers.T2FNorm(loss, 0.1))
    layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    module.loss_of(module.outputs(images), torch.arange(6) % 3)
    (logits,) = received
    torch.testing.assert_close(logits, F.normalize(seen[0]) / 0.1 @ layer.weight.T)
    logits.sum().backward()
    assert not layer.bias.grad.any()
    torch.testing.assert_close(member.eval()(images), seen[1] @ layer.weight.T)


def test_the_average_is_torchs_once_it_has_warmed_up():
    member, ours = nn.BatchNorm1d(3), nn.BatchNorm1d(3)
    theirs = AveragedModel(member, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
    theirs.update_parameters(member)
    for step in range(100, 110):
        member(torch.randn(5, 3))
        nn.init.normal_(member.weight)
        update_average(ours, member, 0.9, step)
        theirs.update_parameters(member)
    for name in ("weight", "running_mean", "running_var"):
        torch.testing.assert_close(getattr(ours, name), getattr(theirs.module, name))


@pytest.mark.slow
def test_the_average_is_what_is_kept():
    def kept(name, *more):
        succeed("train", *TINY, "member=0", f"paths.runs={name}", *more)
        weights = safetensors.torch.load(only(weights_in(name)))
        return torch.cat([weights[key].flatten() for key in sorted(weights)])

    common = ["trainer.max_steps=3", "trainer.limit_val_batches=0"]
    last = kept("last", *common)
    torch.testing.assert_close(kept("brief", *common, "recipe.average_decay=1e-9"), last)
    assert not torch.allclose(kept("long", *common, "recipe.average_decay=0.9"), last, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_cutout_greys_one_patch_of_the_asked_size(seed):
    cutout, images = Distortions(0, False, cutout=0.5), torch.zeros(50, 16, 24, 3, dtype=torch.uint8)
    changed = cutout.apply(images, torch.from_numpy(cutout.draw(np.random.default_rng(seed), 50)))
    grey = (changed == 128).all(dim=3)
    heights, widths = grey.any(dim=2).sum(dim=1), grey.any(dim=1).sum(dim=1)
    assert (grey.sum(dim=(1, 2)) == heights * widths).all()
    assert (heights.max(), widths.max()) == (8, 12)
    assert heights.min() >= 4  # Half of it may lie outside.
    assert not changed[~grey].any()
    assert not images.any()


def test_randaugment_does_to_each_image_what_torchvision_does():
    rand, images = Distortions(0, False, operations=2), torch.from_numpy(pixels(40, 12, 12, 3))
    choices = torch.from_numpy(rand.draw(np.random.default_rng(0), 40))
    for image, seed, changed in zip(images, choices[:, 3].tolist(), rand.apply(images, choices), strict=True):
        torch.manual_seed(seed)
        expected = v2.RandAugment()(image.permute(2, 0, 1)).permute(1, 2, 0)
        torch.testing.assert_close(changed, expected, atol=1, rtol=0)
    assert len(choices[:, 3].unique()) > 4


@pytest.mark.parametrize("depth", [None, 1])
def test_turned_classes_are_scored_by_the_mean_over_the_turns(depth):
    heads = [(0, 1), (1, 2, 3)][: 2 if depth else 1]
    classifier, images = untrained(SMALL, heads, turns="classes", branch_depth=depth), torch.rand(5, 3, 16, 16)
    step = Perturbation(0.01, 1000.0)
    outputs = read_outputs([FeatureExtractor(classifier, CPU)], images, [step, "turn_logits"])

    def by_hand(member, inputs):
        views = [member(inputs.rot90(k, (2, 3))).unflatten(1, (4, -1)) for k in range(4)]
        return sum(view[:, k] for k, view in enumerate(views)) / 4, torch.stack(views, dim=1).logsumexp(dim=3)

    for head, member in enumerate(classifier.eval().members()):
        inputs = images.clone().requires_grad_()
        logits, turns = by_hand(member, inputs)
        torch.testing.assert_close(outputs.logits()[head], logits, atol=1e-4, rtol=1e-4)
        torch.testing.assert_close(outputs.turn_logits()[head], turns, atol=1e-4, rtol=1e-4)
        torch.distributions.Categorical(logits=logits.double() / 1000).entropy().sum().backward()
        moved = by_hand(member, images - 0.01 * inputs.grad.sign())[0]
        assert (outputs.logits(step)[head] - moved).abs().max() < (moved - logits).abs().max() / 10


def test_turns_is_rotpreds_score_and_a_bundle_without_its_class_term_keeps_its_own():
    torch.manual_seed(0)
    member, images = untrained(SMALL, [(0, 1, 2)], turns="head"), torch.rand(5, 3, 16, 16)
    detector = build_detector(settings_for("detector=turns").detector)
    outputs = read_outputs([FeatureExtractor(member, CPU)], images, detector.reads)
    with torch.no_grad():
        views = [member(images.rot90(k, (2, 3))).double() for k in range(4)]
    rotations = np.log(4) + np.mean([view[:, 3:].log_softmax(dim=1)[:, k].numpy() for k, view in enumerate(views)], 0)
    divergence = scipy.stats.entropy(np.ones((5, 3)), views[0][:, :3].softmax(dim=1), axis=1)
    assert divergence.min() > 1e-4
    np.testing.assert_allclose(detector.score(outputs), divergence + rotations, atol=1e-6)
    np.testing.assert_allclose(Turns(temperature=1.0).score(outputs), rotations, atol=1e-6)


@pytest.mark.parametrize("more", [["turns=head", "loss=extra_class"], ["turns=classes", "trunk.branch_depth=1"]])
@pytest.mark.slow
def test_turns_are_learnt_and_a_bundle_scores_them_as_the_evaluation_does(more):
    overrides = [*TINY, *more, "detector=turns", "trainer.max_epochs=6"]
    succeed("train", *overrides)
    results, scores = evaluated(*overrides)
    assert results["ood"]["photo_patches"]["auroc"] > 70
    succeed("export", *overrides, "out=bundle")
    ensemble = ensemble_for(*overrides)
    images = ensemble.dataset.test.at_most(len(scores["id"])).images
    np.testing.assert_allclose(oodlo.load("bundle").predict(images).scores, scores["id"], atol=0.02)
    extractor = FeatureExtractor(classifiers_of(ensemble)[0], CPU)
    guesses = read_outputs([extractor], as_input(images), []).turn_logits()[0].argmax(dim=2)
    assert (guesses == torch.arange(4)).float().mean() > 0.4


@pytest.mark.slow
def test_turns_that_cannot_work_are_refused_before_training(tmp_path):
    assert "Add turns=classes" in refused("run", *TINY, "detector=turns")
    assert "`turns`" in refused("run", "preset=pretrained", "turns=head")
    write_images(
        tmp_path / "wide", {f"{c}/{n}.png": pixels(8, 16, 3, seed=ord(c) + 9 * n) for c in "abcd" for n in range(6)}
    )
    assert "square images" in refused("run", "data=folder", "data.root=wide", "data.image_size=[8,16]", "turns=head")
    assert not list(tmp_path.glob("runs/**/member.json"))
