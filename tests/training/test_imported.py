"""Networks that were trained elsewhere."""

from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from support import as_input, csv_rows, ensemble_for, evaluated, only, refused, succeed
from torch import nn
from torchvision.models.resnet import BasicBlock

import oodlo

BASE = ["model=resnet18", "model.width=4", "ood.test=[]", "scoring.precision=32", "detector=max_logit"]
NORMALISED = [*BASE, "checkpoint.mean=0.3", "checkpoint.deviation=[0.4]"]


class UsualResNet(nn.Module):
    """The CIFAR ResNet-18 under OpenOOD's names, made of torchvision's blocks."""

    def __init__(self, outputs=7):
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(1, 4, 3, padding=1, bias=False), nn.BatchNorm2d(4)
        self.layer1 = nn.Sequential(BasicBlock(4, 4), BasicBlock(4, 4))
        for number, wide in ((2, 8), (3, 16), (4, 32)):
            shortcut = nn.Sequential(nn.Conv2d(wide // 2, wide, 1, 2, bias=False), nn.BatchNorm2d(wide))
            blocks = BasicBlock(wide // 2, wide, 2, shortcut), BasicBlock(wide, wide)
            setattr(self, f"layer{number}", nn.Sequential(*blocks))
        self.fc = nn.Linear(32, outputs)
        self(torch.randn(20, 1, 8, 8))  # So that BatchNorm is not the identity.
        self.eval().requires_grad_(False)

    def forward(self, images):
        stem = self.bn1(self.conv1(images)).relu()
        return self.fc(self.layer4(self.layer3(self.layer2(self.layer1(stem)))).mean(dim=(2, 3)))

    def saved(self, prefix=""):
        return {prefix + key.replace("downsample", "shortcut"): value for key, value in self.state_dict().items()}


@pytest.mark.parametrize(
    "save",
    [
        lambda network, path: torch.save(network.saved(), path),
        lambda network, path: torch.save(network.saved("module."), path, _use_new_zipfile_serialization=False),
        lambda network, path: torch.save({"epoch": 3, "state_dict": network.saved("net._orig_mod.")}, path),
        lambda network, path: safetensors.torch.save_file(network.saved(), path),
    ],
    ids=["state dict", "old format from DDP", "Lightning", "safetensors"],
)
def test_a_checkpoint_gives_its_own_logits_without_training(save):
    network = UsualResNet()
    save(network, "best (1).ckpt")
    results, scores = evaluated(*NORMALISED, "checkpoint.path=best (1).ckpt")
    test = ensemble_for().dataset.test
    logits = network((as_input(test.images) - 0.3) / 0.4)
    np.testing.assert_allclose(scores["id"], logits.amax(dim=1), atol=1e-5)
    assert results["accuracy"] == pytest.approx(100 * np.mean(logits.argmax(dim=1).numpy() == test.labels))
    assert not list(Path().rglob("history.csv"))


def test_the_logits_may_be_in_another_order_and_the_bundle_knows_it():
    network, order = UsualResNet(), [3, 0, 6, 1, 2, 5, 4]
    torch.save(network.saved(), "a.pt")
    overrides = [*NORMALISED, "checkpoint.path=a.pt", f"checkpoint.classes={order}"]
    assert "hardly more than guessing" in succeed("evaluate", *overrides).err
    assert "accept fewer new images" in succeed("export", *overrides, "out=bundle").err
    images = ensemble_for().dataset.test.images
    expected = np.array(order)[network((as_input(images) - 0.3) / 0.4).argmax(dim=1)]
    np.testing.assert_array_equal(oodlo.load("bundle").predict(images).labels, expected)


def test_checkpoints_are_known_by_their_content_and_averaged_by_their_name():
    for seed in (0, 1):
        torch.save(UsualResNet().saved(), f"s{seed}.pt")
    succeed("run", "-m", *NORMALISED, "seed=0,1", "checkpoint.path=s${seed}.pt", "checkpoint.name=theirs")
    assert only(csv_rows(only(Path().glob("runs/report/tables/*-summary.csv"))))["Seeds"] == "2"
    Path("s0.pt").rename("moved.pt")
    assert "Evaluating" not in succeed("evaluate", *NORMALISED, "checkpoint.path=moved.pt", "trainer.max_epochs=5").err
    assert len(evaluated(*NORMALISED, "checkpoint.path=[moved.pt,s1.pt]")[0]["members"]) == 2


class RunsCode:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize(
    ("content", "messages"),
    [
        (lambda: UsualResNet(10).saved(), ["fc.weight is (10, 32) and not (7, 32)"]),
        (lambda: UsualResNet().state_dict(), ["It lacks: 2.0.shortcut.0.weight", "no place for: layer2.0.downsample"]),
        (lambda: {"state_dict": RunsCode()}, ["without running code"]),
        (lambda: [1, 2], ["holds no state dict"]),
    ],
)
def test_what_does_not_fit_is_named_and_nothing_is_stored(tmp_path, content, messages):
    torch.save(content(), "a.pt")
    error = refused("evaluate", *NORMALISED, "checkpoint.path=a.pt")
    assert [message for message in messages if message not in error] == []
    assert [path.name for path in tmp_path.iterdir()] == ["a.pt"]


def test_the_normalisation_is_never_guessed():
    torch.save(UsualResNet().saved(), "a.pt")
    assert "checkpoint.mean=0 checkpoint.deviation=1" in refused("evaluate", *BASE, "checkpoint.path=a.pt")
    assert "is not a file" in refused("evaluate", *NORMALISED, "checkpoint.path=b.pt")
    assert "need checkpoint.path" in refused("evaluate", *NORMALISED)
