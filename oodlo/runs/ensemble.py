"""Settings resolved against their data: the partition, and the ensemble's place in the store."""

import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from oodlo import __version__
from oodlo.config.network import Architecture, Pretraining
from oodlo.config.settings import TRAINING_SECTIONS, ClassLists, Settings, SplitSettings
from oodlo.data.images import Dataset, ImageSet
from oodlo.data.splits import grouped_split, stratified_split
from oodlo.errors import DamagedFileError, OodloError, suggestion
from oodlo.files import file_digest, json_digest, slug, write_json
from oodlo.method.partition import Parts, dealt_partition, explicit_partition, kept_classes, random_partition
from oodlo.runs.few_classes import fitted_to_classes
from oodlo.runs.loading import SetLoader
from oodlo.runs.pretraining import built_as
from oodlo.runs.store import DIGEST_LENGTH, FORMAT, EnsembleFolder, ensemble_folder, ensemble_folders


@dataclass(frozen=True, eq=False)
class EnsemblePlan:
    """`parts` has the classes that each of the K heads leaves out. A member has one head, or on a shared trunk all.

    A fold is an ensemble inside its `parent`'s folder. It lacks the `withheld` classes, and the rows `set_aside`.
    """

    settings: Settings
    dataset: Dataset
    parts: Parts
    validation_ood: ImageSet | None
    slug: str
    pretraining: Pretraining | None = None
    outliers: ImageSet | None = None
    withheld: tuple[int, ...] = ()
    set_aside: tuple[int, ...] = ()
    parent: "EnsemblePlan | None" = None
    released_path: Path | None = None  # Where an earlier release has trained this fold.

    @cached_property
    def split(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices in `dataset.train` of the images to train on, and of those to validate on."""
        data, labels, own = self.settings.data, self.dataset.train.targets, self.dataset.validation_rows
        if own is None:
            training, validation = grouped_split(
                labels, self.dataset.scenes, data.validation_fraction, data.validation_seed
            )
        else:
            training, validation = np.setdiff1d(np.arange(len(labels)), own), np.unique(own)
        training, validation = (rows[~np.isin(labels[rows], self.withheld)] for rows in (training, validation))
        return training[~np.isin(training, self.set_aside)], validation

    @cached_property
    def kept(self) -> Parts:
        """The classes of each head's logits."""
        if (order := self.settings.checkpoint.classes) is not None:
            order = [*sorted(self.dataset.classes)] if order == "alphabetical" else order
            (numbers,) = _class_numbers([order], self.dataset, "checkpoint.classes")
            if sorted(numbers) != list(range(len(self.dataset.classes))):
                raise OodloError("checkpoint.classes must list each of the data's classes once, in the logits' order.")
            return (tuple(numbers),) * len(self.parts)
        return tuple(kept_classes((*part, *self.withheld), len(self.dataset.classes)) for part in self.parts)

    @cached_property
    def architecture(self) -> Architecture:
        model = self.settings.model
        if self.pretraining:
            model = built_as(self.settings, self.pretraining, max(self.dataset.train.shape[:2]))
        return Architecture(
            model=model,
            image_shape=self.dataset.train.shape,
            extra_outputs=self.settings.loss.extra_outputs,
            turns=self.settings.turns.outputs,
            **dict(self.settings.trunk),
        )

    def heads(self, member: int) -> Parts:
        """The entries of `kept` that belong to one member."""
        return self.kept if self.settings.trunk.shared else self.kept[member : member + 1]

    def known(self, member: int) -> tuple[int, ...]:
        """The classes that some head of a member keeps."""
        return tuple(sorted(set().union(*self.heads(member))))

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Everything that decides the weights. Changing how this is made orphans trained members."""
        outside = self.validation_ood
        identity: dict[str, Any] = recipe_identity(self.settings) | {
            "training_images": self.dataset.train.fingerprint,
            "validation_ood_images": None if self.settings.checkpoint.path else outside and outside.fingerprint,
        }
        if self.pretraining:  # Weights and outliers count by their content, wherever they lie.
            identity["model"] = self.architecture.model.plain(exclude={"name"}) | {
                "pretraining": self.pretraining.identity
            }
        data = self.settings.data
        usual = stratified_split(self.dataset.train.targets, data.validation_fraction, data.validation_seed)
        if not np.array_equal(self.split[1], usual[1]):
            identity["validation_images"] = json_digest(self.split[1].tolist())
        if self.parent:
            identity["training_rows"] = json_digest(self.split[0].tolist())
        if self.outliers:
            identity["outliers"] |= {"path": self.outliers.fingerprint}
        return identity if self.settings.plain_pool else identity | {"parts": [list(part) for part in self.parts]}

    @cached_property
    def folder(self) -> EnsembleFolder:
        if self.parent is None:
            return ensemble_folder(self.settings.paths.runs, self.slug, json_digest(self.identity))
        own = self.parent.folder.path / f"{self.slug}-{json_digest(self.identity)[:DIGEST_LENGTH]}"
        return EnsembleFolder(self.released_path or own)

    def register(self) -> None:
        """Enter the ensemble in the store, so that `oodlo status` knows of its missing members."""
        config = self.settings.plain()
        with suppress(FileNotFoundError, DamagedFileError):
            if self.folder.member_count() >= self.settings.member_count:
                return
            config = self.folder.record()["config"]  # It tells which release began the ensemble.
        record = {
            "format": FORMAT,
            "identity": self.identity,
            "members": self.settings.member_count,
            "classes": list(self.dataset.classes),
            "image_shape": self.dataset.train.shape,
            "config": config,
        }
        write_json(self.folder.record_path, record)

    def finished_members(self) -> list[dict[str, Any]]:
        """Every member's record. It is an error if one is not finished."""
        try:
            records = [self.folder.member(index).record() for index in range(self.settings.member_count)]
        except DamagedFileError as error:
            raise DamagedFileError(f"{error} Run `oodlo train` with the same overrides to replace it.") from error
        if unfinished := [str(index) for index, record in enumerate(records) if record is None]:
            raise OodloError(
                f"The {'fold' if self.parent else 'ensemble'} {self.folder.path} is unfinished. "
                f"Members not trained yet: {', '.join(unfinished)}. Run `oodlo train` or `oodlo run` with the same "
                f"overrides first.{self._nearest_hint()}"
            )
        return [record for record in records if record]

    def _nearest_hint(self) -> str:
        """A forgotten override is the usual reason for an ensemble that does not exist."""
        if self.parent or self.folder.record_path.exists():
            return ""
        ours, differences = dict(flattened(self.identity)), []
        for folder in ensemble_folders(self.settings.paths.runs):
            with suppress(OodloError):
                theirs = dict(flattened(folder.record()["identity"]))
                keys = [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]
                differences.append((len(keys), folder.path.name, keys))
        if not differences:
            return ""
        _, name, keys = min(differences)
        hint = " To score in another precision, use scoring.precision." if "trainer.precision" in keys else ""
        return f" The nearest stored ensemble, {name}, differs in: {', '.join(keys)}.{hint}"


def plan_ensemble(settings: Settings, loader: SetLoader) -> EnsemblePlan:
    from oodlo.compat.ensembles import as_released  # It plans too, and so imports this module.

    plan = plan_as_read(as_released(settings, loader), loader)
    if not len(plan.split[1]):
        raise OodloError(
            "No validation images can be held out: each class's pictures are all copies, or all of one group. "
            "Add other pictures, or give validation images as data.validation."
        )
    return plan


def plan_as_read(settings: Settings, loader: SetLoader) -> EnsemblePlan:
    dataset = loader.dataset(settings)
    settings, pretraining = fitted_to_classes(settings, len(dataset.classes)), loader.pretraining(settings)
    if settings.trunk.trains_on_features and not pretraining:
        raise OodloError("trunk=frozen needs a backbone: model=transformers, efficientnet_lite0, timm or torchvision.")
    if pretraining and (channels := dataset.train.shape.channels) not in (1, 3):
        raise OodloError(f"A backbone takes grey or RGB images, and these have {channels} channels. Use model=small.")
    if settings.turns.outputs and (shape := dataset.train.shape).height != shape.width:
        raise OodloError(
            f"turns={settings.turns.outputs} needs square pictures, and these are {shape.height}×{shape.width}. "
            "Give data.image_size one number, or choose turns=none."
        )
    parts = _partition(settings.split, dataset)
    name, validation_ood = settings.ood.validation, None
    if name is not None:
        validation_ood = loader.ood_sets(settings, [name])[name].at_most(settings.selection.max_ood_images)
    return EnsemblePlan(
        settings, dataset, parts, validation_ood, ensemble_slug(settings), pretraining, loader.outliers(settings)
    )


def recipe_identity(settings: Settings) -> dict[str, Any]:
    """The part of an ensemble's identity that can be known without its data."""
    sections = [name for name in TRAINING_SECTIONS if name != "split" and not settings.is_as_released(name)]
    identity: dict[str, Any] = {
        "data": settings.data.plain(exclude={"name", "target", *settings.data.options}, exclude_defaults=True),
        **{name: getattr(settings, name).plain(exclude={"name"}, exclude_defaults=True) for name in sections},
        "trainer": settings.trainer.deciding(),
        "seed": settings.seed,
    }
    if settings.checkpoint.path:  # Trained elsewhere, so that our recipe has no part in it.
        checkpoint = identity["checkpoint"] | {"path": list(map(_weights_digest, settings.checkpoint.files))}
        return {"data": identity["data"], "model": identity["model"], "checkpoint": checkpoint, "trainer": {}}
    if draw := replicate(settings):
        identity["replicate"] = draw
    return identity


def _weights_digest(path: Path) -> str:
    if not path.is_file():
        raise OodloError(f"checkpoint.path={path} is not a file. Name the file that holds the weights.")
    return file_digest(path)


def replicate(settings: Settings) -> int:
    """`split.seed`, where it also seeds training.

    Plain networks have no partition, and a shared trunk hardly feels it. Runs that differ in `split.seed`
    would be the same, or nearly, and their standard deviation far too small.
    """
    return settings.split.seed if settings.split.method == "plain" or settings.trunk.shared else 0


def ensemble_slug(settings: Settings) -> str:
    if settings.checkpoint.path:
        return slug(settings.data.name, settings.model.name, settings.checkpoint.name or "checkpoint")
    words = ["plain" if settings.split.method == "plain" else settings.loss.name]
    if not settings.plain_pool:
        words.append(f"k{settings.split.k}")
    words += settings.trunk.label
    network = str(settings.model.options.get("architecture", settings.model.name)).rpartition("/")[2]
    return slug(settings.data.name, network, *words)


def flattened(nested: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of a nested config, under their dotted keys."""
    for key, value in nested.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def versions() -> dict[str, str]:
    found = {"oodlo": __version__, "python": platform.python_version()}
    for name in ("torch", "pytorch-lightning", "numpy", "pillow", "torchvision", "pytorch-ood", "timm", "transformers"):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def _partition(split: SplitSettings, dataset: Dataset) -> Parts:
    count = len(dataset.classes)
    if split.method == "plain":
        return ((),) * split.k
    if split.parts is not None:
        return explicit_partition(_class_numbers(split.parts, dataset, "split.parts"), count)
    if split.method == "random":
        return random_partition(count, split.k, split.seed)
    groups = dataset.groups if split.groups is None else _class_numbers(split.groups, dataset, "split.groups")
    if groups is None:
        raise OodloError(
            "This data has no groups of similar classes of its own. "
            "List them by name or number, as in split.groups=[[cat,dog],[ship,truck]]."
        )
    return dealt_partition(groups, count, split.k, split.seed)


def _class_numbers(lists: ClassLists, dataset: Dataset, key: str) -> list[list[int]]:
    numbers = {name: number for number, name in enumerate(dataset.classes)}

    def number(entry: int | str) -> int:
        # Where classes are named by numerals, as digits are, a number means the class of that name.
        if str(entry) in numbers:
            return numbers[str(entry)]
        if isinstance(entry, int) and not all(name.isdecimal() for name in numbers):
            return entry
        raise OodloError(f"{key} names the class '{entry}', which the data lacks. {suggestion(str(entry), numbers)}")

    return [[number(entry) for entry in entries] for entries in lists]
