"""The logit cache: each member meets each image set once, however many detectors are tried.

An entry's name is a digest of all that decides its content, so it can be absent but never stale.
"""

import logging
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from filelock import FileLock, Timeout
from torch import Tensor
from tqdm import tqdm

from oodlo.data.augmentation import to_float
from oodlo.data.images import ImageSet
from oodlo.detection.compute import Compute
from oodlo.detection.member import restore_member
from oodlo.detection.scorer import Scorer
from oodlo.errors import DamagedFileError
from oodlo.evaluation.plan import scoring_code
from oodlo.files import json_digest, read_arrays, write_arrays
from oodlo.interruption import raise_if_interrupted
from oodlo.machine import keep_freed_memory
from oodlo.method.perturbation import Perturbation
from oodlo.runs.experiment import Experiment

log = logging.getLogger(__name__)


class LogitCache:
    def __init__(self, experiment: Experiment, members: list[dict[str, Any]], compute: Compute) -> None:
        self._experiment, self._members, self._compute = experiment, members, compute
        settings, device = experiment.settings, compute.device
        self._root = settings.paths.cache / "logits"
        self._scorer: tuple[int, Scorer] | None = None
        self._conditions = [
            settings.model.plain(exclude={"name"}),
            scoring_code(settings),
            compute.precision,
            torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
            str(torch.__version__),
        ]

    def fill(
        self,
        sets: Mapping[str, ImageSet],
        needed: Collection[Perturbation],
        also: Collection[Perturbation] = (),
    ) -> None:
        """Compute the `needed` entries that are missing, and with them the `also` ones, which share passes.

        Processes that call this at the same time divide the work: each first takes what is not locked.
        """
        work = [
            (member, images)
            for member in range(len(self._members))
            for images in sets.values()
            if self._missing(member, images, needed)
        ]
        if not work:
            return
        if self._compute.device.type == "cpu":
            keep_freed_memory()
        total = sum(len(images) for _, images in work)
        log.info("Scoring %d images with each of %d members.", sum(map(len, sets.values())), len(self._members))
        show = self._experiment.settings.trainer.enable_progress_bar
        with tqdm(desc="Scoring", total=total, unit=" images", disable=None if show else True) as bar:
            for timeout in (0, -1):
                for member, images in work:
                    folder = self._folder(member, images)
                    folder.mkdir(parents=True, exist_ok=True)
                    with suppress(Timeout), FileLock(folder / ".lock", timeout=timeout):
                        if self._missing(member, images, needed):
                            self._compute_entries(member, images, self._missing(member, images, [*needed, *also]), bar)
        self._scorer = None

    def read(self, images: ImageSet, perturbation: Perturbation) -> list[Tensor]:
        """Each member's logits. A damaged entry is computed again."""
        logits = []
        for member in range(len(self._members)):
            path = self._path(member, images, perturbation)
            try:
                arrays = read_arrays(path)
            except (DamagedFileError, FileNotFoundError) as error:
                log.warning("%s Computing it again.", error)
                self._compute_entries(member, images, [perturbation], tqdm(disable=True))
                arrays = read_arrays(path)
            logits.append(torch.from_numpy(arrays["logits"]))
        return logits

    def _missing(self, member: int, images: ImageSet, wanted: Collection[Perturbation]) -> list[Perturbation]:
        return [each for each in dict.fromkeys(wanted) if not self._path(member, images, each).exists()]

    def _compute_entries(self, member: int, images: ImageSet, wanted: list[Perturbation], bar: tqdm) -> None:
        settings = self._experiment.settings
        scorer, size = self._scorer_of(member), settings.scoring.batch_size
        empty = partial(np.empty, (len(images), len(scorer.kept) + settings.loss.extra_outputs), np.float32)
        results = {perturbation: empty() for perturbation in wanted}
        for start in range(0, len(images), size):
            raise_if_interrupted()
            batch = to_float(torch.tensor(images.images[start : start + size], device=self._compute.device))
            logits = scorer.logits(batch, wanted)
            for perturbation, result in results.items():
                result[start : start + size] = logits[perturbation].cpu().numpy()
            bar.update(len(batch))
        for perturbation, result in results.items():
            write_arrays(self._path(member, images, perturbation), {"logits": result})

    def _scorer_of(self, member: int) -> Scorer:
        """Only one member is in memory at a time."""
        if self._scorer is None or self._scorer[0] != member:
            self._scorer = None
            settings = self._experiment.settings
            weights = safetensors.torch.load_file(self._experiment.folder.member(member).weights_path)
            network = restore_member(
                settings.model, self._members[member]["kept"], settings.loss.extra_outputs, weights
            )
            self._scorer = member, Scorer(network, self._compute)
        return self._scorer[1]

    def _folder(self, member: int, images: ImageSet) -> Path:
        record = self._members[member]
        return (
            self._root
            / json_digest([self._conditions, record["weights_sha256"], record["kept"], images.pixel_digest])[:32]
        )

    def _path(self, member: int, images: ImageSet, perturbation: Perturbation) -> Path:
        return self._folder(member, images) / f"{json_digest(astuple(perturbation.canonical()))[:16]}.npz"
