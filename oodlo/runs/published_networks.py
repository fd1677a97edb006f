"""The published classifiers of our own architectures, which `checkpoint.path=default` stands for."""

from pathlib import Path

from oodlo.config.settings import Settings
from oodlo.data.datasets.download import Published, fetch
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError
from oodlo.files import file_digest

_DENSENET = {"_target_": "oodlo.networks.DenseNetBC", "depth": 100, "growth": 12}
_DICE = "https://github.com/deeplearning-wisc/dice/raw/ca6c275c5e1948858a911ea40924d6d5c412aac2"
_DICE_MEAN = [0.4914, 0.4822, 0.4465]
_DICE_STD = [0.2023, 0.1994, 0.2010]


def _dice(folder: str, name: str, md5: str) -> Published:
    """A DenseNet-BC of Sun and Li (ECCV 2022), under the MIT licence."""
    in_repository = f"checkpoints/{folder}/densenet/checkpoint_100.pth.tar"
    return Published(f"{_DICE}/{in_repository}", md5, f"checkpoints/{name}.pth.tar", other_places=(in_repository,))


DENSENETS = {
    "oodlo.data.cifar10": _dice("CIFAR-10", "densenet_cifar10", "a3385573bea3fabe06b9e89acdab52d4"),
    "oodlo.data.cifar100": _dice("CIFAR-100", "densenet_cifar100", "06caa57ddf9d1dd7b3957dd769f4c06a"),
}


def is_papers_densenet(model: dict[str, object]) -> bool:
    return {key: value for key, value in model.items() if key != "name"} == _DENSENET


def with_published_network(settings: Settings, root: DataRoot) -> Settings:
    """The settings, with its file and its normalisation. A backbone's library has a classifier of its own."""
    checkpoint = settings.checkpoint
    if not checkpoint.is_published or settings.model.options.get("weights"):
        return settings
    source = DENSENETS.get(settings.data.target)
    if not (source and is_papers_densenet(settings.model.plain())):
        raise OodloError(
            "checkpoint.path=default needs published weights. Choose model=timm, torchvision or transformers, "
            "or model=densenet_bc with data=cifar10 or cifar100."
        )
    changes = {
        "path": [_checked_file(source, root)],
        "mean": checkpoint.mean or _DICE_MEAN,
        "deviation": checkpoint.deviation or _DICE_STD,
        "name": checkpoint.name or "published",
    }
    return settings.model_copy(update={"checkpoint": checkpoint.model_copy(update=changes)})


def _checked_file(source: Published, root: DataRoot) -> Path:
    path = fetch(source, root) / source.file
    if file_digest(path, "md5") != source.md5:
        raise OodloError(
            f"{path} is not the published file (MD5 {source.md5}). Move it away to have that fetched, "
            "or evaluate it as it is by naming it as checkpoint.path."
        )
    return path
