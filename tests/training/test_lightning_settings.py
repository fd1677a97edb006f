"""A setting of the Trainer does what Lightning's manual says, or is refused in words about that setting."""

import json
from pathlib import Path

import pytest
import torch
from support import TINY, class_images, csv_rows, only, refused, settings_for, succeed, untrained, write_images

from oodlo.runner.steps.lightning_trainer import build_trainer
from oodlo.system.compute import Compute
from oodlo.training.sync_batchnorm import CheckedSyncBatchNorm

ONE = [*TINY, "member=0"]


def callback(name, options=""):
    return f"trainer.callbacks=[{{_target_:pytorch_lightning.callbacks.{name}{options}}}]"


def member():
    return json.loads(only(Path().glob("runs/ensembles/*/member-0/member.json")).read_text())


def test_model_checkpoint_writes_its_file():
    succeed("train", *ONE, "trainer.max_epochs=1", callback("ModelCheckpoint", ",dirpath:kept,monitor:train/loss"))
    assert len(list(Path("kept").glob("*.ckpt"))) == 1


@pytest.mark.parametrize("name", ["TQDMProgressBar", "ModelSummary"])
def test_usual_callbacks_train(name):
    succeed("train", *ONE, "trainer.max_epochs=1", callback(name))
    assert member()["epochs"] == 1


def test_early_stopping_on_the_training_loss_and_on_a_figure_that_is_not_logged():
    assert "not logged" in refused("train", *ONE, callback("EarlyStopping", ",monitor:val_loss"), "paths.runs=other")
    succeed("train", *ONE, callback("EarlyStopping", ",monitor:train/loss,patience:1,min_delta:99"))
    assert member()["epochs"] == 2


def test_a_plateau_lowers_the_rate():
    plateau = ["schedule._target_=torch.optim.lr_scheduler.ReduceLROnPlateau", "+schedule.patience=0"]
    succeed("train", *ONE, *plateau, "+schedule.threshold=0.999", "trainer.max_epochs=4")
    rows = csv_rows(only(Path().rglob("member-0/history.csv")))
    rates = [float(next(value for key, value in row.items() if "learning_rate" in key)) for row in rows]
    assert rates[-1] <= 0.11 * rates[0]


def test_the_users_own_limit_is_the_one_that_counts():
    without_epochs = [each for each in ONE if "max_epochs" not in each]
    assert "trainer.max_steps=99999 would not be reached" in refused(
        "train", *without_epochs, "trainer.max_steps=99999", "paths.runs=other"
    )
    succeed("train", *ONE, "trainer.max_epochs=-1", "trainer.max_steps=9")
    assert member()["steps"] == 9


def test_a_sweep_over_presets_takes_a_key_that_both_have():
    write_images(Path("photos"), class_images(10))
    own = ["data=folder", "data.root=photos", "model.size=16", "model.weights=null", "--dry-run"]
    assert "Unknown" not in succeed("train", "-m", "preset=pretrained,finetune", *own).err


def test_our_conversion_to_sync_batchnorm_is_the_trainers():
    network = untrained({"_target_": "oodlo.networks.SmallCNN", "width": 4}, [(0, 1)])
    tracker = type("Silent", (), {"lightning_loggers": lambda *_: []})()
    compute = Compute(torch.device("cpu"), "32-true")
    settings = settings_for("trainer.devices=2", "trainer.sync_batchnorm=true")
    trainer = build_trainer(settings, compute, [], tracker, network, torch.rand(2, 3, 16, 16))
    assert isinstance(trainer.strategy._layer_sync, CheckedSyncBatchNorm)


def test_a_member_without_validation_images_is_refused_before_training():
    images = class_images(12, ("ant", "bee", "cat"))
    write_images(
        Path("photos/train"),
        {name.replace("/", "/one_") if "bee" not in name else name: each for name, each in images.items()},
    )
    write_images(Path("photos/test"), class_images(2, ("ant", "bee", "cat"), seed=1))
    message = refused(
        "train", "data=folder", "data.root=photos", "split.k=3", "data.group_by='ant/one|cat/one|[a-z]+/[0-9]+[.]png'"
    )
    assert "validation image" in message
    assert not list(Path().rglob("*.ckpt"))
