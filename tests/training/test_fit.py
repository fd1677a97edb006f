import csv
import json

import numpy as np
import pytest
import safetensors.torch
import torch
from plugins import doubt
from support import TINY, batches_for, ensemble_for, only, perturbed_logits, refused, results_in, succeed, weights_in

from oodlo.data.augmentation import CropAndFlip, to_float
from oodlo.method.perturbation import CLEAN, Perturbation
from oodlo.method.scores import ensemble_score
from oodlo.metrics.definitions import ood_metrics
from oodlo.runner.steps.members import new_member


def member_files(tmp_path):
    folder = only(tmp_path.glob("runs/ensembles/*/member-0"))
    with (folder / "history.csv").open() as file:
        return folder, json.loads((folder / "member.json").read_text()), list(csv.DictReader(file))


def test_training_equals_the_recipe_written_plainly(tmp_path):
    overrides = [*TINY, "trainer.precision=32", "trainer.max_epochs=2", "trainer.limit_val_batches=0"]
    succeed("train", *overrides, "member=0")
    ensemble = ensemble_for(*overrides)
    member, data = new_member(ensemble, 0), batches_for(ensemble, 0)
    batches = [*data.epoch(0), *data.epoch(1)]
    optimizer = torch.optim.SGD(member.parameters(), 0.1, momentum=0.9, weight_decay=5e-4)
    for batch, rate in zip(batches, np.linspace(0.1, 1e-4, len(batches)), strict=True):
        optimizer.param_groups[0]["lr"] = rate
        logits, count = (
            member(to_float(CropAndFlip(1, False).apply(batch.images, batch.choices)).contiguous()),
            len(batch.labels),
        )
        entropy = torch.distributions.Categorical(logits=logits).entropy()
        hinge = (0.4 + entropy[:count].mean() - entropy[count:].mean()).clamp_min(0)
        optimizer.zero_grad()
        (torch.nn.functional.cross_entropy(logits[:count], batch.labels) + 0.2 * hinge).backward()
        optimizer.step()
    torch.testing.assert_close(
        safetensors.torch.load(only(weights_in(tmp_path / "runs"))), member.state_dict(), atol=1e-3, rtol=1e-3
    )


def test_the_stored_weights_are_those_of_the_epoch_that_algorithm_1_chooses(tmp_path):
    overrides = [
        *TINY,
        "trainer.precision=32",
        "trainer.max_epochs=12",
        "selection.delta=30",
        "ood.validation=unseen_digits",
        "selection.score={_target_:plugins.doubt}",
    ]
    succeed("train", *overrides, "member=0")
    folder, record, history = member_files(tmp_path)
    best = max(float(row["val/accuracy"]) for row in history)
    least = min(float(row["val/ood/detection_error"]) for row in history if float(row["val/accuracy"]) >= best - 30)
    assert record["validation"]["detection_error"] == pytest.approx(least)
    assert record["chosen_epoch"] < 12, "this test needs a run whose last epoch loses"

    ensemble = ensemble_for(*overrides)
    member, paper = new_member(ensemble, 0).eval(), Perturbation(0.002, 1000)
    train, held_out = ensemble.dataset.train, ensemble.split[1]
    rows = held_out[np.isin(train.labels[held_out], member.kept)]
    member.load_state_dict(safetensors.torch.load_file(folder / "weights.safetensors"))
    sets = train.images[rows], ensemble.validation_ood.images
    logits = [perturbed_logits(member, to_float(torch.from_numpy(images)), None, [paper]) for images in sets]
    scores = [ensemble_score([each[paper]], [member.kept], doubt, 1000) for each in logits]
    assert ood_metrics(*scores)["detection_error"] == pytest.approx(least)
    accuracy = 100 * (np.array(member.kept)[logits[0][CLEAN].argmax(dim=1)] == train.labels[rows]).mean()
    assert accuracy == pytest.approx(record["validation"]["accuracy"])
    assert not (folder / "resume").exists()


@pytest.mark.parametrize(
    ("override", "steps", "epochs"),
    [
        ("trainer.max_steps=2", 2, 1),
        ("+trainer.max_steps=7", 7, 2),
        ("trainer.limit_train_batches=2", 6, 3),
        ("trainer.check_val_every_n_epoch=2", 12, 3),
        ("trainer.accumulate_grad_batches=2", 6, 3),
        ("trainer.gradient_clip_val=1", 12, 3),
        ("trainer.num_sanity_val_steps=1", 12, 3),
        ("trainer.fast_dev_run=true", 1, 1),
    ],
)
@pytest.mark.slow
def test_lightnings_arguments_work(tmp_path, override, steps, epochs):
    succeed("train", *TINY, "member=0", override)
    _, record, history = member_files(tmp_path)
    assert (record["steps"], record["epochs"], len(history)) == (steps, epochs, epochs)
    assert record["validation"] is not None


@pytest.mark.parametrize("loss", ["max_entropy_diff", "extra_class", "cross_entropy"])
@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_loss_learns_the_digits(tmp_path, loss):
    succeed(
        "run",
        *TINY,
        f"loss={loss}",
        "split.k=4",
        "model.width=8",
        "trainer.max_epochs=8",
        "data.crop_padding=0",
    )
    results = results_in(tmp_path)
    assert results["accuracy"] > 80
    outputs = len(safetensors.torch.load(weights_in(tmp_path / "runs")[0])["network.5.linear.bias"])
    assert outputs == len(results["members"][0]["kept"]) + (loss == "extra_class")


@pytest.mark.parametrize(
    "cause",
    [["recipe.learning_rate=1e20"], ["loss=cross_entropy", "loss._target_=plugins.nan_loss"]],
    ids=["rate", "loss"],
)
def test_a_nan_loss_stops_the_run_and_says_so(tmp_path, cause):
    message = refused("run", *TINY, *cause)
    assert "diverged in epoch 1" in message
    assert "NaN" in message
    assert not list(tmp_path.rglob("member.json"))
    assert "failed   Training diverged" in succeed("status").out


@pytest.mark.slow
def test_a_compiled_member_has_the_same_weights_under_the_same_names(tmp_path):
    linear = [*TINY[1:], "model._target_=plugins.linear", "~model.width", "trainer.precision=32", "member=0"]
    for compiled in (False, True):
        succeed("train", *linear, "trainer.max_steps=2", f"compile={compiled}", f"paths.runs={compiled}")
    plain, compiled = (safetensors.torch.load(only(weights_in(tmp_path / name))) for name in ("False", "True"))
    torch.testing.assert_close(compiled, plain)
