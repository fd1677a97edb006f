"""Networks that were trained elsewhere."""

import argparse
import copy
import json
from pathlib import Path

import numpy as np
import plugins
import pytest
import safetensors.torch
import timm
import torch
from omegaconf import OmegaConf
from pytorch_lightning import LightningModule, Trainer
from support import as_input, call, csv_rows, ensemble_for, evaluated, only, pixels, refused, succeed, write_images
from timm.utils import CheckpointSaver
from torch import nn
from torch.utils.data import DataLoader
from torchvision import transforms
from torchvision.datasets import ImageFolder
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


@pytest.mark.slow
def test_the_logits_may_be_in_another_order_and_the_bundle_knows_it():
    network, order = UsualResNet(), [3, 0, 6, 1, 2, 5, 4]
    torch.save(network.saved(), "a.pt")
    overrides = [*NORMALISED, "checkpoint.path=a.pt", f"checkpoint.classes={order}"]
    assert "hardly more than guessing" in succeed("evaluate", *overrides).err
    assert "316 test images" in succeed("export", *overrides, "out=bundle").out
    images = ensemble_for().dataset.test.images
    expected = np.array(order)[network((as_input(images) - 0.3) / 0.4).argmax(dim=1)]
    np.testing.assert_array_equal(oodlo.load("bundle").predict(images).labels, expected)


@pytest.mark.slow
def test_checkpoints_are_known_by_their_content_and_averaged_by_their_name():
    for seed in (0, 1):
        torch.save(UsualResNet().saved(), f"s{seed}.pt")
    succeed("run", "-m", *NORMALISED, "seed=0,1", "checkpoint.path=s${seed}.pt", "checkpoint.name=theirs")
    assert only(csv_rows(only(Path().glob("runs/report/tables/*-summary.csv"))))["Seeds"] == "2"
    Path("s0.pt").rename("moved.pt")
    assert "Evaluating" not in succeed("evaluate", *NORMALISED, "checkpoint.path=moved.pt").err
    assert len(evaluated(*NORMALISED, "checkpoint.path=[moved.pt,s1.pt]")[0]["members"]) == 2


class RunsCode:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize(
    ("content", "messages"),
    [
        (lambda: UsualResNet(10).saved(), ["fc.weight is (10, 32) and not (7, 32)"]),
        (lambda: UsualResNet().state_dict(), ["It lacks: 2.0.shortcut.0.weight", "no place for: layer2.0.downsample"]),
        (lambda: {"state_dict": RunsCode()}, ["without running code", "builtins.getattr"]),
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


def trained_as_usual(classes, architecture="test_resnet", **options):
    """A plain loop over torchvision's ImageFolder. Returns the network, and its logits and labels on the test set."""
    for split, count in (("train", 10), ("test", 4)):
        for at, name in enumerate(classes):
            images = pixels(count, 32, 32, 3, seed=at + count) // 8 + np.uint8([at % 3, at // 3 % 2, at // 6]) * 100
            write_images(Path("photos", split, name), {f"{number}.png": each for number, each in enumerate(images)})
    prepare = transforms.Compose([transforms.ToTensor(), transforms.Normalize(0.4, 0.2)])
    train, test = (next(iter(DataLoader(ImageFolder(f"photos/{split}", prepare), 999))) for split in ("train", "test"))
    torch.manual_seed(0)
    network = timm.create_model(architecture, num_classes=len(classes), **options)
    optimizer = torch.optim.Adam(network.parameters(), 0.002)
    for _ in range(25):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(train[0]), train[1]).backward()
        optimizer.step()
    return network.eval().requires_grad_(False), optimizer, test


TIMM = ["data=folder", "data.root=photos", "model=timm", "model.architecture=test_resnet", "model.size=32", *BASE[2:]]
TIMM += ["model.crop_fraction=1", "data.validation_fraction=0.4", "report.figures=false"]
GIVEN = [*TIMM, "checkpoint.mean=0.4", "checkpoint.deviation=0.2"]


def assert_equals_a_plain_loop(network, test, *overrides):
    results, scores = evaluated(*overrides)
    logits = network(test[0])
    np.testing.assert_allclose(np.sort(scores["id"]), logits.amax(dim=1).sort().values, atol=1e-3)
    assert results["accuracy"] == pytest.approx(100 * (logits.argmax(dim=1) == test[1]).double().mean().item())


@pytest.mark.slow
def test_checkpoints_as_timm_torchvision_and_lightning_save_them_give_a_plain_loops_figures():
    network, optimizer, test = trained_as_usual("abc")
    average = copy.deepcopy(network)
    average.fc.bias += 1
    settings = argparse.Namespace(model="test_resnet", folder=Path("out"), rate=np.float64(0.1))
    CheckpointSaver(network, optimizer, settings, average).save_checkpoint(0, 1.0)
    smoothed = torch.optim.swa_utils.AveragedModel(average).state_dict()
    torch.save(
        {"model": network.state_dict(), "model_ema": smoothed, "args": settings, "optimizer": optimizer.state_dict()},
        "tv.pth",
    )

    class Module(LightningModule):
        def __init__(self, config):
            super().__init__()
            self.save_hyperparameters()
            self.net, self.teacher = network, average

    trainer = Trainer(logger=False, accelerator="cpu")
    trainer.strategy.connect(Module(OmegaConf.create({"rate": 0.1, "sizes": [1, 2]})))
    trainer.save_checkpoint("pl.ckpt")

    for file, other in (("model_best.pth.tar", "state_dict_ema"), ("tv.pth", "model_ema")):
        said = succeed("evaluate", *GIVEN, f"checkpoint.path={file}").err
        facts = [f"checkpoint.weights={other}", "mean [0.4] and standard deviation [0.2]", "32×32", "logits: a, b, c"]
        assert [fact for fact in facts if fact not in said] == []
        assert_equals_a_plain_loop(network, test, *GIVEN, f"checkpoint.path={file}")
        assert_equals_a_plain_loop(average, test, *GIVEN, f"checkpoint.path={file}", f"checkpoint.weights={other}")
    assert "Did you mean 'teacher'" in refused(
        "evaluate", *GIVEN, "checkpoint.path=pl.ckpt", "checkpoint.weights=teach"
    )
    assert_equals_a_plain_loop(network, test, *GIVEN, "checkpoint.path=pl.ckpt", "checkpoint.weights=net")

    assert "model.architecture=test_resnet.r160_in1k" in refused("evaluate", *TIMM, "checkpoint.path=tv.pth")
    config = network.pretrained_cfg | {"mean": [0.4] * 3, "std": [0.2] * 3}
    Path("config.json").write_text(json.dumps({"pretrained_cfg": config}))
    assert "config.json" in succeed("evaluate", *TIMM, "checkpoint.path=tv.pth").err
    assert_equals_a_plain_loop(network, test, *TIMM, "checkpoint.path=tv.pth")


@pytest.mark.slow
def test_numbered_classes_in_torchvisions_order_are_noticed_in_a_transformer_of_its_own_size():
    network, _, test = trained_as_usual(list(map(str, range(11))), "test_vit", img_size=32)
    torch.save(network.state_dict(), "a.pt")
    overrides = [*GIVEN, "model.architecture=test_vit", "checkpoint.path=a.pt"]
    assert "checkpoint.classes=alphabetical" in refused("evaluate", *overrides)
    assert_equals_a_plain_loop(network, test, *overrides, "checkpoint.classes=alphabetical")


@pytest.mark.parametrize(
    ("ending", "detector", "message"),
    [
        ("Softmax", "msp", "gives probabilities"),
        ("Sigmoid", "energy", "gives probabilities"),
        ("LogSoftmax", "energy", "gives log-probabilities"),
        ("LogSoftmax", "msp", None),
        ("Softmax", "neighbours", None),
        ("wide", "msp", "gives (2, 1000)"),
        ("tuple", "msp", "gives a tuple"),
    ],
)
@pytest.mark.slow
def test_outputs_that_are_no_logits_are_refused_where_the_detector_needs_them(ending, detector, message):
    torch.manual_seed(0)
    state = plugins.ending_in(1, 7, ending).state_dict()
    torch.save({name: 10 * weights for name, weights in state.items()}, "a.pt")
    overrides = ["model._target_=plugins.ending_in", "~model.width", f"+model.ending={ending}", f"detector={detector}"]
    outcome = call(
        "evaluate", *overrides, *NORMALISED[2:4], *NORMALISED[5:], "checkpoint.path=a.pt", "report.figures=false"
    )
    assert outcome.status == bool(message), outcome.err
    assert (message or "") in outcome.err
