"""From settings to image sets."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from oodlo.config.components import bind
from oodlo.config.sections import Component
from oodlo.config.settings import Settings
from oodlo.data.datasets import catalogue
from oodlo.data.datasets.download import MissingDataError
from oodlo.data.files.sources import load_unlabelled, open_source
from oodlo.data.images import Dataset, ImageSet
from oodlo.data.mapped import reshaped
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError, suggestion
from oodlo.files import json_digest

T = TypeVar("T")


class SetLoader:
    """Loads each set once, however many of a sweep's jobs ask for it."""

    def __init__(self, scratch: Path | None = None) -> None:
        """With a `scratch` folder, nothing is downloaded, and nothing is written anywhere else."""
        self._scratch = scratch
        self._loaded: dict[str, Any] = {}

    def dataset(self, settings: Settings) -> Dataset:
        data, root = settings.data, self._root(settings)
        return self._once([repr(root), data.target, data.options], lambda: _call(data, "data", Dataset, root))

    def ood_sets(self, settings: Settings, names: Iterable[str]) -> dict[str, ImageSet]:
        """The named sets. Every one that is missing is named in one error."""
        names = list(names)
        dataset = self.dataset(settings)
        known = {*settings.ood.sets, *dataset.ood, *catalogue.NAMES}
        for name in names:
            if name == "id":
                raise OodloError("An OOD set cannot be named 'id', which means the test images. Rename it.")
            if name not in known:
                raise OodloError(
                    f"There is no OOD set '{name}'. {suggestion(name, known)} "
                    f"To add your own, use +ood.sets.{name}=PATH."
                )
        sets, missing = {}, []
        for name in names:
            try:
                sets[name] = self._ood_set(settings, dataset, name)
            except MissingDataError as error:
                missing.append(f"{name}: {error}")
        if missing:
            remedy = "To do without a set, leave it out of ood.test=[...], or set ood.validation=null."
            raise MissingDataError("\n\n".join(["OOD sets are missing.", *missing, remedy]))
        return sets

    def evaluation_sets(self, settings: Settings) -> dict[str, ImageSet]:
        """The validation OOD set, then the test ones: the data's own, those listed, and the user's."""
        ood = settings.ood
        validation = [] if ood.validation is None else [ood.validation]
        own = self.dataset(settings).ood if ood.from_data else ()
        return self.ood_sets(settings, dict.fromkeys([*validation, *own, *ood.test, *ood.sets]))

    def _ood_set(self, settings: Settings, dataset: Dataset, name: str) -> ImageSet:
        root, shape, ood = self._root(settings), dataset.train.shape, settings.ood
        key: list[object] = [repr(root), name, shape]
        if isinstance(own := ood.sets.get(name), Component):
            key.append(own.plain())
            images = self._once(
                key, lambda: reshaped(_call(own, f"ood.sets.{name}", ImageSet, root), shape, root.cache)
            )
        elif own is not None:
            images = self._once(
                [*key, str(own)], lambda: load_unlabelled(open_source(own, root, labelled=False), shape, root)
            )
        elif name in dataset.ood:
            images = reshaped(dataset.ood[name], shape, root.cache)
        else:
            key.append(ood.cut_frame)
            images = self._once(key, lambda: catalogue.load_published(name, root, shape, ood.cut_frame))
        if len(images) == len(dataset.test) and images.pixel_digest == dataset.test.pixel_digest:
            raise OodloError(f"The OOD set '{name}' is the in-distribution test set itself. Leave it out.")
        return images

    def _root(self, settings: Settings) -> DataRoot:
        paths, download = settings.paths, settings.download
        root = DataRoot(paths.data, paths.cache, download.enabled, download.mirror, **dict(settings.files))
        if self._scratch is None:
            return root
        stand_in = self._scratch / json_digest(str(paths.cache))[:8]
        for part in ("images", "data"):  # What is cached already is read through links.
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


def _call(loader: Component, key: str, kind: type[T], root: DataRoot) -> T:
    result = bind(loader.target, loader.options, key, supplied=1)(root)
    if not isinstance(result, kind):
        raise OodloError(f"{loader.target} must return an oodlo.{kind.__name__}, not a {type(result).__name__}.")
    return result
