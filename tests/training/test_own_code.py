"""A user's `Loss` and `LeaveOutModule`, named in a config."""

from pathlib import Path

import pytest
import safetensors.torch
import torch
from plugins import Spread
from support import (
    SABOTEUR,
    TINY,
    call,
    csv_rows,
    ensemble_for,
    only,
    refused,
    settings_for,
    succeed,
    untrained,
    weights_in,
)

import oodlo
from oodlo.runner.steps.building import build_module

SPREAD = ["loss._target_=plugins.Spread", "~loss.margin", "~loss.beta"]
SMALL = {"_target_": "oodlo.networks.SmallCNN", "width": 4}


def test_the_runner_uses_the_public_classes_and_a_subclass_that_is_named():
    witness = "watchers=[{_target_:plugins.ClassWitness}]"
    succeed("run", *TINY, *SPREAD, "+module._target_=plugins.Doubled", "+module.factor=0.5", witness)
    assert Path("trained_with.txt").read_text() == "Doubled LeaveOutDataModule"
    assert Path("tested_with.txt").read_text() == "_Replay"
    row = {key: float(value) for key, value in csv_rows(only(Path().rglob("member-0/history.csv")))[-1].items()}
    assert row["train/pull"] > 0
    assert row["train/loss"] == pytest.approx(
        row["train/factor"] * (row["train/cross_entropy"] + row["train/ood_term"])
    )


def test_the_default_module_is_in_no_identity_and_the_partition_is_the_public_one():
    ensemble = ensemble_for("split.k=3", "split.seed=4")
    assert ensemble.folder == ensemble_for("split.k=3", "split.seed=4", "+module._target_=oodlo.LeaveOutModule").folder
    assert ensemble.parts == oodlo.partition(7, k=3, seed=4)


@pytest.mark.parametrize("turns", [None, "head", "classes"])
def test_each_head_of_a_trunk_has_a_loss_of_its_own_inside_every_wrapper(turns):
    settings = settings_for(*SPREAD, f"turns={turns or 'none'}", "recipe.logit_norm=0.5", "recipe.feature_norm=0.5")
    trunk = untrained(SMALL, [(0, 1, 2), (1, 3)], branch_depth=1, turns=turns)
    module = build_module(settings, trunk, oodlo.LeaveOutModule)
    module.loss_of(module.outputs(torch.rand(8, 3, 16, 16)), torch.arange(8) % 4).backward()
    centres = [each.centres for each in module.losses.modules() if isinstance(each, Spread)]
    assert [len(each) for each in centres] == ([3, 4, 2, 4] if turns else [3, 2])
    assert all(each.grad.any(dim=1).all() for each in centres)


@pytest.mark.slow
def test_the_parameters_of_a_loss_resume_exactly(monkeypatch):
    command = ["train", *TINY, *SPREAD, "trunk.branch_depth=1", SABOTEUR]
    succeed(*command, "paths.runs=whole")
    monkeypatch.setenv("SABOTAGE", "SIGTERM:7")
    assert call(*command).status == 143
    monkeypatch.delenv("SABOTAGE")
    assert "resumes after epoch 1" in succeed(*command).err
    assert weights_in("runs") == weights_in("whole")


@pytest.mark.slow
def test_two_processes_give_a_loss_on_features_the_global_batch():
    command = ["train", *TINY[1:], *SPREAD, "model._target_=plugins.two_layers", "~model.width", "trainer.precision=32"]
    for devices in (1, 2):
        succeed(*command, "trunk.branch_depth=1", f"trainer.devices={devices}", f"paths.runs=on{devices}")
    one, two = (safetensors.torch.load(only(weights_in(name))) for name in ("on1", "on2"))
    torch.testing.assert_close(two, one, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["+module._target_=plugins.Flat"], "not a subclass of oodlo.LeaveOutModule"),
        (["+module._target_=plugins.Forgetful"], "would lose the recipe"),
        (["+module._target_=plugins.Doubled", "+module.learning_rate=1"], "is set by other keys"),
        (["+module._target_=plugins.Doubled", "+module.factr=1"], "factr"),
        ([*SPREAD, "+loss.wieght=1"], "Did you mean 'weight'?"),
    ],
)
def test_code_that_cannot_work_is_refused(overrides, message):
    assert message in refused("train", *TINY, *overrides)
    assert not weights_in("runs")
