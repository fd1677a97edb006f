"""A user's own components, as tests name them under `_target_`."""

import os
import signal
import time
import weakref
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch
from pytorch_lightning import Callback
from torch import nn

import oodlo
from oodlo.data import digits


def linear(channels, outputs, side=8):
    """Without BatchNorm or dropout, its gradients do not depend on how a batch is shared out."""
    return nn.Sequential(nn.Flatten(), nn.Linear(channels * side * side, outputs))


def stripes(root, classes=4, channels=2):
    """Class c is bright in row c."""
    random = np.random.default_rng(0)

    def part(count):
        labels = np.arange(count) % classes
        images = random.integers(0, 60, (count, 8, 8, channels), dtype=np.uint8)
        images[np.arange(count), labels] = 255
        return oodlo.ImageSet(images, labels)

    return oodlo.Dataset(part(400), part(41), [f"row{row}" for row in range(classes)])


def smoothed_loss(id_logits, labels, ood_logits, smoothing: float):
    return nn.functional.cross_entropy(id_logits, labels, label_smoothing=smoothing)


def max_logit(logits, classes):
    return logits[:, :classes].amax(dim=1)


def doubt(logits, classes):
    """A score that training makes worse, so that selection has a reason to keep an early epoch."""
    return -max_logit(logits, classes)


def nan_loss(id_logits, labels, ood_logits):
    return id_logits.sum() * torch.nan


class Saboteur(Callback):
    """Does `$SABOTAGE`, written as ACTION:STEP or ACTION:STEP:SEED-OF-THE-VICTIM, after that step."""

    def on_train_batch_end(self, trainer, module, *_):
        action, step, *victim = os.environ.get("SABOTAGE", ":-1").split(":")
        if trainer.global_step != int(step) or victim not in ([], [str(module.settings.seed)]):
            return
        if action == "raise":
            raise RuntimeError("sabotaged")
        if action == "hold":
            Path(f"holding-{os.getpid()}").write_text(str(os.getppid()))
            while not Path("release").exists():
                time.sleep(0.02)
        else:
            os.kill(os.getpid(), getattr(signal, action))


class Witness(Callback):
    """Notes down the devices and threads that its job was given, and when."""

    def on_train_start(self, *_):
        self.began = time.time()

    def on_train_end(self, *_):
        with Path("witness.txt").open("a") as file:
            print(
                os.environ["CUDA_VISIBLE_DEVICES"] or "none",
                torch.get_num_threads(),
                self.began,
                time.time(),
                file=file,
            )


class Flat(nn.Linear):
    """A network that is neither a sequence of stages nor has any submodule."""

    def __init__(self, channels, outputs):
        super().__init__(64 * channels, outputs)

    def forward(self, images):
        return super().forward(images.flatten(1))


def two_layers(channels, outputs):
    """Its second stage changes its input in place."""
    return nn.Sequential(
        nn.Sequential(nn.Flatten(), nn.Linear(64 * channels, 16)),
        nn.LeakyReLU(0.5, inplace=True),
        nn.Linear(16, outputs),
    )


def two_stages(channels, outputs):
    stages = (nn.Sequential(nn.Conv2d(inputs, 6, 3), nn.ReLU()) for inputs in (channels, 6))
    return nn.Sequential(*stages, nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(6, outputs)))


class TestWitness(Callback):
    def on_test_end(self, trainer, module):
        (evaluation,) = (each for each in trainer.callbacks if isinstance(each, oodlo.OODEvaluation))
        Path("tested.txt").write_text(f"{trainer.state.fn.value} {type(evaluation).__name__} {len(evaluation.scores)}")


class Stopper(Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = True


class Tangled(nn.Module):
    """Not a sequence of stages. With `functional`, its logits come from no layer."""

    def __init__(self, channels, outputs, functional=False):
        super().__init__()
        self.last, self.first = nn.Linear(8, outputs), nn.Conv2d(channels, 8, 3)
        self.functional = functional

    def forward(self, images):
        features = self.first(images).relu().mean(dim=(2, 3))
        return nn.functional.linear(features, self.last.weight) if self.functional else self.last(features)


class Untraceable(oodlo.BaseDetector):
    """It exports without an error, but as something else."""

    def __init__(self, **_):
        pass

    def score(self, outputs):
        best = outputs.logits()[0].amax(dim=1)
        return -best if torch.compiler.is_exporting() else best


class Overflow(Callback):
    """Makes the first step's gradients infinite, and fills the memory that is free with NaN, as it may be."""

    def on_before_backward(self, trainer, module, loss):
        if not trainer.global_step:
            loss.register_hook(lambda gradient: gradient * torch.inf)

    def on_train_start(self, *_):
        torch.use_deterministic_algorithms(True, warn_only=True)

    def teardown(self, *_, **__):
        torch.use_deterministic_algorithms(False)


class Hoarder(Callback):
    """Holds a tensor, and fails as $HOARDER says. `alive` has, for each job, how many earlier ones were left."""

    held: ClassVar = []
    alive: ClassVar = []

    def on_train_start(self, trainer, _):
        self.alive.append(sum(each() is not None for each in self.held))
        activations = trainer.hoard = torch.zeros(9)
        self.held.append(weakref.ref(activations))
        if error := {"oom": torch.OutOfMemoryError, "other": KeyError}.get(os.environ["HOARDER"]):
            raise error("CUDA out of memory")


def digits_with_other_test_images(root, unseen):
    dataset = digits(root, unseen)
    return replace(dataset, test=oodlo.ImageSet(255 - dataset.test.images, dataset.test.labels))


class Pair(nn.Module):
    def forward(self, logits):
        return logits, logits


def ending_in(channels, outputs, ending):
    last = {"Softmax": nn.Softmax(1), "LogSoftmax": nn.LogSoftmax(1), "Sigmoid": nn.Sigmoid(), "tuple": Pair()}
    linear = nn.Linear(64 * channels, 1000 if ending == "wide" else outputs)
    return nn.Sequential(nn.Flatten(), linear, last.get(ending, nn.Identity()))


class Doubled(oodlo.LeaveOutModule):
    def __init__(self, network, kept, factor: float = 2.0, **options):
        super().__init__(network, kept, **options)
        self.factor = factor

    def training_step(self, batch, batch_idx=0):
        self.log("train/factor", self.factor, on_step=False, on_epoch=True, batch_size=1)
        return self.factor * super().training_step(batch, batch_idx)


class Forgetful(oodlo.LeaveOutModule):
    def __init__(self, network, kept):
        super().__init__(network, kept)


class Spread(oodlo.Loss):
    """It has parameters, reads features, and has a term on the whole batch that is no sum over its images."""

    def __init__(self, weight: float = 0.1):
        super().__init__()
        self.weight = weight

    def build(self, classes, features):
        self.centres = nn.Parameter(torch.zeros(classes, features))

    def forward(self, batch):
        pull = (batch.id_features - self.centres[batch.labels]).square().mean()
        gap = (batch.id_features.mean(dim=0) - batch.ood_features.mean(dim=0)).norm()
        loss = nn.functional.cross_entropy(batch.id_logits, batch.labels) + self.weight * (pull + (1 - gap).relu())
        return {"loss": loss, "pull": pull}


class ClassWitness(Callback):
    def on_train_start(self, trainer, module):
        Path("trained_with.txt").write_text(f"{type(module).__name__} {type(trainer.datamodule).__name__}")

    def on_test_start(self, trainer, module):
        Path("tested_with.txt").write_text(type(module).__name__)


class Listed(nn.Module):
    def __init__(self, channels, outputs):
        super().__init__()
        self.stem = nn.Conv2d(channels, 4, 3, padding=1)
        self.blocks = nn.ModuleList(nn.Sequential(nn.Conv2d(a, b, 1), nn.ReLU()) for a, b in ((4, 6), (6, 10)))
        self.fc = nn.Linear(10, outputs)

    def forward(self, images):
        maps = self.stem(images)
        for block in self.blocks:
            maps = block(maps)
        return self.fc(maps.mean((2, 3)))


class FitWitness(oodlo.BaseDetector):
    """It notes each process that fits it."""

    def fit(self, data):
        with Path("fitted_by.txt").open("a") as file:
            file.write(f"{os.getpid()}\n")

    def score(self, outputs):
        return outputs.logits()[0].amax(dim=1)


def worst_score(inside, shift=0.0):
    return inside.scores.min() + shift


def score_gap(inside, outside):
    return inside.scores.mean() - outside.scores.mean()
