"""Ways to train and to score, for `race`. All use oodlo's networks, and random images of CIFAR's shape."""

import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from PIL import Image
from pytorch_lightning import Callback
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torchvision import transforms

from experiments.timing.race import Tick
from experiments.timing.random_data import RANDOM_DATA, random_images
from oodlo.data.augmentation import to_float
from oodlo.detectors import Paper
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import read_outputs
from oodlo.networks.assembly import build_network
from oodlo.networks.classifier import Member
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.overrides import Invocation
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.resolving import plan_ensemble
from oodlo.runner.steps.train import train_member
from oodlo.runner.tracking.tracker import Tracker
from oodlo.system.compute import choose_compute
from oodlo.system.devices import choose_device
from oodlo.system.machine import keep_freed_memory
from oodlo.training.muon import Muon

ID_BATCH = 100
OUTPUTS = 8
MEMBERS = 2


def settings_for(*overrides: str) -> Settings:
    return Composer(Invocation(list(overrides))).settings()


def member_for(*overrides: str) -> Member:
    return Member(build_network(settings_for(*overrides).model, 3, OUTPUTS), range(OUTPUTS), [0.5] * 3, [0.25] * 3)


def plain_loss(inside: Tensor, labels: Tensor, outside: Tensor) -> Tensor:
    entropies = [-(logits.softmax(1) * logits.log_softmax(1)).sum(1).mean() for logits in (inside, outside)]
    return F.cross_entropy(inside, labels) + 0.2 * F.relu(0.4 + entropies[0] - entropies[1])


class PerImage(torch.utils.data.Dataset):
    def __init__(self) -> None:
        self.images = random_images(10_000)
        self.transform = transforms.Compose(
            [transforms.RandomCrop(32, 4), transforms.RandomHorizontalFlip(), transforms.ToTensor()]
        )

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        return self.transform(Image.fromarray(self.images[index])), index % OUTPUTS


def train_plainly(model: str, tick: Tick) -> None:
    """The usual recipe: a transform for each image, a DataLoader, float32, and two passes of 100 images."""
    device = choose_device()
    torch.backends.cudnn.benchmark = True
    network = member_for(f"model={model}").to(device)
    optimizer = torch.optim.SGD(network.parameters(), 0.1, 0.9, weight_decay=5e-4)

    def endless() -> Iterator[list[Tensor]]:
        workers = 0 if device.type == "cpu" else 4  # On a CPU, workers would only take the network's cores.
        loader = DataLoader(PerImage(), ID_BATCH, shuffle=True, num_workers=workers, pin_memory=device.type == "cuda")
        while True:
            yield from loader

    for (inside, labels), (outside, _) in zip(endless(), endless(), strict=False):
        optimizer.zero_grad()
        plain_loss(network(inside.to(device)), labels.to(device), network(outside.to(device))).backward()
        optimizer.step()
        tick(ID_BATCH)


def train_barely(overrides: Sequence[str], tick: Tick) -> None:
    """The floor: oodlo's network, precision, batch and allocator, on one ready batch, with no framework at all."""
    keep_freed_memory()
    settings = settings_for(*overrides)
    compute = choose_compute(choose_device())
    torch.backends.cudnn.benchmark = True
    network = member_for(*overrides).to(compute.device).to(memory_format=compute.memory_format)
    optimizer: torch.optim.Optimizer = torch.optim.SGD(network.parameters(), 0.1, 0.9, weight_decay=5e-4, fused=True)
    if settings.optimizer.name == "muon":
        optimizer = Muon(network.parameters(), weight_decay=settings.recipe.weight_decay)
    count = settings.recipe.batch_size
    pixels = torch.from_numpy(random_images(count + count // 4))
    images = to_float(pixels).to(compute.device, memory_format=compute.memory_format)
    labels = torch.arange(count, device=compute.device) % OUTPUTS
    while True:
        optimizer.zero_grad()
        with compute.autocast():
            logits = network(images)
        plain_loss(logits[:count], labels, logits[count:]).backward()
        optimizer.step()
        tick(count)


class Metronome(Callback):
    tick: Tick

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        Metronome.tick(len(batch.labels))


def train_with_oodlo(overrides: Sequence[str], tick: Tick) -> None:
    """The product's own training, with everything but the validation after each epoch."""
    keep_freed_memory()
    Metronome.tick = tick
    timed = ["trainer.limit_val_batches=0", "trainer.callbacks=[{_target_:experiments.timing.contenders.Metronome}]"]
    with tempfile.TemporaryDirectory() as runs:
        quiet = [f"paths.runs={runs}", "trainer.enable_progress_bar=false"]
        settings = settings_for(*RANDOM_DATA, *timed, *quiet, *overrides)
        train_member(plan_ensemble(settings, SetLoader()), 0, None, Tracker())


def score_with_pytorch_ood(model: str, batch: int, tick: Tick) -> None:
    from pytorch_ood.detector import ODIN

    device = choose_device()
    pixels = torch.from_numpy(random_images(batch))
    networks: list[nn.Module] = [member_for(f"model={model}").eval().to(device) for _ in range(MEMBERS)]
    detectors = [ODIN(network, eps=0.002, temperature=1000) for network in networks]
    while True:
        images = to_float(pixels.to(device)).contiguous()
        torch.stack([detector.predict(images).detach() for detector in detectors]).mean(0).cpu()
        tick(batch)


def score_with_oodlo(model: str, batch: int, precision: str, tick: Tick) -> None:
    keep_freed_memory()
    compute = choose_compute(choose_device(), precision)
    pixels = torch.from_numpy(random_images(batch))
    extractors = [FeatureExtractor(member_for(f"model={model}"), compute) for _ in range(MEMBERS)]
    paper = Paper()
    while True:
        images = to_float(pixels.to(compute.device))
        paper.score(read_outputs(extractors, images, paper.reads))
        tick(batch)
