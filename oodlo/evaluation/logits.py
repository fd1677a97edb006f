"""The logit cache: each member meets each image set once, however many detectors are tried.

An entry's name is a digest of all that decides its content, so it can be absent but never stale.
"""

import logging
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Literal

import numpy as np
import safetensors.torch
import torch
from filelock import FileLock, Timeout
from torch import Tensor
from tqdm import tqdm

from oodlo.data.augmentation import to_float
from oodlo.data.images import ImageSet
from oodlo.detection.compute import choose_compute, choose_device
from oodlo.detection.member import restore_classifier, split_heads
from oodlo.detection.scorer import Scorer, perturbation_of
from oodlo.detector_settings import DetectorSettings
from oodlo.errors import DamagedFileError
from oodlo.evaluation.plan import scoring_code
from oodlo.files import json_digest, read_arrays, write_arrays
from oodlo.interruption import raise_if_interrupted
from oodlo.machine import keep_freed_memory
from oodlo.method.perturbation import Perturbation
from oodlo.runs.experiment import Experiment
from oodlo.sections import Component

log = logging.getLogger(__name__)

FEATURES: Literal["features"] = "features"
Entry = Perturbation | Literal["features"]


class LogitCache:
    """For a finished ensemble. An entry is the logits under one perturbation, or the `FEATURES` of the clean images."""

    def __init__(self, experiment: Experiment, rank: int = 0) -> None:
        settings = experiment.settings
        self.experiment, self.members = experiment, experiment.finished_members()
        device = choose_device(settings.trainer.accelerator, settings.trainer.devices, rank)
        self.compute = choose_compute(device, settings.scoring.precision)
        self._root = settings.paths.cache / "logits"
        self._scorer: tuple[int, Scorer] | None = None
        self._conditions = [
            settings.model.plain(exclude={"name"}),
            scoring_code(settings),
            self.compute.precision,
            torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
            str(torch.__version__),
        ]

    def fill(self, sets: Collection[ImageSet], needed: Collection[Entry], also: Collection[Entry] = ()) -> None:
        """Compute the `needed` entries that are missing, and with them the `also` ones, which share passes.

        Processes that call this at the same time divide the work: each first takes what is not locked.
        """
        work = [
            (member, images)
            for member in range(len(self.members))
            for images in sets
            if self._missing(member, images, needed)
        ]
        if not work:
            return
        if self.compute.device.type == "cpu":
            keep_freed_memory()
        total = sum(len(images) for _, images in work)
        log.info("Scoring %d images.", sum(map(len, sets)))
        show = self.experiment.settings.trainer.enable_progress_bar
        with tqdm(desc="Scoring", total=total, unit=" images", disable=None if show else True) as bar:
            for timeout in (0, -1):
                for member, images in work:
                    folder = self._folder(member, images)
                    folder.mkdir(parents=True, exist_ok=True)
                    with suppress(Timeout), FileLock(folder / ".lock", timeout=timeout):
                        if self._missing(member, images, needed):
                            self._compute_entries(member, images, self._missing(member, images, [*needed, *also]), bar)
        self._scorer = None

    def logits(self, images: ImageSet, perturbation: Perturbation) -> list[Tensor]:
        """Each of the K heads' logits."""
        return [
            logits
            for member in range(len(self.members))
            for logits in split_heads(self._read(member, images, perturbation)[0], self.experiment.heads(member))
        ]

    def features(self, images: ImageSet) -> Iterator[list[Tensor]]:
        """For one member after the other, the features of each stage."""
        return (self._read(member, images, FEATURES) for member in range(len(self.members)))

    def _read(self, member: int, images: ImageSet, entry: Entry) -> list[Tensor]:
        path = self._path(member, images, entry)
        try:
            arrays = read_arrays(path)
        except (DamagedFileError, FileNotFoundError) as error:
            log.warning("%s Computing it again.", error)
            self._compute_entries(member, images, [entry], tqdm(disable=True))
            arrays = read_arrays(path)
        return [torch.from_numpy(array) for array in arrays.values()]

    def _missing(self, member: int, images: ImageSet, wanted: Collection[Entry]) -> list[Entry]:
        return [each for each in dict.fromkeys(wanted) if not self._path(member, images, each).exists()]

    def _compute_entries(self, member: int, images: ImageSet, wanted: list[Entry], bar: tqdm) -> None:
        scorer, size = self._scorer_of(member), self.experiment.settings.scoring.batch_size
        perturbations = [entry for entry in wanted if isinstance(entry, Perturbation)]
        results: dict[Entry, list[np.ndarray]] = {}
        for start in range(0, len(images), size):
            raise_if_interrupted()
            batch = to_float(torch.tensor(images.images[start : start + size], device=self.compute.device))
            logits, features = scorer.read(batch, perturbations, FEATURES in wanted)
            for entry in wanted:
                parts = [logits[entry]] if isinstance(entry, Perturbation) else features
                if not start:  # Many small arrays that stay would fragment the heap between the large ones that go.
                    results[entry] = [np.empty((len(images), *part.shape[1:]), np.float32) for part in parts]
                for result, part in zip(results[entry], parts, strict=True):
                    result[start : start + size] = part.cpu().numpy()
            bar.update(len(batch))
        for entry, arrays in results.items():
            write_arrays(self._path(member, images, entry), {str(at): array for at, array in enumerate(arrays)})

    def _scorer_of(self, member: int) -> Scorer:
        """Only one member is in memory at a time."""
        if self._scorer is None or self._scorer[0] != member:
            self._scorer = None
            settings, heads = self.experiment.settings, self.experiment.heads(member)
            weights = safetensors.torch.load_file(self.experiment.folder.member(member).weights_path)
            classifier = restore_classifier(
                settings.model, heads, settings.loss.extra_outputs, settings.trunk.branch_depth, weights
            )
            self._scorer = member, Scorer(classifier, self.compute)
        return self._scorer[1]

    def _folder(self, member: int, images: ImageSet) -> Path:
        weights, heads = self.members[member]["weights_sha256"], self.experiment.heads(member)
        return self._root / json_digest([self._conditions, weights, heads, images.pixel_digest])[:32]

    def _path(self, member: int, images: ImageSet, entry: Entry) -> Path:
        name = json_digest(astuple(entry.canonical()))[:16] if isinstance(entry, Perturbation) else entry
        return self._folder(member, images) / f"{name}.npz"


def entries_of(detector: DetectorSettings | Component) -> list[Entry]:
    """What a detector will read for the test sets, as far as that is known before it is fitted."""
    if not isinstance(detector, DetectorSettings):
        return []
    logits: list[Entry] = [] if detector.is_tuned else [perturbation_of(detector.rule)]
    return [*logits, FEATURES] if detector.features else logits
