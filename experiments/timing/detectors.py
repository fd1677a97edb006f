"""The detectors of `experiment=published`, beside pytorch-ood's own loop: `python -m experiments.timing.detectors`.

Both sides get one DenseNet-BC with random weights in float32, and sets in the proportions of CIFAR's benchmark.
pytorch-ood has neither RMDS++ nor AdaSCALE, so those two are left out.
"""

import argparse
import tempfile
import time
from collections.abc import Iterable
from contextlib import chdir
from typing import Any

import numpy as np
import torch
from pytorch_ood import detector as theirs
from pytorch_ood.benchmark import Benchmark
from torch import Tensor, nn
from torch.utils.data import ConcatDataset, DataLoader, TensorDataset

from experiments import commands
from experiments.commands import heading, row
from experiments.timing.random_data import random_images
from oodlo.data.augmentation import to_float
from oodlo.networks import DenseNetBC
from oodlo.system.devices import choose_device

_OOD_SETS = 6
_TRAINING_FACTOR = 5
_BATCH = 20


class Sets(Benchmark):
    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._arrays = arrays
        self.ood_names = [name for name in arrays if name.startswith("ood_")]

    def _dataset(self, name: str) -> TensorDataset:
        images = to_float(torch.from_numpy(self._arrays[name])).contiguous()
        labels = self._arrays.get(name.replace("x_", "y_")) if name.startswith("x_") else np.full(len(images), -1)
        return TensorDataset(images, torch.as_tensor(labels))

    def train_set(self) -> TensorDataset:
        return self._dataset("x_train")

    def test_sets(self, known: bool = True, unknown: bool = True) -> list[Any]:
        return [ConcatDataset([self._dataset("x_test"), self._dataset(name)]) for name in self.ood_names]


def their_detectors(network: DenseNetBC) -> dict[str, Any]:
    """Under our names. They share one encoder, so that pytorch-ood can reuse its features."""
    *stages, head = network.children()
    linear: Any = head.linear
    maps = nn.Sequential(*stages, nn.AdaptiveAvgPool2d(1))
    pooled = nn.Sequential(maps, nn.Flatten())
    on_maps = nn.Sequential(nn.Flatten(), linear)
    return {
        "msp": theirs.MaxSoftmax(network),
        "energy": theirs.EnergyBased(network),
        "max_logit": theirs.MaxLogit(network),
        "gen": theirs.GEN(network),
        "openmax": theirs.OpenMax(network),
        "mahalanobis": theirs.Mahalanobis(pooled),
        "rmds": theirs.RMD(pooled),
        "knn": theirs.KNN(pooled),
        "nnguide": theirs.NNGuide(pooled, linear),
        "vim": theirs.ViM(pooled, linear.in_features // 2, linear.weight, linear.bias),
        "she": theirs.SHE(pooled, linear),
        "fdbd": theirs.fDBD(pooled, linear),
        "nci": theirs.NCI(pooled, linear),
        "dice": theirs.DICE(pooled, linear.weight, linear.bias, 0.9),
        "react": theirs.ReAct(maps, on_maps),
        "ash_s": theirs.ASH(maps, on_maps, "ash-s", 0.9),
        "scale": theirs.SCALE(maps, on_maps, 0.9),
        "odin": theirs.ODIN(network, eps=0.0014, temperature=1000),
    }


def network_and_data(count: int) -> tuple[DenseNetBC, dict[str, np.ndarray]]:
    """Some detectors need a network that predicts every class, so the labels are its own predictions."""
    torch.manual_seed(0)
    network = DenseNetBC(3, 10).eval().requires_grad_(False)
    sizes = {"x_train": _TRAINING_FACTOR * count, "x_val": 20, "x_test": count}
    sizes |= {f"ood_{at}": count for at in range(_OOD_SETS)}
    arrays = {name: random_images(size, seed) for seed, (name, size) in enumerate(sizes.items())}

    def logits(name: str) -> Tensor:
        return torch.cat([network(batch) for batch in to_float(torch.from_numpy(arrays[name])).split(_BATCH)])

    training = logits("x_train")
    std, mean = torch.std_mean(training, dim=0)
    linear = network.final_layer()
    linear.weight /= std[:, None]
    linear.bias.copy_((linear.bias - mean) / std)
    arrays["y_train"] = ((training - mean) / std).argmax(dim=1).numpy()
    arrays |= {f"y_{name}": logits(f"x_{name}").argmax(dim=1).numpy() for name in ("val", "test")}
    return network, arrays


def their_seconds(detectors: list[Any], sets: Sets, device: str) -> float:
    started = time.perf_counter()
    for detector in detectors:
        if detector.requires_fit:
            detector.to(device).fit(DataLoader(sets.train_set(), _BATCH))
    sets.evaluate(detectors, {"batch_size": _BATCH}, device)
    return time.perf_counter() - started


def our_seconds(names: Iterable[str], runs: str, cache: str) -> float:
    overrides = ["experiment=published", "data=folder", "data.root=sets.npz", "ood.test=[]", "ood.groups.far=[0]"]
    overrides += ["checkpoint.path=network.pt", "checkpoint.mean=0", "checkpoint.deviation=1", "report.figures=false"]
    overrides += [f"detector={','.join(names)}", f"scoring.batch_size={_BATCH}"]
    return commands.oodlo("run", *overrides, f"paths.runs={runs}", f"paths.cache={cache}").seconds


def compare(label: str, names: list[str], usual: float) -> None:
    """The second run finds every pass in the cache, which leaves the imports, the jobs' set-up and the report."""
    with tempfile.TemporaryDirectory() as scratch:
        ours = our_seconds(names, f"{scratch}/first", f"{scratch}/cache")
        cached = our_seconds(names, f"{scratch}/second", f"{scratch}/cache")
    ratios = (usual / ours, usual / (ours - cached))
    row(label, *(f"{seconds:.0f}" for seconds in (usual, ours, cached)), *(f"{ratio:.1f}×" for ratio in ratios))


def main(count: int) -> None:
    network, arrays = network_and_data(count)
    torch.save(network.state_dict(), "network.pt")
    np.savez("sets.npz", **arrays)  # type: ignore[arg-type]
    device = str(choose_device())
    detectors = their_detectors(network.to(device))
    sets = Sets(arrays)
    odin = their_seconds([detectors.pop("odin")], sets, device)  # Its gradient and second pass serve no other.
    others = their_seconds(list(detectors.values()), sets, device)
    heading(f"{count} images in a set", "pytorch-ood, s", "oodlo, s", "Besides passes, s", "Ratio", "Ratio of passes")
    compare("Without ODIN", list(detectors), others)
    compare("With ODIN", [*detectors, "odin"], others + odin)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=200, help="in each test set")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        main(parser.parse_args().images)
