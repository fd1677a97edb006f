import copy
import os

import numpy as np
import pytest
import safetensors.torch
import torch
from support import (
    NARROW,
    SABOTEUR,
    TINY,
    as_input,
    batches_for,
    classifiers_of,
    ensemble_for,
    evaluated,
    finish,
    logits_of,
    only,
    perturbed_logits,
    refused,
    settings_for,
    start,
    succeed,
    untrained,
    weights_in,
)

import oodlo
from oodlo.features.extractor import FeatureExtractor
from oodlo.method.perturbation import CLEAN, Perturbation
from oodlo.networks.classifier import SharedTrunk
from oodlo.runner.steps.members import new_member
from oodlo.system.compute import Compute

SHARED = [*TINY, "split.k=3", "trunk.branch_depth=1"]
LINEAR = [*SHARED[1:], "model._target_=plugins.two_layers", "~model.width", "trainer.precision=32"]
CPU = Compute(torch.device("cpu"), "32-true")
HEADS = [(0, 1, 2), (2, 3), (0, 1, 3)]


def shared_trunk(name, depth):
    model = settings_for(f"model={name}", *NARROW[name]).model
    torch.manual_seed(0)
    return untrained(model, HEADS, extra_outputs=1, branch_depth=depth)


@pytest.mark.parametrize("depth", [0, 1, 3])
@pytest.mark.parametrize("name", NARROW)
def test_each_head_scores_as_a_whole_network_of_its_own_would(name, depth):
    trunk, images, step = shared_trunk(name, depth), torch.rand(6, 3, 16, 16), Perturbation(0.05, 1000)
    logits = logits_of(FeatureExtractor(trunk, CPU), images, [step])
    for index, member in enumerate(trunk.members()):
        alone = perturbed_logits(copy.deepcopy(member), images, len(member.kept), [step])
        assert alone[CLEAN].shape[1] == len(HEADS[index]) + 1
        for key in (CLEAN, step):
            torch.testing.assert_close(
                logits[key].split([len(head) + 1 for head in HEADS], dim=1)[index], alone[key], atol=2e-3, rtol=0
            )


@pytest.mark.parametrize(("perturbations", "passes"), [([], 1), ([Perturbation(0.01)], 1 + len(HEADS))])
def test_the_clean_images_pass_through_the_trunk_once(perturbations, passes):
    trunk, seen = shared_trunk("small", 1), []
    trunk.trunk.register_forward_hook(lambda *_: seen.append(1))
    FeatureExtractor(trunk, CPU).read(torch.rand(2, 3, 8, 8), [*perturbations, "features"])
    assert len(seen) == passes


def test_a_head_as_a_whole_network_keeps_a_layer_that_it_uses_twice():
    nn, relu = torch.nn, torch.nn.ReLU()
    torch.manual_seed(0)
    network = nn.Sequential(nn.Flatten(), nn.Linear(4, 8), relu, nn.Linear(8, 8), relu, nn.Linear(8, 2))
    trunk = SharedTrunk(network[:1], [nn.Sequential(*list(network)[1:])], nn.Sequential, [(0, 1)], ([0.0], [1.0]))
    images = torch.rand(5, 1, 2, 2)
    torch.testing.assert_close(only(trunk.members())(images), network(images))


def test_one_step_gives_each_branch_its_own_gradient_and_the_trunk_their_mean(tmp_path):
    overrides = [*LINEAR, "trainer.max_steps=1", "data.crop_padding=0", "loss.beta=1", "recipe.weight_decay=0.1"]
    succeed("train", *overrides)
    ensemble = ensemble_for(*overrides)
    before, batch = new_member(ensemble, 0), next(batches_for(ensemble, 0).epoch(0))
    assert len(batch.images) == 150  # Each head keeps two thirds of it.
    images, labels = as_input(batch.images.numpy()), batch.labels.numpy()
    for member in before.members():
        inside, logits = np.isin(labels, member.kept), member(images)
        own_labels = torch.from_numpy(np.searchsorted(member.kept, labels[inside]))
        oodlo.margin_entropy_loss(logits[inside], own_labels, logits[~inside], beta=1).backward()
    after = safetensors.torch.load(only(weights_in(tmp_path / "runs")))
    for name, weight in before.named_parameters():
        gradient = weight.grad / 3 if name.startswith("trunk") else weight.grad
        torch.testing.assert_close(after[name], weight - 0.1 * (gradient + 0.1 * weight), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "more",
    [
        ["detector=hybrid"],
        ["loss=extra_class", "ood.validation=null"],
        ["split=plain", "detector=msp"],
        ["split.k=7", "recipe.batch_size=4", "trainer.max_steps=30"],  # Most batches lack some head's OOD images.
    ],
    ids=str,
)
@pytest.mark.slow
def test_it_is_one_job_whose_bundle_scores_as_its_evaluation(more):
    overrides = [*SHARED, *more]
    assert "1 trained, 1 evaluated" in succeed("run", "-m", *overrides).out
    results, scores = evaluated(*overrides)
    ensemble = ensemble_for(*overrides)
    succeed("export", *overrides, "out=bundle")
    detector, test = oodlo.load("bundle"), ensemble.dataset.test
    predicted = detector.predict(test.images)
    np.testing.assert_allclose(predicted.scores, scores["id"], atol=scores["id"].std() / 1000)
    assert 100 * np.mean(predicted.labels == test.labels) == pytest.approx(results["accuracy"])
    assert tuple(member.kept for member in detector.members) == ensemble.kept
    images = as_input(test.images[:5])
    each = torch.cat([member(images) for member in detector.members], dim=1)
    torch.testing.assert_close(each, only(classifiers_of(ensemble))(images))


@pytest.mark.slow
def test_it_learns_and_serves_pytorch_oods_detectors():
    longer = [*SHARED, "model.width=8", "trainer.max_epochs=10"]
    succeed("train", *longer)
    for name in ("energy", "knn"):
        results, _ = evaluated(*longer, f"detector={name}")
        assert results["accuracy"] > 90
        assert results["ood"]["unseen_digits"]["auroc"] > 75


@pytest.mark.slow
def test_a_killed_job_resumes_bit_identical(tmp_path):
    command = ["train", *SHARED, SABOTEUR]
    succeed(*command, "paths.runs=reference")
    assert finish(start(*command, env=os.environ | {"SABOTAGE": "SIGKILL:8"})).status == -9
    assert "resumes after epoch 1" in succeed(*command).err
    assert weights_in(tmp_path / "runs") == weights_in(tmp_path / "reference")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_processes_train_the_trunk_that_one_does(tmp_path):
    overrides = [*LINEAR, "split.k=2", "recipe.batch_size=4", "recipe.learning_rate=0.005", "trainer.max_steps=60"]
    for devices in (1, 2):
        succeed("train", *overrides, f"paths.runs=on{devices}", f"trainer.devices={devices}")
    one, two = (safetensors.torch.load(only(weights_in(tmp_path / name))) for name in ("on1", "on2"))
    torch.testing.assert_close(two, one, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["trunk.branch_depth=5"], "Choose 4 or less"),
        (["member=1"], "a shared trunk is one job"),
        (["recipe.ood_batch_size=9"], "would do nothing"),
        (["model._target_=plugins.Flat", "~model.width"], "torch.nn.Sequential"),
    ],
)
@pytest.mark.slow
def test_what_cannot_work_is_refused(tmp_path, overrides, message):
    assert message in refused("train", *SHARED[1:], *overrides)
    assert not list(tmp_path.glob("runs/ensembles/*"))
