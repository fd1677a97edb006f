"""preset=fast on the ordinary path: its batches, its whitening, and the hinge's share."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from on_tensors import Stripes, member_and_data, trainer
from support import (
    SABOTEUR,
    TINY,
    batches_for,
    call,
    csv_rows,
    ensemble_for,
    only,
    pixels,
    results_in,
    scores_in,
    settings_for,
    succeed,
    weights_in,
)
from torch import nn

import oodlo
from oodlo.data.augmentation import ShiftAndFlip
from oodlo.method.losses import margin_each_loss, margin_entropy_loss, uniform_loss
from oodlo.networks import FastCNN
from oodlo.networks.fast import Whitening, patch_moments
from oodlo.training.batches import Pairing
from oodlo.training.loss import FunctionLoss, LossBatch, terms_of
from oodlo.training.muon import Muon

FAST = ["preset=fast", *TINY[1:], "model.width=[16,32,32]", "recipe.min_epoch_images=null", "recipe.min_epoch_steps=12"]
FAST += ["data.crop_padding=0", "trainer.precision=32"]


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 7))
def test_shifts_are_crops_of_numpys_reflection(height, width, padding):
    images = pixels(9, height, width, 2)
    augmentation = ShiftAndFlip(padding, flip=True)
    choices = augmentation.draw(np.random.default_rng(0), len(images))
    found = augmentation.apply(torch.from_numpy(images), torch.from_numpy(choices))
    padded = np.pad(images, [(0, 0), (padding, padding), (padding, padding), (0, 0)], "reflect")
    for image, (top, left, mirrored), ours in zip(padded, choices, found, strict=True):
        crop = image[top : top + height, left : left + width]
        np.testing.assert_array_equal(ours, crop[:, ::-1] if mirrored else crop)


@pytest.mark.parametrize("more", [[], ["recipe.min_epoch_images=900", "recipe.ood_batch_size=7"]])
def test_each_image_is_mirrored_every_second_time(more):
    data = batches_for(ensemble_for(*FAST, "data.flip=true", *more), 0)
    sides = defaultdict(list)
    for epoch in range(4):
        for batch in data.epoch(epoch):
            for image, choices in zip(batch.images, batch.choices, strict=True):
                sides[image.numpy().tobytes()].append(int(choices[2]))
    assert all(np.diff(each).all() for each in sides.values())
    assert 0.4 < np.mean([each[0] for each in sides.values()]) < 0.6


def test_nothing_is_mirrored_without_data_flip():
    assert not any(batch.choices[:, 2].any() for batch in batches_for(ensemble_for(*FAST), 0).epoch(1))


@given(st.integers(2, 60_000), st.integers(0, 20_000))
def test_the_batch_shrinks_only_as_far_as_the_steps_need(inside, outside):
    pairing = Pairing(np.arange(inside), np.arange(outside), 500, None, 4000, 64)
    assert len(pairing) >= 64
    assert pairing.batch_size == 500 or pairing.bounds[-1] / (pairing.batch_size + 1) < 64
    assert pairing.ood_batch_size == pytest.approx(pairing.batch_size * outside / inside, abs=1)


def test_a_typed_batch_is_not_shrunk():
    assert batches_for(ensemble_for("preset=fast"), 0).pairing.batch_size < 100
    assert batches_for(ensemble_for("preset=fast", "recipe.batch_size=200"), 0).pairing.batch_size == 200


@pytest.mark.slow
def test_a_narrow_network_does_not_collapse_on_small_batches():
    narrow = ["preset=fast", "model.width=[16,32,32]", "split=single", "trainer.max_epochs=2"]
    succeed("run", *narrow, *TINY[3:])
    assert results_in("runs")["accuracy"] > 92


class Doubling(nn.Module):
    def forward(self, images):
        return 2 * images


def fast_member(**options):
    torch.manual_seed(0)
    data = oodlo.LeaveOutDataModule(Stripes(), [1, 4], batch_size=20, seed=0)
    network = nn.Sequential(Doubling(), FastCNN(1, 4, [4, 4, 4]))
    return oodlo.LeaveOutModule(network, data.kept, **options), data


def test_sgds_rate_follows_the_batch_and_muons_does_not():
    member, data = fast_member(optimizer=Muon, learning_rate=0.12)
    fitting = trainer(max_steps=1, accumulate_grad_batches=2)
    fitting.fit(member, data)
    (group,) = fitting.optimizers[0].param_groups
    assert (group["initial_lr"], group["sgd_factor"]) == (0.12, 40 / 500)


def test_whitening_is_fitted_once_to_what_reaches_it_of_the_first_training_batch():
    member, data = fast_member(average_decay=0.9)
    expected = Whitening(1)
    expected.fit(patch_moments(2 * next(data.epoch(0)).images))
    trainer(max_epochs=1).fit(member, data)
    trainer(max_epochs=1).fit(member, oodlo.LeaveOutDataModule(Stripes(120), [1, 4], batch_size=20, seed=1))
    for network in (member.network, member.average.network):
        torch.testing.assert_close(network[1].whitening.state_dict(), expected.state_dict())


@pytest.mark.parametrize("function", [margin_entropy_loss, margin_each_loss])
@given(st.integers(0, 999), st.floats(0, 6))
def test_the_hinge_is_active_when_the_ood_images_get_a_gradient(function, seed, sureness):
    generator = torch.Generator().manual_seed(seed)
    logits = torch.randn(9, 4, generator=generator) / 2
    logits[:6, 0] += sureness
    batch = LossBatch(logits.requires_grad_(), None, torch.zeros(6, dtype=torch.long), slice(6), slice(6, None))
    terms = terms_of(FunctionLoss(function), batch)
    (gradient,) = torch.autograd.grad(terms["loss"], logits)
    assert bool(terms["hinge_active"]) == bool(gradient[6:].any())


def test_the_share_is_logged_for_a_hinge_alone():
    for loss, expected in ((margin_entropy_loss, 1.0), (uniform_loss, None)):
        member, data = member_and_data(loss=loss, learning_rate=1e-6)
        fitting = trainer(max_epochs=1)
        fitting.fit(member, data)
        assert fitting.callback_metrics.get("train/hinge_active") == expected


def test_it_learns_the_digits_and_the_verdict_has_the_hinges_share_of_all_steps():
    succeed("run", *FAST, "name=Ours")
    ours = results_in("runs")
    assert ours["accuracy"] > 90
    histories = [csv_rows(path) for path in Path("runs").glob("ensembles/*/*/history.csv")]
    share = 100 * np.mean([float(row["train/hinge_active"]) for rows in histories for row in rows])
    assert 0 < share < 100
    succeed("run", *FAST, "name=Plain", "split=single", "report.baseline=Plain")
    mine, plain = csv_rows("runs/report/tables/verdict.csv")
    assert float(mine["Hinge active"]) == pytest.approx(share)
    assert float(mine["Mean Δ AUROC"]) == pytest.approx(float(mine["Mean AUROC"]) - float(plain["Mean AUROC"]))
    assert plain["Hinge active"] == plain["Mean Δ AUROC"] == ""


def test_size_fast_is_the_preset():
    sized, preset = (settings_for("data=cifar100", each).plain() for each in ("size=fast", "preset=fast"))
    for section in ("model", "optimizer", "augmentation", "recipe", "data", "trainer"):
        assert sized[section] == preset[section]


@pytest.mark.slow
def test_it_resumes_bit_for_bit(monkeypatch):
    command = ["train", *FAST, "data.flip=true", "member=0", SABOTEUR]
    succeed(*command, "paths.runs=reference")
    monkeypatch.setenv("SABOTAGE", "SIGTERM:20")
    assert call(*command).status
    monkeypatch.delenv("SABOTAGE")
    assert "resumes after epoch 1" in succeed(*command).err
    assert weights_in("runs") == weights_in("reference")


@pytest.mark.slow
def test_two_processes_whiten_the_global_batch():
    filters = []
    for devices in (1, 2):
        succeed("train", *FAST, "member=0", f"paths.runs=runs{devices}", f"trainer.devices={devices}")
        record = json.loads(only(Path(f"runs{devices}").glob("ensembles/*/*/member.json")).read_text())
        assert record["validation"]["accuracy"] > 90
        filters.append(safetensors.torch.load(only(weights_in(f"runs{devices}")))["network.0.0.weight"])
    torch.testing.assert_close(*filters, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("more", [["detector.epsilon=0"], ["trunk.branch_depth=1", "loss=uniform", "detector=hybrid"]])
def test_its_bundle_and_onnx_file_score_as_the_evaluation_does(more):
    succeed("run", *FAST, *more)
    succeed("export", *FAST, *more, "out=bundle", "format=onnx")  # This checks the file against the bundle.
    images = ensemble_for(*FAST, *more).dataset.test.images
    expected = scores_in("runs")["id"]
    np.testing.assert_allclose(oodlo.load("bundle").predict(images).scores, expected, atol=expected.std() / 100)


@pytest.mark.slow
@pytest.mark.parametrize("part", [["model=fast", "model.width=[8,16,16]"], ["optimizer=muon", "model.width=8"]])
def test_each_part_works_alone(part):
    succeed("run", *TINY[1:], *part, "split=single", "trainer.max_epochs=6")
    assert results_in("runs")["accuracy"] > 90
