"""From settings to image sets."""

import inspect
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from oodlo.data.corruptions import corrupted
from oodlo.data.datasets import catalogue
from oodlo.data.datasets.download import MissingDataError
from oodlo.data.datasets.openood import LISTS, ready_list
from oodlo.data.files.folder import load_labelled
from oodlo.data.files.sources import Layout, load_unlabelled, open_source
from oodlo.data.images import Dataset, ImageSet, Preparation, Shape
from oodlo.data.mapped import reshaped, select, without_classes
from oodlo.data.roles import ID
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError, suggestion
from oodlo.networks.architecture import Pretraining
from oodlo.runner.config.sections import DataSettings
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.partitions import listed_classes
from oodlo.runner.plans.pretraining import find_pretraining
from oodlo.runner.store.flat_folders import read_flat_folders
from oodlo.system.components import Component, bind, locate
from oodlo.system.files import expanded, json_digest

log = logging.getLogger(__name__)

T = TypeVar("T")
PIXMIX = "oodlo.data.augmentation.PixMix"


class SetLoader:
    """Loads each set once, however many of a sweep's jobs ask for it."""

    def __init__(self, scratch: Path | None = None, in_memory: Layout | None = None, cache: Path | None = None) -> None:
        """With a `scratch` folder, nothing is downloaded, and nothing is written anywhere else.

        `in_memory` takes the place of `data.root`, and `cache` that of `paths.cache` for decoded images.
        """
        self._scratch = scratch
        self._in_memory = in_memory
        self._cache = cache
        self._loaded: dict[str, Any] = {}

    def unloaded(self) -> "SetLoader":
        """One like it, for another process."""
        return SetLoader(self._scratch, self._in_memory, self._cache)

    @property
    def is_dry(self) -> bool:
        return self._scratch is not None

    def dataset(self, settings: Settings) -> Dataset:
        data = settings.data
        root = self.root(settings)
        unseen = data.options.get("unseen")
        if "unseen" in data.options and "unseen" not in inspect.signature(locate(data.target, "data")).parameters:
            data = DataSettings.model_validate(data.plain(exclude={"unseen"}))
        else:
            unseen = None  # The loader sees to it.
        key = [repr(root), data.target, data.options]
        whole = self._once(key, lambda: _call(data, "data", Dataset, root))
        return (
            self._once([*key, unseen], partial(_with_unseen, whole, unseen, root))
            if unseen not in (None, [])
            else whole
        )

    def warn_once(self, message: str) -> None:
        self._once(message, lambda: log.warning("%s", message))

    def pretraining(self, settings: Settings) -> Pretraining | None:
        real = self._scratch is None
        key = [
            settings.plain(include={"model", "checkpoint", "paths", "quirks"}),
            settings.data.options.get("image_size"),
        ]
        return self._once(key, lambda: find_pretraining(settings, real and settings.download.enabled, real))

    def outliers(self, settings: Settings) -> ImageSet | None:
        """The known outliers to train on."""
        path = settings.outliers.path
        if path is None:
            return None
        dataset = self.dataset(settings)
        images = self._unlabelled(path, dataset.prepared_as, self.root(settings))
        for part, known in (("training", dataset.train), ("test", dataset.test)):
            if count := np.isin(images.row_digests, known.row_digests).sum():
                raise OodloError(
                    f"{count} of the known outliers in {path} are among the in-distribution {part} images. "
                    "Keep their folder outside data.root, and remove any copies."
                )
        return images

    def _unlabelled(self, path: Path, preparation: Preparation, root: DataRoot) -> ImageSet:
        key = [repr(root), repr(preparation), str(path)]

        def load() -> ImageSet:
            is_openoods = path.is_relative_to(root.path / LISTS)
            file, own = ready_list(root, str(path.relative_to(root.path / LISTS))) if is_openoods else (path, root)
            return load_unlabelled(open_source(file, own, labelled=False), preparation, own)

        return self._once(key, load)

    def mixing_images(self, settings: Settings) -> ImageSet | None:
        """Those under `augmentation.path`, an eighth larger than the training images, so that they can be cropped."""
        path = settings.augmentation.options.get("path")
        if settings.augmentation.target != PIXMIX:
            return None
        if not path:
            raise OodloError("augmentation=pixmix needs images to mix in, such as fractals. Give augmentation.path.")
        height, width, channels = self.dataset(settings).train.shape
        preparation = Preparation(Shape(height * 9 // 8, width * 9 // 8, channels))
        return self._unlabelled(expanded(path).absolute(), preparation, self.root(settings))

    def ood_sets(self, settings: Settings, names: Iterable[str]) -> dict[str, ImageSet]:
        """The named sets. Every one that is missing is named in one error."""
        names = list(names)
        dataset = self.dataset(settings)
        known = {*settings.ood.sets, *dataset.ood, *catalogue.NAMES, *filter(None, [settings.ood.rest])}
        for name in names:
            if name == ID:
                raise OodloError(f"An OOD set cannot be named '{ID}', which means the test images. Rename it.")
            if name not in known:
                raise OodloError(
                    f"There is no OOD set '{name}'. {suggestion(name, known)} "
                    f"To add your own, use +ood.sets.{name}=PATH."
                )
        key = [repr(self.root(settings)), settings.plain(include={"data", "ood", "outliers", "selection"})]
        sets = {}
        missing = []
        files = []
        for name in names:
            try:
                sets[name] = self._once([*key, name], partial(self._ood_set, settings, dataset, name))
            except MissingDataError as error:
                missing.append(f"{name}: {error}")
                files += error.files
        if missing:
            remedy = "To do without a set, leave it out of ood.test=[...], or set ood.validation=null."
            raise MissingDataError("\n\n".join(["OOD sets are missing.", *missing, remedy]), files)
        return sets

    def evaluation_sets(self, settings: Settings) -> dict[str, ImageSet]:
        """The validation OOD set, then the test ones: the data's own, those listed, and the user's."""
        ood = settings.ood
        validation = [] if ood.validation is None else [ood.validation]
        dataset = self.dataset(settings)
        own = list(dataset.ood) if ood.from_data else []
        if "unseen_digits" in dataset.ood:  # The demo has one set under both names.
            own = [name for name in own if name != "unseen"]
        elif settings.data.options.get("unseen") and "unseen" in dataset.ood:
            own.append("unseen")
        return self.ood_sets(settings, dict.fromkeys([*validation, *own, *ood.test, *ood.sets]))

    def missing_files(self, settings: Settings) -> list[str]:
        """For a dry run: a line on each published OOD set that is missing, even if the training images are too."""
        root = self._root_without_network(settings)

        def lines(name: str) -> list[str]:
            try:
                catalogue.check_published(name, root)
            except MissingDataError as error:
                return error.files
            return []

        names = [
            name for name in (settings.ood.validation, *settings.ood.test) if name and name not in settings.ood.sets
        ]
        return [line for name in names for line in self._once([repr(root), name], partial(lines, name))]

    def shifted_sets(self, settings: Settings) -> dict[str, ImageSet]:
        """Each with at most `scoring.max_images` images."""
        dataset = self.dataset(settings)
        root = self.root(settings)
        count = settings.scoring.max_images
        key = [repr(root), repr(settings.data), count]
        sets: dict[str, ImageSet] = {}
        for kind in settings.shifted.corruptions:
            sets[kind] = self._once([*key, kind], partial(corrupted, dataset.test.at_most(count), kind, root.cache))
        for name, source in settings.shifted.sets.items():
            if name in sets:
                raise OodloError(f"shifted.sets.{name} has the name of one of shifted.corruptions. Rename it.")
            sets[name] = self._once([*key, repr(source)], partial(_shifted, name, source, dataset, root)).at_most(count)
        return sets

    def _ood_set(self, settings: Settings, dataset: Dataset, name: str) -> ImageSet:
        root = self.root(settings)
        preparation = dataset.prepared_as
        ood = settings.ood
        key: list[object] = [repr(root), name, repr(preparation)]
        own = ood.sets.get(name)
        if isinstance(own, Component):
            key.append(own.plain())
            images = self._once(
                key, lambda: reshaped(_call(own, f"ood.sets.{name}", ImageSet, root), preparation, root.cache)
            )
        elif own is not None:
            images = self._unlabelled(own, preparation, root)
        elif name in dataset.ood:
            images = reshaped(dataset.ood[name], preparation, root.cache)
        elif name == ood.rest:
            return self._rest_of_validation(settings, dataset)
        else:
            options = ood.cut_frame, ood.noise_images
            images = self._once([*key, *options], lambda: catalogue.load_published(name, root, preparation, *options))
        if len(images) == len(dataset.test) and np.array_equal(images.row_digests, dataset.test.row_digests):
            raise OodloError(f"The OOD set '{name}' is the in-distribution test set itself. Leave it out.")
        # The sets that come with a user's data were compared as it was read, and a published set stays whole.
        if isinstance(own, Path) and not settings.data.options.get("as_published"):
            known = {"in-distribution training": dataset.train, "in-distribution test": dataset.test}
            for kind, others in known.items():
                images = _without(images, f"OOD set '{name}'", others, f"{kind} images", root.cache)
        outliers = self.outliers(settings)
        return (
            images
            if outliers is None
            else _without(images, f"OOD set '{name}'", outliers, "known outliers", root.cache)
        )

    def _rest_of_validation(self, settings: Settings, dataset: Dataset) -> ImageSet:
        """The validation OOD set, without the images that choose epochs and tune detectors, or copies of them."""
        name = str(settings.ood.validation)
        whole = self._ood_set(settings, dataset, name)
        used = np.isin(whole.row_digests, whole.at_most(settings.selection.max_ood_images).row_digests)
        if used.all():
            raise OodloError(
                f"All {len(whole)} images of '{name}' are used for validation, so '{settings.ood.rest}' is empty. "
                "Lower selection.max_ood_images, or leave that set out."
            )
        return select(whole, np.flatnonzero(~used), self.root(settings).cache)

    def root(self, settings: Settings) -> DataRoot:
        pretraining = self.pretraining(settings)
        return replace(self._root_without_network(settings), inputs=pretraining.inputs if pretraining else None)

    def _root_without_network(self, settings: Settings) -> DataRoot:
        paths = settings.paths
        download = settings.download
        root = DataRoot(
            paths.data,
            self._cache or paths.cache,
            download.enabled,
            download.mirror,
            **dict(settings.files),
            quirks=tuple(settings.quirks),
            folder_reader=read_flat_folders if "flat_folders" in settings.quirks else None,
            in_memory=self._in_memory,
            outputs=(paths.runs, paths.cache),
        )
        if self._scratch is None:
            return root
        stand_in = self._scratch / json_digest(str(paths.cache))[:8]
        # What is cached already is read through links.
        for part in ("archives", "images", "image_stats", "arrays", "data"):
            if (paths.cache / part).is_dir() and not (stand_in / part).exists():
                locks = shutil.ignore_patterns("*.lock")
                shutil.copytree(paths.cache / part, stand_in / part, ignore=locks, copy_function=os.symlink)
        return replace(root, cache=stand_in, download=False, read_only=True)

    def _once(self, key: object, load: Callable[[], T]) -> T:
        digest = json_digest(key)
        if digest not in self._loaded:
            self._loaded[digest] = load()
        return self._loaded[digest]


@contextmanager
def dry_loader() -> Iterator[SetLoader]:
    with tempfile.TemporaryDirectory(prefix="oodlo-dry-run-") as scratch:
        yield SetLoader(Path(scratch))


def _with_unseen(dataset: Dataset, unseen: Any, root: DataRoot) -> Dataset:
    (numbers,) = listed_classes([unseen if isinstance(unseen, list) else [unseen]], dataset, "data.unseen")
    if strays := [str(number) for number in numbers if not 0 <= number < len(dataset.classes)]:
        raise OodloError(f"data.unseen has {strays[0]}, and the classes are numbered 0 to {len(dataset.classes) - 1}.")
    return without_classes(dataset, set(numbers), root.cache)


def _shifted(name: str, source: Path | Component, dataset: Dataset, root: DataRoot) -> ImageSet:
    if isinstance(source, Path):
        images = load_labelled(source, dataset.classes, dataset.prepared_as, root)
    else:
        images = reshaped(_call(source, f"shifted.sets.{name}", ImageSet, root), dataset.prepared_as, root.cache)
    if images.labels is None or images.labels.min() < 0 or images.labels.max() >= len(dataset.classes):
        raise OodloError(f"The shifted set '{name}' needs a label from 0 to {len(dataset.classes) - 1} for each image.")
    return _without(images, f"shifted set '{name}'", dataset.train, "training images", root.cache)


def _without(images: ImageSet, title: str, others: ImageSet, kind: str, cache: Path) -> ImageSet:
    """An image that was trained on, or is on both sides of a test, would distort every figure."""
    leaked = np.isin(images.row_digests, others.row_digests)
    if leaked.all():
        raise OodloError(f"The {title} consists of the {kind}. Use each image for one or the other.")
    if not leaked.any():
        return images
    log.warning("%d images of the %s are %s. They are not tested on.", leaked.sum(), title, kind)
    return select(images, np.flatnonzero(~leaked), cache)


def _call(loader: Component, key: str, kind: type[T], root: DataRoot) -> T:
    result = bind(loader.target, loader.options, key, supplied=1)(root)
    if not isinstance(result, kind):
        raise OodloError(f"{loader.target} must return an oodlo.{kind.__name__}, not a {type(result).__name__}.")
    return result
